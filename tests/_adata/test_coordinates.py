import anndata as ad
import numpy as np
import pandas as pd
import pytest
from slices import aligned, clean, contents, distance, pair

import det
from det._adata.tissue import in_tissue

pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")

FORMS = {
    "float32": lambda a: a.obsm["spatial"].astype(np.float32),
    "frame": lambda a: pd.DataFrame(a.obsm["spatial"], index=a.obs_names, columns=["x", "y"]),
    "strings": lambda a: a.obsm["spatial"].astype(str),
    "objects": lambda a: a.obsm["spatial"].astype(str).astype(object),
    "frame of strings": lambda a: pd.DataFrame(a.obsm["spatial"].astype(str), index=a.obs_names, columns=["x", "y"]),
}


def with_columns(adata, *columns):
    adata.obsm["spatial"] = np.column_stack([adata.obsm["spatial"], *(np.broadcast_to(c, 400) for c in columns)])
    return adata


def with_extra_cells(adata, points):
    extra = adata[: len(points)].copy()
    extra.obs_names, extra.obsm["spatial"] = [f"extra{index}" for index in range(len(points))], points
    return ad.concat([adata, extra])


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_clean_result(form):
    source, target = pair()
    source.obsm["spatial"], target.obsm["spatial"] = FORMS[form](source), FORMS[form](target)
    assert distance(aligned(source, target), clean()) < 1e-4
    assert target.obsm["spatial_aligned"].dtype == np.float64


@pytest.mark.parametrize("dtype", [np.int64, np.uint32])
def test_integers_with_an_offset_and_other_units(dtype):
    source, target = pair()
    for adata in (source, target):
        adata.obsm["spatial"] = np.rint(adata.obsm["spatial"] * 1000 + 1e7).astype(dtype)
    assert distance(aligned(source, target), clean() * 1000 + 1e7) < 1e-3


def test_each_section_keeps_its_own_constant_z():
    source, target = (with_columns(adata, z) for adata, z in zip(pair(), (10.1, 60.0), strict=True))
    result = aligned(source, target)
    np.testing.assert_array_equal(result, np.column_stack([clean(), np.full(400, 10.1)]))
    np.testing.assert_array_equal(target.obsm["spatial_aligned"], target.obsm["spatial"])
    np.testing.assert_allclose(det.get.transform(source)(source.obsm["spatial"]), result)


def test_the_thickness_of_a_section_is_kept_and_not_fitted():
    source, target = pair()
    z = np.arange(400) % 7 * 1e-3 * source.obsm["spatial"].std()
    np.testing.assert_array_equal(aligned(with_columns(source, z), target), np.column_stack([clean(), z]))


def test_a_plane_onto_a_plane_with_constant_columns():
    source, target = pair()
    np.testing.assert_array_equal(aligned(source, with_columns(target, 1, 2, 3, 4)), clean())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: np.column_stack([p, p[::-1, 0]]), "adata_src is 3-D and adata_tgt is 2-D"),
        (lambda p: np.column_stack([p, p[::-1], p + 1]), "6 columns"),
        (lambda p: p[:, :1], "one column"),
        (lambda p: p[:, [0, 0]] * [1, 2], "on a line"),
        (lambda p: p * 0 + 5, "at one point"),
        (lambda p: np.column_stack([p[:, 0] * 0, p]), "in a plane"),
        (lambda p: np.where(np.arange(400)[:, None] == 3, np.inf, p), "infinite coordinates for 1 cells"),
        (lambda p: p * np.nan, "NaN coordinates for 400 of"),
        (lambda p: np.full(p.shape, "left"), "not numeric"),
    ],
)
def test_coordinates_that_cannot_be_aligned_are_refused(change, message):
    source, target = pair()
    source.obsm["spatial"] = change(source.obsm["spatial"])
    before = [contents(source), contents(target)]
    with pytest.raises(ValueError, match=message):
        aligned(source, target)
    np.testing.assert_equal([contents(source), contents(target)], before)


@pytest.mark.parametrize("n_cells", [0, 2])
def test_too_few_points(n_cells):
    source, target = pair()
    with pytest.raises(ValueError, match="adata_tgt has too few points"):
        aligned(source, target[:n_cells].copy())


def test_cells_without_coordinates_stay_nan_and_the_rest_is_clean():
    source, target = (with_extra_cells(adata, np.array([[np.nan, 1.0], [np.nan, np.nan]])) for adata in pair())
    with pytest.warns(det.AlignmentWarning, match="2 cells of adata_... have NaN coordinates"):
        result = aligned(source, target, label_key="cell_type")
    np.testing.assert_array_equal(result[:400], clean())
    assert np.isnan(result[400:]).all()
    assert source.obs["cell_type_transferred"][400:].isna().all()
    assert (source.obs["spatial_aligned_overlap"][400:] == 0).all()


@pytest.mark.parametrize("kind", ["debris", "in_tissue", "duplicate"])
def test_cells_off_the_tissue_are_moved_but_not_fitted(kind):
    def spoil(adata):
        points = adata.obsm["spatial"]
        extra = {
            "debris": points.mean(0) + points.std(0).max() * np.array([[8, 0], [-30, 20], [0, 1e4]]),
            "in_tissue": points[:200] * 1.3,
            "duplicate": np.zeros((30, 2)),
        }[kind]
        adata = with_extra_cells(adata, extra)
        if kind == "in_tissue":
            adata.obs["in_tissue"] = (np.arange(adata.n_obs) < 400).astype(int)
        return adata

    source, target = map(spoil, pair())
    with pytest.warns(det.AlignmentWarning, match=f"{kind}.*left out of the fit"):
        result = aligned(source, target)
    np.testing.assert_allclose(result[:400], clean())
    np.testing.assert_allclose(result, det.get.transform(source)(source.obsm["spatial"]))
    assert np.isfinite(result).all()


@pytest.mark.parametrize("n_cells", [40, 600, 1000])
def test_another_piece_of_tissue_is_not_debris(n_cells):
    rng = np.random.default_rng(0)
    points = np.vstack([rng.random((1000, 2)), rng.random((n_cells, 2)) * np.sqrt(n_cells / 1000) + 10])
    assert in_tissue(ad.AnnData(np.zeros((len(points), 1))), points, quiet=False).all()


@pytest.mark.parametrize(
    "names", [("x_centroid", "y_centroid"), ("center_x", "center_y"), ("CenterX_global_px", "CenterY_global_px")]
)
def test_coordinates_in_obs_get_a_line_that_mends_them(names):
    adata_src, target = pair()
    adata_src.obs[list(names)] = adata_src.obsm.pop("spatial")
    with pytest.raises(KeyError, match=names[1]) as caught:
        aligned(adata_src, target)
    exec(caught.value.args[0].split("Run: ")[1], {"adata_src": adata_src})
    np.testing.assert_array_equal(aligned(adata_src, target), clean())


def test_coordinates_under_another_key_are_listed():
    source, target = pair()
    target.obsm["X_umap"], target.obsm["X_spatial"] = np.zeros((400, 2)), target.obsm.pop("spatial")
    with pytest.raises(KeyError, match="adata_tgt.*X_spatial.*X_umap.*spatial_key="):
        aligned(source, target)
    np.testing.assert_array_equal(aligned(source, target, spatial_key=("spatial", "X_spatial")), clean())


@pytest.mark.parametrize("column", ["section", "library_id", "brain_section_label", "batch", "fov"])
def test_several_sections_in_one_object_point_to_align_stack(column):
    source, target = pair()
    source.obs[column] = np.where(np.arange(400) % 2, "a", "b")
    with pytest.warns(det.AlignmentWarning, match="align_stack"):
        aligned(source, target)


def test_one_section_cut_from_many_and_tiled_fields_of_view_raise_no_warning():
    source, target = pair()
    source.obs["section"] = pd.Categorical(["a"] * 400, ["a", "b"])
    source.obs["fov"] = pd.qcut(source.obsm["spatial"][:, 0], 4, labels=False)
    np.testing.assert_array_equal(aligned(source, target), clean())


def test_clean_real_sections_are_fitted_whole(shared):
    files = sorted((shared / "data" / "sections").glob("*/*.h5ad"))
    assert files
    for file in files:
        adata = ad.read_h5ad(file, backed="r")
        assert in_tissue(adata, adata.obsm["spatial"], quiet=False).all()


@pytest.mark.parametrize("name", ["X_umap", "X_tsne", "umap", "X_draw_graph_fa", "X_mde"])
def test_an_embedding_is_never_recommended(name):
    source, target = pair()
    source.obsm[name] = source.obsm.pop("spatial")
    source.obs["umap_x"], source.obs["umap_y"] = source.obsm[name].T
    with pytest.raises(KeyError, match="x and y on the slide") as caught:
        aligned(source, target)
    assert name not in str(caught.value) and "umap" not in str(caught.value)


def test_an_embedding_as_coordinates_is_warned_of():
    source, target = pair()
    source.obsm["X_umap"] = source.obsm["spatial"]
    with pytest.warns(det.AlignmentWarning, match="no position"):
        aligned(source, target, spatial_key=("X_umap", "spatial"))
