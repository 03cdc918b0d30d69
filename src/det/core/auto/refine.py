"""The last step: regress the field on the slices' local patterns, from coarse to fine."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ..landmarks import Landmarks
from ..parallel import chunks, parallel_map
from ..stage import Stage
from ..voxels import group_sums
from .pair import Pair
from .patterns import Metric, Patterns, agreement, forces, shared_mass
from .pose_score import P
from .regression import USUAL_WIDTH, Observations, Posterior, Regression
from .smoothing import Smoother
from .unfold import unfolded

_STEP = 1.75  # between bandwidths
_NODE_SPACING = 1.5  # in bandwidths
_FINEST = 0.9  # in resolutions
_CHUNK = 1024  # nodes
# Curvature is cut off at zero, which overstates it on average; longer steps make up for that.
_STRIDE = 1.3
_CLICK_ERROR = 0.02  # of a landmark, in the pair's unit


@dataclass(frozen=True)
class Refinement:
    """The refined map in the pair's frame, and how well the slices agree under it."""

    stage: Stage
    posterior: Posterior
    support: np.ndarray  # source sites on the target, over which the stage's linear part is the closest
    agreement: float
    shared_area: float
    last_step: float  # how far the last round moved the tissue, in bandwidths


def refine(
    pair: Pair,
    start: Callable[[np.ndarray], np.ndarray],
    *,
    batch_effect: bool,
    landmarks: Landmarks | None = None,
) -> Refinement | None:
    """Improve on the map `start`; `None` if it leaves the slices with no tissue in common."""
    centres = pair.source.patches(max(pair.side, 2.5 * pair.resolution))[0]
    centres = centres[pair.on_target(start(centres), 2)]
    sample = pair.source.coordinates[:: 1 + len(pair.source) // 1000]
    support = sample[pair.on_target(start(sample), 1)]
    if not len(centres) or not len(support):
        return None
    patches = KDTree(centres)
    regression = Regression(centres if landmarks is None else np.vstack([centres, landmarks.source]), support)
    move, choice, noise = start, USUAL_WIDTH, 1.0
    for bandwidth, n_rounds in _schedule(pair):
        nodes = pair.source.patches(_NODE_SPACING * bandwidth)[0]
        distances, patch = patches.query(nodes)
        nodes, patch = (each[distances <= max(pair.side, 2.5 * pair.resolution) * 1.5] for each in (nodes, patch))
        parts = [nodes[rows] for rows in chunks(len(nodes), _CHUNK)]
        sites = np.vstack(parallel_map(move, np.array_split(pair.source.coordinates, 4)))
        source = _patterns(replace(pair.source, coordinates=sites).smoother, parts, move, bandwidth)
        for round_ in range(n_rounds):
            target = _patterns(pair.target.smoother, parts, move, bandwidth)
            mass = np.bincount(patch, np.concatenate(list(map(shared_mass, source, target))), len(centres))
            if not mass.any():
                return None
            if round_ % 2 == 0:
                metric = Metric.of(_sample(source), _sample(target), batch_effect=batch_effect)
            by_node = np.concatenate(
                parallel_map(lambda each: forces(*each), zip(source, target, [metric] * len(parts), strict=True)),
                axis=-1,
            )
            gradient, precision = _by_patch(by_node, patch, len(centres), bandwidth)
            used, before = mass > 0.1 * np.median(mass[mass > 0]), move(regression.points)
            if landmarks is not None:
                pull, weight = _landmark_terms(landmarks.target - before[len(centres) :], noise)
                gradient, precision = np.vstack([gradient, pull]), np.vstack([precision, weight])
                used = np.r_[used, np.ones(len(pull), bool)]
            observations = Observations.of(before - regression.points, gradient, precision, used)
            posterior = (regression.fit if round_ % 2 else regression.best)(observations, choice)
            move = stage = unfolded(posterior.stage)
            choice, noise = posterior.choice, posterior.noise
    correlation, n_nodes = agreement(_sample(source, 1), _sample(target, 1))
    step = np.sqrt(((stage(regression.points) - before)[used] ** 2).sum(1).mean())
    area = n_nodes * (_NODE_SPACING * bandwidth) ** centres.shape[1]
    return Refinement(stage, posterior, support, float(correlation), area, float(step / bandwidth))


def _schedule(pair: Pair) -> list[tuple[float, int]]:
    """Bandwidths, and the Gauss–Newton rounds at each."""
    finest = P("FIN", _FINEST) * pair.resolution
    coarsest = max(min(P("H0", 0.1), 0.6 * pair.side), finest)
    count = int(np.ceil(np.log(coarsest / finest) / np.log(_STEP) - 0.2))
    coarser = np.geomspace(coarsest, finest, count + 1)[:-1].tolist()
    return [(bandwidth, 2) for bandwidth in coarser] + [(finest, 2 if count > 2 else 4)]


def _patterns(
    smoother: Smoother, parts: list[np.ndarray], move: Callable[[np.ndarray], np.ndarray], bandwidth: float
) -> list[Patterns]:
    return parallel_map(lambda nodes: Patterns.at(smoother, move(nodes), bandwidth), parts)


def _sample(parts: list[Patterns], step: int | None = None) -> Patterns:
    """Every few nodes of all parts: by default, two or three thousand."""
    step = step or max(1, len(parts) // 2)
    names = Patterns.__dataclass_fields__
    return Patterns(*(np.concatenate([getattr(part, name)[..., ::step] for part in parts], -1) for name in names))


def _by_patch(
    by_node: np.ndarray, patch: np.ndarray, n_patches: int, bandwidth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's gradient and precision, both weighed by the share of its slopes that is signal."""
    n_dims = by_node.shape[2]
    sums = group_sums(patch, by_node.reshape(-1, len(patch)).T, n_groups=n_patches)
    total_gradient, total_precision = np.zeros((n_patches, n_dims)), np.zeros((n_patches, n_dims, n_dims))
    for term in sums.reshape(n_patches, *by_node.shape[:-1]).swapaxes(0, 1):
        gradient, curvature, variance = term[:, 0], term[:, 1 : 1 + n_dims], term[:, 1 + n_dims :]
        strengths, directions = np.linalg.eigh((curvature + curvature.swapaxes(1, 2)) / 2)
        signal, total = strengths.sum(1), np.einsum("pii->p", variance) + 1e-12
        prior = 2 * np.median(total)  # a patch's own share is noisy, so it is drawn towards that of all
        share = np.clip((signal + prior * max(signal.sum(), 0) / total.sum()) / (total + prior), 0, 1)[:, None, None]
        positive = (directions * np.maximum(strengths, 0)[:, None]) @ directions.swapaxes(1, 2)
        total_gradient += share[:, 0] * gradient
        total_precision += share * (0.7 * positive + 0.3 * share * variance)
    return P("STR", _STRIDE) * total_gradient / bandwidth, total_precision / bandwidth**2


def _landmark_terms(misses: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Springs that give way when the rest of the evidence keeps them stretched."""
    weight = noise / (_CLICK_ERROR**2 + (misses**2).sum(1) / 16)
    return weight[:, None] * misses, weight[:, None, None] * np.eye(misses.shape[1])
