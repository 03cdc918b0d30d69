"""How well the cells match what an image shows, if its pixels lie on a given grid."""

import numpy as np
from scipy.ndimage import map_coordinates

from det.core.image.pyramid import Patch, Pyramid, block_means
from det.core.warp.grid import Grid
from det.io._images.description import ImageDescription
from det.io._images.labels import label_channels

_OVERVIEW_SIDE = 1024
_MOST_CHANNELS = 4
_FAINT = 0.12  # of the strongest stain; glass and a camera's noise stay under it
_LEAST_SHOWN = 0.001  # of the image; less is a speck
_MARGIN = 0.3  # around the cells, as a share of their extent, so that their outline counts
_MOST_BINS = 40
_PROBES = 8  # along each side of a bin


def foreground(image: ImageDescription) -> Patch | None:
    """Where one plane differs from its background, or `None` if it is blank.

    The alignment's mask of the tissue would not do: it joins a dark slide's sections, and knows no labels.
    """
    n_channels = image.levels[0].shape[1]
    n_channels = min(n_channels, (3 if n_channels > 2 else 1) if image.is_color else _MOST_CHANNELS)
    planes = [level[0, :n_channels, level.shape[2] // 2].transpose(1, 2, 0) for level in image.levels]
    overview = Pyramid(planes).read(max(image.shape) / _OVERVIEW_SIDE)
    pixels = np.nan_to_num(overview.pixels, posinf=0, neginf=0)
    if not image.is_color and label_channels(image).all():
        shown = pixels.any(axis=2)
    else:
        rim = np.concatenate([pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]])
        # A slide may have glass inside a black or a white surround.
        glass = [np.percentile(pixels, 95, axis=(0, 1))] if image.is_color else []
        grounds = [np.median(rim, axis=0), 0, *glass]
        stain = np.min([np.abs(pixels - ground).max(axis=2) for ground in grounds], axis=0)
        shown = stain > _FAINT * np.percentile(stain, 99)
    return Patch(shown[..., None], overview.origin, overview.step) if shown.mean() > _LEAST_SHOWN else None


def likeness(cells: np.ndarray, shown: Patch | None, grid: Grid) -> float:
    """The correlation of where cells are with the foreground, in and around them. A blank image has only its frame."""
    n_bins = int(np.clip(np.sqrt(len(cells) / 2), 4, _MOST_BINS))
    margin = _MARGIN * np.ptp(cells, axis=0)
    spans = np.column_stack([cells.min(axis=0) - margin, cells.max(axis=0) + margin])
    counts = np.histogram2d(cells[:, 0], cells[:, 1], n_bins, spans)[0]
    occupied = np.minimum(counts, np.median(counts[counts > 0]))

    steps = (np.arange(n_bins * _PROBES) + 0.5) / (n_bins * _PROBES)
    probes = np.stack(np.meshgrid(*(low + steps * (high - low) for low, high in spans), indexing="ij"), axis=-1)
    places = (probes - grid.matrix[:2, 2]) / np.diag(grid.matrix)[:2]
    found = ((places > -0.5) & (places < np.array(grid.shape[::-1]) - 0.5)).all(axis=-1)
    if shown is not None:
        indices = np.moveaxis((places - shown.origin) / shown.step, -1, 0)[::-1]
        found &= map_coordinates(shown.pixels[..., 0], indices, order=0, mode="nearest")
    shares = block_means(found, _PROBES)
    return float(np.corrcoef(occupied.ravel(), shares.ravel())[0, 1]) if shares.std() and occupied.std() else 0.0
