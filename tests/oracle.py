"""Algorithm 1 of Hirose and Rodolà, dense and in float64, for problems of a few hundred points.

It follows the paper's formulas line by line, with the conventions of the authors' program that
docs/paper.md lists, and imports nothing from det. A level is anything with det.Level's attributes.
"""

from types import SimpleNamespace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import digamma, logsumexp
from threadpoolctl import ThreadpoolController

BLAS = ThreadpoolController()
DEFAULTS = {"posterior_variance": False, "outlier_threshold": 10, "min_sigma": 0.0}


def options(**given):
    return SimpleNamespace(**DEFAULTS | given)


def statistics(values):
    """μ and the pooled standard deviation of the normalisation operator."""
    mean = values.mean(0)
    return mean, np.sqrt(((values - mean) ** 2).mean()) if values.size else 1.0


def log_gaussian(means, values, covariance):
    """log φ(value; mean, covariance), means × values."""
    whitening = np.linalg.cholesky(np.linalg.inv(covariance))
    distances = cdist(means @ whitening, values @ whitening, "sqeuclidean")
    return -(distances + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


def exponent(x, f_x, level):
    return level.feature_weight * x.shape[1] / f_x.shape[1] if f_x.shape[1] else 0.0


def log_outlier(x, f_x, level):
    if level.outlier_model == "adaptive" and f_x.shape[1] > level.outlier_threshold:
        features = log_gaussian(f_x.mean(0)[None], f_x, np.diag(f_x.var(0)))[0]
    else:
        features = np.full(len(x), -np.log(np.ptp(f_x, axis=0)).sum())
    return exponent(x, f_x, level) * features - np.log(np.ptp(x, axis=0)).sum()


def matching(y_hat, x, f_y, f_x, log_prior, sigma, pi, level):
    """P, source × target. `log_prior` is log ⟨α_m⟩ b_m."""
    log_phi = log_gaussian(y_hat, x, sigma**2 * np.eye(x.shape[1]))
    log_phi += exponent(x, f_x, level) * log_gaussian(f_y, f_x, pi)
    above = np.log(1 - level.outlier_rate) + log_prior[:, None] + log_phi
    below = logsumexp(above, axis=0)
    if level.outlier_rate:
        below = np.logaddexp(below, np.log(level.outlier_rate) + log_outlier(x, f_x, level))
    return np.exp(above - below)


def feature_scatter(p, f_y, f_x):
    """Σ p_mn Q(f_x − f_y)."""
    cross = f_y.T @ p @ f_x
    return f_x.T @ np.diag(p.sum(0)) @ f_x - cross - cross.T + f_y.T @ np.diag(p.sum(1)) @ f_y


def restricted(pi, level):
    if level.covariance == "full" or not len(pi):
        return pi
    return np.diag(np.diag(pi)) if level.covariance == "diagonal" else np.trace(pi) / len(pi) * np.eye(len(pi))


def algorithm_1(y, x, f_y, f_x, level, coherence=None):
    """`level.max_iter` iterations on normalised inputs."""
    (M, D), N = y.shape, len(x)
    G = np.exp(-((y - y[:, None]) ** 2).sum(2) / (2 * level.smoothness**2)) if coherence is None else coherence
    u, s, R, t = y, 1.0, np.eye(D), np.zeros(D)
    log_alpha = np.full(M, -np.log(M))
    variances = np.full(M, 1.0 if level.posterior_variance and level.nonrigid else 0.0)
    sigma = level.spread * np.sqrt(((x - y[:, None]) ** 2).sum() / (N * M * D))
    pi = restricted(level.spread**2 * feature_scatter(np.ones((M, N)), f_y, f_x) / (N * M), level)

    for _ in range(level.max_iter):
        log_b = -(s**2) / (2 * sigma**2) * D * variances
        p = matching(s * u @ R.T + t, x, f_y, f_x, log_alpha + log_b, sigma, pi, level)
        n_hat = p.sum()
        nu = np.maximum(p.sum(1), 1e-20 * min(n_hat, 1))
        x_hat = p @ x / nu[:, None]

        if level.nonrigid:
            weights = s**2 / sigma**2 * nu
            # (λ G⁻¹ + d(weights))⁻¹, without inverting G, which is singular in float64.
            Sigma = np.linalg.solve(level.stiffness * np.eye(M) + G * weights, G)
            u = y + Sigma @ (weights[:, None] * ((x_hat - t) @ np.linalg.inv(s * R).T - y))
            if level.posterior_variance:
                variances = np.diag(Sigma)
        if level.concentration is not None:
            log_alpha = digamma(level.concentration + nu) - digamma(level.concentration * M + n_hat)

        x_bar, u_bar, variance_bar = nu @ x_hat / n_hat, nu @ u / n_hat, nu @ variances / n_hat
        S_xu = (x_hat - x_bar).T @ np.diag(nu) @ (u - u_bar) / n_hat
        S_uu = (u - u_bar).T @ np.diag(nu) @ (u - u_bar) / n_hat + variance_bar * np.eye(D)
        if level.linear == "affine":
            R = S_xu @ np.linalg.inv(S_uu)
        else:
            Phi, _, Psi_t = np.linalg.svd(S_xu)
            R = Phi @ np.diag([1] * (D - 1) + [np.linalg.det(Phi @ Psi_t)]) @ Psi_t
            if level.linear == "similarity":
                s = np.trace(R.T @ S_xu) / np.trace(S_uu)
        t = x_bar - s * R @ u_bar
        y_hat = s * u @ R.T + t
        sigma = np.sqrt((p * cdist(y_hat, x, "sqeuclidean")).sum() / (n_hat * D) + s**2 * variance_bar)
        sigma = max(sigma, level.min_sigma)
        pi = feature_scatter(p, f_y, f_x) / n_hat
        axes, spreads, _ = np.linalg.svd(pi if level.covariance == "full" else np.diag(np.diag(pi)))
        pi = restricted(axes @ np.diag((np.sqrt(spreads) + 0.1) ** 2) @ axes.T, level)
    return SimpleNamespace(aligned=y_hat, sigma=sigma, n_matched=n_hat, variances=variances)


def register(y, x, f_y=None, f_x=None, *, levels, prealigned=False, feature_normalization="independent"):
    """The hierarchy on every point. `aligned` is in the target's units, and the rest is the last level's."""
    f_y, f_x = (y[:, :0], x[:, :0]) if f_y is None else (f_y, f_x)
    bases = {"independent": (f_y, f_x), "joint": (np.vstack([f_y, f_x]),) * 2, "target": (f_x, f_x)}
    (mean_y, unit_y), (mean_x, unit_x) = map(statistics, bases[feature_normalization])
    f_y, f_x = (f_y - mean_y) / unit_y, (f_x - mean_x) / unit_x
    centre, scale = statistics(x)
    for number, level in enumerate(levels):
        own_centre, own_scale = statistics(x if prealigned or number else y)
        own_scale = scale if level.linear == "rigid" else own_scale
        with BLAS.limit(limits=1):  # threads only slow matrices this small
            fit = algorithm_1((y - own_centre) / own_scale, (x - centre) / scale, f_y, f_x, level)
        y = fit.aligned = fit.aligned * scale + centre
    return fit
