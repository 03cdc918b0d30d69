"""The combinations of two sets of features that go together where the slices overlap: canonical correlation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from det.core.geometry.planes import Planes
from det.core.runtime.simd import aligned_empty

from .detail import local_means
from .local_fit import Agreement, Metric, forces

_DENSITY = 2.0  # the weight of the log density, beside factors whose variance is at most 1
_DENSITY_NOISE = 0.01  # the least variance of a node's log density, however many sites it has
_TREND = 7.0  # in bandwidths: slower changes are each modality's own
_MOST_PAIRS = 12
_N_JUDGED = 4


@dataclass(frozen=True)
class Canonical:
    """Columns that turn each side's features into ones that correlate in pairs, the best first."""

    source: np.ndarray
    target: np.ndarray
    correlations: np.ndarray

    @classmethod
    def from_features(cls, source: np.ndarray, target: np.ndarray, weights: np.ndarray) -> Self:
        """From centred features at the same places, a row for each."""
        both = np.hstack([source, target]) * np.sqrt(weights / weights.sum(), dtype=np.float32)[:, None]
        covariance = (both.T @ both).astype(np.float64)
        n_source = source.shape[1]
        n_places = weights.sum() ** 2 / (weights**2).sum()
        whitenings = []
        for own in (covariance[:n_source, :n_source], covariance[n_source:, n_source:]):
            values, vectors = np.linalg.eigh(own)
            # With few places, weak features would find partners by chance.
            ridge = (len(covariance) / n_places + 1e-3) * values.mean() + 1e-20
            whitenings.append(vectors / np.sqrt(np.abs(values) + ridge))
        left, correlations, right = np.linalg.svd(whitenings[0].T @ covariance[:n_source, n_source:] @ whitenings[1])
        count = min(len(correlations), _MOST_PAIRS)
        of_source = whitenings[0] @ left[:, :count]
        of_target = whitenings[1] @ right.T[:, :count]
        return cls(of_source.astype(np.float32), of_target.astype(np.float32), correlations[:count])


def details(nodes: np.ndarray, values: list[np.ndarray], weights: np.ndarray, bandwidth: float) -> list[np.ndarray]:
    """Each side's values less their trend. Both trends are over the overlap, so that a cut edge shows in neither."""
    both = np.hstack(values)
    return np.hsplit(both - local_means(nodes, both, weights, _TREND * bandwidth), [values[0].shape[1]])


@dataclass(frozen=True)
class CanonicalMetric:
    """Compares the detail of the canonical features, as `Metric` compares shared ones."""

    canonical: Canonical
    nodes: np.ndarray
    bandwidth: float
    shared: Metric

    @classmethod
    def from_planes(cls, source: Planes, target: Planes, mass: np.ndarray, nodes: np.ndarray, bandwidth: float) -> Self:
        """Learnt from the planes at the `nodes`, whose `shared_mass` is `mass`."""
        weights = _capped(mass)
        y, x = details(nodes, [_with_density(side)[0].T for side in (source, target)], weights, bandwidth)
        canonical = Canonical.from_features(y, x, weights)
        planes = _on_one_basis(canonical, source, target, mass, nodes, bandwidth)
        # Pixels have no noise in their density, so the edges of two crops would be taken as exact, and pulled together.
        of_density = _DENSITY * np.array([canonical.source[-1], canonical.target[-1]], np.float64)
        unseen = _DENSITY_NOISE * np.median(mass[mass > 0.05 * mass.max()]) * of_density.T @ of_density
        metric = Metric.from_planes(*planes, mass, batch_effect=False, unseen=unseen)
        return cls(canonical, nodes, bandwidth, metric)

    def forces(self, source: Planes, target: Planes, mass: np.ndarray) -> list[np.ndarray]:
        """As for shared features."""
        return forces(
            *_on_one_basis(self.canonical, source, target, mass, self.nodes, self.bandwidth), mass, self.shared
        )

    def agreement(self, source: Planes, target: Planes, mass: np.ndarray) -> Agreement:
        """The canonical correlations, each half of the tissue judged by the directions that the other half gives."""
        weights = _capped(mass)
        y, x = details(self.nodes, [_with_density(side)[0].T for side in (source, target)], weights, self.bandwidth)
        # Squares of a checkerboard, wide enough to be nearly independent of the next.
        side = max(2 * _TREND * self.bandwidth, float(self.nodes[mass > 0].std(0).mean()) / 2)
        half = np.floor(self.nodes / side).sum(1) % 2 == 0
        products = np.zeros((3, min(y.shape[1], x.shape[1], _N_JUDGED)))
        for rows in (half, ~half):
            if weights[~rows].any():
                fitted = Canonical.from_features(y[~rows], x[~rows], weights[~rows])
                a, b = (
                    own[rows] @ directions[:, :_N_JUDGED]
                    for own, directions in ((y, fitted.source), (x, fitted.target))
                )
                products += [weights[rows] @ each for each in (a * b, a * a, b * b)]
        correlations = products[0] / np.sqrt(products[1] * products[2] + 1e-30)
        return Agreement(float(correlations[0]), float(correlations.mean()), float(weights.sum()))


def _capped(mass: np.ndarray) -> np.ndarray:
    """1 inside the overlap, and less at its edge."""
    return np.minimum(2 * mass / np.median(mass[mass > 0.05 * mass.max()]), 1)


def _on_one_basis(
    canonical: Canonical, source: Planes, target: Planes, mass: np.ndarray, nodes: np.ndarray, bandwidth: float
) -> tuple[Planes, Planes]:
    """The planes of the canonical features, with the trend of their difference taken out of the source's."""
    y = _projected(source, canonical.source)
    x = _projected(target, canonical.target)
    y.values[:] -= local_means(nodes, (y.values - x.values).T, _capped(mass), _TREND * bandwidth).T
    return y, x


def _projected(planes: Planes, directions: np.ndarray) -> Planes:
    (n_layers, _, n_nodes) = planes.table.shape
    count = directions.shape[1]
    table = aligned_empty(n_layers * (n_layers + count) * n_nodes).reshape(n_layers, -1, n_nodes)
    table[:, :n_layers] = planes.table[:, :n_layers]
    table[:, n_layers:] = 0
    table[:, n_layers:, : planes.n_nodes] = directions.T @ _with_density(planes)
    return Planes(table, count, planes.n_nodes)


def _with_density(planes: Planes) -> np.ndarray:
    """The values and the slopes, (1 + D) × features × nodes, with one more feature: the log of the sites' density.

    It holds the outline too. Under a Gaussian its slope is the centroid, where the other values lie as well.
    """
    centroid = planes.centroid
    level = np.log(np.maximum(planes.mass, 0.02 * planes.mass.mean() + 1e-9)) + (centroid**2).sum(0) / 2
    density = _DENSITY * np.vstack([level - level.mean(), centroid])[:, None]
    return np.hstack([np.vstack([planes.values[None], planes.slopes]), density])
