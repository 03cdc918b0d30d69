"""How unlike any two sections of an aligned stack are, from a small summary of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from det.core.geometry.footprint import Footprint
from det.core.geometry.points import radius_of
from det.core.geometry.pose import moved, similarity
from det.core.geometry.voxels import even_sites, group_sums, sites_and_groups
from det.core.transform import Transform
from det.core.transform.fields import gaussian_kernel

UNRELATED = 1.0  # the unlikeness of sections that do not overlap
_N_SITES = 500
_N_FEATURES = 20
_BANDWIDTH = 0.1  # of the usual section's radius
_LEAST_SHARED = 8  # sites, or two sections count as unrelated
_LEAST_SIGNAL = 0.2  # of a pattern's variance on an overlap, lest noise be divided by noise
_CLEAR_SIGNAL = 0.5  # of its variance on the whole section


@dataclass(frozen=True, eq=False)
class Pattern:
    """A section's features at a few hundred sites. Its cells are split into two halves, which differ by noise alone.

    Attributes
    ----------
    sites
        Sites × 2.
    counts, sums
        Each site's cells in each half, sites × 2, and the sums of their features, sites × 2 × features.
    """

    sites: np.ndarray
    counts: np.ndarray
    sums: np.ndarray

    @classmethod
    def from_cells(cls, points: np.ndarray, features: np.ndarray) -> "Pattern":
        """From finite points in the plane. Only the first few features are kept."""
        sites, groups = sites_and_groups(points, _N_SITES)
        halves = 2 * groups + np.arange(len(points)) % 2
        n_sites = len(sites)
        counts = np.bincount(halves, minlength=2 * n_sites).reshape(n_sites, 2)
        centred = features[:, :_N_FEATURES] - features[0, :_N_FEATURES]  # so that float32 keeps the differences
        sums = group_sums(halves, centred, n_groups=2 * n_sites).reshape(n_sites, 2, -1)
        sums /= np.abs(sums).max() or 1
        return cls(sites, counts, sums.astype(np.float32))

    def posed(self, transform: Transform) -> "Pattern":
        """Moved and resized as `transform` does, but not bent: a warp hides real change between false neighbours."""
        return replace(self, sites=moved(similarity(self.sites, transform(self.sites)), self.sites))

    def at(self, places: np.ndarray, bandwidth: float) -> np.ndarray:
        """Places × 2 × features: each half's local mean."""
        weights = gaussian_kernel(places, self.sites, bandwidth)
        sums = (weights @ self.sums.reshape(len(self.sites), -1)).reshape(len(places), 2, -1)
        return sums / (weights @ self.counts + 1e-30)[..., None]


def unlikeness(patterns: Sequence[Pattern]) -> tuple[np.ndarray, np.ndarray]:
    """For patterns in one frame: 1 − the correlation of each two where they overlap, and which stand above their noise.

    The correlation is the one that they would have without noise, or a poor section would be unlike all others.
    """
    places = even_sites(np.vstack([pattern.sites for pattern in patterns]), _N_SITES)
    bandwidth = _BANDWIDTH * float(np.median([radius_of(pattern.sites) for pattern in patterns]))
    covered = np.array([Footprint.from_sites(pattern.sites).covers(places) for pattern in patterns], dtype=float)
    means = []
    alike = []
    for pattern, own in zip(patterns, covered, strict=True):
        halves = pattern.at(places, bandwidth) * own[:, None, None]
        means.append(halves.mean(1))
        alike.append(np.vecdot(halves[:, 0], halves[:, 1]))

    # Each of these is sections × sections: a moment of the row's pattern on its overlap with the column's.
    n_shared = np.maximum(covered @ covered.T, 1)
    signal = np.array(alike) @ covered.T / n_shared
    variance, covariance = np.zeros((2, *n_shared.shape))
    for feature in range(means[0].shape[1]):
        values = np.array([own[:, feature] for own in means])
        centre = values @ covered.T / n_shared
        signal -= centre**2
        variance += values**2 @ covered.T / n_shared - centre**2
        covariance += values @ values.T / n_shared - centre * centre.T
    is_clear = np.diag(signal) > _CLEAR_SIGNAL * np.abs(np.diag(variance))
    signal = np.maximum(signal, _LEAST_SIGNAL * np.abs(variance))
    correlation = covariance / np.sqrt(signal * signal.T + 1e-60)
    return np.where(n_shared < _LEAST_SHARED, UNRELATED, np.clip(1 - correlation, 0, 2)), is_clear
