"""Tell distortion, which each section has of its own, from real change of shape, which is smooth along z.

A series holds one coefficient of every section's field. It is modelled as a constant, plus a Gaussian process
along z, plus independent noise: the distortion. How smooth and how large the process is, is learnt from the series.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert
from scipy.special import softmax

_RATIOS = np.r_[0, np.geomspace(1e-3, 1e3, 19)]  # of the variance of a real step to that of the distortion
_LENGTHS = (3.0, 8.0, 30.0)  # over which real change is smooth, in sections
_NO_CHANGE = 0.5  # the prior's share for a shape that is the same all along
_N_ROUNDS = 30
_N_REFITS = 3
_ODD = 4.0  # times the usual false growth: beyond it, a section has less weight in the others' size
_LEAST_USUAL = 0.015  # or in a short stack with no distortion, the middle of a rounded organ would be odd
_SLIGHT_SHRINKAGE, _GREAT_SHRINKAGE = 0.01, 0.08  # standard deviations of the sections' lengths
_WIDEST_RANGE = 3.0  # of the logarithm of what is smoothed, lest the small sections drown in rounding


@dataclass(frozen=True)
class SeriesModel:
    """Every hypothesis about real change, diagonalised.

    Attributes
    ----------
    variances
        Of each section's distortion, relative to the usual.
    axes
        Kernels × contrasts × sections: combinations of a series that ignore its constant and are independent.
    gains
        Kernels × ratios × contrasts: the share of each combination's variance that is distortion.
    """

    variances: np.ndarray
    axes: np.ndarray
    gains: np.ndarray

    @classmethod
    def from_depths(cls, z: np.ndarray, variances: np.ndarray) -> "SeriesModel":
        """For sections at `z`, in units of the usual gap."""
        contrasts = helmert(len(z))
        contrasts = np.linalg.solve(np.linalg.cholesky(contrasts * variances @ contrasts.T), contrasts)
        gaps = np.abs(z[:, None] - z)
        kernels = [-gaps / 2]  # a random walk: also what the pairs' own errors add up to
        kernels += [(_matern(gaps / length) - 1) / (2 - 2 * _matern(1 / length)) for length in _LENGTHS]
        strengths, directions = np.linalg.eigh(contrasts @ np.array(kernels) @ contrasts.T)
        # Two sections cannot show what is smooth, so all that differs between them is distortion.
        gains = 1 / (1 + (len(z) > 2) * _RATIOS[:, None] * np.maximum(strengths, 0)[:, None])
        return cls(variances, directions.mT @ contrasts, gains)

    def distortion(self, series: np.ndarray, *, exact: int | None = None, expected: float | None = None) -> np.ndarray:
        """The part of `series` (modes × sections × axes) that is distortion.

        The modes learn from each other which hypotheses are likely. Section `exact` is known to have no distortion.
        `expected` is roughly the standard deviation of false growth, for a series of sizes too short to show it.
        """
        along = np.einsum("kcs,msa->mkca", self.axes, series, optimize=True)
        count = along.shape[2] * along.shape[3]
        variance = np.einsum("krc,mkc->mkr", self.gains, (along**2).sum(3)) / count + 1e-18
        evidence = (along.shape[3] * np.log(self.gains).sum(2) - count * np.log(variance)) / 2
        if expected is not None:
            evidence += _plausibility(variance, expected)
        gains = np.einsum("mkr,krc->mkc", _posterior(evidence), self.gains)
        result = self.variances[:, None] * np.einsum(
            "kcs,mkca->msa", self.axes, gains[..., None] * along, optimize=True
        )
        if exact is not None:
            covariance = -self.variances * np.einsum("kcs,mkc->ms", self.axes, gains * self.axes[:, :, exact])
            covariance[:, exact] += 1
            result -= (covariance / covariance[:, [exact]])[..., None] * result[:, [exact]]
        return result


def false_growth(
    z: np.ndarray, growth: np.ndarray, model: SeriesModel, *, exact: int | None, expected: float
) -> np.ndarray:
    """The part of each section's `growth`, the logarithm of its length, that is distortion.

    Towards the tip of a rounded organ the length falls ever faster, but the area falls evenly. So areas are smoothed.
    """

    def rough_part(series: np.ndarray, under: SeriesModel) -> np.ndarray:
        return under.distortion(series[None, :, None], exact=exact, expected=expected).ravel()

    false = rough_part(growth, model)
    for _ in range(_N_REFITS):
        usual = max(expected, 1.5 * np.median(np.abs(false - np.median(false))), _LEAST_USUAL)  # a robust deviation
        oddness = np.r_[1, (false[1:-1] / (_ODD * usual)) ** 4, 1]  # an end may really differ
        spread = np.clip(oddness, model.variances, 1e4)
        # Distortion multiplies an area. It is made a sum about the last estimate of the real one.
        real = growth - false
        power = min(2, _WIDEST_RANGE / (np.ptp(real) + 1e-18))
        areas = np.exp(power * (real - np.median(real)))
        false = rough_part(areas * (1 / power + false), SeriesModel.from_depths(z, spread * areas**2)) / areas
    return false


def _plausibility(variance: np.ndarray, expected: float) -> np.ndarray:
    """The logarithm of a prior on the variance of false growth.

    Sections can shrink a little without bending, but not by much: that would let a short stack lose a real taper.
    """
    likely = np.clip(variance, expected**2 + 1e-18, max(expected, _SLIGHT_SHRINKAGE) ** 2 + 1e-18)
    return -2 * np.log1p(np.log(variance / likely) ** 2 / 4) - variance / (2 * _GREAT_SHRINKAGE**2)


def _posterior(evidence: np.ndarray) -> np.ndarray:
    """Each mode's probability of each hypothesis, under a prior that is fitted to all the modes."""
    start = np.full(evidence.shape[1:], (1 - _NO_CHANGE) / (len(_RATIOS) - 1))
    start[:, 0] = _NO_CHANGE
    prior = start = start / start.sum()
    for _ in range(_N_ROUNDS if len(evidence) > 1 else 1):
        posterior = softmax(evidence + np.log(prior), axis=(1, 2))
        prior = posterior.sum(0) + start
    return posterior


def _matern(distance: np.ndarray | float) -> np.ndarray:
    scaled = np.sqrt(5) * distance
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
