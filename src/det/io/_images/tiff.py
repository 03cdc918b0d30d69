"""TIFF and its kin: which series is the image, and its pixels in the colours that its tags mean."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from det.core.runtime.warnings import warn

from .axes import upright
from .description import ImageDescription
from .errors import unsupported
from .merscope import mosaic_calibration
from .on_demand import CHUNK_SIDE, check_room_to_decode, on_demand
from .scenes import Scene, SceneKey, choose_scene
from .tiff_metadata import ome_images, with_metadata
from .tiff_tiles import APERIO_YCBCR, TiffTiles, ycbcr_to_rgb

_DEFAULT_NAME = re.compile(r"(Image:?\d+)?")
_FIELDS = "MPR"  # tifffile's letters for a mosaic's tiles and a stage's positions
# Photometric interpretations.
_MIN_IS_WHITE = 0
_MIN_IS_BLACK = 1
_RGB = 2
_PALETTE = 3
_CMYK = 5
_YCBCR = 6
_DECODED_TO_RGB = (6, 7, 33007, 34892, APERIO_YCBCR)  # the others are JPEG's numbers


def read_tiff(path: Path, scene: SceneKey, files: ExitStack) -> ImageDescription:
    """One series, or all of a file whose pages were saved one by one."""
    import tifffile

    file = files.enter_context(tifffile.TiffFile(path))
    ome = ome_images(path, file)
    scenes = _scenes(file.series)
    pages = [series for series, each in zip(file.series, scenes, strict=True) if not each.is_reduced]
    if len(pages) > 1 and _are_planes(pages):
        series = pages[0]
        planes = [_pixels(path, each) for each in pages]
        levels = [np.stack(level) for level in zip(*(plane.levels for plane in planes), strict=False)]
        image = _chosen_page(path, replace(planes[0], levels=levels, axes=f"I{series.axes}"), series, scene)
    elif len(pages) == 1 and pages[0].axes.startswith(("I", "QYXS")):
        series = pages[0]
        image = _chosen_page(path, _pixels(path, series), series, scene)
    else:
        series = file.series[choose_scene(path, scenes, scene)]
        image = _pixels(path, series)
    image = with_metadata(image, series, file, ome)
    if (calibration := mosaic_calibration(path)) is not None:
        image = replace(image, calibration=calibration)
    if image.palette is not None and image.axes in ("IYX", "QYX"):
        image = replace(image, axes="ZYX")  # a palette is for one channel
    if series.kind == "shaped" and image.axes == "QYX":
        return replace(image, axes=None, is_color=None)  # an array that was saved with no word on its axes
    # Viewers of microscopes' files ignore the tag, and viewers of pictures obey it.
    is_picture = series.kind in ("generic", "shaped", "uniform")
    return upright(image, series.keyframe.tags.valueof("Orientation") if is_picture else None)


def _shape(series: Any) -> tuple[int, int]:
    return series.keyframe.imagelength, series.keyframe.imagewidth


def _scenes(all_series: Sequence[Any]) -> list[Scene]:
    """One that has no name, and the proportions of another that is four times as wide, is that one's thumbnail."""
    shapes = np.array([_shape(series) for series in all_series])
    scenes = []
    for series, (rows, columns) in zip(all_series, shapes.tolist(), strict=True):
        larger = shapes[shapes[:, 1] >= 4 * (columns - 1)]
        is_copy = (np.abs(larger[:, 0] / larger[:, 1] * columns - rows) < 2).any()
        is_reduced = series.keyframe.is_reduced or (is_copy and _DEFAULT_NAME.fullmatch(series.name))
        scenes.append(Scene(series.name, (rows, columns), bool(is_reduced)))
    return scenes


def _are_planes(all_series: Sequence[Any]) -> bool:
    """Each page that tifffile appended is a series to it, while viewers show them as a stack."""
    first = all_series[0]
    return all(
        (each.kind, each.name, len(each), each.shape, each.dtype) == ("shaped", "", 1, first.shape, first.dtype)
        for each in all_series
    )


def _chosen_page(path: Path, pages: ImageDescription, series: Any, scene: SceneKey) -> ImageDescription:
    """Plain pages may be planes of one image or scans of their own, so they are taken together unless one is chosen."""
    if scene is None:
        return pages
    number = choose_scene(path, [Scene("", _shape(series))] * len(pages.levels[0]), scene)
    return replace(pages, levels=[level[number : number + 1] for level in pages.levels])


def _pixels(path: Path, series: Any) -> ImageDescription:
    page = series.keyframe
    _check_kind(path, series)
    if n_missing := sum(each is None for each in series):
        warn(
            f"{n_missing} of the {len(series)} planes of {path.name!r} are missing, and are read as black. If the "
            "image spans several files, keep them in one folder under their own names."
        )
    is_brightfield = (page.is_svs or page.is_philips) and page.samplesperpixel == 3
    levels = [_level(path, level, is_brightfield) for level in series.levels]
    n_samples = page.samplesperpixel
    if page.photometric == _CMYK:
        levels = [_converted(_cmyk_to_rgb, level, series.axes) for level in levels]
    elif page.photometric == _YCBCR and page.compression not in _DECODED_TO_RGB:
        levels = [_converted(ycbcr_to_rgb, level, series.axes) for level in levels]
    if page.photometric in (_CMYK, _YCBCR):
        return ImageDescription(levels, series.axes, is_color=True)
    # Unless told otherwise, tifffile tags any three or four planes as RGB, and names their true axis beside that.
    if page.photometric == _RGB and n_samples in (3, 4) and ("S" in series.axes or series.axes.endswith("C")):
        is_fourth_unknown = tuple(page.extrasamples) == (0,)
        return ImageDescription(levels, series.axes, is_color=None if is_fourth_unknown else True)
    has_alpha = n_samples == 2 and any(page.extrasamples)
    image = ImageDescription(levels, series.axes, is_color=has_alpha)
    if page.photometric == _MIN_IS_WHITE:
        return replace(image, black={"f": 1, "i": -1}.get(series.dtype.kind, 2**page.bitspersample - 1))
    if page.photometric == _PALETTE:
        colors = np.asarray(page.colormap).T
        # The standard asks for 16 bits, and some writers give 8.
        return replace(image, palette=(colors >> 8 if colors.max() > 255 else colors).astype(np.uint8))
    return image


def _check_kind(path: Path, series: Any) -> None:
    from tifffile import TIFF

    page = series.keyframe
    if page.compression not in TIFF.DECOMPRESSORS:
        raise unsupported(path, f"the compression {getattr(page.compression, 'name', page.compression)}")
    if page.photometric not in (_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _CMYK, _YCBCR):
        raise unsupported(path, f"colours in {getattr(page.photometric, 'name', page.photometric)}")
    if page.photometric == _YCBCR and page.is_subsampled and page.compression not in _DECODED_TO_RGB:
        raise unsupported(path, "subsampled colours outside JPEG")
    if series.kind == "bif" or any(axis in _FIELDS for axis in series.axes):
        raise unsupported(path, "fields of view that are not stitched", "Stitch them, and export that as OME-TIFF.")
    if series.dtype.kind == "c":
        raise unsupported(path, "complex numbers", "Save their magnitude.")


def _level(path: Path, level: Any, is_brightfield: bool) -> Any:
    if level.dataoffset is not None and not level.is_multifile:
        # Plain pixels are often one strip, too long to read whole. A map for each read lets its pages go again.
        dtype = level.dtype.newbyteorder(level.keyframe.parent.byteorder)
        mapped = partial(np.memmap, level.keyframe.parent.filehandle.path, dtype, "r", level.dataoffset, level.shape)
        width = level.keyframe.imagewidth
        chunk = (max(1, CHUNK_SIDE**2 // width), width)
        return on_demand(path, level.axes, level.shape, level.dtype, lambda window: np.array(mapped()[window]), chunk)
    tiles = TiffTiles(level, is_brightfield=is_brightfield)
    width = tiles.width * max(1, CHUNK_SIDE // tiles.width)
    chunk = (tiles.height * max(1, CHUNK_SIDE**2 // (tiles.height * width)), width)
    pixels = on_demand(path, level.axes, level.shape, level.dtype, tiles.read, chunk)
    check_room_to_decode(path, tiles.height * tiles.width * level.keyframe.samplesperpixel * level.dtype.itemsize)
    return pixels


def _converted(to_rgb: Any, level: Any, axes: str) -> Any:
    axis = axes.index("S")
    chunks = (*level.chunks[:axis], (3,), *level.chunks[axis + 1 :])

    def convert(block: np.ndarray) -> np.ndarray:
        return np.moveaxis(to_rgb(np.moveaxis(block, axis, -1)), -1, axis)

    return level.map_blocks(convert, chunks=chunks, meta=np.empty((0,) * level.ndim, level.dtype))


def _cmyk_to_rgb(inks: np.ndarray) -> np.ndarray:
    """Without a printer's profile, each ink takes its share of the light."""
    top = np.iinfo(inks.dtype).max
    light = top - inks[..., :4].astype(np.float32)
    return np.rint(light[..., :3] * light[..., 3:] / top).astype(inks.dtype)
