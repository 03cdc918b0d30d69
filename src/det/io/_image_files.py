"""Image files as arrays that are read only where they are sliced."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ._tiff_tiles import TiffTiles

_SIDE = 2048


@dataclass(frozen=True, eq=False)
class Stored:
    """An image's `levels` from the finest on, with tifffile's letters for the `axes` where those are known."""

    levels: Sequence[Any]
    axes: str | None
    channels: Sequence[str] | None = None


def read_file(path: Path, files: ExitStack) -> Stored:
    """The levels of the image at `path`, which can be read until `files` is closed."""
    if not path.exists():
        raise FileNotFoundError(f"There is no image at {str(path)!r}. Check the path.")
    if path.suffix.lower() not in READERS or path.is_dir():
        raise ValueError(
            f"{str(path)!r} cannot be read as an image: its name ends in none of {', '.join(READERS)}. "
            "Export it as OME-TIFF, or open it yourself and pass the array."
        )
    with _naming(path):
        return READERS[path.suffix.lower()](path, files)


class _Unreadable(ValueError):
    """A file that its decoder refused."""


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ImportError, MemoryError, PermissionError, _Unreadable):
        raise
    except Exception as error:  # each codec has errors of its own
        raise _Unreadable(
            f"{str(path)!r} cannot be read as an image ({error}). The file is damaged, cut short, or not what its "
            "suffix says. Copy or export it again."
        ) from error


@dataclass(frozen=True, eq=False)
class _OnDemand:
    """What Dask needs to cut an array into chunks."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Any], Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        with _naming(self.path):
            return np.asarray(self.read(key))

    def chunked(self, chunks: Any) -> Any:
        import dask.array

        return dask.array.from_array(self, chunks, name=False, fancy=False, meta=np.empty((0,) * self.ndim, self.dtype))


def _tiff(path: Path, files: ExitStack) -> Stored:
    import tifffile

    file = files.enter_context(tifffile.TiffFile(path))
    # A slide's label and its overview are series too.
    series = max(file.series, key=lambda each: each.size)
    levels = [_tiff_level(path, level) for level in series.levels]
    if series.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
        colors = np.asarray(series.keyframe.colormap).T
        colored = [
            each[..., None].map_blocks(lambda x: colors[x[..., 0]], dtype=colors.dtype, chunks=(*each.chunks, (3,)))
            for each in levels
        ]
        return Stored(colored, f"{series.axes}S")
    named = ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}Channel[@Name]") if file.ome_metadata else ()
    # An array that was saved with no word on its axes is as ambiguous as it was in memory.
    axes = None if series.kind == "shaped" and "Q" in series.axes else series.axes
    return Stored(levels, axes, [each.attrib["Name"] for each in named] or None)


def _tiff_level(path: Path, level: Any) -> Any:
    if level.dataoffset is not None and not level.is_multifile:
        # Plain pixels are often one strip, too long to read whole. A map for each read lets its pages go again.
        dtype = level.dtype.newbyteorder(level.keyframe.parent.byteorder)
        mapped = partial(np.memmap, path, dtype, "r", level.dataoffset, level.shape)
        pixels = _OnDemand(path, level.shape, level.dtype, lambda key: mapped()[key].astype(level.dtype))
        height = 1
        width = level.keyframe.imagewidth
    else:
        tiles = TiffTiles(level)
        pixels = _OnDemand(path, level.shape, level.dtype, tiles.read)
        height = tiles.height
        width = tiles.width * max(1, _SIDE // tiles.width)
    sides = {"Y": height * max(1, _SIDE**2 // (height * width)), "X": width, "S": -1}
    return pixels.chunked([sides.get(axis, 1) for axis in level.axes])


def _jpeg(path: Path, files: ExitStack) -> Stored:
    """A JPEG decodes to a half, a quarter or an eighth of its size at that much less cost: those are its levels."""
    # Image.open takes a slide of over 179 million pixels for an attack.
    from PIL.JpegImagePlugin import JpegImageFile

    with JpegImageFile(path) as image:
        (width, height) = image.size
        mode = "L" if image.mode == "L" else "RGB"

    @cache
    def decoded(shrinkage: int) -> np.ndarray:
        with JpegImageFile(path) as image:
            image.draft(None, (width // shrinkage, height // shrinkage))
            return np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode)))

    def level(shrinkage: int) -> Any:
        shape = (-(-height // shrinkage), -(-width // shrinkage), len(mode))
        return _OnDemand(path, shape, np.dtype(np.uint8), lambda key: decoded(shrinkage)[key]).chunked(-1)

    return Stored([level(each) for each in (1, 2, 4, 8) if each == 1 or min(width, height) >= 64 * each], "YXS")


def _png(path: Path, files: ExitStack) -> Stored:
    # Pillow would cut 16-bit colour to 8 bits.
    from imagecodecs import png_decode

    return Stored([np.atleast_3d(png_decode(path.read_bytes()))], "YXS")


def _whole_slide(path: Path, files: ExitStack) -> Stored:
    try:
        import openslide
    except ImportError as error:
        raise ImportError(
            f"Reading {path.suffix} files needs OpenSlide: pip install 'domain-elastic-transform[slides]'"
        ) from error
    slide = files.enter_context(openslide.OpenSlide(path))

    def region(number: int, key: tuple[slice, ...]) -> np.ndarray:
        columns, rows = (
            range(length)[own] for length, own in zip(slide.level_dimensions[number], key[1::-1], strict=True)
        )
        left, top = (round(each.start * slide.level_downsamples[number]) for each in (columns, rows))
        return np.asarray(slide.read_region((left, top), number, (len(columns), len(rows))))[..., key[2]]

    levels = [
        _OnDemand(path, (height, width, 4), np.dtype(np.uint8), partial(region, number)).chunked((_SIDE, _SIDE, 4))
        for number, (width, height) in enumerate(slide.level_dimensions)
    ]
    return Stored(levels, "YXS")


READERS: dict[str, Callable[[Path, ExitStack], Stored]] = {
    ".png": _png,
    **dict.fromkeys((".jpg", ".jpeg"), _jpeg),
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".qptiff", ".svs"), _tiff),
    **dict.fromkeys((".ndpi", ".mrxs", ".scn", ".bif", ".vms", ".vmu", ".czi", ".dcm"), _whole_slide),
}
