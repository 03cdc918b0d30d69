"""One pose, followed to the end: Algorithm 1, then the refinement."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from det.core.coherence import gaussian_coherence
from det.core.deformation import fit_deformation
from det.core.freedom import Freedom
from det.core.landmarks import Landmarks
from det.core.pose import scale_of
from det.core.result import LevelFit
from det.core.stage import Stage
from det.core.transform import Transform

from .coarse import match_patches, match_shapes
from .pair import Pair
from .patterns import Agreement
from .pose_search import DISTINCT, MIRROR_COST, OTHER_SIZE, SCALE_COST, Pose
from .refine import refine
from .slices import Slices
from .unfold import unfolded


@dataclass(frozen=True)
class Candidate:
    """A finished registration, and how good it is beside others of the same slices."""

    pose: Pose
    transform: Transform  # in the user's units
    fit: LevelFit
    score: float
    noise: float  # the share of the score that may be chance
    details: dict[str, Any]

    @property
    def fitness(self) -> float:
        """Mostly the refined score. The rigid one has a say because a flexible fit flatters a wrong pose."""
        return max(self.pose.score, 1e-3) ** 0.4 * self.score**0.6

    @property
    def merit(self) -> float:
        """Its fitness, less the cost of its freedoms."""
        # The noisier the scores, the more a freedom must win by. A mirror must about outdo the noise.
        # A small change of size pays only a part.
        pose, noise = self.pose, self.noise
        resized = pose.scaled * min(abs(np.log(scale_of(self.transform.matrix[:-1, :-1]))) / np.log(OTHER_SIZE), 1)
        cost = MIRROR_COST * pose.mirrored * min(0.5 + 10 * noise, 5) + SCALE_COST * resized * min(0.5 + 7 * noise, 3)
        return self.fitness * (1 - cost)

    def differs_from(self, other: "Candidate") -> bool:
        """Whether the two put the shared tissue in clearly different places."""
        here, there = (each.transform(self.transform.support) for each in (self, other))
        return bool(((here - there) ** 2).sum(1).mean() > DISTINCT**2 * here.var(0).sum())


def follow(
    slices: Slices, pose: Pose, freedom: Freedom, landmarks: Landmarks | None, rng: np.random.Generator
) -> Candidate:
    """Register from one pose. `landmarks` are in the slices' normalised frames."""
    pair = Pair.of(slices.source, slices.target, pose.linear, pose.offset)
    if landmarks is not None:
        landmarks = Landmarks(pair.pose(landmarks.source), pair.frame(landmarks.target))
    unit, support, details = pair.frame.scale, pair.source.sample, {}
    if slices.has_features:
        stage, fit = match_patches(pair, rng, batch_effect=slices.batch_effect)
        refined, agreement = refine(pair, stage, batch_effect=slices.batch_effect, landmarks=landmarks), Agreement()
        if refined is not None:
            stage, support, agreement = refined.stage, refined.support, refined.agreement
            details = {
                "stiffness": refined.posterior.stiffness / unit**2,
                "smoothness": refined.posterior.basis.coherence.width * unit,
                "sigma": pair.resolution * unit * slices.target_frame.scale,
                "coverage": min(float(refined.coverage), 1.0),
                "converged": refined.converged,
            }
        details["agreement"] = agreement.overall
        sure = max(agreement.in_detail - agreement.noise / 2, 1e-3)
        score, noise = float(np.arctanh(0.98 * sure)) * agreement.n_nodes**0.1, agreement.noise / sure
        stages = [stage if refined else unfolded(stage)]
    else:
        stage, fit = match_shapes(pair, rng, scaled=True in freedom.scalings, nonrigid=freedom.model != "rigid")
        stages = [unfolded(stage)]
        score, noise = 1 / _shape_distance(stages[0](pair.source.coordinates), pair.target.coordinates), 0.0
        if landmarks is not None:
            stages.append(unfolded(_towards(landmarks.target, stages[0](landmarks.source))))
    fit = replace(fit, sigma=fit.sigma * unit, sigma_history=fit.sigma_history * unit)  # as in any other level
    return Candidate(pose, freedom.restricted(slices.through(pair, stages, support)), fit, score, noise, details)


def _shape_distance(moved: np.ndarray, target: np.ndarray) -> float:
    """The mean gap from each slice to the other. A constant keeps perfect fits from differing by rounding."""
    gaps = [KDTree(a).query(b[:: 1 + len(b) // 2000])[0].mean() for a, b in ((moved, target), (target, moved))]
    return float(sum(gaps)) + 0.01


def _towards(goals: np.ndarray, points: np.ndarray) -> Stage:
    """A smooth field that takes the points most of the way to their goals."""
    coherence = gaussian_coherence(points, 1.0, 100, 1e-6)
    coefficients, _ = fit_deformation(coherence.factor, goals - points, np.ones(len(points)), 0.05, with_variance=False)
    return Stage(np.eye(points.shape[1]), np.zeros(points.shape[1]), coherence.field(coefficients))
