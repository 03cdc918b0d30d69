"""The last step: regress the field on the slices' local patterns, from coarse to fine."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from det.core.landmarks import Landmarks
from det.core.parallel import chunks, parallel_map
from det.core.stage import Stage
from det.core.voxels import group_sums

from .pair import Pair
from .patterns import Agreement, Metric, Patterns, forces, shared_mass
from .regression import USUAL_WIDTH, Observations, Posterior, Regression
from .smoothing import Smoother
from .unfold import unfolded

Move = Callable[[np.ndarray], np.ndarray]

_STEP = 1.75  # between bandwidths
_NODE_SPACING = 1.5  # in bandwidths
_FINEST = 0.8  # in resolutions
_CHUNK = 1024  # nodes
_SETTLED = 0.15  # a round that moves the tissue by fewer bandwidths ends the work at its bandwidth
_MOST_PASSES = 3  # of two rounds each, at one bandwidth
# Curvature is cut off at zero, which overstates it on average; longer steps make up for that.
_STRIDE = 1.3
_CLICK_ERROR = 0.02  # of a landmark, in the pair's unit


@dataclass(frozen=True)
class Refinement:
    """The refined map in the pair's frame, and how well the slices agree under it."""

    stage: Stage
    posterior: Posterior
    support: np.ndarray  # source sites on the target, over which the stage's linear part is the closest
    agreement: Agreement
    coverage: float  # the share of the smaller slice that the other covers
    converged: bool


def refine(pair: Pair, start: Move, *, batch_effect: bool, landmarks: Landmarks | None = None) -> Refinement | None:
    """Improve on the map `start`; `None` if it leaves the slices with no tissue in common."""
    side = max(pair.side, 2.5 * pair.resolution)
    centres, sample = pair.source.patches(side)[0], pair.source.sample
    centres, support = centres[pair.on_target(start(centres), 2)], sample[pair.on_target(start(sample), 1)]
    if not len(centres) or not len(support):
        return None
    regression = Regression(centres if landmarks is None else np.vstack([centres, landmarks.source]), support)
    move, choice, noise = start, USUAL_WIDTH, 1.0
    bandwidths = _bandwidths(pair)
    for bandwidth in bandwidths:
        nodes = _Nodes.of(pair, centres, 1.5 * side, bandwidth)
        # At the finest bandwidth more rounds would only chase noise.
        n_passes = _MOST_PASSES if bandwidth > bandwidths[-1] else 1 + (len(bandwidths) < 3)
        for round_ in range(2 * n_passes):
            thorough = round_ % 2 == 0  # the other rounds keep the source's patterns, the metric and the width
            if thorough:
                sites = np.vstack(parallel_map(move, np.array_split(pair.source.coordinates, 4)))
                source = nodes.patterns(replace(pair.source, coordinates=sites).smoother, move)
            target = nodes.patterns(pair.target.smoother, move)
            used = nodes.in_overlap(source, target)
            if not used.any():
                return None
            if thorough:
                metric = Metric.of(*_joined(source, target, 1 + len(source) // 3), batch_effect=batch_effect)
            gradient, precision = nodes.by_patch(source, target, metric)
            before = move(regression.points)
            if landmarks is not None:
                pull, weight = _springs(landmarks.target - before[len(centres) :], noise)
                gradient, precision = np.vstack([gradient, pull]), np.vstack([precision, weight])
                used = np.r_[used, np.ones(len(pull), bool)]
            observations = Observations.of(before - regression.points, gradient, precision, used)
            posterior = (regression.best if thorough else regression.fit)(observations, choice)
            move = stage = unfolded(posterior.stage)
            choice, noise = posterior.choice, posterior.noise
            step = np.sqrt(((stage(regression.points) - before)[used] ** 2).sum(1).mean()) / bandwidth
            if not thorough and step < _SETTLED:
                break
    agreement = Agreement.of(*_joined(source, target))
    smaller = min(len(tissue.patches(side)[0]) for tissue in (pair.source, pair.target))
    return Refinement(stage, posterior, support, agreement, used.sum() / smaller, bool(step < 3 * _SETTLED))


def _bandwidths(pair: Pair) -> list[float]:
    finest = _FINEST * pair.resolution
    coarsest = max(min(0.1, 0.6 * pair.side), finest)
    return np.geomspace(finest, coarsest, 1 + int(np.ceil(np.log(coarsest / finest) / np.log(_STEP) - 0.2)))[
        ::-1
    ].tolist()


@dataclass(frozen=True)
class _Nodes:
    """The places on the source at which patterns are compared, in parts for threads, and the patch of each."""

    parts: list[np.ndarray]
    patch: np.ndarray
    n_patches: int
    bandwidth: float

    @classmethod
    def of(cls, pair: Pair, centres: np.ndarray, reach: float, bandwidth: float) -> "_Nodes":
        nodes = pair.source.patches(_NODE_SPACING * bandwidth)[0]
        distances, patch = KDTree(centres).query(nodes)
        kept = distances <= max(reach, distances.min())
        nodes = nodes[kept]
        return cls([nodes[rows] for rows in chunks(len(nodes), _CHUNK)], patch[kept], len(centres), bandwidth)

    def patterns(self, smoother: Smoother, move: Move) -> list[Patterns]:
        return parallel_map(lambda nodes: Patterns.at(smoother, move(nodes), self.bandwidth), self.parts)

    def in_overlap(self, source: list[Patterns], target: list[Patterns]) -> np.ndarray:
        mass = np.bincount(self.patch, np.concatenate(list(map(shared_mass, source, target))), self.n_patches)
        return mass > 0.1 * np.median(mass[mass > 0]) if mass.max() > 1e-3 else np.zeros(len(mass), bool)

    def by_patch(self, source: list[Patterns], target: list[Patterns], metric: Metric) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's gradient and precision, both weighed by the share of its slopes that is signal."""
        by_node = np.concatenate(parallel_map(lambda pair: forces(*pair, metric), zip(source, target, strict=True)), -1)
        n_dims = by_node.shape[2]
        sums = group_sums(self.patch, by_node.reshape(-1, len(self.patch)).T, n_groups=self.n_patches)
        gradients, precisions = np.zeros((self.n_patches, n_dims)), np.zeros((self.n_patches, n_dims, n_dims))
        for term in sums.reshape(self.n_patches, *by_node.shape[:-1]).swapaxes(0, 1):
            gradient, curvature, variance = term[:, 0], term[:, 1 : 1 + n_dims], term[:, 1 + n_dims :]
            strengths, directions = np.linalg.eigh((curvature + curvature.swapaxes(1, 2)) / 2)
            signal, total = strengths.sum(1), np.einsum("pii->p", variance) + 1e-12
            prior = 2 * np.median(total)  # a patch's own share is noisy, so it is drawn towards that of all
            share = np.clip((signal + prior * max(signal.sum(), 0) / total.sum()) / (total + prior), 0, 1)[
                :, None, None
            ]
            positive = (directions * np.maximum(strengths, 0)[:, None]) @ directions.swapaxes(1, 2)
            gradients += share[:, 0] * gradient
            precisions += share * (0.7 * positive + 0.3 * share * variance)
        return _STRIDE * gradients / self.bandwidth, precisions / self.bandwidth**2


def _joined(source: list[Patterns], target: list[Patterns], step: int = 1) -> tuple[Patterns, Patterns]:
    """Every `step`-th node of those that carry mass."""
    kept = [np.flatnonzero(shared_mass(*pair) > 0)[::step] for pair in zip(source, target, strict=True)]

    def joined(parts: list[Patterns], name: str) -> np.ndarray:
        return np.concatenate(
            [getattr(part, name).take(nodes, -1) for part, nodes in zip(parts, kept, strict=True)], -1
        )

    y, x = (Patterns(*(joined(parts, name) for name in Patterns.__dataclass_fields__)) for parts in (source, target))
    return y, x


def _springs(misses: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The landmarks' gradients and precisions. They give way when the rest of the evidence keeps them stretched."""
    weight = noise / (_CLICK_ERROR**2 + (misses**2).sum(1) / 16)
    return weight[:, None] * misses, weight[:, None, None] * np.eye(misses.shape[1])
