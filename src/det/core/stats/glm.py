"""Log-linear models of sums whose variance is φ μ + α μ², one for each place and feature."""

import math
from dataclasses import dataclass

import numpy as np

from det.core.runtime.jit import inner_kernel, kernel

_MOST_STEPS = 30
_LONGEST_STEP = 1.5  # of a logarithm: Newton's method overshoots where the likelihood is nearly straight
_GAIN_LEFT = 1e-3  # of the deviance
_RIDGE = 1e-11  # relative to the sum of the weights; it decides only what the rows leave open


@dataclass(frozen=True, eq=False)
class GlmFit:
    """Arrays of places × rows × features, or places × features.

    Attributes
    ----------
    means
        μ, which is 1 where a value is missing.
    leverages
        The share of each row's freedom that the fit took.
    influences
        The share of the variance of the last coefficient that comes from each row. Both are as they would be if that
        coefficient were zero, so that a row cannot lose its say by the difference that it makes.
    pulls
        How far each row's residual draws the last coefficient, in its standard errors.
    effect
        The last coefficient, a natural logarithm.
    deviance
        What it adds to leave the last column out.
    """

    means: np.ndarray
    leverages: np.ndarray
    influences: np.ndarray
    pulls: np.ndarray
    effect: np.ndarray
    deviance: np.ndarray


def fit_glm(
    values: np.ndarray, depths: np.ndarray, columns: np.ndarray, dispersion: np.ndarray, relative: np.ndarray
) -> GlmFit:
    """The fit of log μ = log depth + `columns` β. A value is positive, or NaN to be left out.

    `values` and α, `relative`, are places × rows × features, φ is places × features, and `columns` is
    places × rows × terms. The terms span the constant without the last.
    """
    given = (np.require(each, np.float64, ["C", "W"]) for each in (values, depths, columns, dispersion, relative))
    by_row = np.ones(values.shape), np.zeros(values.shape), np.zeros(values.shape), np.zeros(values.shape)
    fit = GlmFit(*by_row, np.zeros(dispersion.shape), np.zeros(dispersion.shape))
    _fit_all(*given, *vars(fit).values())
    return fit


@kernel
def _fit_all(
    values: np.ndarray,
    depths: np.ndarray,
    columns: np.ndarray,
    dispersion: np.ndarray,
    relative: np.ndarray,
    means: np.ndarray,
    leverages: np.ndarray,
    influences: np.ndarray,
    pulls: np.ndarray,
    effect: np.ndarray,
    deviance: np.ndarray,
) -> None:
    n_places, n_rows, n_terms = columns.shape
    last = n_terms - 1
    rows = np.empty(n_rows, np.int64)
    x = np.empty((n_rows, n_terms))
    y = np.empty(n_rows)
    alpha = np.empty(n_rows)
    mu = np.empty(n_rows)
    null = np.empty(n_rows)
    weights = np.empty(n_rows)
    factor = np.empty((n_terms, n_terms))
    step = np.empty(n_terms)
    for place in range(n_places):
        for feature in range(values.shape[2]):
            unit = dispersion[place, feature]  # in which the likelihood is the negative binomial's
            n = 0
            total = 0.0
            depth = 0.0
            for row in range(n_rows):
                if values[place, row, feature] > 0:
                    rows[n] = row
                    y[n] = values[place, row, feature] / unit
                    alpha[n] = relative[place, row, feature]
                    for term in range(n_terms):
                        x[n, term] = columns[place, row, term]
                    total += y[n]
                    depth += depths[place, row]
                    n += 1
            for i in range(n):
                mu[i] = total / depth * depths[place, rows[i]]
            change = 0.0
            for k in range(last, n_terms + 1):  # without the last term, and from there with it
                for i in range(n):
                    null[i] = mu[i]
                change = _maximise(x, y, alpha, mu, n, k, weights, factor, step)
            gained = 0.0
            for i in range(n):
                growth = math.log1p(alpha[i] * (mu[i] - null[i]) / (1 + alpha[i] * null[i]))
                gained += y[i] * (math.log(mu[i] / null[i]) - growth) - growth / alpha[i]
                weights[i] = null[i] / (1 + alpha[i] * null[i])
            effect[place, feature] = change
            deviance[place, feature] = max(2 * gained, 0.0)

            _factorise(x, weights, n, n_terms, factor)
            for i in range(n):
                for term in range(n_terms):
                    step[term] = x[i, term]
                _solve_lower(factor, n_terms, step)
                length = 0.0
                for term in range(n_terms):
                    length += step[term] ** 2
                means[place, rows[i], feature] = mu[i] * unit
                leverages[place, rows[i], feature] = weights[i] * length
                influences[place, rows[i], feature] = weights[i] * step[last] ** 2
                pulls[place, rows[i], feature] = weights[i] * step[last] * (y[i] / mu[i] - 1)


@inner_kernel
def _maximise(
    x: np.ndarray,
    y: np.ndarray,
    alpha: np.ndarray,
    mu: np.ndarray,
    n: int,
    k: int,
    weights: np.ndarray,
    factor: np.ndarray,
    step: np.ndarray,
) -> float:
    """Newton's method on `mu`, with the first `n` rows and `k` terms. Returns how far the last coefficient moved."""
    moved = 0.0
    for _ in range(_MOST_STEPS):
        for term in range(k):
            step[term] = 0.0
        for i in range(n):
            shrink = 1 / (1 + alpha[i] * mu[i])
            weights[i] = mu[i] * (1 + alpha[i] * y[i]) * shrink * shrink
            for term in range(k):
                step[term] += x[i, term] * (y[i] - mu[i]) * shrink
        _factorise(x, weights, n, k, factor)
        _solve_lower(factor, k, step)
        gain = 0.0
        for term in range(k - 1, -1, -1):
            gain += step[term] ** 2
        if not gain > _GAIN_LEFT**2:
            break
        for term in range(k - 1, -1, -1):
            step[term] *= factor[term, term]
            for earlier in range(term):
                step[earlier] -= factor[term, earlier] * step[term]
        longest = _LONGEST_STEP
        for i in range(n):
            weights[i] = 0.0  # from here on, the step of the row's logarithm
            for term in range(k):
                weights[i] += x[i, term] * step[term]
            longest = max(longest, abs(weights[i]))
        for i in range(n):
            mu[i] *= math.exp(weights[i] * _LONGEST_STEP / longest)
        moved += step[k - 1] * _LONGEST_STEP / longest
        if gain < _GAIN_LEFT:
            break
    return moved


@inner_kernel
def _factorise(x: np.ndarray, weights: np.ndarray, n: int, k: int, factor: np.ndarray) -> None:
    """Cholesky's factor of XᵀWX, with its diagonal inverted. Zeros are skipped: a paired design is mostly zeros."""
    for term in range(k):
        for other in range(term + 1):
            factor[term, other] = 0.0
    ridge = 1e-300
    for i in range(n):
        ridge += _RIDGE * weights[i]
        for term in range(k):
            if x[i, term] != 0:
                for other in range(term + 1):
                    factor[term, other] += weights[i] * x[i, term] * x[i, other]
    for term in range(k):
        factor[term, term] = 1 / math.sqrt(max(factor[term, term], ridge))
        for later in range(term + 1, k):
            if factor[later, term] != 0:
                factor[later, term] *= factor[term, term]
                for other in range(term + 1, later + 1):
                    factor[later, other] -= factor[later, term] * factor[other, term]


@inner_kernel
def _solve_lower(factor: np.ndarray, k: int, vector: np.ndarray) -> None:
    for term in range(k):
        if vector[term] != 0:
            vector[term] *= factor[term, term]
            for later in range(term + 1, k):
                vector[later] -= factor[later, term] * vector[term]
