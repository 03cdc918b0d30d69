import sys
import tracemalloc

import anndata as ad
import dask.array as da
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree
from spatialdata.models import Image2DModel

import det
from det.io._images import open_image


@pytest.fixture(scope="module")
def slide():
    """An oval of textured pink on glass, centred at (150, 90)."""
    rows, columns = np.indices((200, 260))
    oval = np.hypot((columns - 150) / 80, (rows - 90) / 55) < 1
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 1, oval.shape), 1.5)
    return (240 * np.exp(-(oval * (1 + texture))[..., None] * [0.3, 0.7, 0.35])).astype(np.uint8)


def assert_is_the_oval(adata, scale=1):
    points = (adata.obsm["spatial"] + 0.5) / scale - 0.5
    np.testing.assert_allclose(points.mean(0), [150, 90], atol=0.6)
    np.testing.assert_allclose(points.std(0), [40, 27.5], rtol=0.08)
    assert np.isfinite(adata.X).all()


def with_alpha(image):
    """A transparent strip of black is no tissue."""
    image = np.dstack([image, np.full(image.shape[:2], 255, np.uint8)])
    image[170:190, 20:240] = 0
    return image


ARRAYS = {
    "8 bits": lambda x: x,
    "16 bits": lambda x: x.astype(np.uint16) * 257,
    "12 bits": lambda x: x.astype(np.uint16) * 16,
    "floats": lambda x: x / 255,
    "NaN": lambda x: np.where(np.arange(260)[:, None] < 30, np.nan, x),
    "channels first": lambda x: x.transpose(2, 0, 1),
    "alpha": with_alpha,
    "alpha first": lambda x: with_alpha(x).transpose(2, 0, 1) / 255,
    "grey": lambda x: x[..., 1],
    "grey with axes of one": lambda x: x[None, ..., 1, None],
    "fluorescence": lambda x: (240 - x[..., 1]).astype(np.uint16) * 9,
    "multiplex": lambda x: np.tile((240 - x).transpose(2, 0, 1), (4, 1, 1)),
    "dask": lambda x: da.from_array(x, chunks=(64, 50, 1)),
    "pillow": lambda x: Image.fromarray(x).quantize(),
    "spatialdata": lambda x: Image2DModel.parse(x, dims=("y", "x", "c")),
    "multiscale": lambda x: Image2DModel.parse(x, dims=("y", "x", "c"), scale_factors=[2]),
}


@pytest.mark.parametrize("form", ARRAYS)
def test_every_form_of_array_gives_the_same_tissue(form, slide):
    adata = det.pp.from_image(ARRAYS[form](slide))
    assert_is_the_oval(adata)
    assert adata.uns["det"]["from_image"]["background"] == (
        "dark" if form in ("fluorescence", "multiplex") else "bright"
    )
    picture = adata.uns["spatial"]["image"]["images"]["hires"]
    assert picture.shape == slide.shape and picture.dtype == np.uint8


def write_pyramid(path, image, **options):
    with tifffile.TiffWriter(path) as file:
        file.write(image, subifds=2, tile=(256, 256), compression="zlib", photometric="rgb", **options)
        for shrinkage in (2, 4):
            level = np.asarray(Image.fromarray(image).reduce(shrinkage))
            file.write(level, subfiletype=1, tile=(256, 256), compression="zlib", photometric="rgb")


def write_palette(path, image):
    Image.fromarray(image).quantize().save(path)


FILES = {
    "a.png": lambda path, x: Image.fromarray(with_alpha(x)).save(path),
    "palette.png": write_palette,
    "palette.tif": write_palette,
    "deep.png": lambda path, x: path.write_bytes(imagecodecs.png_encode(x.astype(np.uint16))),
    "a.JPG": lambda path, x: Image.fromarray(x).save(path, quality=95),
    "cmyk.jpeg": lambda path, x: Image.fromarray(x).convert("CMYK").save(path, quality=95),
    "plain.tif": tifffile.imwrite,
    "big-endian.tif": lambda path, x: tifffile.imwrite(path, x.astype(np.uint16), byteorder=">"),
    "strips.tif": lambda path, x: tifffile.imwrite(path, x, compression="lzw", rowsperstrip=7),
    "jpeg.tiff": lambda path, x: tifffile.imwrite(path, x, compression="jpeg", tile=(64, 64)),
    "planes.tif": lambda path, x: tifffile.imwrite(path, x.transpose(2, 0, 1), photometric="minisblack"),
    "z.ome.tif": lambda path, x: tifffile.imwrite(path, [0 * x[..., 1], 240 - x[..., 1]], metadata={"axes": "ZYX"}),
    "pyramid.ome.tif": write_pyramid,
    "openslide.ndpi": lambda path, x: tifffile.imwrite(path, x, compression="zlib", tile=(64, 64)),
}


@pytest.mark.parametrize("name", FILES)
def test_every_kind_of_file_gives_the_same_tissue(name, slide, tmp_path):
    FILES[name](tmp_path / name, slide)
    assert_is_the_oval(det.pp.from_image(tmp_path / name))


def test_a_slice_has_units_and_channel_names_and_can_be_saved(slide, tmp_path):
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "CD3"]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", (240 - slide).transpose(2, 0, 1)[:2], metadata=names)
    adata = det.pp.from_image(str(tmp_path / "a.ome.tif"), pixel_size=0.5, n_points=1500)
    assert list(adata.var_names) == ["stain_DAPI", "stain_CD3", "texture"] and 1000 < adata.n_obs < 2300
    np.testing.assert_allclose(adata.obsm["spatial"].mean(0), [75, 45], atol=0.5)
    adata.write_h5ad(tmp_path / "a.h5ad")
    assert ad.read_h5ad(tmp_path / "a.h5ad").uns["spatial"]["image"]["scalefactors"]["tissue_hires_scalef"] == 2


def test_names_may_repeat_a_last_stain_is_no_alpha_and_the_file_may_give_the_size(slide, tmp_path):
    stain = 240 - slide[..., 1]
    marker = np.where(np.arange(260) < 150, 255, 0).astype(np.uint8) * (stain > 0)
    stated = {"axes": "CYX", "Channel": {"Name": ["DAPI", "CD3", "DAPI", "CD8"]}, "PhysicalSizeX": 0.5}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.stack([stain] * 3 + [marker]), photometric=1, metadata=stated)
    adata = det.pp.from_image(tmp_path / "a.ome.tif", pixel_size=None)
    assert list(adata.var_names) == ["stain_DAPI", "stain_CD3", "stain_DAPI-1", "stain_CD8", "texture"]
    np.testing.assert_allclose(adata.obsm["spatial"].mean(0), [75, 45], atol=0.5)
    assert_is_the_oval(det.pp.from_image(tmp_path / "a.ome.tif"))


@pytest.mark.parametrize("name", ["a.ome.tif", "a.jpg"])
def test_each_level_of_a_file_is_placed_where_the_full_resolution_is(name, tmp_path):
    ramp = np.broadcast_to((np.arange(1021) // 8 * 2).astype(np.uint8)[:, None], (600, 1021, 3)).copy()
    (write_pyramid if name.endswith("tif") else FILES["a.JPG"])(tmp_path / name, ramp)
    with open_image(tmp_path / name) as image:
        assert len(image.levels) >= 3
        for step in (1, 2, 3, 4, 12):
            patch = image.pyramid().read(step, np.array([[101, 50], [900, 400]]))
            places = patch.places(np.zeros(patch.pixels.shape[1]), np.arange(patch.pixels.shape[1]))[:, 0]
            assert step <= patch.step[0] < 2 * step
            assert abs(np.mean(patch.pixels[5, :, 1] - (places - 3.5) / 4)) < 0.2


def test_only_the_level_that_is_needed_is_read(slide):
    def refuse(block):
        raise AssertionError("the full resolution was read")

    image = Image2DModel.parse(da.zeros((3, 20_000, 26_000), np.uint8), dims=("c", "y", "x"), scale_factors=[100])
    image["scale0"]["image"].data = image["scale0"]["image"].data.map_blocks(refuse, meta=np.empty((0, 0, 0), np.uint8))
    small = da.from_array(slide.transpose(2, 0, 1).repeat(10, 1).repeat(10, 2))
    image = image.drop_nodes("scale1")
    image["scale1"] = Image2DModel.parse(small, dims=("c", "y", "x")).rename("image").to_dataset()
    adata = det.pp.from_image(image)
    assert_is_the_oval(adata, scale=100)
    library = adata.uns["spatial"]["image"]
    stained = np.argwhere(library["images"]["hires"][..., 1] < 200)[:, ::-1].mean(0)
    np.testing.assert_allclose(stained / library["scalefactors"]["tissue_hires_scalef"], [15_050, 9_050], atol=8)


def test_a_large_image_is_never_whole_in_memory(slide):
    small = da.from_array(slide[..., 1], chunks=20)
    large = small.map_blocks(lambda x: x.repeat(100, 0).repeat(100, 1), chunks=(2000, 2000), dtype=np.uint8)
    tracemalloc.start()
    adata = det.pp.from_image(large, n_jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < large.nbytes / 2
    assert_is_the_oval(adata, scale=100)


@pytest.mark.parametrize(
    ("name", "least"), [("brain_coronal", 0.97), ("bulb_2", 0.85), ("her2_B4", 0.9), ("rat_lung", 0.9)]
)
def test_the_mask_is_where_the_spots_are_and_not_on_fiducials_or_dirt(name, least, shared):
    spots = ad.read_h5ad(shared / "data" / "images" / f"{name}.h5ad")
    pixels = det.pp.from_image(shared / "data" / "images" / spots.uns["image"]).obsm["spatial"]
    tree = KDTree(spots.obsm["spatial"])
    spacing = np.median(tree.query(tree.data, [2])[0])
    assert (tree.query(pixels)[0] < 1.5 * spacing).mean() > least
    assert (KDTree(pixels).query(tree.data)[0] < spacing / 2).mean() > 0.95


def test_a_dark_border_and_dust_are_no_tissue(slide):
    slide = slide.copy()
    slide[:12], slide[:, :25], slide[170:173, 60:63] = 10, 10, 40
    assert_is_the_oval(det.pp.from_image(slide))


def dusty():
    image = np.random.default_rng(0).normal(240, 2, (400, 400, 3))
    for row, column in np.random.default_rng(1).integers(395, size=(20, 2)):
        image[row : row + 3, column : column + 3] = 50
    return image


@pytest.mark.parametrize(
    ("image", "error", "cause"),
    [
        (np.full((99, 99, 3), 255, np.uint8), ValueError, "blank"),
        (np.full((99, 99), np.nan), ValueError, "blank"),
        (np.random.default_rng(0).poisson(5, (300, 300)), ValueError, "no tissue"),
        (dusty(), ValueError, "no tissue"),
        (np.ones((64, 64, 64)), ValueError, "ambiguous"),
        (np.ones((3, 200, 3)), ValueError, "ambiguous"),
        (np.ones((5, 99, 99, 3)), ValueError, "ambiguous"),
        (np.ones((4, 9)), ValueError, "too small"),
        (np.full((99, 99), "a"), TypeError, "not numbers"),
        (ad.AnnData(np.ones((2, 2))), TypeError, "Pass the pixels"),
        ("missing.png", FileNotFoundError, "no image at"),
    ],
)
def test_a_bad_image_is_named(image, error, cause):
    with pytest.raises(error, match=cause):
        det.pp.from_image(image)


def test_ambiguous_axes_can_be_named(slide):
    assert_is_the_oval(det.pp.from_image(slide.transpose(0, 2, 1), channel_axis=1))


@pytest.mark.parametrize("name", ["a.png", "a.JPG", "plain.tif", "strips.tif"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_file_that_was_cut_short_is_named(name, share, slide, tmp_path):
    FILES[name](tmp_path / name, slide)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match=f"{name}' cannot be read as an image"):
        det.pp.from_image(tmp_path / name)


def test_a_missing_reader_gives_the_line_that_installs_it(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "openslide", None)
    (tmp_path / "a.mrxs").touch()
    with pytest.raises(ImportError, match=r"\[slides\]"):
        det.pp.from_image(tmp_path / "a.mrxs")
