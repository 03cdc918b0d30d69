"""Put the axes of an image in one order, and its pixels the right way up."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from .description import AXES, ImageDescription

_MOST_CHANNELS = 256
# For each of EXIF's and TIFF's orientations: whether rows and columns swap, and then which axes run backwards.
_ORIENTATIONS = {
    2: (False, "X"), 3: (False, "YX"), 4: (False, "Y"),
    5: (True, ""), 6: (True, "X"), 7: (True, "YX"), 8: (True, "Y"),
}  # fmt: skip


def in_standard_order(image: ImageDescription, channel_axis: int | None) -> ImageDescription:
    """With the axes T, C, Z, Y and X, and only such names and colours as fit its channels."""
    shape = tuple(int(length) for length in image.levels[0].shape)
    if channel_axis is not None and not (
        isinstance(channel_axis, Integral) and -len(shape) <= channel_axis < len(shape)
    ):
        raise ValueError(f"channel_axis={channel_axis!r} is not an axis of an image of shape {shape}.")
    is_named = image.axes is not None and channel_axis is None
    places = _named(shape, image.axes or "") if is_named else _guessed(shape, channel_axis)
    if places is None:
        raise ValueError(
            f"{image.name} has shape {shape}, so its axes are ambiguous. Pass rows × columns, with at most one axis of "
            "channels, and name that one as channel_axis=. Of a z-stack or a series, pass one plane or a projection."
        )
    levels = [_arranged(level, places) for level in image.levels]
    n_channels = levels[0].shape[1]
    has_names = image.channels is not None and len(image.channels) == n_channels and any(image.channels)
    has_colors = image.channel_colors is not None and len(image.channel_colors) == n_channels
    return replace(
        image,
        levels=levels,
        axes=AXES,
        channels=[name or str(k) for k, name in enumerate(image.channels or ())] if has_names else None,
        channel_colors=image.channel_colors if has_colors else None,
        palette=image.palette if n_channels == 1 else None,
    )


def upright(image: ImageDescription, orientation: int | None) -> ImageDescription:
    """As viewers show a picture that has this orientation tag."""
    if orientation not in _ORIENTATIONS or image.axes is None:
        return image
    swaps, backwards = _ORIENTATIONS[orientation]
    axes = image.axes.translate(str.maketrans("YX", "XY")) if swaps else image.axes
    flipped = tuple(axes.index(axis) for axis in backwards)
    full = image.levels[0].shape
    # A level that ends in a partial pixel would start with it, and lie askew.
    levels = [np.flip(each, flipped) for each in image.levels if all(full[k] % each.shape[k] == 0 for k in flipped)]
    calibration = image.calibration
    if swaps and calibration.pixel_size is not None:
        calibration = replace(calibration, pixel_size=calibration.pixel_size[::-1])
    return replace(image, levels=levels, axes=axes, calibration=calibration)


def _named(shape: tuple[int, ...], axes: str) -> dict[str, int] | None:
    """The place of each standard axis. A pixel's samples are its channels, and other axes take what is left."""
    long = [k for k, axis in enumerate(axes) if shape[k] != 1 or axis in "YX"]
    places = {"C": axes.index("S")} if axes.find("S") in long else {}
    for k in long:
        if axes[k] in AXES:
            places.setdefault(axes[k], k)
    others = [k for k in reversed(long) if k not in places.values()]
    free = [axis for axis in "CTZ" if axis not in places]
    return places | dict(zip(free, others, strict=False)) if len(others) <= len(free) else None


def _guessed(shape: tuple[int, ...], channel_axis: int | None) -> dict[str, int] | None:
    """Rows, columns, and channels on a short first or last axis."""
    long = [axis for axis, length in enumerate(shape) if length != 1]
    if channel_axis is not None:
        channels = [channel_axis % len(shape)]
    elif len(long) == 3:
        sides = sorted(shape[axis] for axis in long)
        channels = [axis for axis in long[::2] if shape[axis] <= min(sides[1] / 2, _MOST_CHANNELS)]
    else:
        channels = []
    plane = [axis for axis in long if axis not in channels]
    if len(plane) != 2 or len(channels) > 1:
        return None
    return dict(zip("YXC", [*plane, *channels], strict=False))


def _arranged(level: Any, places: dict[str, int]) -> Any:
    kept = sorted(places.values())
    level = level[tuple(slice(None) if k in kept else 0 for k in range(level.ndim))]
    level = level.transpose([kept.index(places[axis]) for axis in AXES if axis in places])
    return level[tuple(slice(None) if axis in places else np.newaxis for axis in AXES)]
