"""Empirical Bayes for variances (Smyth 2004), in which outliers keep their own (Phipson et al. 2016)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, fdtr, fdtrc

_MOST_DEGREES = 1000.0
_MOST_FITTED = 4000  # variances, which give the prior's scale to about 1%
_CENSORED = 0.05, 0.9  # beyond these quantiles only the number of variances counts, as in limma


@dataclass(frozen=True)
class VariancePrior:
    """The scaled inverse χ² distribution that the true variances come from."""

    scale: float
    degrees: float

    @classmethod
    def from_variances(cls, variances: np.ndarray, degrees: np.ndarray) -> "VariancePrior":
        """By maximum likelihood. It is worth no more degrees of freedom than there are other variances."""
        known = np.flatnonzero((degrees > 0) & (variances > 0))
        if len(known) < 2:
            return cls(1.0, 0.0)
        most = min(_MOST_DEGREES, len(known) - 1.0)
        # Evenly through their ranks, so that the order of the features and places does not matter.
        known = known[np.argsort(variances[known])]
        known = known[np.linspace(0, len(known), min(len(known), _MOST_FITTED) * 2 + 1)[1::2].astype(int)]
        values = variances[known].astype(float)
        own = degrees[known].astype(float)
        low, high = (values[round(share * (len(values) - 1))] for share in _CENSORED)
        is_low = values < low
        is_high = values > high
        is_inside = ~is_low & ~is_high

        def loss(parameters: np.ndarray) -> float:
            scale = np.exp(parameters[0])
            prior = parameters[1] ** -1
            halves = own[is_inside] / 2
            odds = values[is_inside] * own[is_inside] / (scale * prior)
            inside = halves * np.log(odds) - (halves + prior / 2) * np.log1p(odds) - betaln(halves, prior / 2)
            tails = np.r_[fdtr(own[is_low], prior, low / scale), fdtrc(own[is_high], prior, high / scale)]
            return -(inside.sum() + np.log(tails + 1e-300).sum()) / len(values)

        start = [np.log(np.median(values)), max(1 / most, 0.1)]
        best = minimize(loss, start, method="L-BFGS-B", bounds=[(None, None), (1 / most, 10)], tol=1e-10).x
        return cls(float(np.exp(best[0])), float(1 / best[1]))

    def degrees_for(self, variances: np.ndarray, degrees: np.ndarray, among: np.ndarray) -> np.ndarray:
        """The prior's weight for each variance: its degrees, times the chance that the variance comes from it.

        That chance is the share of so large variances that the prior expects, over the share that there is `among`
        those that it was made from.
        """
        weights = np.full(variances.shape, self.degrees)
        is_large = among & (variances > self.scale) & (degrees > 0)
        if self.degrees > 0:
            expected = fdtrc(degrees[is_large], self.degrees, variances[is_large] / self.scale, dtype=np.float64)
            order = np.argsort(expected)
            chances = np.minimum(expected[order] * among.sum() / (np.arange(len(order)) + 0.5), 1)
            expected[order] = np.minimum.accumulate(chances[::-1])[::-1]
            weights[is_large] *= expected
        return weights


def moderated(variances: np.ndarray, degrees: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each variance drawn towards the prior that those `among` them give, and the degrees of freedom that it has."""
    prior = VariancePrior.from_variances(variances[among], degrees[among])
    weights = prior.degrees_for(variances, degrees, among).astype(variances.dtype)
    total = np.maximum(degrees + weights, 1e-9)
    return (degrees * variances + weights * prior.scale) / total, total
