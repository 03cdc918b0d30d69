"""Which channels of an image hold labels, whose values must never be blended."""

from itertools import islice
from typing import Any

import numpy as np

from det.core.warp.image import is_mask

from .description import ImageDescription

_N_SAMPLES = 6
_SAMPLE_VALUES = 2**19
# The share of runs of one value that end within two pixels. It is 0.71 to 0.98 in real stains, also in 8 bits and after
# JPEG, and up to 0.3 in masks of cells, or 0.65 in their outlines. A picture's colours are seldom measured, so there
# the bar is low enough for a denoised H&E, which has 0.55.
_LEAST_GRAIN = 0.7
_LEAST_GRAIN_IN_COLOR = 0.45
_MOST_CLASSES = 32


def label_channels(image: ImageDescription) -> np.ndarray:
    """For each channel, whether it holds labels. Most files do not say, and then the pixels do."""
    pixels = image.levels[0]
    n_channels = pixels.shape[1]
    if image.has_labels is not None:
        return np.full(n_channels, image.has_labels)
    if image.is_indexed or pixels.dtype == bool:
        return np.full(n_channels, True)
    is_described = image.channels is not None or image.palette is not None or image.black is not None
    is_likely = is_mask(pixels.dtype, n_channels) and not is_described
    samples = (_samples(pixels[:, channel]) for channel in range(n_channels))
    least_grain = _LEAST_GRAIN_IN_COLOR if image.is_color else _LEAST_GRAIN
    found = np.array([_are_labels(each, least_grain, is_likely) for each in samples])
    # A colour is one value, and its alpha is flat in any picture.
    return np.full(n_channels, found.all()) if image.is_color else found


def _samples(channel: Any) -> list[np.ndarray]:
    """Windows from all over a channel that are not blank."""
    order = np.random.default_rng(0).permutation(channel.npartitions)
    blocks = (channel.blocks[np.unravel_index(k, channel.numblocks)].compute()[0, 0] for k in order)
    return [
        _busiest_band(block) for block in islice(filter(lambda block: block.min() != block.max(), blocks), _N_SAMPLES)
    ]


def _busiest_band(block: np.ndarray) -> np.ndarray:
    bands = np.array_split(block, max(1, min(block.size // _SAMPLE_VALUES, len(block) // 2)))
    return max(bands, key=lambda band: np.count_nonzero(band != band[0, 0])).copy()


def _are_labels(samples: list[np.ndarray], least_grain: float, is_likely: bool) -> bool:
    """A camera leaves grain, while labels are whole numbers that come in patches.

    Where labels are `is_likely`, grain is not enough, since each pixel may be a bin with a class of its own. A stain
    also has many values, and like values lie side by side.
    """
    if not samples:
        return True  # blank, so nothing is lost either way
    values = np.concatenate([each.ravel() for each in samples])
    if values.dtype.kind == "f" and (values[np.isfinite(values)] % 1).any():
        return False
    runs = np.concatenate([_run_lengths(lines) for each in samples for lines in (each, each.T)])
    if not len(runs) or np.mean(runs <= 2) < least_grain:
        return True
    if not is_likely:
        return False
    is_continuous = np.diff(values.astype(float)).var() < values.var()  # neighbours correlate by over a half
    return not (is_continuous and values.dtype.itemsize <= 2 and len(np.unique(values)) > _MOST_CLASSES)


def _run_lengths(lines: np.ndarray) -> np.ndarray:
    """Of the runs of one value that start and end within a line."""
    lines = np.nan_to_num(lines)
    rows, columns = np.nonzero(lines[:, 1:] != lines[:, :-1])
    return np.diff(columns)[np.diff(rows) == 0]
