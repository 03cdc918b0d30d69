"""The functions of which every smooth warp is made: an affine map, and the modes of a Gaussian process."""

from dataclasses import dataclass, replace

import numpy as np

from det.core.algorithm.coherence import gaussian_coherence
from det.core.freedom import Freedom
from det.core.transform.fields import GaussianField, gaussian_kernel
from det.core.transform.stage import Stage


@dataclass(frozen=True, eq=False)
class WarpBasis:
    """Scalar functions of a place, called modes. A warp has a coefficient for each mode and each axis.

    Attributes
    ----------
    affine
        (1 + D) × modes: each mode's offset and slopes.
    bumps
        Gaussian bumps, with a column of weights for each mode.
    ridge
        The prior precision of each mode's coefficient, at a stiffness of 1.
    """

    affine: np.ndarray
    bumps: GaussianField
    ridge: np.ndarray

    @classmethod
    def from_bumps(cls, bumps: GaussianField) -> "WarpBasis":
        """Modes with no affine part, and a standard normal prior."""
        n_modes = bumps.weights.shape[1]
        return cls(np.zeros((1 + bumps.centres.shape[1], n_modes)), bumps, np.ones(n_modes))

    @classmethod
    def from_prior(cls, points: np.ndarray, width: float, most_modes: int, tolerance: float) -> "WarpBasis":
        """Modes that span a Gaussian process of this `width` at the points, but for a variance of `tolerance`."""
        coherence = gaussian_coherence(points, width, most_modes, tolerance)
        return cls.from_bumps(coherence.field(np.eye(len(coherence.centres))))

    def __len__(self) -> int:
        return len(self.ridge)

    def __getitem__(self, modes: slice | np.ndarray) -> "WarpBasis":
        bumps = replace(self.bumps, weights=self.bumps.weights[:, modes])
        return WarpBasis(self.affine[:, modes], bumps, self.ridge[modes])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The modes' values: points × modes."""
        return _with_ones(points) @ self.affine + self._kernel(points) @ self.bumps.weights

    def with_affine(self) -> "WarpBasis":
        """With 1 and each coordinate as the first modes, which no ridge holds."""
        count = len(self.affine)
        bumps = replace(self.bumps, weights=np.pad(self.bumps.weights, [(0, 0), (count, 0)]))
        return WarpBasis(np.hstack([np.eye(count), self.affine]), bumps, np.pad(self.ridge, (count, 0)))

    def with_affine_trend(self, support: np.ndarray) -> "WarpBasis":
        """The modes `from_prior`, with their linear trend over `support` as a true affine map.

        So a warp's field holds no trend, and far from the tissue the warp tends to the closest linear map on it.
        """
        linear = _with_ones(support)
        moments = linear.T @ self._kernel(support) @ self.bumps.weights
        trend = np.linalg.pinv(linear.T @ linear, rcond=1e-12, hermitian=True) @ moments
        weights = self.bumps.weights - self.bumps.weights @ np.linalg.pinv(trend, rcond=1e-6) @ trend
        return WarpBasis(trend, replace(self.bumps, weights=weights), self.ridge)

    def orthonormal(self, points: np.ndarray, least_size: float) -> "WarpBasis":
        """The modes `from_prior`, made orthogonal at the points to affine maps and to each other, the broadest first.

        Each has a root mean square of 1. Those to which the prior gives less than `least_size` are dropped.
        """
        linear = _with_ones(points)
        values = self(points)
        trend = np.linalg.lstsq(linear, values)[0]
        _, sizes, axes = np.linalg.svd((values - linear @ trend) / np.sqrt(len(points)), full_matrices=False)
        is_kept = sizes > least_size
        mixing = axes[is_kept].T / sizes[is_kept]
        bumps = replace(self.bumps, weights=self.bumps.weights @ mixing)
        return WarpBasis(-trend @ mixing, bumps, sizes[is_kept] ** -2.0)

    def estimator(self, points: np.ndarray, stiffness: float, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Modes × points: the matrix that takes values at the points to their ridge regression's coefficients."""
        design = self(points)
        weighted = design.T * weights
        return np.linalg.solve(weighted @ design + np.diag(stiffness * self.ridge), weighted)

    def field(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The sum of the modes at each point, from modes × axes of coefficients."""
        bumps = self._kernel(points) @ (self.bumps.weights @ coefficients)
        return _with_ones(points) @ (self.affine @ coefficients) + bumps

    def stage(self, coefficients: np.ndarray, pose: Stage | None = None) -> Stage:
        """The map that is the `field`, added to a linear `pose` if there is one. It may fold."""
        affine = self.affine @ coefficients
        linear = affine[1:].T.copy()
        offset = affine[0]
        if pose is not None:
            linear += pose.linear
            offset += pose.offset
        if not self.bumps.weights.any():
            return Stage(linear, offset)
        # A stage's field acts before its linear map.
        weights = self.bumps.weights @ coefficients @ np.linalg.inv(linear).T
        return Stage(linear, offset, replace(self.bumps, weights=weights))

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        return gaussian_kernel(points, self.bumps.centres, self.bumps.width)


def allowed_motions(freedom: Freedom, *, shear: float = 1.0) -> np.ndarray:
    """The small affine motions of the plane that the user allows, as the first two rows of homogeneous matrices.

    They are two shifts and a rotation, then any growth, and then any two shears of the given size.
    """
    motions: list[list[list[float]]] = [[[0, 0, 1], [0, 0, 0]], [[0, 0, 0], [0, 0, 1]], [[0, -1, 0], [1, 0, 0]]]
    if True in freedom.scalings:
        motions.append([[1, 0, 0], [0, 1, 0]])
    if freedom.model in ("affine", "nonrigid"):
        motions += [[[shear, 0, 0], [0, -shear, 0]], [[0, shear, 0], [shear, 0, 0]]]
    return np.array(motions, float)


def _with_ones(points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(points)), points])
