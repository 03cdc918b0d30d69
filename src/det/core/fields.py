"""Displacement fields that can be evaluated, with their derivatives, anywhere."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from .parallel import chunks

_CACHE_ENTRIES = 2**16  # kernel values made at a time: they stay in the processor's cache


def gaussian_kernel(points: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    """exp(−|point − centre|² / 2 width²), points × centres."""
    origin = centres.mean(0)
    a, b = (points - origin) / width, (centres - origin) / width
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
        n_dims, origin = self.centres.shape[1], self.centres.mean(0)
        moments = self.weights[:, :, None] * (self.centres - origin)[:, None, :]
        sums = self._sum(points, np.hstack([self.weights, moments.reshape(len(moments), -1)]))
        values, first = sums[:, :n_dims], sums[:, n_dims:].reshape(-1, n_dims, n_dims)
        return values, (first - values[:, :, None] * (points - origin)[:, None, :]) / self.width**2

    def _sum(self, points: np.ndarray, columns: np.ndarray) -> np.ndarray:
        out = np.empty((len(points), columns.shape[1]))
        for rows in chunks(len(points), max(16, _CACHE_ENTRIES // len(self.centres))):
            out[rows] = gaussian_kernel(points[rows], self.centres, self.width) @ columns
        return out


@dataclass(frozen=True, eq=False)
class NodeField:
    """Displacements known at nodes, averaged over the nearest ones, and fading over `width` away from all.

    A geodesic kernel is defined on its graph alone. This carries its field to other points without
    smoothing it across the gaps that the graph respects.
    """

    kind: ClassVar[str] = "nodes"
    centres: np.ndarray
    weights: np.ndarray
    width: float

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.centres)

    @cached_property
    def _bandwidth(self) -> float:
        distinct = np.unique(self.centres, axis=0)
        spacing = KDTree(distinct).query(distinct, [min(4, len(distinct))])[0]
        return float(max(0.6 * np.median(spacing), 1e-6 * self.width))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The displacement of each point."""
        return self.with_gradient(points)[0]

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The displacements, and their derivatives: points × component × direction."""
        distances, nodes = self._tree.query(points, np.arange(min(32, len(self.centres))) + 1)
        log_weights = -((distances / self._bandwidth) ** 2) / 2
        shares = np.exp(log_weights - log_weights[:, :1])
        log_density = log_weights[:, 0] + np.log(shares.sum(1))
        shares /= shares.sum(1, keepdims=True)
        slopes = (self.centres[nodes] - points[:, None]) / self._bandwidth**2
        mean, mean_slope = (np.einsum("nk,nkd->nd", shares, each) for each in (self.weights[nodes], slopes))
        gradient = np.einsum("nk,nkd,nke->nde", shares, self.weights[nodes] - mean[:, None], slopes)
        # The fade is 1 among the nodes, and a Gaussian of `width` in the distance from the nearest one.
        power, emptiness = (self._bandwidth / self.width) ** 2, -log_density - 8
        softplus = np.logaddexp(0, emptiness)
        fade = np.exp(-power * softplus)[:, None]
        fade_slope = power * np.exp(emptiness - softplus)[:, None] * mean_slope
        return fade * mean, fade[:, :, None] * (gradient + mean[:, :, None] * fade_slope[:, None, :])


Field = GaussianField | NodeField
FIELDS: dict[str, type[Field]] = {"gaussian": GaussianField, "nodes": NodeField}
