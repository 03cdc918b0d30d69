import io

import anndata as ad
import drawn
import numpy as np
import pandas as pd
import pytest
from marks import stained, symmetric_tissue
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from warps import impose, similarity

import det
from det.pl._colors import MISSING_COLOR, TARGET_COLOR, distinct_colors


def test_before_and_after_show_the_coordinates_the_images_way_up(pair):
    src, tgt = pair
    axes = det.pl.overlay(src, tgt)
    for ax, title, key in zip(axes, ("Before", "After"), ("spatial", "spatial_aligned"), strict=True):
        below, above = drawn.scatters(ax)
        np.testing.assert_array_equal(drawn.dots(below), tgt.obsm["spatial"])
        np.testing.assert_array_equal(drawn.dots(above), src.obsm[key])
        assert (ax.get_title(), ax.get_aspect(), ax.yaxis_inverted(), ax.xaxis_inverted()) == (title, 1, True, False)
    assert drawn.legend(axes[1]) == {"source": drawn.colors(above)[0], "target": drawn.colors(below)[0]}


def test_given_axes_are_used(pair):
    figure, axes = pyplot.subplots(1, 3)
    assert det.pl.overlay(*pair, ax=axes[0], size=9) is axes[0]
    assert axes[0].get_title() == "After" and drawn.scatters(axes[0])[0].get_sizes() == pytest.approx([9])
    assert list(det.pl.overlay(*pair, ax=axes[1:])) == list(axes[1:])
    assert pyplot.get_fignums() == [figure.number]
    with pytest.raises(ValueError, match="Pass one, or 2"):
        det.pl.overlay(*pair, ax=axes)


def test_a_label_has_one_colour_on_both_slices_from_uns(pair):
    src, tgt = pair
    tgt.obs["type"] = pd.Categorical(np.resize(["a", "b"], tgt.n_obs))
    src.obs["type"] = pd.Categorical(np.resize(["c", "b", None], src.n_obs), categories=["c", "b", "unused"])
    tgt.uns["type_colors"], src.uns["type_colors"] = ["red", "#00ff00"], ["red", "blue", "black"]
    ax = det.pl.overlay(src, tgt, color="type")[1]
    shown, (below, above) = drawn.legend(ax), drawn.scatters(ax)
    assert list(shown)[:4] == ["a", "b", "c", "missing"]
    assert (shown["a"], shown["b"]) == ("#ff0000", "#00ff00") and shown["c"] not in ("#ff0000", "#00ff00")
    assert drawn.colors(below)[:2] == [shown["a"], shown["b"]]
    assert drawn.colors(above)[:3] == [shown["c"], shown["b"], MISSING_COLOR]


def test_many_labels_get_distinct_colours():
    assert len(set(distinct_colors(200))) == 200


def test_a_gene_has_one_scale_and_may_be_on_one_slice_only(pair):
    src, tgt = pair
    tgt.layers["more"], src.layers["more"] = tgt.X * 5, src.X
    gene = src.var_names[2]
    below, above = drawn.scatters(det.pl.overlay(src, tgt, color=gene, layer="more")[1])
    np.testing.assert_array_equal(below.get_array(), 5 * tgt.X[:, 2].toarray().ravel())
    np.testing.assert_array_equal(above.get_array(), src.X[:, 2].toarray().ravel())
    assert below.get_clim() == above.get_clim()
    below, _ = drawn.scatters(det.pl.overlay(src, tgt[:, 3:], color=gene)[1])
    below.figure.canvas.draw()
    assert set(drawn.colors(below)) == {MISSING_COLOR} and len(drawn.dots(below)) == tgt.n_obs


@pytest.mark.parametrize("values", [["_hidden", r"$\bad$", "a$b$"], [0.5, 1.5]])
def test_text_from_the_data_stays_text(pair, values):
    name = r"_$\worse$"
    for adata in pair:
        adata.obs[name] = np.resize(values, adata.n_obs)
    ax = det.pl.overlay(*pair, color=name)[1]
    svg = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    for text in (name, *(value for value in values if isinstance(value, str))):
        assert f">{text}</text>" in svg.getvalue()


@pytest.mark.slow
def test_half_a_million_cells_hide_neither_slice_and_make_a_small_pdf():
    rng = np.random.default_rng(0)
    src, tgt = (ad.AnnData(obsm={"spatial": rng.uniform(0, 1000, (250_000, 2))}) for _ in range(2))
    impose(similarity(shift=(400, 0)), src, tgt)
    ax = det.pl.overlay(src, tgt, ax=pyplot.subplots()[1])
    probes = rng.uniform(20, 380, (2000, 2))
    only_target, both, only_source = (drawn.pixels(ax, probes + (x, 0)).mean(axis=0) for x in (0, 500, 1000))
    np.testing.assert_allclose(only_source, to_rgb(drawn.legend(ax)["source"]), atol=0.2)
    np.testing.assert_allclose(only_target, to_rgb(drawn.legend(ax)["target"]), atol=0.2)
    share = (both - only_target)[0] / (only_source - only_target)[0]
    assert 0.3 < share < 0.7
    assert "300,000 of 500,000" in drawn.notes(ax)
    pdf = io.BytesIO()
    ax.figure.savefig(pdf, format="pdf")
    assert pdf.tell() < 1_000_000


def test_nan_and_debris_are_left_out_and_counted(pair):
    src, tgt = pair
    src.obsm["spatial_aligned"][:3] = np.nan
    src.obsm["spatial_aligned"][3:5] = 1e6
    ax = det.pl.overlay(src, tgt, color="label")[1]
    np.testing.assert_array_equal(drawn.dots(drawn.scatters(ax)[1]), src.obsm["spatial_aligned"][5:])
    assert "3 without coordinates" in drawn.notes(ax) and "2 far from the tissue" in drawn.notes(ax)
    assert ax.get_xlim()[1] < 1000


@pytest.mark.parametrize(("units", "note"), [({"scale": 1e-3}, "scaled by 1000"), ({"shift": (1e7, 0)}, "centred")])
def test_other_units_stay_readable_and_are_declared(pair, units, note):
    src, tgt = pair
    src.obsm["spatial"] = similarity(**units)(src.obsm["spatial_true"])
    impose(det.Transform.from_matrix(np.linalg.inv(similarity(**units).matrix)), src)
    before, _ = det.pl.overlay(src, tgt)
    assert note in drawn.notes(before)
    assert np.ptp(drawn.dots(drawn.scatters(before)[1])[:, 0]) > 0.8 * np.ptp(before.get_xlim())


@pytest.mark.parametrize("owner", ["source", "target"])
def test_the_image_lies_under_its_cells(pair, owner):
    src, tgt = pair
    adata = src if owner == "source" else tgt
    cell = np.argmin(np.linalg.norm(adata.obsm["spatial"] - adata.obsm["spatial"].mean(axis=0) - (80, -30), axis=1))
    column, row = np.rint(adata.obsm["spatial"][cell] * 0.5).astype(int)
    image = np.full((300, 330, 3), 255, np.uint8)
    image[row - 3 : row + 4, column - 3 : column + 4] = 255, 0, 0
    adata.uns["spatial"] = {"slide": {"images": {"lowres": image}, "scalefactors": {"tissue_lowres_scalef": 0.5}}}
    for ax, key in zip(det.pl.overlay(src, tgt, size=1e-6), ("spatial", "spatial_aligned"), strict=True):
        on, beside = drawn.pixels(ax, adata.obsm[key][cell] + np.array([(0, 0), (20, 0)]))
        assert on[1] < 0.4 and beside[1] > 0.9
    assert not det.pl.overlay(src, tgt, image=False)[1].images


def test_depth_is_drawn_in_3d_and_a_constant_z_is_not(pair):
    src, tgt = pair
    transform = det.get.transform(src).padded(3)
    for adata, z in zip(pair, (10.0, 20.0), strict=True):
        adata.obsm["spatial"] = np.c_[adata.obsm["spatial"], np.full(adata.n_obs, z)]
    impose(transform, src, tgt)
    assert det.pl.overlay(src, tgt)[1].name == "rectilinear"
    tgt.obsm["spatial"][:, 2] = np.linspace(0, 200, tgt.n_obs)
    ax = det.pl.overlay(src, tgt, color="label")[1]
    ax.figure.canvas.draw()
    np.testing.assert_array_equal(np.transpose(drawn.scatters(ax)[0]._offsets3d), tgt.obsm["spatial"])
    spans = np.ptp([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()], axis=1)
    assert np.ptp(spans / ax.get_box_aspect()) < 1e-6


def test_views_are_drawn_and_stay_views(pair):
    src, tgt = (adata[:100] for adata in pair)
    assert len(drawn.dots(drawn.scatters(det.pl.overlay(src, tgt, color="label")[1])[1])) == 100
    assert src.is_view and tgt.is_view


def test_bad_input_is_named_before_a_figure_opens(pair):
    src, tgt = pair
    with pytest.raises(KeyError, match="Did you mean.*'label'"):
        det.pl.overlay(src, tgt, color="Labels")
    with pytest.raises(TypeError, match="one obs column"):
        det.pl.overlay(src, tgt, color=["label", "layer", "gene_1"])
    with pytest.raises(KeyError, match="det.tl.align"):
        det.pl.overlay(tgt, src)
    assert not pyplot.get_fignums()


def panel(axes, title):
    return next(ax for ax in axes[0].figure.axes if ax.get_title() == title)


def test_with_no_options_the_anatomy_tells_a_right_pose_from_a_wrong_one_with_the_same_outline():
    src, tgt = symmetric_tissue(1), symmetric_tissue(2)
    means = []
    for matrix in (np.eye(3), np.diag([-1.0, 1, 1])):
        impose(det.Transform.from_matrix(matrix), src, tgt)
        axes = det.pl.overlay(src, tgt)
        means.append(np.nanmean(drawn.scatters(panel(axes, "Local agreement"))[0].get_array()))
    assert means[0] > 0.85 and means[1] < 0.5
    for title, adata in (("Anatomy of the source", src), ("Anatomy of the target", tgt)):
        (dots,) = drawn.scatters(panel(axes, title))
        np.testing.assert_array_equal(drawn.dots(dots), adata.obsm["spatial_aligned"])
        assert len(set(drawn.colors(dots))) > 500
    halves = [len(drawn.dots(dots)) for dots in drawn.scatters(panel(axes, "Both, in alternate squares"))]
    assert halves == pytest.approx([600, 600], abs=120)


def test_each_side_takes_a_colour_of_its_own(pair):
    src, tgt = pair
    tgt.var_names = [f"protein_{k}" for k in range(tgt.n_vars)]
    ax = det.pl.overlay(src, tgt, color=("gene_2", "protein_5"))[1]
    below, above = drawn.scatters(ax)
    np.testing.assert_array_equal(above.get_array(), src.X[:, 2].toarray().ravel())
    np.testing.assert_array_equal(below.get_array(), tgt.X[:, 5].toarray().ravel())
    assert above.get_cmap().name != below.get_cmap().name
    assert [bar.get_ylabel() for bar in ax.child_axes] == ["gene_2 (source)", "protein_5 (target)"]

    ax = det.pl.overlay(src, tgt, color=("red", None))[1]
    assert drawn.legend(ax) == {"source": "#ff0000", "target": TARGET_COLOR}
    assert drawn.colors(drawn.scatters(ax)[1]) == ["#ff0000"]
    ax = det.pl.overlay(src, tgt, color=["label", "layer"])[1]
    shown, (below, above) = drawn.legend(ax), drawn.scatters(ax)
    assert drawn.colors(above) == [shown[name] for name in src.obs["label"]]
    assert drawn.colors(below) == [shown[name] for name in tgt.obs["layer"]]
    ax = det.pl.overlay(src, tgt, color=("label", "protein_5"))[1]
    assert set(src.obs["label"]) <= set(drawn.legend(ax)) and len(ax.child_axes) == 1
    with pytest.raises(KeyError, match="'protein_5' is neither"):
        det.pl.overlay(src, tgt, color=("protein_5", "gene_2"))


def test_cells_are_drawn_on_an_image_and_its_rows_are_not(pair):
    image, red = stained()
    src, tgt = pair[0], det.pp.from_image(image, n_points=1500)
    src.obsm["spatial"] = src.obsm["spatial_true"] - src.obsm["spatial_true"].mean(axis=0)
    impose(similarity(scale=40 / src.obsm["spatial"].std(), shift=(120, 130)), src, tgt)
    axes = det.pl.overlay(src, tgt, size=1e-6)
    (dots,) = drawn.scatters(axes[1])
    np.testing.assert_array_equal(drawn.dots(dots), src.obsm["spatial_aligned"])
    np.testing.assert_allclose(drawn.pixels(axes[1], [red]), [(1, 0, 0)], atol=0.05)
    assert list(drawn.legend(axes[1])) == ["source"] and panel(axes, "Anatomy of the target").images


def test_two_images_are_a_blend_or_a_checkerboard():
    image, _ = stained()
    tissue = (image[..., 1] < 240)[..., None]
    flat = [np.where(tissue, color, 255).astype(np.uint8) for color in ((200, 0, 0), (0, 0, 200))]
    src, tgt = (
        det.pp.from_image(each, pixel_size=size, n_points=500) for each, size in zip(flat, (10, 1), strict=True)
    )
    marks = src.uns["det"]
    impose(similarity(scale=0.1), src, tgt)
    src.uns["det"] |= marks
    probes = np.random.default_rng(0).uniform((90, 70), (190, 170), (400, 2))
    for ax in det.pl.overlay(src, tgt):
        assert not drawn.scatters(ax)
        np.testing.assert_allclose(drawn.pixels(ax, probes), np.tile((0.39, 0, 0.39), (400, 1)), atol=0.03)
    shown = drawn.pixels(det.pl.overlay(src, tgt, image="checkerboard")[1], probes)
    assert (shown[:, 0] > 0.75).mean() == pytest.approx(0.5, abs=0.15) == (shown[:, 2] > 0.75).mean()
    with pytest.raises(ValueError, match="'blend' or 'checkerboard'"):
        det.pl.overlay(src, tgt, image="chess")


def test_a_blend_of_slices_without_images_is_refused(pair):
    with pytest.raises(ValueError, match="needs an image on both"):
        det.pl.overlay(*pair, image="blend")
