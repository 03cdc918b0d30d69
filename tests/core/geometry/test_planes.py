"""The kernels of the refinement give what their formulas do."""

import numpy as np
import pytest

from det.core.geometry.planes import Planes
from det.core.geometry.smoothing import PEAK, Smoother
from det.core.geometry.tiles import in_fours, spatial_order
from det.core.similarity.local_fit import Metric, forces, shared_mass

BANDWIDTH = 0.4


def fitted(n_dims, seed):
    """The sites, their features, the nodes, and the planes there."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (400, n_dims))
    points = points[spatial_order(points)]
    features = np.sin(points.sum(1, keepdims=True) * np.arange(1, 6)) + 0.3 * rng.normal(size=(400, 5))
    smoother = Smoother.from_points(points, in_fours(np.ones((400, 1)), points, features), 6 + n_dims)
    nodes = np.random.default_rng(9).uniform(-1, 1, (70, n_dims))
    return points, features, nodes, Planes.at(smoother, nodes, BANDWIDTH)


@pytest.mark.parametrize("n_dims", [1, 2, 3])
def test_planes_are_weighted_ridge_fits(n_dims):
    points, features, nodes, planes = fitted(n_dims, 0)
    for k, node in enumerate(nodes):
        offsets = (points - node) / BANDWIDTH
        weights = np.maximum(np.exp(-(offsets**2).sum(1) / 2) - (1 - PEAK), 0)
        covariance = np.cov(np.hstack([offsets, features]).T, aweights=weights, bias=True)[:n_dims]
        slopes = np.linalg.solve(0.8 * covariance[:, :n_dims] + 0.2 * np.eye(n_dims), covariance[:, n_dims:])
        assert planes.mass[k] == pytest.approx(weights.sum(), rel=1e-4)
        np.testing.assert_allclose(planes.centroid[:, k], np.average(offsets, 0, weights), atol=1e-4)
        np.testing.assert_allclose(planes.values[:, k], np.average(features, 0, weights), atol=1e-4)
        np.testing.assert_allclose(planes.thinness[..., k], np.eye(n_dims) - covariance[:, :n_dims], atol=1e-4)
        np.testing.assert_allclose(planes.slopes[..., k], slopes, atol=1e-4)


@pytest.mark.parametrize("n_dims", [1, 2, 3])
def test_forces_are_products_of_whitened_residuals_and_slopes(n_dims):
    y, x = (fitted(n_dims, seed)[3] for seed in (0, 1))
    mass = shared_mass(y, x)
    metric = Metric.from_planes(y, x, mass, batch_effect=True)
    explained = np.einsum("dfn,dn->fn", metric.gain * y.slopes + x.slopes, y.centroid - x.centroid) / 2
    residuals = metric.gain * y.values - x.values - metric.shift[:, None] - metric.signal[:, None] * explained
    stacked = np.concatenate([residuals[None], metric.gain * y.slopes, x.slopes])
    stacked = np.sqrt(metric.reliability)[:, None] * metric.whitening @ stacked
    expected, got = np.einsum("ifn,jfn->ijn", stacked, stacked), forces(y, x, mass, metric)[0]
    # Each node has a weight of its own.
    np.testing.assert_allclose(got / np.trace(got), expected / np.trace(expected), atol=1e-3)
