"""Empirical Bayes for variances (Smyth 2004), and p-values over many places and genes."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, polygamma

_MOST_DEGREES = 100.0


def variance_prior(variances: np.ndarray, degrees: np.ndarray) -> tuple[float, float]:
    """The scale and the degrees of freedom of the true variances' distribution, by the moments of the logarithms.

    The prior is worth no more degrees of freedom than there are other variances, so a lone one gets none.
    """
    known = (degrees > 0) & (variances > 0)
    if known.sum() < 2:
        return 1.0, 0.0
    halves, inverse = np.unique(degrees[known] / 2, return_inverse=True)
    # A variance that is nearly zero by chance has a logarithm far out, which would pass for a wide prior.
    logs = np.log(np.maximum(variances[known], 1e-5 * np.median(variances[known])), dtype=np.float64)
    logs += (np.log(halves) - digamma(halves))[inverse]
    spread = logs.var(ddof=1) - polygamma(1, halves)[inverse].mean()
    prior = min(_MOST_DEGREES, known.sum() - 1.0)
    if spread > polygamma(1, prior / 2):
        prior = 2 * brentq(lambda half: polygamma(1, half) - spread, 1e-3, prior / 2)
    return float(np.exp(logs.mean() + digamma(prior / 2) - np.log(prior / 2))), float(prior)


def moderated(variances: np.ndarray, degrees: np.ndarray, prior: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Each variance drawn towards the prior, and the degrees of freedom that it then has."""
    scale, prior_degrees = prior
    total = np.maximum(degrees + prior_degrees, 1e-9)
    return (degrees * variances + prior_degrees * scale) / total, total


def adjusted(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjustment down each column, over the values that are not NaN.

    A column's least value is Simes's p-value for "not all of these are null".
    """
    order = np.argsort(p_values, axis=0)  # NaN comes last
    ranked = np.take_along_axis(p_values, order, axis=0)
    scaled = ranked * np.isfinite(p_values).sum(0) / np.arange(1, len(p_values) + 1)[:, None]
    result = np.empty_like(p_values)
    np.put_along_axis(result, order, np.fmin.accumulate(scaled[::-1], axis=0)[::-1], axis=0)
    return result
