"""Where an image's pixels lie, and the one place where (x, y) meets (row, column).

x runs along a row and y down a column: `image[row, column]` is the pixel at x = column, y = row, and
`volume[plane, row, column]` has z = plane. A whole index is the centre of its pixel.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from det.core.transform import Transform
from det.core.transform.chain import Chain, ChainLink


def apply_matrix(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move n × D `points` by a homogeneous `matrix`."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


def length_scale(matrix: np.ndarray) -> float:
    """By how much a homogeneous `matrix` stretches lengths, on geometric average."""
    return float(abs(np.linalg.det(matrix[:-1, :-1])) ** (1 / (len(matrix) - 1)))


@dataclass(frozen=True, eq=False)
class Grid:
    """An array's `shape`, and the homogeneous `matrix` from (column, row, ...) to coordinates (x, y, ...)."""

    shape: tuple[int, ...]
    matrix: np.ndarray

    @classmethod
    def regular(cls, shape: tuple[int, ...], pixel_size: ArrayLike = 1.0, origin: ArrayLike = 0.0) -> Grid:
        """Pixels along the axes, with the first one's centre at `origin`."""
        matrix = np.diag([*np.broadcast_to(np.asarray(pixel_size, float), len(shape)), 1.0])
        matrix[:-1, -1] = origin
        return cls(shape, matrix)

    def coordinates(self, indices: np.ndarray) -> np.ndarray:
        """(row, column) to (x, y)."""
        return apply_matrix(self.matrix, indices[:, ::-1])

    def indices(self, coordinates: np.ndarray) -> np.ndarray:
        """(x, y) to (row, column)."""
        return apply_matrix(np.linalg.inv(self.matrix), coordinates)[:, ::-1]

    def bounds(self, warp: Warp | ChainWarp) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest coordinates to which `warp` takes any part of the image."""
        count = 129 if len(self.shape) == 2 else 25
        axes = np.meshgrid(*(np.linspace(-0.5, length - 0.5, count) for length in self.shape))
        moved = warp(self.coordinates(np.stack([axis.ravel() for axis in axes], axis=1)))
        return moved.min(axis=0), moved.max(axis=0)

    def moved(self, warp: Warp) -> Grid:
        """A regular grid that holds all of the warped image, with as many pixels on the tissue as before."""
        sizes = np.linalg.norm(self.matrix[:-1, :-1], axis=0)
        # The plane may turn, so its pixels are square; a volume's planes keep a spacing of their own.
        sizes[:2] = sizes[:2].min()
        sizes *= np.linalg.norm(warp.matrix[:-1, :-1], axis=0) if len(sizes) > 2 else length_scale(warp.matrix)
        low, high = self.bounds(warp)
        counts = np.maximum(np.ceil((high - low) / sizes - 1e-3), 1)
        return Grid.regular(tuple(int(count) for count in counts[::-1]), sizes, low + sizes / 2)


class Warp:
    """A transform as it acts on points of `n_dims` columns, which may be more or fewer than its own."""

    def __init__(self, transform: Transform, n_dims: int) -> None:
        if transform.n_dims > n_dims and not acts_within(transform, n_dims):
            raise ValueError(
                f"The transform moves points in {transform.n_dims} dimensions, so it cannot move {n_dims}-D data. "
                f"Align on the first {n_dims} columns of the coordinates, and use that transform."
            )
        self.transform = transform.padded(n_dims) if transform.n_dims < n_dims else transform
        self.n_dims = n_dims
        kept = [*range(n_dims), -1]
        self.matrix = self.transform.matrix[np.ix_(kept, kept)]

    @property
    def pieces(self) -> list[Warp]:
        """The smooth warp of each piece."""
        return [Warp(piece, self.n_dims) for piece in self.transform.pieces]

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For finite `points` of a source in pieces, the distance to its tissue and the number of the piece."""
        assert self.transform.split is not None
        return self.transform.split.locate(self._widened(points))

    @property
    def borders(self) -> list[np.ndarray]:
        """The arrays that decide, with the pieces' own maps, which piece a point belongs to."""
        split = self.transform.split
        return [] if split is None else [split.sites, split.labels]

    def shown(self, sources: Mapping[int, np.ndarray], targets: np.ndarray) -> np.ndarray:
        """The piece that lands on each of the `targets`, or −1, given the `sources` that each piece has for them.

        Where several land, it is the one that has tissue nearest.
        """
        shown = np.full(len(targets), -1)
        least = np.full(len(targets), np.inf)
        for piece, points in sources.items():
            rows = np.flatnonzero(np.isfinite(points).all(1))
            gaps, nearest = self.locate(points[rows])
            is_better = (nearest == piece) & (gaps < least[rows])
            shown[rows[is_better]] = piece
            least[rows[is_better]] = gaps[is_better]
        return shown

    def _widened(self, points: np.ndarray) -> np.ndarray:
        return np.pad(points, ((0, 0), (0, self.transform.n_dims - self.n_dims)))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move `points`."""
        return self.transform(self._widened(points))[:, : self.n_dims]

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """Move `points` back. Those in a fold are NaN; warning of them is left to the caller."""
        return self.transform.inverse(self._widened(points), quiet=True)[:, : self.n_dims]

    def area_ratio(self, points: np.ndarray) -> np.ndarray:
        """The local growth at `points`."""
        return self.transform.area_ratio(self._widened(points))

    def determinant(self, points: np.ndarray) -> np.ndarray:
        """The local growth with its sign, which changes in a fold."""
        return np.linalg.det(self.transform.jacobian(self._widened(points)))


class ChainWarp:
    """A chain of transforms, as a `Warp` for resampling. Its pieces are the ways through the pieces of its links."""

    def __init__(self, chain: Chain, n_dims: int) -> None:
        self.chain = chain
        self.n_dims = n_dims
        self.links = [(Warp(link.transform, n_dims), link.backwards) for link in chain.links]
        kept = [*range(n_dims), -1]
        self.matrix = chain.matrix[np.ix_(kept, kept)]

    @property
    def pieces(self) -> list[ChainWarp]:
        """The smooth chain of each way."""
        choices = [[ChainLink(piece, link.backwards) for piece in link.transform.pieces] for link in self.chain.links]
        return [ChainWarp(Chain(links), self.n_dims) for links in itertools.product(*choices)]

    @property
    def borders(self) -> list[np.ndarray]:
        """The arrays that decide which way a point takes."""
        return [array for warp, _ in self.links for array in warp.borders]

    def shown(self, sources: Mapping[int, np.ndarray], targets: np.ndarray) -> np.ndarray:
        """The way whose source of each of the `targets` is the chain's own, or −1 where that has none."""
        exact = self.inverse(targets)
        gaps = [np.linalg.norm(points - exact, axis=1) for points in sources.values()]
        # The first row wins where no way has a source.
        gaps = [np.full(len(targets), np.inf), *(np.where(np.isnan(own), np.inf, own) for own in gaps)]
        return np.array([-1, *sources])[np.argmin(gaps, axis=0)]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move `points`."""
        for warp, backwards in self.links:
            points = warp.inverse(points) if backwards else warp(points)
        return points

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """Move `points` back."""
        for warp, backwards in reversed(self.links):
            points = warp(points) if backwards else warp.inverse(points)
        return points


def tissue_scale(transform: Transform) -> float:
    """By how much `transform` stretches lengths, leaving out a z that it only carries along."""
    planar = transform.n_dims > 2 and acts_within(transform, 2)
    return length_scale(Warp(transform, 2).matrix if planar else transform.matrix)


def acts_within(transform: Transform | Chain, n_dims: int) -> bool:
    """Whether the first `n_dims` coordinates move whatever the others are, as in a plane that keeps its z."""
    linear = transform.matrix[:-1, :-1]
    coupling = max(np.abs(linear[:n_dims, n_dims:]).max(), np.abs(linear[n_dims:, :n_dims]).max())
    return bool(coupling <= 1e-9 * np.abs(linear).max())
