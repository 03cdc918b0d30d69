"""Open an image in any form that users have it, without reading its pixels yet."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from det.core.image.pyramid import Pyramid
from det.core.runtime.limits import check_limit
from det.core.warp.image import as_image

from ._image_files import READERS, Stored, read_file

_MOST_CHANNELS = 256
_LEAST_PIXELS = 16


@dataclass(frozen=True, eq=False)
class OpenImage:
    """An image's `pyramid`, the names of its `channels` if it has any, and what messages call it."""

    pyramid: Pyramid
    channels: Sequence[str] | None
    name: str


def is_image_path(value: object) -> bool:
    """Whether this is a path whose suffix is an image's."""
    return isinstance(value, str | os.PathLike) and Path(value).suffix.lower() in READERS


@contextmanager
def open_image(image: Any, *, channel_axis: int | None = None) -> Iterator[OpenImage]:
    """An array, a Dask array, an xarray, a SpatialData image or a file, which is closed when the block ends.

    Every level is rows × columns × channels, in the image's own dtype and with its alpha channel.
    """
    with ExitStack() as files:
        if isinstance(image, str | os.PathLike):
            name = f"The image {Path(image).name!r}"
            stored = read_file(Path(image).expanduser(), files)
        else:
            name = "The image"
            stored = _in_memory(image)
        axes = _axes(stored, channel_axis, name)
        pyramid = Pyramid([_channels_last(level, axes) for level in stored.levels])
        if min(pyramid.shape[:2]) < _LEAST_PIXELS or not pyramid.shape[2]:
            raise ValueError(
                f"{name} has shape {tuple(stored.levels[0].shape)}, which is too small to show tissue. Pass one of at "
                f"least {_LEAST_PIXELS} × {_LEAST_PIXELS} pixels, with its channels as the first or the last axis."
            )
        check_limit("pixels", pyramid.shape[0] * pyramid.shape[1], name)
        is_named = stored.channels is not None and len(set(stored.channels)) == pyramid.shape[2]
        yield OpenImage(pyramid, stored.channels if is_named else None, name)


def _in_memory(image: Any) -> Stored:
    if hasattr(image, "obs") or isinstance(getattr(image, "images", None), Mapping) or image is None:
        raise TypeError(
            f"image is of type {type(image).__name__}. Pass the pixels: a path, an array, or one element of "
            "sdata.images. Visium's are in adata.uns['spatial'][library]['images']."
        )
    if getattr(image, "mode", None) in ("P", "PA", "CMYK", "YCbCr"):  # Pillow's, whose numbers are not red, green, blue
        image = image.convert("RGBA")
    is_multiscale = hasattr(image, "children")
    scales = [next(iter(node.data_vars.values())) for node in image.children.values()] if is_multiscale else [image]
    scales.sort(key=lambda scale: -math.prod(getattr(scale, "shape", ())))
    letters = {"x": "X", "y": "Y", "z": "Z", "c": "C", "channel": "C", "channels": "C"}
    axes = "".join(letters.get(str(dim).lower(), "Q") for dim in getattr(scales[0], "dims", ()))
    channels = [str(each) for each in scales[0].coords["c"].values] if "c" in getattr(scales[0], "coords", ()) else None
    levels = [as_image(scale) for scale in scales]
    if levels[0].dtype.kind == "c":
        raise TypeError("image holds complex numbers. Pass an array of pixels, as an image reader gives.")
    return Stored(levels, axes if {"X", "Y"} <= set(axes) else None, channels)


def _axes(stored: Stored, channel_axis: int | None, name: str) -> str:
    """A letter for each axis: Y, X, C for channels, and Z for one that is projected away."""
    shape = tuple(int(length) for length in stored.levels[0].shape)
    if channel_axis is not None and not (
        isinstance(channel_axis, Integral) and -len(shape) <= channel_axis < len(shape)
    ):
        raise ValueError(f"channel_axis={channel_axis!r} is not an axis of an image of shape {shape}.")
    long = [axis for axis, length in enumerate(shape) if length != 1]
    if stored.axes is not None and channel_axis is None:
        plane = [stored.axes.index(letter) for letter in "YX"]
        channels = [axis for axis in long if stored.axes[axis] not in "YXZ"]
    else:
        if channel_axis is not None:
            channels = [channel_axis % len(shape)]
        elif len(long) == 3:
            sides = sorted(shape[axis] for axis in long)
            channels = [axis for axis in long[::2] if shape[axis] <= min(sides[1] / 2, _MOST_CHANNELS)]
        else:
            channels = []
        plane = [axis for axis in long if axis not in channels]
    if len(plane) != 2 or len(channels) > 1:
        raise ValueError(
            f"{name} has shape {shape}, so its axes are ambiguous. Pass rows × columns, with at most one axis of "
            "channels, and name that one as channel_axis=. Of a z-stack or a series, pass one plane or a projection."
        )
    letters = {plane[0]: "Y", plane[1]: "X"} | dict.fromkeys(channels, "C")
    return "".join(letters.get(axis, "Z") for axis in range(len(shape)))


def _channels_last(level: Any, axes: str) -> Any:
    for axis in reversed(range(len(axes))):
        if axes[axis] == "Z":
            level = level.squeeze(axis) if level.shape[axis] == 1 else level.max(axis)
    axes = axes.replace("Z", "")
    if "C" not in axes:
        level = level[..., np.newaxis]
        axes = f"{axes}C"
    return level.transpose([axes.index(letter) for letter in "YXC"])
