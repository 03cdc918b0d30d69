import copy
import json

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.ndimage import gaussian_filter, map_coordinates
from stacks import as_one, quickly, small
from warps import bent, impose, similarity

import det

CENTRE = (6700, 6700)


@pytest.fixture
def visium(shared):
    """Every tenth spot on the tissue, over the real H&E image."""
    folder = shared / "data" / "vendor" / "spaceranger_1.0.0" / "spatial"
    spots = pd.read_csv(folder / "tissue_positions_list.csv", header=None)
    points = spots.loc[spots[1] == 1, [5, 4]].to_numpy()[::10]
    library = {
        "images": {"lowres": np.rint(255 * pyplot.imread(folder / "tissue_lowres_image.png")).astype(np.uint8)},
        "scalefactors": json.loads((folder / "scalefactors_json.json").read_text()),
    }
    yield ad.AnnData(np.ones((len(points), 1)), obsm={"spatial": points}, uns={"spatial": {"custom": library}})
    pyplot.close("all")


@pytest.fixture
def sq():
    return pytest.importorskip("squidpy", exc_type=ImportError)


def bare(adata, transform):
    return ad.AnnData(adata.X, adata.obs.copy(), adata.var.copy(), obsm={"spatial": transform(adata.obsm["spatial"])})


def colors_under(image, pixels):
    smooth = gaussian_filter(np.asarray(image, float), (1, 1, 0))
    return np.stack([map_coordinates(smooth[..., c], pixels[:, ::-1].T, order=1) for c in range(3)], axis=1)


def colors_at_spots(adata, key, library):
    entry = adata.uns[key][library]
    return colors_under(entry["images"]["lowres"], adata.obsm[key] * entry["scalefactors"]["tissue_lowres_scalef"])


@pytest.mark.parametrize("scale", [1, 0.01])
def test_squidpy_draws_each_spot_on_the_same_pixels(visium, sq, scale):
    before = colors_at_spots(visium, "spatial", "custom")
    transform = bent(4500, CENTRE, angle=65, shift=(900, 400)).then(similarity(scale=scale))
    tgt = bare(visium, transform)
    impose(transform, visium, tgt)
    det.tl.warp_image(visium, tgt)

    ax = sq.pl.spatial_scatter(visium, spatial_key="spatial_aligned", img_res_key="lowres", return_ax=True)
    spots = [path.get_extents() for path in ax.collections[0].get_paths()]
    centres = np.array([spot.get_points().mean(axis=0) for spot in spots])
    errors = [np.abs(colors_under(ax.images[0].get_array(), centres + slip) - before).mean() for slip in (0, 0.5, -0.5)]
    assert errors[0] < 0.1 * before.std(axis=0).mean()  # interpolation blurs a little
    assert errors[0] < 0.5 * min(errors[1:])
    assert spots[0].width == pytest.approx(89.4275 * 0.045004502, rel=1e-3)


def test_the_original_stays_and_the_result_survives_a_file(visium, sq, tmp_path):
    original = copy.deepcopy(visium.uns["spatial"]["custom"])
    impose(bent(4500, CENTRE, angle=20), visium)
    det.tl.warp_image(visium)
    det.tl.warp_image(visium)
    visium.write_h5ad(tmp_path / "src.h5ad")
    read = ad.read_h5ad(tmp_path / "src.h5ad")

    assert list(read.uns["spatial"]) == ["custom", "custom_aligned"]
    assert read.uns["spatial"]["custom"]["scalefactors"] == original["scalefactors"]
    ax = sq.pl.spatial_scatter(read, library_id="custom", img_res_key="lowres", return_ax=True)
    np.testing.assert_array_equal(ax.images[0].get_array(), original["images"]["lowres"])
    after = colors_at_spots(read, "spatial_aligned", "custom_aligned")
    before = colors_at_spots(read, "spatial", "custom")
    assert np.abs(after - before).mean() < 0.1 * before.std(axis=0).mean()


def test_each_spot_keeps_its_pixel_to_a_hundredth(visium):
    rows, columns = np.indices((600, 600), dtype=float)
    visium.uns["spatial"]["custom"]["images"]["lowres"] = np.dstack([columns, rows, rows])
    impose(bent(4500, CENTRE, angle=65, scale=1.3, shift=(3000, 3000)), visium)
    det.tl.warp_image(visium)
    found = colors_at_spots(visium, "spatial_aligned", "custom_aligned")[:, :2]
    np.testing.assert_allclose(found, visium.obsm["spatial"] * 0.045004502, atol=0.01)


def test_the_result_has_the_targets_pixels_and_both_can_be_drawn_joined(visium, sq):
    transform = similarity(angle=90, centre=CENTRE)
    tgt = bare(visium, transform)
    factors = {"tissue_lowres_scalef": 0.05, "spot_diameter_fullres": 90.0}
    tgt.uns["spatial"] = {"B": {"images": {"lowres": np.zeros((640, 700, 3), np.uint8)}, "scalefactors": factors}}
    impose(transform, visium, tgt)
    src, tgt_copy = det.tl.warp_image(visium, tgt, copy=True)
    assert "spatial_aligned" not in visium.uns and "spatial_aligned" not in tgt.uns
    assert list(visium.uns["spatial"]) == ["custom"]

    entry = src.uns["spatial_aligned"]["custom_aligned"]
    assert entry["images"]["lowres"].shape == (640, 700, 3)
    assert entry["scalefactors"]["tissue_lowres_scalef"] == pytest.approx(0.05)
    both = ad.concat({"custom_aligned": src, "B": tgt_copy}, label="library", index_unique="-", uns_merge="unique")
    options = {"library_key": "library", "img_res_key": "lowres", "return_ax": True}
    axes = sq.pl.spatial_scatter(both, spatial_key="spatial_aligned", **options)
    np.testing.assert_array_equal(axes[0].images[0].get_array(), entry["images"]["lowres"])
    assert not axes[1].images[0].get_array().any()


def test_a_mask_stays_on_its_picture_and_corners_take_the_background(visium):
    images = visium.uns["spatial"]["custom"]["images"]
    images["segmentation"] = np.where(images["lowres"][..., 1] < 150, 70_000, 5).astype(np.int32)
    impose(bent(4500, CENTRE, angle=45, shift=(2000, 2000)), visium)
    det.tl.warp_image(visium)
    warped = visium.uns["spatial_aligned"]["custom_aligned"]["images"]
    assert set(np.unique(warped["segmentation"])) == {0, 5, 70_000}
    assert np.mean((warped["segmentation"] == 70_000) == (warped["lowres"][..., 1] < 150)) > 0.97
    assert warped["lowres"][0, 0].min() > 150


def test_negative_coordinates_are_explained(visium):
    impose(similarity(shift=(-6000, 0)), visium)
    with pytest.warns(det.AlignmentWarning, match="negative coordinates"):
        det.tl.warp_image(visium)
    impose(similarity(shift=(-60_000, 0)), visium)
    with pytest.raises(ValueError, match="wholly at negative"):
        det.tl.warp_image(visium)


def test_an_absurd_image_is_refused_and_the_mend_works(visium):
    impose(similarity(shift=(1e8, 1e8)), visium)
    with pytest.raises(ValueError, match=r"GB of memory.*scale_factor"):
        det.tl.warp_image(visium)
    assert "spatial_aligned" not in visium.uns and list(visium.uns["spatial"]) == ["custom"]
    det.tl.warp_image(visium, scale_factor=1e-6)
    assert visium.uns["spatial_aligned"]["custom_aligned"]["images"]["lowres"].shape == (101, 101, 3)


def test_a_view_keeps_its_result_and_nan_cells_do_no_harm(visium):
    visium.obsm["spatial"] = np.where(np.arange(visium.n_obs)[:, None] < 3, np.nan, visium.obsm["spatial"])
    impose(similarity(angle=10, centre=CENTRE), visium)
    part = visium[:50]
    with pytest.warns(ad.ImplicitModificationWarning):
        det.tl.warp_image(part)
    assert list(part.uns["spatial_aligned"]) == ["custom_aligned"]
    assert list(visium.uns["spatial"]) == ["custom"]


def test_bad_input_is_named(visium):
    with pytest.raises(KeyError, match="det.tl.align"):
        det.tl.warp_image(visium)
    impose(similarity(), visium)
    with pytest.raises(ValueError, match="must be positive"):
        det.tl.warp_image(visium, scale_factor=0)
    with pytest.raises(KeyError, match="lowres"):
        det.tl.warp_image(visium, scale_factor={"hires": 1.0})
    visium.uns["spatial"]["other"] = visium.uns["spatial"]["custom"]
    with pytest.raises(ValueError, match="library_id"):
        det.tl.warp_image(visium)
    with pytest.raises(KeyError, match="'custom', 'other'"):
        det.tl.warp_image(visium, library_id="third")
    del visium.uns["spatial"]
    with pytest.raises(KeyError, match="no image"):
        det.tl.warp_image(visium)


def test_aligning_again_removes_the_stale_image():
    src, tgt = det.datasets.synthetic(n_cells=300, n_genes=20)
    src.uns["spatial"] = {"slide": {"images": {"hires": np.ones((400, 400), np.uint8)}}}
    impose(similarity(shift=(200, 200)), src)
    det.tl.warp_image(src)
    assert list(src.uns["spatial"]) == ["slide", "slide_aligned"]
    det.tl.align(src, tgt, model="rigid")
    assert "spatial_aligned" not in src.uns and list(src.uns["spatial"]) == ["slide"]


@pytest.fixture
def stack():
    """One AnnData of three sections, each with an image whose pixels hold their own place and the section's."""
    sections = small(3)
    for section in sections:
        section.obsm["spatial"] += 50 - section.obsm["spatial"].min(0)
    adata = as_one(sections)
    adata = quickly(adata[np.random.default_rng(0).permutation(adata.n_obs)], library_key="section", copy=True)
    places = np.meshgrid(*[4 * np.arange(adata.obsm["spatial"].max() // 4 + 10)] * 2)
    adata.uns["spatial"] = {
        f"S{k}": {
            "images": {"hires": np.dstack([*places, np.full_like(places[0], k)])},
            "scalefactors": {"tissue_hires_scalef": 0.25, "spot_diameter_fullres": 5.0},
        }
        for k in range(3)
    }
    yield adata
    pyplot.close("all")


def assert_images_follow_their_cells(adata, names):
    assert list(adata.uns["spatial_aligned"]) == [f"{name}_aligned" for name in names]
    for name in names:
        cells, entry = adata[adata.obs["section"] == name], adata.uns["spatial"][f"{name}_aligned"]
        pixels = cells.obsm["spatial_aligned"] * entry["scalefactors"]["tissue_hires_scalef"]
        under = colors_under(entry["images"]["hires"], pixels)
        np.testing.assert_allclose(under[:, :2], cells.obsm["spatial"], atol=1)
        np.testing.assert_allclose(under[:, 2], int(name[1]), atol=1e-3)


def test_each_section_of_one_object_gets_its_own_warp(stack, sq):
    det.tl.warp_image(stack)
    assert_images_follow_their_cells(stack, ["S0", "S1", "S2"])
    stack.obs["image"] = stack.obs["section"].astype("category").cat.rename_categories("{}_aligned".format)
    axes = sq.pl.spatial_scatter(
        stack, spatial_key="spatial_aligned", library_key="image", color="layer", return_ax=True
    )
    assert [len(ax.images) for ax in axes] == [1, 1, 1]


def test_sections_that_are_warped_in_turn_keep_their_images_until_the_next_alignment(stack):
    for name in ("S2", "S0", "S2"):
        det.tl.warp_image(stack, library_id=name)
    assert_images_follow_their_cells(stack, ["S2", "S0"])
    quickly(stack, library_key="section", reference="S1")
    assert "spatial_aligned" not in stack.uns
    assert list(stack.uns["spatial"]) == ["S0", "S1", "S2"]


def test_a_section_that_is_cut_out_takes_its_own_library_and_no_other(stack):
    det.tl.warp_image(stack)
    section = stack[stack.obs["section"] == "S1"].copy()
    det.tl.warp_image(section)
    assert_images_follow_their_cells(section, ["S1"])
    with pytest.raises(ValueError, match=r"\['S2'\], none has the name of a section in adata_src, \['S1'\]"):
        det.tl.warp_image(section, library_id="S2")


def test_a_stack_whose_libraries_have_other_names_is_refused(stack):
    stack.uns["spatial"] = {"slide": stack.uns["spatial"]["S0"]}
    with pytest.raises(ValueError, match="Name each library as its section, or cut out one section"):
        det.tl.warp_image(stack)
    assert list(stack.uns["spatial"]) == ["slide"]
