"""The mean expression of samples that lie in one frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from det.core.geometry.points import Points, radius_of
from det.core.geometry.voxels import group_sums
from det.core.transform import Transform

from .pooling import equal_groups


@dataclass(frozen=True, eq=False)
class _Share:
    """One sample's sites in the template's frame, the template's site of each, and the weight that each has."""

    sites: Points
    groups: np.ndarray
    weight: float

    def sums(self, n_groups: int) -> np.ndarray:
        """For each site of the template, the weighted sums of 1, the coordinates and the features."""
        ones = np.ones((len(self.sites), 1))
        tables = np.hstack([ones, self.sites.coordinates]), self.sites.features
        return self.weight * np.hstack([group_sums(self.groups, table, n_groups=n_groups) for table in tables])


@dataclass(frozen=True, eq=False)
class Template:
    """Sums over all samples, from which any one can be left out.

    A sample that met its own noise in the template would stay where it is, and would always seem to match.
    """

    shares: Mapping[int, _Share]
    offsets: Mapping[int, np.ndarray]
    total: np.ndarray
    n_sites: np.ndarray

    @classmethod
    def from_samples(
        cls,
        samples: Mapping[int, Points],
        transforms: Mapping[int, Transform],
        weights: Mapping[int, float],
        *,
        batch_effect: bool,
    ) -> "Template":
        """Of the samples in `weights`. Per area of tissue, each counts by that weight, however many cells it has."""
        moved = [Points(transforms[k](samples[k].coordinates), samples[k].features) for k in weights]
        groups = equal_groups(np.vstack([sites.coordinates for sites in moved]))
        n_sites = np.bincount(groups)
        parts = np.split(groups, np.cumsum([len(sites) for sites in moved])[:-1])
        shares = {
            k: _Share(sites, own, weights[k] * radius_of(sites.coordinates) ** 2 / len(sites))
            for k, sites, own in zip(weights, moved, parts, strict=True)
        }
        total = np.zeros((len(n_sites), 3 + moved[0].features.shape[1]))
        for share in shares.values():
            total += share.sums(len(total))
        offsets = np.zeros((len(shares), total.shape[1] - 3))
        if batch_effect:
            masses = np.array([own.weight * np.bincount(own.groups, minlength=len(total)) for own in shares.values()])
            offsets = _offsets(list(shares.values()), masses, total)
            total[:, 3:] -= masses.T @ offsets
        return cls(shares, dict(zip(shares, offsets, strict=True)), total, n_sites)

    def without(self, k: int) -> Points:
        """The mean of all samples but this one, with this one's batch effect."""
        sums = self.total
        n_sites = self.n_sites
        offset = self.offsets.get(k, 0.0)
        if (share := self.shares.get(k)) is not None:
            own = share.sums(len(sums))
            own[:, 3:] -= own[:, :1] * offset
            sums, n_sites = sums - own, n_sites - np.bincount(share.groups, minlength=len(sums))
        means = sums[n_sites > 0, 1:] / sums[n_sites > 0, :1]
        return Points(means[:, :2].copy(), (means[:, 2:] + offset).astype(np.float32))


def _offsets(shares: Sequence[_Share], masses: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Each sample's batch effect, by least squares over the sites that it has in common with others.

    Left in, it would draw an edge on the template wherever a sample ends. A sample's own mean is no estimate of it,
    since samples cover different parts.
    """
    fractions = masses / total[:, 0]
    laplacian = np.diag(masses.sum(1)) - fractions @ masses.T
    sums = np.array([own.weight * own.sites.features.sum(0, dtype=np.float64) for own in shares])
    ridge = 1e-6 * np.diag(masses.sum(1))  # the offsets' mean is free
    return np.linalg.solve(laplacian + ridge, sums - fractions @ total[:, 3:])
