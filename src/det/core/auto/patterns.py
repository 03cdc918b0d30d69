"""What each slice's features do around a set of nodes, and the displacement that would make the two agree.

Algorithm 1 matches points, so it is drawn towards dense tissue and away from cut edges. Comparing
local means and slopes does not depend on density, and says how much each place knows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from .smoothing import Smoother

_FLATTEST = 0.25  # added to a neighbourhood's covariance, so that no slope is fitted across an edge
_ROBUSTNESS = 0.5  # the degrees of freedom of a node's weight: residuals differ much between regions
_SURFACE_NOISE = 0.02  # the least variance of a surface's position, in bandwidths² for one site


@dataclass(frozen=True)
class Patterns:
    """Local linear fits. The last axis runs over the nodes, and lengths are in bandwidths."""

    mass: np.ndarray  # about how many sites each fit rests on
    centroid: np.ndarray  # D × nodes: where those sites are, from the node
    thinness: np.ndarray  # D × D × nodes: the identity less their covariance; 1 across a surface
    values: np.ndarray  # features × nodes
    slopes: np.ndarray  # D × features × nodes

    @classmethod
    def at(cls, smoother: Smoother, nodes: np.ndarray, bandwidth: float) -> "Patterns":
        """Fit around each node, from a smoother of 1, the coordinates and the features."""
        n_dims, sums = nodes.shape[1], smoother.sums(nodes, bandwidth, moments=True)
        mass = sums[0, 0].copy()
        sums *= 1 / np.maximum(mass, 1e-6)
        centroid, covariances = sums[1:, 0], sums[1:, 1:]
        covariances -= centroid[:, None] * sums[0, 1:]
        spread, identity = covariances[:, :n_dims] / np.float32(bandwidth), np.eye(n_dims, dtype=np.float32)[..., None]
        inverse = _inverse((spread + _FLATTEST * identity) / (1 + _FLATTEST))
        slopes = np.einsum("den,efn->dfn", inverse, covariances[:, n_dims:])
        return cls(mass, centroid, identity - spread, sums[0, 1 + n_dims :], slopes)


def shared_mass(source: Patterns, target: Patterns) -> np.ndarray:
    """The precision of a difference of the two local means, in sites; 0 where one slice ends and the other goes on."""
    apart = ((source.centroid - target.centroid) ** 2).sum(0)
    harmonic = source.mass * target.mass / np.maximum(source.mass + target.mass, 1e-6)
    # The more sites, the less of the gap between their centroids is chance. At a cut edge it would bias the fit.
    strictness = np.clip(4 * harmonic**2, 1, 50)
    return harmonic * np.minimum(2 * target.mass, 1) * np.exp(-np.minimum(strictness * apart**2, 30))


@dataclass(frozen=True)
class Metric:
    """How to compare the slices' features at one bandwidth, learnt from where they overlap."""

    gain: float  # the source's features times this, less `shift`, are on the target's scale
    shift: np.ndarray
    signal: np.ndarray  # the share of each feature's slopes that is not noise
    whitening: np.ndarray  # rows: combinations whose residuals are independent, with variance 1 for one site
    reliability: np.ndarray  # the share of each combination's slopes that both slices have
    is_surface: bool

    @classmethod
    def of(cls, source: Patterns, target: Patterns, *, batch_effect: bool) -> "Metric":
        """With `batch_effect`, each slice may have its own level and contrast."""
        mass = shared_mass(source, target)
        share = mass / mass.sum()
        gain, shift = 1.0, np.zeros(len(source.values), np.float32)
        if batch_effect:
            mean_y, mean_x = source.values @ share, target.values @ share
            spread_y, spread_x = (
                (((side.values - mean[:, None]) ** 2) @ share).sum() + 1e-12
                for side, mean in ((source, mean_y), (target, mean_x))
            )
            gain = float(np.sqrt(spread_x / spread_y))
            shift = gain * mean_y - mean_x
        slopes = (gain * source.slopes + target.slopes) / 2
        shared = gain * ((source.slopes * share) @ target.slopes.swapaxes(1, 2)).sum(0).astype(np.float64)
        shared = (shared + shared.T) / 2
        total = ((slopes * share) @ slopes.swapaxes(1, 2)).sum(0).astype(np.float64)
        signal = np.clip(shared.diagonal() / (total.diagonal() + 1e-30), 0, 1).astype(np.float32)

        residuals = _residuals(source, target, slopes, gain, shift, signal)
        n_nodes = int((mass > 0.05 * np.median(mass[mass > 0])).sum())
        noise = ((residuals * mass) @ residuals.T).astype(np.float64) / n_nodes
        least = 1e-6 * total.trace() + 1e-20  # two copies of one slice leave no residual
        noise += ((len(noise) / n_nodes + 1e-3) * noise.trace() / len(noise) + least) * np.eye(len(noise))
        strengths, directions = eigh(shared, noise, check_finite=False)
        reliability = np.clip(strengths / (((total @ directions) * directions).sum(0) + 1e-30), 0, 1)
        is_surface = bool(np.median(np.einsum("ddn->n", _normals(source, target))[mass > 0]) > 0.1)
        return cls(gain, shift, signal, directions.T.astype(np.float32), reliability.astype(np.float32), is_surface)


def forces(source: Patterns, target: Patterns, metric: Metric) -> np.ndarray:
    """For each node, the log likelihood's gradient along a displacement, its curvature, and the gradient's variance.

    The result is terms × (1 + 2D) × D × nodes: the features' term and, on a surface, that of its position.
    The curvature multiplies one slice's slopes by the other's, so that noise, which they do not share, adds none.
    """
    mass, root = shared_mass(source, target), np.sqrt(metric.reliability)[:, None] * metric.whitening
    slopes = (metric.gain * source.slopes + target.slopes) / 2
    residuals = root @ _residuals(source, target, slopes, metric.gain, metric.shift, metric.signal)
    misfit = np.einsum("fn,fn->n", residuals, residuals) * mass / (metric.reliability.sum() + 1e-12)
    weight = mass * (_ROBUSTNESS + 1) / (_ROBUSTNESS + misfit)
    terms = [weight * _term(residuals, metric.gain * root @ source.slopes, root @ target.slopes)]
    if metric.is_surface:
        normals = _normals(source, target)
        distance = np.einsum("den,en->dn", normals, source.centroid - target.centroid)
        misfit = mass * (distance**2).sum(0)
        noise = max(1.4 * np.median(misfit[mass >= 0.3 * np.median(mass)]), _SURFACE_NOISE)
        terms.append(mass / noise / (1 + (misfit / noise / 4) ** 2) * _term(distance, -normals, -normals))
    return np.stack(terms)


@dataclass(frozen=True)
class Agreement:
    """How alike the slices' local means are over their overlap."""

    overall: float = 0.0  # their correlation
    in_detail: float = 0.0  # the same after whitening: a wrong pose can match the strongest pattern, but not all
    n_nodes: float = 0.0

    @classmethod
    def of(cls, source: Patterns, target: Patterns) -> "Agreement":
        """From patterns that share some mass."""
        mass = shared_mass(source, target)
        inside = np.minimum(2 * mass / np.median(mass[mass > 0.05 * mass.max()]), 1)
        share = inside / inside.sum()
        both = np.vstack([side.values - (side.values @ share)[:, None] for side in (source, target)])
        covariance, half = ((both * share) @ both.T).astype(np.float64), len(source.values)
        blocks = covariance[:half, half:], covariance[:half, :half], covariance[half:, half:]
        pooled = blocks[1] + blocks[2]
        whitening = np.linalg.inv(pooled + (0.01 * pooled.trace() / half + 1e-30) * np.eye(half))

        def correlation(metric: np.ndarray) -> float:
            product, spread_y, spread_x = (np.vdot(metric, block) for block in blocks)
            return float(product / np.sqrt(spread_y * spread_x + 1e-30))

        return cls(correlation(np.eye(half)), correlation(whitening), float(inside.sum()))

    @property
    def noise(self) -> float:
        """The difference in `in_detail` that chance and a flexible fit can make."""
        return 0.8 / np.sqrt(max(self.n_nodes, 1))


def _term(residuals: np.ndarray, source_slopes: np.ndarray, target_slopes: np.ndarray) -> np.ndarray:
    slopes = (source_slopes + target_slopes) / 2
    gradient = np.einsum("dfn,fn->dn", slopes, residuals)
    return np.concatenate([gradient[None], _outer(source_slopes, target_slopes), _outer(slopes, slopes)])


def _residuals(
    source: Patterns, target: Patterns, slopes: np.ndarray, gain: float, shift: np.ndarray, signal: np.ndarray
) -> np.ndarray:
    """The difference of the local means, less what comes from their sites lying in different places."""
    explained = np.einsum("dfn,dn->fn", slopes, source.centroid - target.centroid)
    return gain * source.values - target.values - (shift[:, None] + signal[:, None] * explained)


def _normals(source: Patterns, target: Patterns) -> np.ndarray:
    """The projection on the directions in which both slices are thin. A high power leaves edges and chance out."""
    thin = (source.thinness + target.thinness) / 2
    power = _outer(thin, thin)
    power /= np.maximum(1, np.einsum("ddn->n", power))
    power = _outer(power, power)
    return _outer(power, power)


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("dfn,efn->den", a, b)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Of D × D × nodes positive definite matrices, by Gauss–Jordan steps on all nodes at once."""
    matrices = matrices.copy()
    for k in range(len(matrices)):
        pivot, column = 1 / matrices[k, k], matrices[:, k].copy()
        column[k], matrices[:, k] = 0, 0
        matrices[k, k] = 1
        matrices[k] *= pivot
        matrices -= column[:, None] * matrices[k]
    return matrices
