"""Displacement fields that can be evaluated, with their derivatives, anywhere."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from det.core.runtime.jit import kernel
from det.core.runtime.parallel import chunks, parallel_map

_RUN = 512  # points whose kernel values are made at a time: they stay in the processor's cache
_SERIES = np.array([1 / math.factorial(power) for power in range(13, -1, -1)])


def gaussian_kernel(points: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    """exp(−|point − centre|² / 2 width²), points × centres."""
    origin = centres.mean(0)
    a = (points - origin) / width
    b = (centres - origin) / width
    left = np.column_stack([a, np.einsum("ij,ij->i", a, a) / -2, np.ones(len(a))])
    exponent = left @ np.vstack([b.T, np.ones(len(b)), np.einsum("ij,ij->i", b, b) / -2])
    if left[:, -2].min(initial=0) < -100:  # underflow is slow
        np.maximum(exponent, -500, out=exponent)
    return np.exp(exponent, out=exponent)


@dataclass(frozen=True, eq=False)
class GaussianField:
    """A sum of Gaussian bumps: the Gaussian process's posterior mean."""

    kind: ClassVar[str] = "gaussian"
    centres: np.ndarray
    weights: np.ndarray
    width: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The displacement of each point."""
        return self._sum(points, self.weights)

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The displacements, and their derivatives: points × component × direction."""
        n_dims = self.centres.shape[1]
        origin = self.centres.mean(0)
        moments = self.weights[:, :, None] * (self.centres - origin)[:, None, :]
        sums = self._sum(points, np.hstack([self.weights, moments.reshape(len(moments), -1)]))
        values = sums.T[:n_dims]
        first = sums.T[n_dims:].reshape(n_dims, n_dims, len(points))
        gradients = (first - values[:, None] * (np.ascontiguousarray(points.T) - origin[:, None])) / self.width**2
        return values.T, gradients.transpose(2, 0, 1)

    def _sum(self, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        out = np.zeros((columns.shape[1], len(points)))
        # All are writable and in C order, so that one compiled signature serves.
        by_axis = np.require(points.T, np.float64, ["C", "W"]), np.array(self.centres.T, order="C")
        shared = *by_axis, 1 / self.width, np.array(columns, order="C"), out
        parallel_map(lambda rows: _add_bumps(rows.start, rows.stop, *shared, np.empty(_RUN)), chunks(len(points), 8192))
        return out.T


@kernel
def _add_bumps(
    first: int,
    stop: int,
    points: np.ndarray,
    centres: np.ndarray,
    scale: float,
    columns: np.ndarray,
    out: np.ndarray,
    bump: np.ndarray,
) -> None:
    """Add Σ exp(−|scale (point − centre)|² / 2) · columns[centre] to `out`. Points and centres are columns."""
    for start in range(first, stop, _RUN):
        count = _RUN if start + _RUN < stop else stop - start
        for k in range(centres.shape[1]):
            for i in range(count):
                bump[i] = 0.0
            for d in range(len(points)):
                along = points[d, start:]
                centre = centres[d, k]
                for i in range(count):
                    gap = (along[i] - centre) * scale
                    bump[i] += gap * gap
            for i in range(count):
                # numba's own exp does not vectorise. This is a series for its 64th root, squared six times.
                x = bump[i] * (-1 / 128)
                root = _SERIES[0]
                for term in range(1, len(_SERIES)):
                    root = root * x + _SERIES[term]
                for _ in range(6):
                    root *= root
                bump[i] = root if bump[i] < 90 else 0.0
            for column in range(len(out)):
                sums = out[column, start:]
                weight = columns[k, column]
                for i in range(count):
                    sums[i] += weight * bump[i]


@dataclass(frozen=True, eq=False)
class NodeField:
    """Displacements and their slopes at distinct nodes, blended over the nearest, and fading over `width` from all.

    A geodesic kernel is defined on its graph alone. This carries its field to other points without
    smoothing it across the gaps that the graph respects.
    """

    kind: ClassVar[str] = "nodes"
    centres: np.ndarray
    weights: np.ndarray
    width: float
    slopes: np.ndarray  # nodes × component × direction

    @cached_property
    def tree(self) -> KDTree:
        """The nodes, ready for searches."""
        return KDTree(self.centres)

    @cached_property
    def spacing(self) -> float:
        """The typical distance from a node to its second nearest neighbour."""
        distances = self.tree.query(self.centres, [min(3, len(self.centres))])[0]
        return float(max(np.median(distances), 1e-6 * self.width))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The displacement of each point."""
        return self._evaluate(points, gradient=False)[0]

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The displacements, and their derivatives: points × component × direction."""
        return self._evaluate(points, gradient=True)

    def _evaluate(self, points: np.ndarray, *, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        values = np.zeros(points.shape)
        gradients = np.zeros((*points.shape, points.shape[1] * gradient))
        ranks = np.arange(min(10 * points.shape[1] + 1, len(self.centres))) + 1
        for rows in chunks(len(points), 1024):
            distances, nodes = self.tree.query(points[rows], ranks)
            near = distances[:, 0] < 10 * (self.width + self.spacing)  # beyond, the fade is below rounding
            values[rows][near], gradients[rows][near] = self._blend(points[rows][near], nodes[near], gradient)
        return values, gradients

    def _blend(self, points: np.ndarray, nodes: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray | float]:
        """The weighted mean of the nodes' tangent planes. Lengths in here are in spacings."""
        offsets = (points[:, None] - self.centres[nodes]) / self.spacing
        squares = np.einsum("nkd,nkd->nk", offsets, offsets)
        # Heavy tails widen the blend where nodes are sparse. The furthest node gets no share,
        # so the field does not jump when another takes its place.
        nearness = 1 / (1 + squares / 2)
        raw = (nearness * nearness) ** 2
        cut = float(nodes.shape[1] < len(self.centres))
        shares = raw - cut * raw[:, -1:] + 1e-12 * raw[:, :1]
        totals = shares.sum(1, keepdims=True)
        shares /= totals
        # A tangent holds nearby only.
        slopes = self.slopes[nodes] * self.spacing
        trust = 1 / (1 + squares / 36)
        rises = np.einsum("nkde,nke->nkd", slopes, offsets)
        planes = self.weights[nodes] + trust[..., None] * rises
        mean = np.einsum("nk,nkd->nd", shares, planes)
        remoteness = (shares * squares).sum(1, keepdims=True)
        # The fade is flat among the nodes, and a Gaussian of `width` in the distance from them.
        rate = (self.spacing / self.width) ** 2 / 2
        outside = remoteness / (remoteness + 25)
        fade = np.exp(-rate * remoteness * outside)
        if not gradient:
            return fade * mean, 0.0

        d_raw = (-4 * raw * nearness / totals)[..., None] * offsets
        d_shares = d_raw - cut * d_raw[:, -1:]
        d_mean = (planes - mean[:, None]).mT @ d_shares + np.einsum("nk,nkde->nde", shares * trust, slopes)
        d_mean -= ((shares * trust**2 / 18)[..., None] * rises).mT @ offsets
        d_remoteness = (squares - remoteness)[:, None] @ d_shares + 2 * shares[:, None] @ offsets
        d_log_fade = (-rate * outside * (2 - outside))[:, None] * d_remoteness
        return fade * mean, fade[:, None] * (d_mean + mean[:, :, None] * d_log_fade) / self.spacing


Field = GaussianField | NodeField
