"""Move an image, a label mask or a volume by a transform, tile by tile."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import map_coordinates

from det.core.runtime.memory import require_memory
from det.core.runtime.parallel import chunks, parallel_map, threads
from det.core.runtime.warnings import warn
from det.core.transform.chain import Chain

from .antialias import Antialias
from .grid import ChainWarp, Grid, Warp, acts_within, length_scale
from .patchwork import Patchwork

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from det.core.transform import Transform

Box = tuple[slice, ...]
Block = tuple[np.ndarray, tuple[int, ...]]

# The pixels on each side that an interpolation feels. A cubic spline's pull falls 3.7-fold with each.
_REACH = {0: 1, 1: 1, 3: 16}
_TILE_PIXELS = 2**18
_DASK_TILE_PIXELS = 2**20
_MAX_DASK_TILES = 1_000_000
_ENOUGH_TILES = 4096
_PROBES = 17


def warp_image(
    transform: Transform | Chain,
    image: Any,
    output_shape: tuple[int, ...] | None = None,
    *,
    pixel_size: ArrayLike = 1.0,
    origin: ArrayLike = 0.0,
    output_pixel_size: ArrayLike | None = None,
    output_origin: ArrayLike | None = None,
    order: int | None = None,
    fill_value: ArrayLike = 0,
    channel_axis: int = -1,
    tile_size: int | None = None,
    n_jobs: int | None = None,
) -> Any:
    """Resample an image of the source in the target's frame.

    The centre of `image[row, column]` lies at `(x, y) = origin + pixel_size * (column, row)`: by default at
    x = column, y = row, as `imshow` draws it. What lay at a point `p` lies at `transform(p)` in the result.

    Parameters
    ----------
    transform
        The map from the source's coordinates to the target's.
    image
        Rows × columns, or planes × rows × columns for a 3-D transform, and optionally an axis of channels.
        Any numeric or boolean dtype. A Dask array is warped lazily, and may be larger than memory.
    output_shape
        The result's rows and columns, without the channels. By default the image's.
    pixel_size, origin
        The width of the image's pixels and the centre of its first one, in the source's units:
        one number each, or one for each of x and y.
    output_pixel_size, output_origin
        The same for the result, in the target's units. By default the image's.
    order
        0 takes the nearest pixel, so that no new values appear; 1 is linear and 3 cubic, and both smooth an image
        before it shrinks. By default 0 for one channel of integers or booleans, which may be a label mask, and 1 for
        all else.
    fill_value
        The value where the image has nothing to show: one number, or one for each channel.
    channel_axis
        The axis of the channels, if the image has one.
    tile_size
        The side of the tiles that are warped at a time, which are a Dask result's chunks.
    n_jobs
        The number of threads; by default all cores. Dask arrays use Dask's scheduler instead.

    Returns
    -------
    An array of the image's dtype, with the channels where they were. A Dask array if the image is one.

    Examples
    --------
    >>> import numpy as np, det
    >>> one_to_the_right = det.Transform.from_matrix([[1, 0, 1], [0, 1, 0], [0, 0, 1]])
    >>> one_to_the_right.warp_image(np.array([[1, 2, 3], [4, 5, 6]]))
    array([[0, 1, 2],
           [0, 4, 5]])
    """
    image = as_image(image)
    n_dims = _spatial_dimensions(transform, image.shape, channel_axis)
    if image.ndim not in (n_dims, n_dims + 1) or 0 in image.shape:
        raise ValueError(
            f"image has shape {image.shape}, but a {n_dims}-D transform needs {n_dims} axes of pixels and at most one "
            "of channels, none of them empty. Warp one plane at a time, or stack the planes as channels."
        )
    has_channels = image.ndim > n_dims
    if has_channels and not (isinstance(channel_axis, Integral) and -image.ndim <= channel_axis < image.ndim):
        raise ValueError(f"channel_axis={channel_axis!r} is not an axis of an image of shape {image.shape}.")
    shape = tuple(int(length) for length in np.delete(image.shape, channel_axis)) if has_channels else image.shape
    source = _grid(shape, pixel_size, origin, "")
    target = _grid(
        shape if output_shape is None else _checked_shape(output_shape, n_dims),
        pixel_size if output_pixel_size is None else output_pixel_size,
        origin if output_origin is None else output_origin,
        "output_",
    )
    with threads(n_jobs):
        return resample(
            ChainWarp(transform, n_dims) if isinstance(transform, Chain) else Warp(transform, n_dims),
            image,
            source,
            target,
            order=order,
            fill_value=fill_value,
            channel_axis=channel_axis,
            tile_size=tile_size,
        )


def resample(
    warp: Warp | ChainWarp,
    image: Any,
    source: Grid,
    target: Grid,
    *,
    order: int | None = None,
    fill_value: ArrayLike = 0,
    channel_axis: int = -1,
    tile_size: int | None = None,
    fix: str = "Pass a smaller output_shape with a larger output_pixel_size, or a Dask array, which is warped lazily.",
) -> Any:
    """Move `image` from the grid `source` to `target`. `fix` is the advice given if the result is too large."""
    has_channels = image.ndim > warp.n_dims
    channels = np.moveaxis(image, channel_axis, 0) if has_channels else image[None]
    if order is None:
        order = 0 if is_mask(image.dtype, len(channels)) else 1
    if order not in _REACH:
        raise ValueError(f"order={order!r} is not offered. Pass 0 (nearest, for labels), 1 (linear) or 3 (cubic).")
    fill = _checked_fill(fill_value, image.dtype, len(channels))
    lazy = _is_dask(image)
    # How many of the image's pixels lie along one of the result's.
    shrinkage = length_scale(target.matrix) / length_scale(warp.matrix) / length_scale(source.matrix)
    if tile_size is None:
        side = (_DASK_TILE_PIXELS if lazy else _TILE_PIXELS) ** (1 / warp.n_dims)
        # A tile shrinks with the image, so that it reads no more pixels; but a small image needs no host of them.
        least = (math.prod(target.shape) / _ENOUGH_TILES) ** (1 / warp.n_dims)
        tile_size = round(np.clip(side / max(round(shrinkage), 1), max(least, 1), side))
    elif not isinstance(tile_size, Integral) or tile_size < 1:
        raise ValueError(f"tile_size={tile_size!r} is not a number of pixels. Pass 1 or more, or None.")

    n_bytes = math.prod(target.shape) * len(channels) * image.dtype.itemsize
    what = f"An output image of {' × '.join(f'{length:,}' for length in target.shape)} pixels"
    if not lazy:
        require_memory(n_bytes, what, fix)
    elif math.prod(-(-length // tile_size) for length in target.shape) > _MAX_DASK_TILES:
        raise ValueError(
            f"{what} would need {n_bytes / 1e9:,.0f} GB of memory or disk, in more than {_MAX_DASK_TILES:,} tiles. "
            "Check that the image and the transform use the same units, or ask for a smaller output_shape."
        )

    lattice = Patchwork.fit(warp, source, target)
    if any(np.isnan(each.values).any() for each in lattice.lattices):
        warn(
            "The transform folds, so it has no inverse on part of the image; those pixels hold the fill value. "
            "Align with a higher stiffness, or with levels='auto'."
        )
    # Each row says how far one of the image's axes runs for a step along each of the result's.
    steps = np.linalg.solve(warp.matrix @ source.matrix, target.matrix)[:-1, :-1]
    antialias = Antialias.from_shrinkage(np.linalg.norm(steps, axis=1)[::-1] if order else np.ones(warp.n_dims))
    sampler = _Sampler(lattice, source.shape, order, antialias)
    tiles = [chunks(length, tile_size) for length in target.shape]
    if lazy:
        warped = _warp_lazily(sampler, channels, tiles, fill, shrinkage)
        return np.moveaxis(warped, 0, channel_axis) if has_channels else warped[0]

    shape = list(target.shape)
    if has_channels:
        shape.insert(channel_axis % image.ndim, len(channels))
    result = np.empty(shape, image.dtype)
    by_channel = np.moveaxis(result, channel_axis, 0) if has_channels else result[None]

    def warp_tile(tile: Box) -> None:
        by_channel[:, *tile] = sampler.sample(lambda _: (channels, (0,) * warp.n_dims), tile, fill)

    parallel_map(warp_tile, itertools.product(*tiles))
    return result


def as_image(image: Any) -> Any:
    """A NumPy or Dask array of numbers."""
    if hasattr(image, "dims"):  # an xarray, which must not be loaded if it is lazy
        image = image.data
    if not _is_dask(image):
        image = np.asarray(image)
    if image.dtype.kind not in "biufc":
        raise TypeError(f"image holds {image.dtype}, not numbers. Pass an array of pixels, as an image reader gives.")
    return image


def is_mask(dtype: np.dtype, n_channels: int) -> bool:
    """Whether an image may hold labels, which must not be blended."""
    return dtype.kind == "b" or (dtype.kind in "iu" and n_channels == 1)


@dataclass(frozen=True, eq=False)
class _Sampler:
    """Reads an image of `shape` at the places that `lattice` gives for each pixel of the result."""

    lattice: Patchwork
    shape: tuple[int, ...]
    order: int
    antialias: Antialias

    def window(self, places: np.ndarray, slack: float = 0) -> Box | None:
        """The part of the image that is read at D × n `places`; `None` if they all miss it."""
        if np.isnan(places).all():
            return None
        reach = self.antialias.reach(_REACH[self.order]) + slack
        blocks = np.array(self.antialias.blocks)  # which start at the same pixels for every tile
        low = np.maximum((np.fmin.reduce(places, axis=1) - reach) // blocks * blocks, 0)
        high = np.minimum(np.ceil((np.fmax.reduce(places, axis=1) + reach + 1) / blocks) * blocks, self.shape)
        return None if np.any(low >= high) else tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True))

    def sample(self, block_of: Callable[[int], Block | None], tile: Box, fill: np.ndarray) -> np.ndarray:
        """One tile of the result, channels first. Each piece reads a block of the image, which starts at a corner."""
        result = np.empty((len(fill), *(side.stop - side.start for side in tile)), fill.dtype)
        result.T[...] = fill
        for piece, places in self.lattice.places(tile).items():
            if (found := block_of(piece)) is not None:
                self._paint(result, *found, places)
        return result

    def _paint(self, result: np.ndarray, block: np.ndarray, corner: tuple[int, ...], places: np.ndarray) -> None:
        inside = np.ones(places.shape[1:], bool)
        for place, start, length in zip(places, corner, block.shape[1:], strict=True):
            place += 1e-7  # a place halfway between two pixels rounds the same way all over the image
            inside &= (place >= start - 0.5) & (place < start + length - 0.5)
            place -= 1e-7 * bool(self.order)
        places = np.stack([place[inside] for place in places])
        window = self.window(places)
        if window is None:
            return
        starts = [max(side.start, start) for side, start in zip(window, corner, strict=True)]
        block = block[:, *(slice(a - c, side.stop - c) for a, c, side in zip(starts, corner, window, strict=True))]
        places -= np.array(starts)[:, None]
        if self.order == 0:
            result[:, inside] = block[:, *(places + 0.5).astype(np.intp)]
            return
        places = self.antialias.places(places)
        for channel, pixels in zip(result, block, strict=True):
            channel[inside] = _interpolate(self.antialias.smoothed(pixels), places, self.order, pixels.dtype)


def _interpolate(pixels: np.ndarray, places: np.ndarray, order: int, dtype: np.dtype) -> np.ndarray:
    precise = np.complex128 if pixels.dtype.kind == "c" else np.float64
    supported = pixels.dtype.kind in "iu" or pixels.dtype in (np.float32, np.float64)
    readable = pixels if supported else pixels.astype(precise)
    values = map_coordinates(readable, places, output=precise, order=order, mode="nearest")
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        # The largest 64-bit integers round up as floats, and would wrap around.
        highest = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
        return np.clip(np.rint(values), limits.min, highest)
    return values


def _warp_lazily(sampler: _Sampler, channels: Any, tiles: list[list[slice]], fill: np.ndarray, shrinkage: float) -> Any:
    """A Dask array, channels first, each of whose chunks depends only on the image's chunks that it shows."""
    import dask.array as da
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    name = f"warp-image-{tokenize(channels, sampler.lattice.arrays, sampler.order, sampler.antialias, tiles, fill)}"
    sampler_key = f"sampler-{name}"  # one copy for all tasks, also on a cluster
    layer: dict[Any, Any] = {sampler_key: (partial(_Sampler, **vars(sampler)),)}
    channel_edges, *edges = (np.cumsum((0, *lengths)) for lengths in channels.chunks)
    for position in np.ndindex(*map(len, tiles)):
        tile = tuple(sides[index] for sides, index in zip(tiles, position, strict=True))
        # Between the probes the map may bulge, or end at a fold.
        gap = max(side.stop - side.start for side in tile) * shrinkage / (_PROBES - 1)
        layout: dict[int, Any] = {}
        needed: list[tuple[int, ...]] = []
        for piece in sampler.lattice.pieces_in(tile):
            probes = sampler.lattice.lattices[piece].at(
                [np.linspace(side.start, side.stop - 1, _PROBES) for side in tile]
            )
            slack = 1 + gap * (4 if np.isnan(probes).any() else 0.5)
            if (window := sampler.window(probes.reshape(len(tile), -1), slack)) is not None:
                parts = list(_chunks_in(window, edges))
                layout[piece] = window, [(len(needed) + k, *part[1:]) for k, part in enumerate(parts)]
                needed += [part[0] for part in parts]
        for group, (first, last) in enumerate(itertools.pairwise(channel_edges)):
            task = partial(_warp_chunk, layout, tile, fill[first:last])
            layer[name, group, *position] = (task, sampler_key, [(channels.name, group, *chunk) for chunk in needed])
    lengths = (channels.chunks[0], *(tuple(side.stop - side.start for side in sides) for sides in tiles))
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[channels])
    return da.Array(graph, name, lengths, meta=np.empty((0,) * channels.ndim, channels.dtype))


def _chunks_in(window: Box, edges: list[np.ndarray]) -> Any:
    """For each chunk that meets `window`: its position, the part of it that does, and that part's place in `window`."""
    by_axis = []
    for side, edge in zip(window, edges, strict=True):
        parts = []
        for index in range(np.searchsorted(edge, side.start, "right") - 1, np.searchsorted(edge, side.stop)):
            low = max(side.start, edge[index])
            high = min(side.stop, edge[index + 1])
            parts.append((index, *(slice(low - zero, high - zero) for zero in (edge[index], side.start))))
        by_axis.append(parts)
    return (tuple(zip(*parts, strict=True)) for parts in itertools.product(*by_axis))


def _warp_chunk(
    layout: dict[int, tuple[Box, list[tuple[int, Box, Box]]]],
    tile: Box,
    fill: np.ndarray,
    sampler: _Sampler,
    blocks: list[Any],
) -> np.ndarray:
    """`layout` has each piece's window, and which part of which of the `blocks` goes where in it."""

    def block_of(piece: int) -> Block | None:
        if piece not in layout:
            return None
        window, parts = layout[piece]
        joined = np.empty((len(fill), *(side.stop - side.start for side in window)), fill.dtype)
        for number, part, place in parts:
            joined[:, *place] = blocks[number][:, *part]
        return joined, tuple(side.start for side in window)

    return sampler.sample(block_of, tile, fill)


def _is_dask(image: Any) -> bool:
    dask_array = sys.modules.get("dask.array")
    return dask_array is not None and isinstance(image, dask_array.Array)


def _spatial_dimensions(transform: Transform | Chain, shape: tuple[int, ...], channel_axis: int) -> int:
    """The transform's dimensions; but one that only carries z along also moves a grey or a colour picture."""
    is_picture = len(shape) == 2 or (len(shape) == 3 and (channel_axis != -1 or shape[-1] <= 4))
    return 2 if transform.n_dims > 2 and is_picture and acts_within(transform, 2) else transform.n_dims


def _checked_shape(shape: Any, n_dims: int) -> tuple[int, ...]:
    if np.shape(shape) != (n_dims,) or not all(isinstance(length, Integral) and int(length) > 0 for length in shape):
        raise ValueError(
            f"output_shape={shape!r} must be {n_dims} positive integers, (rows, columns) in 2-D, without the channels."
        )
    return tuple(int(length) for length in shape)


def _grid(shape: tuple[int, ...], pixel_size: ArrayLike, origin: ArrayLike, prefix: str) -> Grid:
    for name, value, least in (("pixel_size", pixel_size, 0), ("origin", origin, -np.inf)):
        numbers = np.asarray(value, float)
        if numbers.shape not in ((), (len(shape),)) or not np.all(np.isfinite(numbers) & (numbers > least)):
            kind = "positive" if least == 0 else "finite"
            raise ValueError(f"{prefix}{name}={value!r} must be one {kind} number, or {len(shape)} with x first.")
    return Grid.regular(shape, pixel_size, origin)


def _checked_fill(fill_value: ArrayLike, dtype: np.dtype, n_channels: int) -> np.ndarray:
    given = np.asarray(fill_value)
    if given.shape in ((), (n_channels,)) and given.dtype.kind in "biufc":
        with np.errstate(invalid="ignore", over="ignore"):
            fill = given.astype(dtype)
        if dtype.kind in "fc" or np.all(fill == given):
            return np.broadcast_to(fill, n_channels).copy()
    raise ValueError(
        f"fill_value={fill_value!r} must be a number that {dtype} can hold, or one for each of {n_channels} channels."
    )
