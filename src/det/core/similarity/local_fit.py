"""What each slice's features do around a set of nodes, and the displacement that would make the two agree.

Algorithm 1 matches points, so it is drawn towards dense tissue and away from cut edges. Comparing
local means and slopes does not depend on density, and says how much each place knows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from det.core.geometry.planes import Planes
from det.core.geometry.tiles import in_fours
from det.core.runtime.jit import kernel
from det.core.runtime.parallel import share_out
from det.core.runtime.simd import LANES, aligned_empty, claim, load, splat, splat_at, store

_ROBUSTNESS = 0.5  # the degrees of freedom of a node's weight: residuals differ much between regions
_METRIC_NODES = 2000
_SURFACE_NOISE = 0.02  # the least variance of a surface's position, in bandwidths² for one site


def shared_mass(source: Planes, target: Planes) -> np.ndarray:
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
    def from_planes(
        cls, source: Planes, target: Planes, mass: np.ndarray, *, batch_effect: bool, unseen: np.ndarray | float = 0.0
    ) -> "Metric":
        """`mass` is the `shared_mass`. With `batch_effect`, each slice may have its own level and contrast.

        `unseen` is a covariance of one site's noise that the residuals do not show.
        """
        nodes = np.flatnonzero(mass > 0)[:: 1 + len(mass) // _METRIC_NODES]
        source = source[nodes]
        target = target[nodes]
        mass = mass[nodes]
        share = mass / mass.sum()
        gain = 1.0
        shift = np.zeros(len(source.values), np.float32)
        if batch_effect:
            mean_y = source.values @ share
            mean_x = target.values @ share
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

        explained = np.einsum("dfn,dn->fn", slopes, source.centroid - target.centroid)
        residuals = gain * source.values - target.values - (shift[:, None] + signal[:, None] * explained)
        n_nodes = int((mass > 0.05 * np.median(mass[mass > 0])).sum())
        noise = ((residuals * mass) @ residuals.T).astype(np.float64) / n_nodes + unseen
        least = 1e-6 * total.trace() + 1e-20  # two copies of one slice leave no residual
        noise += ((len(noise) / n_nodes + 1e-3) * noise.trace() / len(noise) + least) * np.eye(len(noise))
        strengths, directions = eigh(shared, noise, check_finite=False)
        reliability = np.clip(strengths / (((total @ directions) * directions).sum(0) + 1e-30), 0, 1)
        is_surface = bool(np.median(np.einsum("ddn->n", _normals(source, target))[mass > 0]) > 0.1)
        return cls(gain, shift, signal, directions.T.astype(np.float32), reliability.astype(np.float32), is_surface)

    def forces(self, source: Planes, target: Planes, mass: np.ndarray) -> list[np.ndarray]:
        """The terms from which the displacement is fitted."""
        return forces(source, target, mass, self)

    def agreement(self, source: Planes, target: Planes, mass: np.ndarray) -> "Agreement":
        """How alike the slices are."""
        return Agreement.from_planes(source, target, mass)


def forces(source: Planes, target: Planes, mass: np.ndarray, metric: Metric) -> list[np.ndarray]:
    """Each node's weighted products among its residual, the source's slopes and the target's, in that order.

    One term is the features' and, on a surface, one is its position's. Each is (1 + 2D) × (1 + 2D) × nodes.
    """
    size = 2 * len(source.table) - 1
    root = np.sqrt(metric.reliability)[:, None] * metric.whitening
    products = aligned_empty(size * size * source.table.shape[2]).reshape(size, size, -1)
    shared = source.table, target.table, metric.gain, metric.shift, metric.signal, in_fours(root.T), products

    def multiply(counter: np.ndarray, allowance: int) -> None:
        _products(counter, allowance, len(mass), *shared, aligned_empty(size * (2 * len(root) + 4) * LANES))

    share_out(multiply, -(-len(mass) // LANES), 1 + min(len(mass) // 1000, 5))
    products = products[..., : len(mass)]
    misfit = products[0, 0] * mass / (metric.reliability.sum() + 1e-12)
    terms = [mass * (_ROBUSTNESS + 1) / (_ROBUSTNESS + misfit) * products]
    if metric.is_surface:
        normals = _normals(source, target)
        distance = np.einsum("den,en->dn", normals, source.centroid - target.centroid)
        misfit = mass * (distance**2).sum(0)
        noise = max(1.4 * np.median(misfit[mass >= 0.3 * np.median(mass)]), _SURFACE_NOISE)
        stacked = np.concatenate([distance[None], -normals, -normals])
        terms.append(mass / noise / (1 + (misfit / noise / 4) ** 2) * _outer(stacked, stacked))
    return terms


@kernel
def _products(
    counter: np.ndarray,
    allowance: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    gain: float,
    shift: np.ndarray,
    signal: np.ndarray,
    root: np.ndarray,
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    """The residual is the difference of the local means, less what comes from their sites lying in different places."""
    n_dims = len(source) - 1
    (n_features, width) = root.shape
    size = len(out)
    n_nodes = source.shape[2]
    layer = source.shape[1] * n_nodes
    whitened = size * n_features * LANES
    zero = splat(0.0)
    for _ in range(allowance):
        node = claim(counter) * LANES
        if node >= stop:
            return
        for f in range(n_features):
            at = (1 + n_dims + f) * n_nodes + node
            explained = zero
            for d in range(1, 1 + n_dims):
                y = splat(gain) * load(source, d * layer + at)
                x = load(target, d * layer + at)
                explained = explained + (y + x) * (load(source, d * layer + node) - load(target, d * layer + node))
                store(work, (d * n_features + f) * LANES, y)
                store(work, ((n_dims + d) * n_features + f) * LANES, x)
            expected = load(target, at) + splat_at(shift, f) + splat(signal[f] / 2) * explained
            store(work, f * LANES, splat(gain) * load(source, at) - expected)
        for i in range(size):
            for k in range(0, width, 4):
                s0 = s1 = s2 = s3 = zero
                for f in range(n_features):
                    value = load(work, (i * n_features + f) * LANES)
                    at = f * width + k
                    s0 = s0 + value * splat_at(root, at)
                    s1 = s1 + value * splat_at(root, at + 1)
                    s2 = s2 + value * splat_at(root, at + 2)
                    s3 = s3 + value * splat_at(root, at + 3)
                at = whitened + (i * width + k) * LANES
                store(work, at, s0)
                store(work, at + LANES, s1)
                store(work, at + 2 * LANES, s2)
                store(work, at + 3 * LANES, s3)
            for j in range(i + 1):
                product = zero
                for at in range(whitened, whitened + width * LANES, LANES):
                    product = product + load(work, at + i * width * LANES) * load(work, at + j * width * LANES)
                store(out, (i * size + j) * n_nodes + node, product)
                store(out, (j * size + i) * n_nodes + node, product)


@dataclass(frozen=True)
class Agreement:
    """How alike the slices' local means are over their overlap."""

    overall: float = 0.0  # their correlation
    in_detail: float = 0.0  # the same after whitening: a wrong pose can match the strongest pattern, but not all
    n_nodes: float = 0.0

    @classmethod
    def from_planes(cls, source: Planes, target: Planes, mass: np.ndarray) -> "Agreement":
        """From planes that have some `shared_mass`."""
        inside = np.minimum(2 * mass / np.median(mass[mass > 0.05 * mass.max()]), 1)
        share = inside / inside.sum()
        both = np.vstack([side.values - (side.values @ share)[:, None] for side in (source, target)])
        both *= np.sqrt(share)
        covariance = (both @ both.T).astype(np.float64)
        half = len(source.values)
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


def _normals(source: Planes, target: Planes) -> np.ndarray:
    """The projection on the directions in which both slices are thin. A high power leaves edges and chance out."""
    thin = (source.thinness + target.thinness) / 2
    power = _outer(thin, thin)
    power /= np.maximum(1, np.einsum("ddn->n", power))
    power = _outer(power, power)
    return _outer(power, power)


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("dfn,efn->den", a, b)
