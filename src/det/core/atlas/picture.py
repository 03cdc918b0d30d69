"""What a plot of a placed section needs of the atlas, small enough to be stored with the result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from det.core.geometry.footprint import Footprint
from det.core.transform import Transform

from .organ import Organ
from .plane import Plane

_MARGIN = 0.05  # around the section, of its longer side
_N_VOTERS = 9
_VIEW_PIXELS = 100


def cut_picture(
    regions: Callable[[np.ndarray], np.ndarray], transform: Transform, tissue: np.ndarray, n_pixels: int
) -> dict[str, Any]:
    """The code of the region at each pixel, in rows along the section's y, and the first pixel's centre and side."""
    low = tissue.min(0)
    high = tissue.max(0)
    margin = _MARGIN * (high - low).max()
    pitch = ((high - low).max() + 2 * margin) / n_pixels
    x, y = (np.arange(first - margin, last + margin, pitch) for first, last in zip(low, high, strict=True))
    codes = regions(transform(np.dstack(np.meshgrid(x, y)).reshape(-1, 2))).reshape(len(y), len(x))
    small = codes.astype(np.int16 if codes.max() < 2**15 else np.int32)
    return {"regions": small, "origin": low - margin, "pitch": float(pitch)}


def borders(codes: np.ndarray) -> np.ndarray:
    """Line segments between pixels of different codes, as (x, y) in pixels: segments × 2 × 2.

    They join the middles of the pixels' edges, as in marching squares, so that slanted borders are not stairs.
    """
    top_left = codes[:-1, :-1]
    top_right = codes[:-1, 1:]
    bottom_left = codes[1:, :-1]
    bottom_right = codes[1:, 1:]
    crossed = np.dstack(
        [top_left != top_right, bottom_left != bottom_right, top_left != bottom_left, top_right != bottom_right]
    )
    middles = np.array([(0.5, 0), (0.5, 1), (0, 0.5), (1, 0.5)])
    rows, columns, edges = np.nonzero(crossed)
    meeting = crossed[rows, columns] @ middles / crossed[rows, columns].sum(1, keepdims=True)
    return np.column_stack([columns, rows])[:, None] + np.stack([middles[edges], meeting], axis=1)


def commonest_label(points: np.ndarray, codes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Regions from labelled cells: at any place, the commonest code of the nearest few, or -1 far from them all."""
    footprint = Footprint.from_points(points, _N_VOTERS)
    count = min(_N_VOTERS, len(points))

    def at(places: np.ndarray) -> np.ndarray:
        distances, nearest = footprint.tree.query(places, list(range(1, count + 1)))
        votes = codes[nearest]
        winners = (votes[:, :, None] == votes[:, None]).sum(2).argmax(1)
        return np.where(distances[:, 0] < footprint.reach, votes[np.arange(len(votes)), winners], -1)

    return at


def side_view(organ: Organ, plane: Plane) -> dict[str, Any]:
    """The organ's thickness, seen along the plane, and the directions of that picture's x and y in the volume."""
    if organ.anatomy is None:
        directions = np.column_stack([plane.normal, plane.axes[:, 0]])
        seen = organ.grid.tissue @ directions
        directions = directions if np.ptp(seen[:, 0]) > np.ptp(seen[:, 1]) else directions[:, ::-1]
    else:
        normals = organ.anatomy.normals
        is_sagittal = plane.axis == organ.anatomy.lateral
        directions = np.eye(3)[:, [normals["coronal"], normals["sagittal" if is_sagittal else "horizontal"]]]
    seen = (organ.grid.origin + organ.grid.pitch * np.argwhere(organ.grid.sums[..., 0] > 0.25)) @ directions
    pitch = organ.grid.pitch * np.ceil(np.ptp(seen, axis=0).max() / organ.grid.pitch / _VIEW_PIXELS / 1.5)
    origin = seen.min(0) - 2 * pitch
    pixels = ((seen - origin) / pitch + 0.25).astype(int)
    thickness = np.zeros(pixels.max(0)[::-1] + 3, np.float32)
    np.add.at(thickness, tuple(pixels.T[::-1]), 1)
    return {
        "thickness": thickness,
        "origin": origin,
        "pitch": float(pitch),
        "directions": directions,
        "downwards": organ.anatomy is not None and organ.anatomy.starts_at_top,
    }
