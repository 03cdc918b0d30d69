import warnings

import anndata as ad
import numpy as np
import pytest
import tifffile
from doubts import raises_doubt
from PIL import Image, ImageDraw
from slides import cells_and_nuclei, fluorescence, he, in_spacings
from stacks import radius

import det

KEY = "spatial_aligned"

pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")


@pytest.fixture(scope="module")
def slide():
    return cells_and_nuclei(1500, 700)


@pytest.fixture(scope="module")
def on_he(slide):
    cells, _, nuclei, cytoplasm = slide
    return det.tl.align_image(cells, he(nuclei, cytoplasm), copy=True)


def diagnostics(adata):
    return adata.uns["det"][KEY]["diagnostics"]


def test_each_cell_ends_on_its_own_nucleus(slide, on_he):
    assert in_spacings(on_he.obsm[KEY], slide[1]) < 0.15
    assert diagnostics(on_he)["on_nuclei"]
    assert det.get.verdict(on_he).confidence > 0.9
    assert on_he.obs[f"{KEY}_overlap"].mean() > 0.95
    assert KEY not in slide[0].obsm


def test_the_stored_transform_leads_to_the_pixels_and_back(on_he, tmp_path):
    on_he.write_h5ad(tmp_path / "a.h5ad")
    warp = det.get.transform(ad.read_h5ad(tmp_path / "a.h5ad"))
    np.testing.assert_allclose(warp(on_he.obsm["spatial"]), on_he.obsm[KEY], atol=1e-2)
    np.testing.assert_allclose(warp.inverse(on_he.obsm[KEY]), on_he.obsm["spatial"], atol=0.1)


@pytest.mark.slow
def test_squidpy_draws_the_cells_on_the_image(on_he):
    import squidpy as sq

    ax = sq.pl.spatial_scatter(on_he.copy(), spatial_key=KEY, color="layer", return_ax=True)
    assert ax.images[0].get_array().shape[:2] == (700, 700)


@pytest.mark.slow
def test_a_mirrored_file_of_fluorescence_is_read_by_its_nuclear_channel(slide, tmp_path):
    cells, truth, nuclei, cytoplasm = slide
    names = {"axes": "CYX", "Channel": {"Name": ["actin", "DAPI"]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", fluorescence(cytoplasm.T, nuclei.T), metadata=names)
    placed = det.tl.align_image(cells, tmp_path / "a.ome.tif", copy=True)
    assert in_spacings(placed.obsm[KEY], truth[:, ::-1]) < 0.15
    assert (diagnostics(placed)["mirrored"], diagnostics(placed)["nuclear_channel"]) == (True, 1)


@pytest.mark.slow
def test_the_nuclei_of_another_section_are_not_taken_for_the_cells_own(slide):
    other = he(*cells_and_nuclei(1500, 700, seed=1)[2:])
    with raises_doubt("nuclei"):
        placed = det.tl.align_image(slide[0], other, nuclei=True, copy=True)
    assert "nuclei" in det.get.verdict(placed).codes
    assert not diagnostics(placed)["on_nuclei"]


@pytest.mark.slow
def test_shuffled_cells_are_no_better_than_chance(slide):
    cells = slide[0].copy()
    cells.obsm["spatial"] = np.random.default_rng(0).uniform(0, 1000, (cells.n_obs, 2))
    with pytest.warns(det.AlignmentWarning):
        det.tl.align_image(cells, he(*slide[2:]))
    assert det.get.verdict(cells).confidence < 0.5


@pytest.mark.slow
def test_a_rigid_slice_takes_the_size_of_the_pixels_from_its_scene(slide, tmp_path):
    cells, truth, nuclei, cytoplasm = slide
    cells = cells.copy()
    cells.obsm["spatial"] = 0.4 * truth @ [[0.6, 0.8], [-0.8, 0.6]]
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(he(nuclei, cytoplasm)[::-1])
        file.write(he(nuclei, cytoplasm), metadata={"Name": "B", "PhysicalSizeX": 0.4})
    with pytest.raises(ValueError, match="needs the size of the image's pixels"):
        det.tl.align_image(cells, tmp_path / "a.ome.tif", scene=0, model="rigid")
    det.tl.align_image(cells, tmp_path / "a.ome.tif", scene="B", model="rigid", nuclei=False)
    assert in_spacings(cells.obsm[KEY], truth) < 0.5
    assert diagnostics(cells)["scale"] == pytest.approx(2.5)


def test_a_blank_image_is_refused_and_changes_nothing(slide):
    cells = slide[0].copy()
    with pytest.raises(ValueError, match="is blank"):
        det.tl.align_image(cells, np.full((300, 300, 3), 255, np.uint8))
    assert KEY not in cells.obsm and "det" not in cells.uns


@pytest.mark.slow
@pytest.mark.parametrize("name", ["brain_coronal", "merscope_dapi"])
def test_real_sections_return_to_their_images(name, shared):
    cells = ad.read_h5ad(shared / "data/images" / f"{name}.h5ad")
    image, truth = shared / "data/images" / cells.uns["image"], cells.obsm["spatial"].copy()
    cells.obsm["spatial"] = 3.7 * truth @ [[0.6, 0.8], [-0.8, 0.6]]
    det.tl.align_image(cells, np.asarray(Image.open(image).convert("RGB")))
    assert np.linalg.norm(cells.obsm[KEY] - truth, axis=1).mean() < 0.015 * radius(truth)


@pytest.mark.slow
def test_the_other_poses_start_from_the_cells_own_coordinates(slide):
    cells, truth, nuclei, cytoplasm = slide
    placed = det.tl.align_image(cells, he(nuclei, cytoplasm), pixel_size=2.5, nuclei=False, copy=True)
    first = det.Transform.from_dict(diagnostics(placed)["poses"]["1"]["transform"])
    assert np.linalg.norm(first(cells.obsm["spatial"]) - truth, axis=1).mean() < 0.1 * radius(truth)


@pytest.mark.slow
@pytest.mark.parametrize("slip", ["pen", "cropped"])
def test_a_right_result_under_a_pen_ring_or_on_a_cropped_stain_is_not_called_chance(slip, shared):
    name = {"pen": "her2_C2", "cropped": "bulb_1"}[slip]
    spots = ad.read_h5ad(shared / "data/images" / f"{name}.h5ad")
    truth, image = spots.obsm["spatial"].copy(), Image.open(shared / "data/images" / spots.uns["image"]).convert("RGB")
    if slip == "pen":
        centre, reach = truth.mean(0), 1.7 * radius(truth)
        ImageDraw.Draw(image).ellipse((*centre - reach, *centre + reach), outline=(20, 70, 60), width=int(reach / 17))
    else:
        image = image.crop((0, 0, int(np.quantile(truth[:, 0], 0.7)), image.height))
    spots.obsm["spatial"] = truth[:, ::-1] * [-1, 1]
    with warnings.catch_warnings(action="ignore", category=det.AlignmentWarning):
        det.tl.align_image(spots, np.asarray(image))
    assert np.median(np.linalg.norm(spots.obsm[KEY] - truth, axis=1)) < 0.1 * radius(truth)
    assert "chance" not in det.get.verdict(spots).codes
