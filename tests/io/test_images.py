"""Each format gives the pixels that its viewers show, and all that it says of them."""

import base64
import json
import struct
import sys
import zlib

import imagecodecs
import numpy as np
import openslide
import pytest
import tifffile
import zarr
from ome_zarr.format import FormatV04, FormatV05
from ome_zarr.writer import write_image
from PIL import Image, ImageOps
from scanners import write_czi, write_lif, write_nd2, write_qptiff, write_scn, write_svs
from skimage.data import immunohistochemistry

import det
from det.io._images import is_image_path, microscopes, open_image
from det.io._images.description import Calibration
from det.io._paths import is_spatialdata

PICTURE = np.ascontiguousarray(immunohistochemistry()[:128, :192])
STAINS = np.random.default_rng(0).integers(1, 60_000, (2, 3, 4, 48, 80), np.uint16)
NAMES = ["DAPI", "CD3 α", "DAPI", "CD8"]
RAMP = np.arange(256)[:, None] * [0, 1, 0]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **options):
    """The description, and its pixels as T × C × Z × Y × X."""
    with open_image(path, **options) as image:
        return image, np.asarray(image.levels[0])


def seen(path, level=0, **options):
    """What an alignment sees."""
    with open_image(path, **options) as image:
        return np.asarray(image.pyramid().levels[level]).astype(int)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
def test_a_picture_is_turned_as_viewers_turn_it(name, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(PICTURE).save(name, exif=exif)
    with Image.open(name) as picture:
        np.testing.assert_array_equal(seen(name), ImageOps.exif_transpose(picture))


def test_the_levels_of_a_flipped_jpeg_lie_on_its_full_resolution():
    ramp = np.tile((np.arange(1018) // 4).astype(np.uint8), (520, 1))
    exif = Image.Exif()
    exif[274] = 3
    Image.fromarray(ramp).save("a.jpg", exif=exif, quality=100)
    with open_image("a.jpg") as image:
        patch = image.pyramid().read(8)
    x = patch.origin[0] + patch.step[0] * np.arange(patch.pixels.shape[1])
    assert abs(np.mean(patch.pixels[5, :, 0] - (1017 - x - 1.5) / 4)) < 0.2


@pytest.mark.parametrize("mode", ["CMYK", "YCbCr", "P", "1", "LA", "RGBA"])
def test_a_tiffs_colours_are_those_of_its_photometric_tag(mode):
    picture = Image.fromarray(PICTURE)
    if mode == "CMYK":  # Pillow's own conversion uses no black ink
        picture = Image.fromarray(np.dstack([255 - PICTURE, PICTURE[..., 0] // 3]), "CMYK")
    picture = picture.quantize() if mode == "P" else picture.convert(mode)
    picture.save("a.tif")
    expected = np.atleast_3d(picture if mode in ("1", "LA", "RGBA") else picture.convert("RGB"))
    assert np.abs(seen("a.tif") - expected).max() <= 1


@pytest.mark.parametrize(("dtype", "black"), [("u1", 255), ("u2", 65535)])
def test_zero_may_be_white(dtype, black):
    tifffile.imwrite("a.tif", PICTURE[..., 0].astype(dtype), photometric="miniswhite")
    np.testing.assert_array_equal(seen("a.tif")[..., 0], black - PICTURE[..., 0].astype(int))


@pytest.mark.parametrize(("table", "darkens"), [(RAMP, False), (255 - RAMP, True), (RAMP // 16 * 16, False)])
@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_a_stain_with_a_colour_table_is_one_channel_of_amounts(name, table, darkens):
    stain = Image.fromarray(PICTURE[..., 0])
    stain.putpalette(table.astype(np.uint8).tobytes())
    stain.save(name)
    np.testing.assert_array_equal(seen(name), 255 - PICTURE[..., :1] if darkens else PICTURE[..., :1])


@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_a_quantised_photograph_shows_its_palette_although_that_is_sorted_by_brightness(mode):
    picture = Image.fromarray(PICTURE if mode == "RGB" else PICTURE[..., 2]).quantize()
    picture.save("a.png")
    np.testing.assert_array_equal(seen("a.png"), np.atleast_3d(picture.convert(mode)))


def test_a_slide_starts_at_its_bounds_on_every_level(tmp_path):
    write_scn(tmp_path / "a.scn", PICTURE, (300, 200))
    np.testing.assert_array_equal(seen("a.scn")[..., :3], PICTURE)
    np.testing.assert_array_equal(seen("a.scn", 1)[..., :3], PICTURE[::2, ::2])
    assert read("a.scn")[0].calibration.pixel_size == (0.5, 0.5)


@pytest.mark.parametrize("is_subsampled", [False, True])
def test_aperios_jpeg_2000_has_the_colours_that_openslide_gives(is_subsampled):
    # One colour in 4:2:2, as the scanners store it. imagecodecs cannot encode that, and OpenJPEG's own tool did.
    tile = base64.b64decode(
        "/0//UQAvAAAAAAAgAAAAIAAAAAAAAAAAAAAAIAAAACAAAAAAAAAAAAADBwEBBwIBBwIB/1IADAAAAAEABAQEAAH/XAAQQEBISFBISFBISFBISF"
        "D/ZAAFAAF4/5AACgAAAAAAKgAB/5PAdCAB18HyAgHfx9QGAcd/gICAgICAgICAgICA/9k="
    )
    if not is_subsampled:
        planes = np.asarray(Image.fromarray(PICTURE[:32, :32]).convert("YCbCr"))
        tile = imagecodecs.jpeg2k_encode(planes, codecformat="j2k", mct=False)
    write_svs("a.svs", [tile] * 4, (64, 64, 3), 32)
    with openslide.OpenSlide("a.svs") as slide:
        expected = np.asarray(slide.read_region((0, 0), 0, (64, 64)))[..., :3]
    assert np.abs(seen("a.svs") - expected).max() <= 2
    assert read("a.svs")[0].calibration.pixel_size == (0.499, 0.499)


def ome_scenes(path):
    with tifffile.TiffWriter(path) as file:
        file.write(np.ones((300, 300), np.uint8), metadata={"Name": "overview", "Channel": {"Name": ["Bright"]}})
        for name, scene, names in zip(("left", "right"), STAINS, (["a", "b", "c", "d"], NAMES), strict=True):
            sizes = {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2}
            metadata = {"Name": name, "axes": "ZCYX", "Channel": {"Name": names}, **sizes}
            file.write(scene, photometric="minisblack", metadata=metadata)
        file.write(STAINS[0, 0, 0, ::4, ::4])


def zarr_scenes(path):
    """As bioformats2raw lays them out."""
    root = zarr.open_group(path, mode="w", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    for number, scene in enumerate([*STAINS, STAINS[0, :1]]):
        image = root.create_group(str(number))
        image.create_array("0", data=scene.transpose(1, 0, 2, 3))
        axes = [{"name": "c", "type": "channel"}, *({"name": k, "type": "space", "unit": "micrometer"} for k in "zyx")]
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 0.25, 0.25]}]}
        image.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
        image.attrs["omero"] = {"channels": [{"label": name} for name in NAMES]}
    (path / "OME").mkdir()
    images = "".join(f'<Image Name="{name}"/>' for name in ("left", "right", "macro image"))
    (path / "OME" / "METADATA.ome.xml").write_text(f'<OME xmlns="urn:ome">{images}</OME>')


SCENES = {
    "a.ome.tif": ome_scenes,
    "a.ome.zarr": zarr_scenes,
    "a.czi": lambda path: write_czi(path, STAINS.transpose(0, 2, 1, 3, 4)[..., None], NAMES, 0.25),
    "a.nd2": lambda path: write_nd2(path, STAINS, ["left", "right"], NAMES, 0.25),
    "a.lif": lambda path: write_lif(path, {"left": STAINS[0], "right": STAINS[1]}, NAMES, 0.25),
}


@pytest.mark.parametrize("name", SCENES)
def test_one_of_two_scenes_is_chosen_with_its_planes_names_and_size(name, tmp_path):
    SCENES[name](tmp_path / name)
    with pytest.raises(
        ValueError, match=r"has 2 scenes. .* scene=.*: 0.* \(80 × 48 pixels\), 1.* \(80 × 48 pixels\)\.$"
    ):
        read(name)
    for wrong in (2, -1, True, "middle"):
        with pytest.raises(ValueError, match=f"has no scenes {wrong!r}"):
            read(name, scene=wrong)
    np.testing.assert_array_equal(read(name, scene=0)[1][0], STAINS[0].transpose(1, 0, 2, 3))
    scene = 1 if name == "a.czi" else "right"  # its writer names none
    image, pixels = read(name, scene=scene)
    np.testing.assert_array_equal(pixels[0], STAINS[1].transpose(1, 0, 2, 3))
    assert image.channels == NAMES and image.is_color is False
    assert image.calibration.pixel_size == pytest.approx((0.25, 0.25))
    with open_image(name, scene=scene) as image:
        window = image.pyramid().levels[0][5:40:3, 25:70, 1:3].compute()
    np.testing.assert_array_equal(window, STAINS[1].max(0).transpose(1, 2, 0)[5:40:3, 25:70, 1:3])


def test_a_czi_in_colour_is_rgb_on_each_level_of_its_pyramid(tmp_path, monkeypatch):
    blocks = PICTURE.repeat(3, 0).repeat(3, 1)
    write_czi(tmp_path / "a.czi", [blocks[None, None, ..., ::-1]], ["Bright"], 0.25)
    assert len(read("a.czi")[0].levels) == 1
    monkeypatch.setattr(microscopes, "_czi_zooms", lambda file: [1, 3])  # its writer makes no pyramid
    np.testing.assert_array_equal(seen("a.czi"), blocks)
    np.testing.assert_array_equal(seen("a.czi", 1), PICTURE)


def test_plain_pages_are_planes_unless_one_is_chosen():
    for name, options in (("appended.tif", {}), ("plain.tif", {"metadata": None})):
        for page in (PICTURE, PICTURE[::-1]):
            tifffile.imwrite(name, page, append=True, **options)
        tifffile.imwrite(name, PICTURE[::8, ::8], append=True, **options)
        assert read(name)[1].shape == (2, 3, 1, 128, 192)
        with pytest.raises(ValueError, match="series of 2 pictures.*scene="):
            seen(name)
        np.testing.assert_array_equal(seen(name, scene=1), PICTURE[::-1])


def test_the_only_image_of_a_file_may_be_called_label():
    tifffile.imwrite("a.ome.tif", PICTURE, metadata={"Name": "label"})
    np.testing.assert_array_equal(seen("a.ome.tif"), PICTURE)


def test_an_array_has_no_scenes():
    with pytest.raises(ValueError, match="in memory"):
        det.pp.from_image(PICTURE, scene=0)


def test_imagej_states_names_colours_and_calibration():
    tables = [np.roll(RAMP, k, axis=1).T.astype(np.uint8) for k in range(4)]
    metadata = {"axes": "TZCYX", "Labels": [f"{name}\nmore" for name in NAMES] * 6, "LUTs": tables, "unit": "micron"}
    metadata |= {"spacing": 2, "finterval": 30, "xorigin": -40}
    tifffile.imwrite("a.tif", STAINS, imagej=True, resolution=(4, 2), metadata=metadata)
    image, pixels = read("a.tif")
    np.testing.assert_array_equal(pixels, STAINS.transpose(0, 2, 1, 3, 4))
    assert image.channels == NAMES and image.channel_colors[:2] == [[0, 255, 0], [0, 0, 255]]
    assert image.calibration == Calibration((0.25, 0.5), (10, 0), 2, 30)
    assert image.pyramid_channels == 2 * NAMES and seen("a.tif").shape == (48, 80, 8)


def test_a_qptiff_names_its_markers_or_else_its_dyes():
    fields = [
        "<Name>DAPI</Name><Color>0,0,255</Color>",
        "<Name>Cy5</Name><Biomarker>CD3</Biomarker><Color>9,8,7</Color>",
    ]
    write_qptiff("a.qptiff", STAINS[0, 0, :2], fields)
    image, pixels = read("a.qptiff")
    np.testing.assert_array_equal(pixels[0, :, 0], STAINS[0, 0, :2])
    assert (image.channels, image.channel_colors[1]) == (["DAPI", "CD3"], [9, 8, 7])
    assert image.calibration.pixel_size == (0.5, 0.5)


@pytest.mark.parametrize(
    ("resolution", "unit", "size"), [(300, "INCH", None), (1, "NONE", None), (4e4, 3, (0.25, 0.25))]
)
def test_only_a_microscopes_resolution_is_a_pixel_size(resolution, unit, size):
    tifffile.imwrite("a.tif", PICTURE, resolution=(resolution, resolution), resolutionunit=unit)
    assert read("a.tif")[0].calibration.pixel_size == size


@pytest.mark.parametrize("version", [FormatV04(), FormatV05()], ids=["0.4", "0.5"])
def test_ome_zarr_as_its_own_library_writes_it(version, tmp_path):
    group = zarr.open_group("a.zarr", mode="w", zarr_format=version.zarr_format)
    write_image(np.moveaxis(PICTURE, 2, 0), group, axes="cyx", fmt=version)
    group.create_group("labels")
    assert is_image_path("a.zarr") and not is_spatialdata(tmp_path / "a.zarr")
    image, _ = read("a.zarr")
    assert image.is_color and len(image.levels) > 1 and image.calibration.pixel_size is None
    np.testing.assert_array_equal(seen("a.zarr"), PICTURE)


def test_a_plates_fields_are_scenes_and_transformations_compose():
    plate = zarr.open_group("a.zarr", mode="w", zarr_format=2, attributes={"plate": {"wells": [{"path": "B/3"}]}})
    well = plate.create_group("B/3", attributes={"well": {"images": [{"path": "0"}, {"path": "1"}]}})
    own = [{"type": "scale", "scale": [2, 4]}, {"type": "translation", "translation": [10, 30]}]
    multiscale = {"axes": [{"name": k, "type": "space", "unit": "nanometer"} for k in "yx"]}
    multiscale["datasets"] = [{"path": "0", "coordinateTransformations": own}]
    multiscale["coordinateTransformations"] = [{"type": "scale", "scale": [100, 100]}]
    for field in "01":
        well.create_group(field, attributes={"multiscales": [multiscale]}).create_array(
            "0", data=STAINS[int(field), 0, 0]
        )
    image, pixels = read("a.zarr", scene="B/3/1")
    np.testing.assert_array_equal(pixels.squeeze(), STAINS[1, 0, 0])
    assert image.calibration == Calibration((0.4, 0.2), (3, 1))


@pytest.mark.parametrize("prefix", ["", "Slice1_images_"])
def test_a_mosaic_is_placed_by_the_matrix_beside_it(prefix, tmp_path):
    matrix = tmp_path / f"{prefix}micron_to_mosaic_pixel_transform.csv"
    matrix.write_text("4 0 240\n0 2 -30\n0 0 1\n")
    for name in (f"{prefix}mosaic_DAPI_z3.tif", "he.tif"):
        tifffile.imwrite(name, STAINS[0, 0, 0])
    assert read(f"{prefix}mosaic_DAPI_z3.tif")[0].calibration == Calibration((0.25, 0.5), (-60, 15))
    assert read("he.tif")[0].calibration == Calibration()
    matrix.write_text("4 0 240")
    with pytest.raises(ValueError, match="transform.csv', which places the mosaic"):
        read(f"{prefix}mosaic_DAPI_z3.tif")


def test_planes_in_a_file_that_is_not_there_are_warned_of():
    tifffile.imwrite("a.ome.tif", STAINS[0, 0, :2], metadata={"axes": "CYX"})
    other = '<TiffData FirstC="1" IFD="0" PlaneCount="1"><UUID FileName="b.ome.tif">urn:uuid:1</UUID></TiffData>'
    xml = tifffile.tiffcomment("a.ome.tif").replace('PlaneCount="2"/>', f'PlaneCount="1"/>{other}')
    tifffile.tiffcomment("a.ome.tif", xml)
    with pytest.warns(det.AlignmentWarning, match="1 of the 2 planes"):
        read("a.ome.tif")


def with_tags(path, compression="zlib", **tags):
    tifffile.imwrite(path, PICTURE, compression=compression, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for name, value in tags.items():
            file.pages[0].tags[name].overwrite(value)


SOUND = {
    "a.vsi": lambda path: path.write_bytes(b"II*"),
    "a.bmp": lambda path: Image.fromarray(PICTURE).save(path),
    "lab.tif": lambda path: with_tags(path, PhotometricInterpretation=8),
    "codec.tif": lambda path: with_tags(path, Compression=34661),
    "fluorescence.scn": lambda path: tifffile.imwrite(path, STAINS[0, 0, 0]),
    "tiles.lif": lambda path: write_lif(path, {"Tiles": STAINS[0]}, NAMES, 1),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_file_of_another_kind_is_not_called_damaged(name, tmp_path):
    SOUND[name](tmp_path / name)
    assert is_image_path(name)
    with pytest.raises(ValueError, match="Convert it to OME-TIFF|Merge them") as refusal:
        read(name)
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize("name", ["a.czi", "a.nd2", "a.lif"])
def test_a_microscopes_file_that_was_cut_short_is_named(name, tmp_path):
    SCENES[name](tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: -len(whole) // 4])
    with pytest.raises(ValueError, match=f"{name}' cannot be read as an image"):
        read(name, scene=1)


@pytest.mark.parametrize(("extra", "module"), [("czi", "pylibCZIrw"), ("nd2", "nd2"), ("lif", "liffile")])
def test_a_missing_reader_gives_the_line_that_installs_it(extra, module, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"a.{extra}").touch()
    with pytest.raises(ImportError, match=rf"\[{extra}\]"):
        read(f"a.{extra}")


def vast_png(path, side):
    Image.fromarray(PICTURE).save(path)
    content = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + content[24:29]
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])


def vast_zarr(path, shape):
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array("0", shape=shape, chunks=(1, 256, 256), dtype="u1")
    group.attrs["multiscales"] = [{"axes": list("zyx"), "datasets": [{"path": "0"}]}]


def vast_ome(path):
    tifffile.imwrite(path, PICTURE)
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeZ="1"', 'SizeZ="2000000000"'))


VAST = {
    "a.png": (lambda path: vast_png(path, 2 * 10**9), "pixels, and the limit"),
    "whole.png": (lambda path: vast_png(path, 900_000), "GB of memory"),
    "a.tif": (lambda path: with_tags(path, ImageWidth=2 * 10**9, ImageLength=10**6), "pixels, and the limit"),
    "strip.tif": (
        lambda path: with_tags(path, ImageWidth=9 * 10**5, ImageLength=10**6, RowsPerStrip=10**6),
        "GB of memory",
    ),
    "a.ome.tif": (vast_ome, "planes, and the limit"),
    "a.zarr": (lambda path: vast_zarr(path, (1, 10**10, 10**10)), "pixels, and the limit"),
    "deep.zarr": (lambda path: vast_zarr(path, (10**9, 256, 256)), "planes, and the limit"),
    "wide and deep.zarr": (lambda path: vast_zarr(path, (90_000, 10**6, 10**6)), "pixels, and the limit"),
}


@pytest.mark.parametrize("name", VAST)
def test_a_file_past_the_limits_is_refused_by_its_header(name, tmp_path):
    write, message = VAST[name]
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message) as refusal:
        det.pp.from_image(name)
    assert "damaged" not in str(refusal.value)


def test_a_store_of_something_else_is_no_image(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / ".zattrs").write_text(json.dumps({"encoding-type": "anndata"}))
    assert not is_image_path("a.zarr")
    with pytest.raises(ValueError, match="no OME-Zarr image"):
        read("a.zarr")


def test_xeniums_pyramid_has_no_name_and_a_file_for_each_stain():
    stains = STAINS[0, 0]
    files = [f"morphology_focus_000{k}.ome.tif" for k in range(4)]
    parts = [f'<Channel ID="Channel:{k}" Name="{name}" SamplesPerPixel="1"/>' for k, name in enumerate(NAMES)]
    parts += [
        f'<TiffData FirstC="{k}" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{k}</UUID></TiffData>'
        for k, name in enumerate(files)
    ]
    options = {"tile": (32, 32), "compression": "jpeg2000", "metadata": None}
    for k, name in enumerate(files):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{k}"><Image ID="Image:0">'
            '<Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="80" SizeY="48" SizeZ="1" SizeC="4" SizeT="1" '
            f'PhysicalSizeX="0.2125" PhysicalSizeY="0.2125">{"".join(parts)}</Pixels></Image></OME>'
        )
        with tifffile.TiffWriter(name, ome=False) as file:
            file.write(stains[k], subifds=1, description=xml.encode(), **options)
            file.write(stains[k, ::2, ::2], subfiletype=1, **options)
    for name in files[::3]:
        with open_image(name) as image:
            assert (image.channels, image.microns) == (NAMES, 0.2125)
            np.testing.assert_array_equal(image.levels[0][0, :, 0], stains)
            np.testing.assert_array_equal(image.levels[1][0, :, 0], stains[:, ::2, ::2])


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("axes", ["TZCYX", "ZCTYX", "TZYXC", "CTZXY", "XYZCT"])
def test_named_axes_are_read_in_any_order(axes, compression):
    stains = STAINS[..., :18, :20]
    stored = stains.transpose(["TZCYX".index(axis) for axis in axes])
    tifffile.imwrite("a.tif", stored, photometric="minisblack", compression=compression, metadata={"axes": axes})
    np.testing.assert_array_equal(read("a.tif")[1], stains.swapaxes(1, 2))


def test_glass_that_a_brightfield_scanner_left_out_is_white():
    options = {"tile": (32, 32), "compression": "zlib", "description": "Aperio Image Library", "metadata": None}
    tifffile.imwrite("a.svs", iter([PICTURE[:32, :32], None]), shape=(32, 64, 3), dtype="u1", **options)
    np.testing.assert_array_equal(seen("a.svs"), np.hstack([PICTURE[:32, :32], np.full((32, 32, 3), 255)]))


def test_each_axis_has_its_own_unit():
    stated = {"PhysicalSizeX": 500_000, "PhysicalSizeXUnit": "pm", "PhysicalSizeY": 0.002, "PhysicalSizeYUnit": "mm"}
    tifffile.imwrite("a.ome.tif", PICTURE, metadata=stated)
    tifffile.imwrite("a.tif", PICTURE, imagej=True, resolution=(1 / 500, 1 / 2), metadata={"unit": "nm", "yunit": "um"})
    for name in ("a.ome.tif", "a.tif"):  # a plain TIFF stores a fraction, which the writer rounds
        assert read(name)[0].calibration.pixel_size == pytest.approx((0.5, 2))


def test_a_czi_has_its_channels_colours():
    from pylibCZIrw import czi

    tints = [(255, 126, 0), (0, 255, 51)]
    colors = [czi.Rgb8Color(*each) for each in tints]
    drawn = [czi.ChannelDisplaySettingsDataClass(True, czi.TintingMode.Color, each, 0.0, 1.0) for each in colors]
    with czi.create_czi("a.czi") as file:
        for channel in range(2):
            file.write(STAINS[0, 0, channel, ..., None].copy(), plane={"C": channel})
        file.write_metadata(display_settings=dict(enumerate(drawn)))
    assert list(map(tuple, read("a.czi")[0].channel_colors)) == tints
