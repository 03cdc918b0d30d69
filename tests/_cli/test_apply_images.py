"""A moved image is the same kind of thing as its input, as readers other than det's see it."""

import anndata as ad
import numpy as np
import ome_types
import openslide
import pytest
import tifffile
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from PIL import Image, ImageFilter
from scanners import write_scn
from skimage.data import cell, immunohistochemistry
from skimage.segmentation import find_boundaries
from warps import impose, similarity

import det
from det._cli import main
from det.io._images import open_image

PICTURE = np.ascontiguousarray(immunohistochemistry()[:256, :256])
STAIN = PICTURE[..., 2].astype(np.uint16) * 16
LABELS = np.array([0, 200, 7, 90], np.uint8)[(np.indices((256, 256)) // [[[9]], [[13]]]).sum(0) % 4]
PALETTE = np.random.default_rng(0).integers(256, size=(256, 3), dtype=np.uint8)
HALF_A_PIXEL = similarity(shift=(0.5, 0))


def store(transform, low=20, high=236, **params):
    store_cells(np.random.default_rng(0).uniform(low, high, (200, 2)), transform, **params)


def store_cells(cells, transform, **params):
    adata = ad.AnnData(np.ones((len(cells), 1)), obsm={"spatial": cells})
    impose(transform, adata)
    adata.uns["det"]["spatial_aligned"]["params"] |= params
    adata.write_h5ad("a.h5ad")


@pytest.fixture(autouse=True)
def aligned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store(similarity())


def apply(file, out, *options):
    return main(["apply", "a.h5ad", file, "--out", out, "--strict", *map(str, options)])


def ome_pixels(path):
    return ome_types.from_tiff(path).images[0].pixels


def zarr_node(path):
    return next(iter(Reader(parse_url(path))()))


def test_planes_names_colours_and_steps_survive_each_format():
    planes = np.random.default_rng(0).integers(60_000, size=(2, 3, 4, 256, 256), dtype=np.uint16)
    names = ["DAPI", "CD3 α", "DAPI", "a<b"]
    stated = {"axes": "TZCYX", "Channel": {"Name": names, "Color": [65535, -16776961, 16711935, -1]}}
    stated |= {"PhysicalSizeX": 0.2125, "PhysicalSizeY": 0.2125, "PhysicalSizeZ": 3, "TimeIncrement": 60}
    tifffile.imwrite("in.ome.tif", planes, photometric="minisblack", metadata=stated)
    store(similarity(180, centre=(255 / 2 * 0.2125,) * 2), 5, 50)
    assert apply("in.ome.tif", "out.ome.zarr") == apply("out.ome.zarr", "back.ome.tif", "--inverse") == 0

    node = zarr_node("out.ome.zarr")
    np.testing.assert_array_equal(node.data[0], planes.transpose(0, 2, 1, 3, 4)[..., ::-1, ::-1])
    assert node.metadata["channel_names"] == names and node.metadata["colormap"][0][1] == [0, 0, 1]
    assert node.metadata["coordinateTransformations"][0][0]["scale"] == [60, 1, 3, 0.2125, 0.2125]
    back = ome_pixels("back.ome.tif")
    assert [(each.name, each.color.as_hex()) for each in back.channels][:2] == [("DAPI", "#00f"), ("CD3 α", "#f00")]
    assert (back.physical_size_x, back.physical_size_z, back.time_increment) == (0.2125, 3, 60)
    assert (back.size_t, back.size_c, back.size_z, back.dimension_order.value) == (2, 4, 3, "XYZCT")
    with Image.open("back.ome.tif") as pages:
        pages.seek(1 * 12 + 2 * 3 + 1)
        np.testing.assert_array_equal(pages, planes[1, 1, 2])


@pytest.mark.parametrize("out", ["out.ome.tif", "out.ome.zarr"])
def test_a_slide_gets_a_pyramid_of_mean_stains_and_unblended_labels(out):
    planes = np.tile([STAIN, LABELS], (1, 2, 17))[:, :301, :4201]
    tifffile.imwrite("in.tif", planes, compression="zlib", rowsperstrip=64, metadata={"axes": "CYX"})
    store(similarity(), (20, 20), (4000, 280))
    assert apply("in.tif", out) == 0
    if out.endswith(".zarr"):
        levels = [np.asarray(level)[0, :, 0] for level in zarr_node(out).data]
    else:
        with tifffile.TiffFile(out) as file:
            assert file.pages[0].is_tiled and file.pages[0].compression != 1 and len(file.pages[0].subifds) == 3
            levels = [level.asarray() for level in file.series[0].levels]
    assert [level.shape[1:] for level in levels] == [(301, 4201), (151, 2101), (76, 1051), (38, 526)]
    np.testing.assert_array_equal(levels[0], planes)
    np.testing.assert_allclose(
        levels[2][0, :75, :1050], planes[0, :300, :4200].reshape(75, 4, -1, 4).mean((1, 3)), atol=1
    )
    assert set(np.unique(levels[3][1])) == set(np.unique(LABELS))


def test_a_scanners_slide_comes_out_in_rgb_with_its_size(tmp_path):
    write_scn(tmp_path / "in.scn", PICTURE, (300, 200))
    store(similarity(), 10, 118)
    assert apply("in.scn", "out.ome.tif") == apply("in.scn", "out.zarr") == apply("out.zarr", "out.png") == 0
    with openslide.OpenSlide("out.ome.tif") as slide:
        np.testing.assert_array_equal(slide.read_region((0, 0), 0, slide.dimensions).convert("RGB"), PICTURE)
    assert (ome_pixels("out.ome.tif").size_c, ome_pixels("out.ome.tif").physical_size_x) == (3, 0.5)
    np.testing.assert_array_equal(Image.open("out.png"), PICTURE)


def save(path, pixels, palette=None):
    picture = Image.fromarray(pixels)
    if palette is not None:
        picture.putpalette(palette.tobytes())
    picture.save(path)


MASKS = {
    "colours.png": lambda path: save(path, PALETTE[LABELS]),
    "floats.tif": lambda path: tifffile.imwrite(path, LABELS.astype(np.float32)),
    "cells and nuclei.tif": lambda path: tifffile.imwrite(path, np.stack([LABELS, LABELS.T]), imagej=True),
    "outlines.tif": lambda path: tifffile.imwrite(path, np.stack([LABELS * find_boundaries(LABELS)] * 2), imagej=True),
    "named.ome.tif": lambda path: tifffile.imwrite(path, LABELS, metadata={"Channel": {"Name": ["DAPI"]}}),
    "inverted.tif": lambda path: tifffile.imwrite(path, LABELS, photometric="miniswhite"),
    "bins.tif": lambda path: tifffile.imwrite(
        path, np.random.default_rng(0).integers(9, size=(256, 256), dtype="u1") * 9
    ),
    "ids.tif": lambda path: tifffile.imwrite(path, 3 * np.arange(256**2, dtype=np.int32).reshape(256, 256)),
    "wide.tif": lambda path: tifffile.imwrite(path, LABELS.astype(np.int64) << 50),
}


@pytest.mark.parametrize("name", MASKS)
def test_labels_keep_their_values(name):
    MASKS[name](name)
    store(similarity(10, 0.4, (20, 20)))
    assert apply(name, "out.tif") == 0
    before = np.asarray(Image.open(name)) if name.endswith(".png") else tifffile.imread(name)
    after = tifffile.imread("out.tif")
    assert after.dtype == before.dtype and len(np.unique(after)) > 3 and np.isin(after, [0, *np.unique(before)]).all()


STAINS = {
    "grey.png": lambda path: save(path, PICTURE[..., 2]),
    "smooth.png": lambda path: save(path, cell()[200:456, 200:456]),
    "denoised.png": lambda path: Image.fromarray(PICTURE).filter(ImageFilter.MedianFilter(7)).save(path),
    "deep.tif": lambda path: tifffile.imwrite(path, STAIN),
    "green.tif": lambda path: save(path, PICTURE[..., 2], (np.arange(256)[:, None] * [0, 1, 0]).astype(np.uint8)),
    "inverted.tif": lambda path: tifffile.imwrite(path, PICTURE[..., 2], photometric="miniswhite"),
    "alpha.png": lambda path: save(path, np.dstack([PICTURE, np.full((256, 256), 255, np.uint8)])),
}


@pytest.mark.parametrize("name", STAINS)
def test_a_stain_is_interpolated_and_shown_as_before(name):
    STAINS[name](name)
    store(HALF_A_PIXEL)
    assert apply(name, "out.tif") == 0
    with Image.open(name) as before, Image.open("out.tif") as after:
        assert (after.mode, after.getpalette()) == (before.mode, before.getpalette())
        pixels = np.asarray(before).astype(float)
        assert np.abs(np.asarray(after)[:, 1:256] - (pixels[:, 1:] + pixels[:, :-1]) / 2).max() <= 0.5


@pytest.mark.parametrize(("name", "out"), [("in.png", "out.ome.tif"), ("in.tif", "out.png"), ("in.png", "out.zarr")])
def test_indexed_labels_keep_their_palette(name, out):
    save(name, LABELS, PALETTE)
    store(similarity(shift=(0.4, 0.4)))
    assert apply(name, out) == 0
    if out.endswith(".zarr"):
        assert zarr.open_group(out, mode="r").attrs["image-label"]["colors"][7]["rgba"] == [*PALETTE[7], 255]
        assert apply(out, out := "again.png") == 0
    with Image.open(out) as after:
        np.testing.assert_array_equal(np.asarray(after)[:256, :256], LABELS)
        np.testing.assert_array_equal(np.asarray(after.convert("RGBA"))[:256, :256, :3], PALETTE[LABELS])


def test_pages_of_indexed_labels_are_planes_with_one_palette():
    colors = 257 * PALETTE.T.astype(np.uint16)
    tifffile.imwrite("in.tif", np.stack([LABELS] * 5), photometric="palette", colormap=colors)
    assert apply("in.tif", "out.ome.tif") == 0
    with tifffile.TiffFile("out.ome.tif") as file:
        assert file.series[0].axes == "ZYX"
        np.testing.assert_array_equal(file.pages[0].colormap, colors)


@pytest.mark.parametrize(("offset", "dtype"), [(2**31, np.uint32), (-9, np.int32)])
def test_labels_of_64_bits_that_fit_in_32_go_into_ome_tiff(offset, dtype):
    tifffile.imwrite("in.tif", LABELS.astype(np.int64) + offset)
    assert apply("in.tif", "out.ome.tif") == 0
    expected = (LABELS.astype(np.int64) + offset).astype(dtype)
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif"), expected, strict=True)


def test_order_overrides_and_blends_colours_but_never_indices():
    save("in.png", LABELS, PALETTE)
    tifffile.imwrite("in.tif", STAIN)
    store(HALF_A_PIXEL)
    assert apply("in.png", "out.png", "--order", 1) == apply("in.tif", "out.tif", "--order", 0) == 0
    colours = PALETTE[LABELS].astype(float)
    assert np.abs(np.asarray(Image.open("out.png"))[:, 1:256] - (colours[:, 1:] + colours[:, :-1]) / 2).max() <= 0.5
    np.testing.assert_array_equal(tifffile.imread("out.tif")[:, :256], STAIN)


@pytest.mark.parametrize(
    ("pixels", "options", "kind", "samples"),
    [
        (np.stack([PICTURE[..., 0]] * 4), {"imagej": True}, "MINISBLACK", 1),
        (PICTURE.transpose(2, 0, 1), {"imagej": True, "metadata": {"axes": "ZYX"}}, "MINISBLACK", 1),
        (PICTURE.T, {"photometric": "rgb", "metadata": {"axes": "CYX"}}, "MINISBLACK", 1),
        (PICTURE.astype(np.uint16), {"photometric": "rgb"}, "RGB", 3),
        (np.stack([PICTURE] * 2), {"photometric": "rgb", "metadata": {"axes": "ZYXS"}}, "RGB", 3),
    ],
)
def test_stains_stay_stains_and_colours_colours(pixels, options, kind, samples):
    tifffile.imwrite("in.tif", pixels, **options)
    assert apply("in.tif", "out.ome.tif") == 0
    with tifffile.TiffFile("out.ome.tif") as file:
        assert (file.pages[0].photometric.name, file.pages[0].samplesperpixel) == (kind, samples)
        np.testing.assert_array_equal(file.asarray(), pixels, strict=True)


@pytest.mark.parametrize(
    ("pixels", "out", "message"),
    [
        (np.stack([STAIN] * 4), "out.png", "cannot hold 4 channels"),
        (LABELS, "out.jpg", "seem to be labels"),
        (LABELS.astype(np.int64) << 50, "out.ome.tif", "32 bits"),
    ],
)
def test_a_format_that_would_lose_something_is_refused(pixels, out, message, tmp_path, capsys):
    tifffile.imwrite("in.tif", pixels, photometric="minisblack")
    assert apply("in.tif", out) == 1
    assert message in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"a.h5ad", "in.tif"}


def dot(path, size=0.5, origin=None):
    """Of 256 × 256 pixels, only that in column 120 and row 80 is lit."""
    pixels = np.zeros((256, 256), np.uint8)
    pixels[80, 120] = 9
    stated = {"PhysicalSizeX": size, "PhysicalSizeY": size}
    if origin is not None:
        stated["Plane"] = {"PositionX": [origin[0]], "PositionY": [origin[1]]}
    tifffile.imwrite(path, pixels, metadata=stated)


def lit(path):
    return np.argwhere(tifffile.imread(path))[:, ::-1].mean(0).tolist()


@pytest.mark.parametrize(
    ("cells", "origin", "options", "place", "size"),
    [
        pytest.param((10, 120), None, [], [140, 80], 0.5, id="cells in µm"),
        pytest.param((20, 236), None, [], [130, 80], 0.5, id="cells in pixels"),
        pytest.param((10, 120), None, ["--pixel-size", 1], [130, 80], 0.5, id="a flag says pixels"),
        pytest.param((10, 120), None, ["--pixel-size", 0.5], [70, 40], 1, id="the output in the target's units"),
        pytest.param((40, 120), (30, -5), [], [200, 70], 0.5, id="the cells' origin"),
        pytest.param((10, 120), (9000, 700), [], [140, 80], 0.5, id="only the stage's"),
        pytest.param((40, 120), (30, -5), ["--origin", 1, 2], [142, 84], 0.5, id="a flag's origin"),
    ],
)
def test_the_pixels_are_placed_by_the_file_or_the_flags(cells, origin, options, place, size):
    dot("in.ome.tif", origin=origin)
    store(similarity(shift=(10, 0)), *cells)
    assert apply("in.ome.tif", "out.ome.tif", *options) == 0
    assert (lit("out.ome.tif"), ome_pixels("out.ome.tif").physical_size_x) == (place, size)


def test_a_field_at_the_edge_of_the_tissue_keeps_its_origin():
    dot("in.ome.tif", origin=(350, 380))
    store(similarity(), 0, 400)
    assert main(["apply", "a.h5ad", "in.ome.tif", "--out", "out.ome.tif"]) == 0
    assert lit("out.ome.tif") == [820, 840]


def test_cells_that_may_be_in_either_unit_are_warned_of(capsys):
    dot("in.ome.tif", 2)
    assert apply("in.ome.tif", "out.ome.tif") == 1
    assert "pass 1 as the pixel size" in capsys.readouterr().err


def slide(kind, microns, is_solid=False):
    """Four round sections, or one tissue that fills it, and cells in pixels on the upper left one."""
    rows, columns = np.indices((256, 256))
    tissue = (np.hypot(rows % 128 - 64, columns % 128 - 64) < 48) | is_solid
    pixels = {
        "H&E": np.where(tissue[..., None], PICTURE // 2 + 30, 240).astype(np.uint8),
        "DAPI": np.where(tissue, STAIN, 0) + np.random.default_rng(0).poisson(100, tissue.shape).astype(np.uint16),
        "mask": (tissue * (1 + 500 * (columns // 128))).astype(np.uint16),
    }[kind]
    tifffile.imwrite("in.ome.tif", pixels, metadata={"PhysicalSizeX": microns, "PhysicalSizeY": microns})
    return pixels, np.argwhere(np.hypot(rows - 64, columns - 64) < 48)[::5].astype(float)


@pytest.mark.parametrize(
    ("kind", "microns", "unit"),
    [("H&E", 0.5, 1), ("DAPI", 0.5, 1), ("mask", 0.5, 1), ("H&E", 2, 2), ("DAPI", 0.5, 0.5)],
)
def test_cells_on_one_of_four_sections_are_in_the_unit_that_puts_them_on_it(kind, microns, unit):
    pixels, cells = slide(kind, microns)
    store_cells(cells * unit, similarity(shift=(10 * unit, 0)))
    assert apply("in.ome.tif", "out.ome.tif") == 0
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif")[:, 10:], pixels)


def test_cells_within_a_tissue_in_both_units_are_refused(capsys):
    store_cells(slide("DAPI", 0.5, is_solid=True)[1] / 2, similarity())
    assert main(["apply", "a.h5ad", "in.ome.tif", "--out", "out.ome.tif"]) == 1
    assert "pass --pixel-size 0.5" in capsys.readouterr().err
    assert main(["apply", "a.h5ad", "in.ome.tif", "--out", "o.tif", "--pixel-size", "1", "--like", "in.ome.tif"]) == 1
    assert "pass --output-pixel-size 0.5" in capsys.readouterr().err


def test_an_alignment_onto_an_image_tells_the_cells_unit(capsys):
    dot("in.ome.tif")
    for scale in (1, 2):  # the target's pixels are 0.5 µm too
        store(similarity(scale=scale), 10, 120, target="image", image_microns=0.5)
        assert apply("in.ome.tif", "out.ome.tif") == 0
        assert lit("out.ome.tif") == [120, 80]
    store(similarity(scale=4), 10, 60, target="image", image_microns=0.5)
    assert apply("in.ome.tif", "out.ome.tif") == 1
    assert "--pixel-size: about 0.25" in capsys.readouterr().err


def test_an_image_that_the_cells_were_aligned_to_is_in_pixels_and_must_be_the_same(capsys):
    dot("he.ome.tif")
    record = {"target": "image", "image": "he.ome.tif", "image_shape": [256, 256], "image_microns": 0.5}
    store(similarity(scale=2), 5, 60, **record)  # they would lie on it in µm too
    assert apply("he.ome.tif", "out.ome.tif", "--inverse", "--order", 0) == 0
    assert (lit("out.ome.tif"), ome_pixels("out.ome.tif").physical_size_x) == ([60, 40], 1)
    store(similarity(scale=2), 5, 60, **record | {"image_shape": np.array([756, 856])})
    assert apply("he.ome.tif", "out.ome.tif", "--inverse") == 1
    assert "aligned to one of that name with 856 × 756" in capsys.readouterr().err


@pytest.mark.parametrize(("pixel_size", "place"), [(1, [250, 160]), (None, [280, 160])])
def test_a_coarser_mask_of_an_image_that_moved_is_placed_by_its_microns(pixel_size, place):
    tifffile.imwrite("he.ome.tif", immunohistochemistry(), metadata={"PhysicalSizeX": 0.25})
    pixels = det.pp.from_image("he.ome.tif", pixel_size=pixel_size, n_points=100)
    record = pixels.uns["det"]
    impose(similarity(shift=(10, 0)), pixels)
    pixels.uns["det"] |= record
    pixels.write_h5ad("a.h5ad")
    dot("mask.ome.tif")
    assert apply("mask.ome.tif", "out.ome.tif", "--output-pixel-size", pixel_size or 0.25) == 0
    assert lit("out.ome.tif") == [each + 0.5 for each in place]
    assert ome_pixels("out.ome.tif").physical_size_x == 0.25


@pytest.mark.parametrize("out", ["out.ome.tif", "out.ome.zarr"])
def test_the_output_takes_the_pixels_of_another_image_and_says_where_they_are(out):
    dot("in.ome.tif")
    with tifffile.TiffWriter("like.ome.tif") as file:
        file.write(np.zeros((99, 99), np.uint8))
        stated = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "Plane": {"PositionX": [-50], "PositionY": [-10]}}
        file.write(np.zeros((300, 280), np.uint8), metadata=stated)
    store(similarity(shift=(-40, 0)), 10, 120)
    assert apply("in.ome.tif", out, "--like", "like.ome.tif", "--like-scene", 1) == 0
    with open_image(out) as image:
        assert (image.shape, image.calibration.origin) == ((300, 280), (-50, -10))
        assert np.argwhere(np.asarray(image.levels[0][0, 0, 0])).tolist() == [[100, 140]]


def test_an_origin_is_not_passed_over_for_a_table(tmp_path):
    (tmp_path / "in.csv").write_text("x,y\n50,60\n")
    assert apply("in.csv", "out.csv", "--origin", 5, 5) == 0
    np.testing.assert_allclose(np.loadtxt("out.csv", delimiter=",", skiprows=1), [50, 60, 55, 65])


def test_a_scene_is_asked_for_and_moved(capsys):
    with tifffile.TiffWriter("in.ome.tif") as file:
        file.write(STAIN.T)
        file.write(STAIN, metadata={"Name": "B"})
    assert apply("in.ome.tif", "out.tif") == 1
    assert "--scene" in capsys.readouterr().err
    assert apply("in.ome.tif", "out.tif", "--scene", "B") == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif"), STAIN)


def test_oblong_pixels_stay_oblong_when_a_flag_confirms_their_microns():
    tifffile.imwrite("in.ome.tif", LABELS, metadata={"PhysicalSizeX": 0.5, "PhysicalSizeY": 1.5})
    store(similarity(), (10, 10), (120, 370))
    assert apply("in.ome.tif", "out.ome.tif", "--pixel-size", 0.5, "--output-pixel-size", 0.5) == 0
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif")[::3], LABELS)
    store(similarity())
    assert apply("in.ome.tif", "out.ome.tif", "--pixel-size", 1) == 0
    assert ome_pixels("out.ome.tif").physical_size_y is None


@pytest.mark.parametrize("out", ["out.png", "out.tif"])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_a_mask_of_one_bit_keeps_its_values_and_its_look(photometric, out):
    tifffile.imwrite("in.tif", LABELS > 50, photometric=photometric)
    assert apply("in.tif", out) == 0
    with Image.open("in.tif") as before, Image.open(out) as after:
        np.testing.assert_array_equal(after, LABELS > 50)
        np.testing.assert_array_equal(after.convert("L"), before.convert("L"))


@pytest.mark.parametrize("prefix", ["", "GSM1_"])
def test_space_rangers_small_image_is_placed_by_its_scale_factor(prefix, tmp_path):
    save(name := f"{prefix}tissue_hires_image.png", PICTURE)
    (tmp_path / f"{prefix}scalefactors_json.json").write_text('{"tissue_hires_scalef": 0.5}')
    store(similarity(shift=(20, 0)), 40, 400)
    assert apply(name, "out.png", "--output-pixel-size", 2) == 0
    np.testing.assert_array_equal(np.asarray(Image.open("out.png"))[:, 10:], PICTURE)
