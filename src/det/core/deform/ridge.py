"""A ridge regression at many penalties, for less than the price of diagonalising it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack


@dataclass(frozen=True)
class Ridge:
    """The normal equations (A + λ) c = b, with A positive semi-definite."""

    system: np.ndarray
    right_hand_side: np.ndarray

    def solve(self, penalty: float) -> np.ndarray:
        """The coefficients c at one λ."""
        shifted = self.system.copy()
        shifted.flat[:: len(shifted) + 1] += penalty + self._rounding
        return cho_solve(
            cho_factor(shifted.T, lower=True, check_finite=False), self.right_hand_side, check_finite=False
        )

    def path(self, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each λ, the explained sum of squares bᵀc, and log det(1 + A/λ)."""
        # Reflections make A tridiagonal and lay b along the last axis, so the last pivot alone gives bᵀc.
        size = len(self.right_hand_side)
        bordered = np.zeros((size + 1, size + 1), order="F")
        bordered[:size, :size] = self.system
        bordered[:size, size] = self.right_hand_side
        diagonal, beside = lapack.dsytrd(bordered, lwork=32 * len(bordered))[1:3]
        diagonals = diagonal[:size] + (penalties[:, None] + self._rounding)
        # End to end and not coupled, the matrices of all penalties are factorised in one call.
        couplings = np.tile(np.append(beside[:-1], 0), len(penalties))[:-1]
        pivots = lapack.dpttrf(diagonals.ravel(), couplings)[0].reshape(diagonals.shape)
        return beside[-1] ** 2 / pivots[:, -1], np.log(pivots / penalties[:, None]).sum(1)

    @property
    def _rounding(self) -> float:
        """Enough to keep A positive, whatever its rounding errors."""
        return 1e-13 * abs(self.system.trace())
