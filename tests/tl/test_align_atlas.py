import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from atlases import CENTRE, VOXEL, cells_at, cut, error, make_atlas, volume
from doubts import assumption, raises_doubt

import det

pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")
KEY = "spatial_atlas"


pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def atlas():
    return make_atlas()


@pytest.fixture(scope="module")
def placed(atlas):
    section = cut(atlas, bend=90)
    section.obsm["spatial"][0] = np.nan
    with pytest.warns(det.AlignmentWarning, match="NaN coordinates"):
        det.tl.align_atlas(section, atlas)
    return section


def diagnostics(section):
    return section.uns["det"][KEY]["diagnostics"]


def test_the_plane_and_the_regions_are_found(placed):
    assert error(placed) < 0.6 * VOXEL
    assert (diagnostics(placed)["orientation"], diagnostics(placed)["hemisphere"]) == ("coronal", "both")
    assert diagnostics(placed)["depth"] == pytest.approx(placed.obsm["truth"][:, 1].mean(), abs=VOXEL / 2)
    assert np.abs(diagnostics(placed)["tilts"]) == pytest.approx(np.degrees([0.05, 0.08]), abs=2)
    assert det.get.verdict(placed, key=KEY).confidence > 0.9

    regions, confidence = placed.obs[f"{KEY}_region"], placed.obs[f"{KEY}_region_confidence"]
    is_right = regions.astype(str) == placed.obs["region"].astype(str)
    assert is_right[confidence > 0.9].mean() > 0.95
    assert (confidence[~is_right] < 0.6).mean() > 2 * (confidence[is_right] < 0.6).mean()
    assert len(placed.uns[f"{KEY}_region_colors"]) == len(regions.cat.categories)
    assert np.isnan(placed.obsm[KEY][0]).all()
    assert (pd.isna(regions.iloc[0]), confidence.iloc[0]) == (True, 0)


def test_the_bend_lowers_the_error(atlas, placed):
    flat = det.tl.align_atlas(placed[1:].copy(), atlas, model="affine", orientation="coronal", copy=True)
    assert det.get.transform(flat, key=KEY).is_linear
    assert error(placed) < 0.8 * error(flat)


def test_the_stored_transform_moves_points_in_and_out(placed, tmp_path):
    placed.write_h5ad(tmp_path / "placed.h5ad")
    transform = det.get.transform(ad.read_h5ad(tmp_path / "placed.h5ad"), key=KEY)
    assert transform.matrix.shape == (4, 3)
    np.testing.assert_allclose(transform(placed.obsm["spatial"]), placed.obsm[KEY])
    np.testing.assert_allclose(transform.inverse(placed.obsm[KEY][1:]), placed.obsm["spatial"][1:], atol=0.01)


@pytest.mark.parametrize("orientation", ["sagittal", "horizontal"])
def test_other_orientations_need_no_hint(atlas, orientation):
    section = cut(atlas, orientation, 700)
    det.tl.align_atlas(section, atlas)
    assert diagnostics(section)["orientation"] == orientation
    assert error(section) < VOXEL


def test_a_part_in_other_units_is_placed_in_bare_labels(atlas):
    section = cut(atlas, keep=lambda at: (at[:, 0] < CENTRE[0]) & (at[:, 2] > 1200), n_cells=6000)
    section.obsm["spatial"] /= 40
    det.tl.align_atlas(section, det.Atlas(atlas.labels, voxel_size=VOXEL), orientation="coronal")
    assert error(section) < VOXEL
    assert diagnostics(section)["scale"] == pytest.approx(40, rel=0.1)


def test_the_hemisphere_is_the_users_to_state(atlas, caplog):
    section = cut(atlas, keep=lambda at: at[:, 0] > CENTRE[0])
    hints = {"orientation": "coronal", "depth_range": (3700, 4200), "model": "affine"}
    det.tl.align_atlas(section, atlas, hemisphere="right", region_level=1, **hints)
    assert error(section, either_side=False) < VOXEL
    assert set(section.obs[f"{KEY}_region"].cat.categories) <= {f"Lobe {k}" for k in range(1, 5)}
    assert "left from right" not in caplog.text
    assert not det.get.verdict(section, key=KEY).assumptions
    det.tl.align_atlas(section, atlas, **hints)
    assert diagnostics(section)["hemisphere"] == "left"
    assert caplog.text.count("left from right") == 1
    assert "hemisphere" in assumption(det.get.verdict(section, key=KEY), "hemisphere").remedies[0].options


def test_an_asymmetric_atlas_tells_the_hemisphere(caplog):
    atlas = make_atlas(symmetric=False)
    section = cut(atlas, "sagittal", 900)
    det.tl.align_atlas(section, atlas, orientation="sagittal")
    assert error(section, either_side=False) < VOXEL
    assert (diagnostics(section)["hemisphere"], caplog.text) == ("right", "")


def test_a_repeated_anatomy_is_doubted_until_a_range_of_depths_decides(atlas):
    half = atlas.labels[:, 25:45]
    twice, section = det.Atlas(np.hstack([half, half]), voxel_size=VOXEL, axes="lpi"), cut(atlas, offset=0)
    with raises_doubt("close_plane", "about equally well"):
        det.tl.align_atlas(section, twice, orientation="coronal", model="affine")
    assert det.get.verdict(section, key=KEY).codes == ("close_plane",)
    assert section.obs[f"{KEY}_region_confidence"].max() < 0.85
    det.tl.align_atlas(section, twice, orientation="coronal", depth_range=(2000, 4000), model="affine")
    assert diagnostics(section)["depth"] == pytest.approx(CENTRE[1] - 500, abs=VOXEL)


def test_another_organ_of_the_same_outline_is_doubted(atlas):
    section = cut(make_atlas(seed=1))
    with raises_doubt("not_this_organ"):
        det.tl.align_atlas(section, atlas, orientation="coronal", model="affine")
    assert det.get.verdict(section, key=KEY).confidence < 0.5


def test_a_series_in_one_object_is_parallel_and_in_order(atlas, caplog, tmp_path):
    offsets = [1200, 300, 290, -900]
    parts = [
        cut(atlas, offset=offset, seed=k, keep=lambda at: at[:, 0] < CENTRE[0]) for k, offset in enumerate(offsets)
    ]
    whole = ad.concat(parts, label="section", index_unique="-")
    whole = whole[np.random.default_rng(0).permutation(whole.n_obs)].copy()
    det.tl.align_atlas(whole, atlas, library_key="section", orientation="coronal", model="affine")
    whole.write_h5ad(tmp_path / "series.h5ad")
    assert error(whole, either_side=False) < VOXEL
    assert caplog.text.count("left from right") == 1

    normals = np.array([each["diagnostics"]["normal"] for each in whole.uns["det"][KEY]["libraries"].values()])
    np.testing.assert_allclose(normals, normals[[0] * 4], atol=1e-9)
    rows = [(whole.obs["section"] == str(k)).to_numpy() for k in range(4)]
    assert (np.diff([whole.obsm[KEY][own].mean(0) @ normals[0] for own in rows]) < 1e-3).all()
    moved = det.get.transform(whole, key=KEY, library="2")(whole.obsm["spatial"][rows[2]])
    np.testing.assert_allclose(moved, whole.obsm[KEY][rows[2]])
    assert len(det.pl.atlas(whole, library="2")) == 2


def test_a_section_that_is_out_of_order_is_named_and_keeps_its_plane(atlas):
    sections = {name: cut(atlas, offset=offset) for name, offset in zip("abcd", [-1500, 1500, 0, 700], strict=True)}
    with raises_doubt("out_of_order", "Section '[bc]'.*not between") as caught:
        copies = det.tl.align_atlas(sections, atlas, orientation="coronal", model="affine", copy=True)
    assert len(caught) == 2
    assert max(map(error, copies.values())) < VOXEL
    assert list(copies) == list(sections)
    assert KEY not in sections["a"].obsm


@pytest.mark.parametrize(("features", "panel"), [("shared", 0), ("separate", 1)])
def test_a_volume_of_cells_is_cut_at_any_angle_and_gives_its_labels(features, panel):
    atlas = make_atlas(symmetric=False)
    cells, section = volume(atlas, panel=panel), cut(atlas, (1, 0.8, -0.6), 300)
    det.tl.align_atlas(section, cells, features=features)
    assert error(section, either_side=False) < VOXEL
    assert (section.obs[f"{KEY}_region"].astype(str) == section.obs["region"].astype(str)).mean() > 0.7
    assert (set(cells.obsm), dict(cells.uns)) == ({"spatial", "truth"}, {})


def test_a_stack_is_an_atlas():
    atlas, rng = make_atlas(symmetric=False), np.random.default_rng(0)
    places = rng.uniform(0, 2 * CENTRE, (40_000, 3))
    places[:, 1] = np.round(places[:, 1] / 300) * 300
    stack, section = cells_at(atlas, places, rng), cut(atlas, offset=450)
    stack.obsm["spatial_aligned_3d"], stack.obsm["spatial"] = stack.obsm["truth"], stack.obsm["truth"][:, ::2]
    det.tl.align_atlas(section, stack, label_key="region")
    assert error(section, either_side=False) < VOXEL
    assert section.obs[f"{KEY}_region"].notna().mean() > 0.95


def test_the_result_does_not_depend_on_the_threads(atlas):
    hints = {"orientation": "coronal", "depth_range": (3700, 4200), "copy": True}
    first, second = (det.tl.align_atlas(cut(atlas), atlas, n_jobs=n_jobs, **hints) for n_jobs in (1, 2))
    np.testing.assert_array_equal(first.obsm[KEY], second.obsm[KEY])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"orientation": "transverse"}, "not an option"),
        ({"depth_range": 5}, "no range"),
        ({"depth_range": (-900, -800)}, "No plane.*depth_range.*spans"),
        ({"key_added": "spatial"}, "overwrite"),
        ({"label_key": "region"}, "its own regions"),
        ({"spatial_key": "tilted"}, "adata is in 3-D"),
    ],
)
def test_a_bad_option_is_refused_and_changes_nothing(atlas, options, cause):
    section = cut(atlas)
    section.obsm["tilted"] = np.column_stack([section.obsm["spatial"], np.arange(section.n_obs)])
    with pytest.raises(ValueError, match=cause):
        det.tl.align_atlas(section, atlas, **options)
    assert (set(section.obsm), list(section.obs), dict(section.uns)) == ({"spatial", "truth", "tilted"}, ["region"], {})


def test_a_bad_atlas_is_refused(atlas):
    section, cells = cut(atlas), volume(atlas, 2000)
    for bad, options, kind, cause in [
        (section.copy(), {}, ValueError, "atlas is flat"),
        (cells[:0].copy(), {}, ValueError, "atlas is empty"),
        (cells, {"orientation": "coronal"}, ValueError, "anatomical axes"),
        (volume(atlas, 2000, panel=1), {}, ValueError, "features='separate'"),
        (det.Atlas(atlas.labels), {"region_level": 1}, ValueError, "needs a hierarchy"),
        (atlas.labels, {}, TypeError, "must be a det.Atlas"),
    ]:
        with pytest.raises(kind, match=cause):
            det.tl.align_atlas(section, bad, **options)


def test_markers_lie_in_their_regions_of_the_xenium_section(shared, section):
    folder, brain = shared / "data/atlas", section("xenium_mouse_brain/ctx_hp")
    regions = pd.read_csv(folder / "regions.csv", index_col=0)
    labels = np.load(folder / "annotation_50um.npz")["annotation"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*left out of the fit")
        det.tl.align_atlas(brain, det.Atlas(labels, voxel_size=50, names=regions["name"], colors=regions[[*"rgb"]]))
    prox1 = pd.Series(brain[:, "Prox1"].X.toarray().ravel(), brain.obs_names)
    assert (
        prox1.groupby(brain.obs[f"{KEY}_region"], observed=True).sum().idxmax() == "Dentate gyrus, granule cell layer"
    )
    assert brain.obs[f"{KEY}_region"].notna().mean() > 0.95
    # The flat map leaves the outer cortex beyond the atlas, and each layer on the next.
    layers = brain.obs[f"{KEY}_region"].astype(str).str.extract(r"layer (\S+)")[0]
    highest = brain[:, ["Cux2", "Rorb", "Fezf2"]].to_df().groupby(layers).mean().idxmax()
    assert highest.tolist() == ["2/3", "4", "5"]
