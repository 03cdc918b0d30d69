"""The last step: regress the field on the slices' local patterns, from coarse to fine."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest

import numpy as np

from det.core.geometry.planes import Planes
from det.core.geometry.points import rms_distance
from det.core.geometry.small_matrices import principal_axes
from det.core.geometry.tissue import Tissue
from det.core.landmarks import Landmarks
from det.core.runtime.parallel import in_background
from det.core.similarity.base import Move
from det.core.similarity.local_fit import Agreement, shared_mass
from det.core.transform.stage import Stage
from det.core.transform.unfold import unfolded

from .posed_pair import PosedPair
from .regression import USUAL_WIDTH, Observations, Posterior, Regression

_STEP = 1.75  # between bandwidths
_NODE_SPACING = 1.5  # in bandwidths
_FINEST = 0.8  # in resolutions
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


def refine(pair: PosedPair, start: Move, *, landmarks: Landmarks | None = None) -> Refinement | None:
    """Improve on the map `start`; `None` if it leaves the slices with no tissue in common."""
    side = max(pair.side, 2.5 * pair.resolution)
    patches = pair.source.patches(side)
    sample = pair.source.sample
    near = pair.on_target(start(patches.centres), 2)
    centres = patches.centres[near]
    support = sample[pair.on_target(start(sample), 1)]
    if not len(centres) or not len(support):
        return None
    regression = Regression(centres if landmarks is None else np.vstack([centres, landmarks.source]), support)
    move = start
    choice = USUAL_WIDTH
    noise = 1.0
    bandwidths = _bandwidths(pair)
    patch_of_site = np.where(near, np.cumsum(near) - 1, -1)[patches.of_site]
    prepare = partial(_prepared, pair.source, patch_of_site)
    upcoming: Callable[[], tuple[_Nodes, Planes]] = partial(prepare, bandwidths[0], move)
    for bandwidth, finer in zip_longest(bandwidths, bandwidths[1:]):
        nodes, source = upcoming()
        # At the finest bandwidth more rounds would only chase noise.
        for round_ in range(2 * (_MOST_PASSES if finer else 1 + (len(bandwidths) < 3))):
            thorough = round_ % 2 == 0  # the other rounds keep the source's planes, the metric and the width
            places = move(nodes.points)
            if thorough and round_:
                source = _planes(pair.source, move, nodes)
            if thorough and finer:
                # The source's planes depend only on the map's strain, which hardly changes in two more rounds.
                # Started here, their Python runs beside this thread's kernel, and their kernel beside its Python.
                upcoming = in_background(partial(prepare, finer, move), priority=1)
            target = Planes.at(pair.target.smoother, places, bandwidth)
            mass = shared_mass(source, target)
            used = nodes.in_overlap(mass)
            if not used.any():
                return None
            if thorough:
                metric = pair.similarity.metric(source, target, mass, nodes.points, bandwidth)
            gradient, precision = nodes.by_patch(metric.forces(source, target, mass))
            if not thorough and not finer:
                agreement = in_background(partial(metric.agreement, source, target, mass))
            before = move(regression.points)
            if landmarks is not None:
                tension, weight = _springs(landmarks.target - before[len(centres) :], noise)
                gradient = np.vstack([gradient, tension])
                precision = np.vstack([precision, weight])
                used = np.r_[used, np.ones(len(tension), bool)]
            observations = Observations.from_gradients(before - regression.points, gradient, precision, used)
            posterior = (regression.best if thorough else regression.fit)(observations, choice)
            move = stage = unfolded(posterior.stage)
            choice = posterior.choice
            noise = posterior.noise
            step = rms_distance(stage(regression.points)[used], before[used]) / bandwidth
            if not thorough and step < _SETTLED:
                break
    smaller = min(len(near), len(pair.target.patches(side).centres))
    return Refinement(stage, posterior, support, agreement(), used.sum() / smaller, bool(step < 3 * _SETTLED))


def _bandwidths(pair: PosedPair) -> list[float]:
    finest = _FINEST * pair.resolution
    coarsest = max(min(0.1, 0.6 * pair.side), finest)
    count = 1 + int(np.ceil(np.log(coarsest / finest) / np.log(_STEP) - 0.2))
    return np.geomspace(finest, coarsest, count)[::-1].tolist()


@dataclass(frozen=True)
class _Nodes:
    """The places on the source at which patterns are compared, and the patch of each."""

    points: np.ndarray
    patch: np.ndarray
    n_patches: int
    bandwidth: float

    @classmethod
    def from_tissue(cls, source: Tissue, patch_of_site: np.ndarray, bandwidth: float) -> "_Nodes":
        """Sites whose patch is −1 are far from the target, and need no node."""
        nodes = source.patches(_NODE_SPACING * bandwidth)
        patch = np.full(len(nodes.centres), -1)
        np.maximum.at(patch, nodes.of_site, patch_of_site)
        return cls(nodes.centres[patch >= 0], patch[patch >= 0], patch_of_site.max() + 1, bandwidth)

    def in_overlap(self, shared_mass: np.ndarray) -> np.ndarray:
        mass = np.bincount(self.patch, shared_mass, self.n_patches)
        return mass > 0.1 * np.median(mass[mass > 0]) if mass.max() > 1e-3 else np.zeros(len(mass), bool)

    def by_patch(self, terms: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's gradient and precision along a displacement, weighed by the share of its slopes that is signal.

        The curvature multiplies one slice's slopes by the other's, so that noise, which they do not share, adds none.
        """
        n_dims = self.points.shape[1]
        y = slice(1, 1 + n_dims)
        x = slice(1 + n_dims, None)
        gradients = np.zeros((self.n_patches, n_dims))
        precisions = np.zeros((self.n_patches, n_dims, n_dims))
        for term in terms:
            cross = term[y, x] + term[x, y]
            parts = (term[:1, y] + term[:1, x]) / 2, cross / 2, (term[y, y] + term[x, x] + cross) / 4
            gradient, curvature, variance = (self._sums(part) for part in parts)
            strengths, directions = principal_axes(curvature)
            signal = strengths.sum(1)
            total = np.einsum("pii->p", variance) + 1e-12
            prior = 2 * np.median(total)  # a patch's own share is noisy, so it is drawn towards that of all
            share = (signal + prior * max(signal.sum(), 0) / total.sum()) / (total + prior)
            share = np.clip(share, 0, 1)[:, None, None]
            positive = (directions * np.maximum(strengths, 0)[:, None]) @ directions.swapaxes(1, 2)
            gradients += (share * gradient)[:, 0]
            precisions += share * (0.7 * positive + 0.3 * share * variance)
        return _STRIDE * gradients / self.bandwidth, precisions / self.bandwidth**2

    def _sums(self, matrices: np.ndarray) -> np.ndarray:
        """Patches × rows × columns, from rows × columns × nodes."""
        sums = [[np.bincount(self.patch, entry, self.n_patches) for entry in row] for row in matrices]
        return np.array(sums).transpose(2, 0, 1)


def _prepared(source: Tissue, patch_of_site: np.ndarray, bandwidth: float, move: Move) -> tuple[_Nodes, Planes]:
    nodes = _Nodes.from_tissue(source, patch_of_site, bandwidth)
    return nodes, _planes(source, move, nodes)


def _planes(source: Tissue, move: Move, nodes: _Nodes) -> Planes:
    return Planes.at(source.moved_smoother(move(source.coordinates)), move(nodes.points), nodes.bandwidth)


def _springs(misses: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The landmarks' gradients and precisions. They give way when the rest of the evidence keeps them stretched."""
    weight = noise / (_CLICK_ERROR**2 + (misses**2).sum(1) / 16)
    return weight[:, None] * misses, weight[:, None, None] * np.eye(misses.shape[1])
