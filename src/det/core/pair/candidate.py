"""One pose, followed to the end: Algorithm 1, then the refinement."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from det.core.algorithm.level_fit import LevelFit
from det.core.deform.coarse import match_patches
from det.core.deform.posed_pair import PosedPair
from det.core.deform.refinement import refine
from det.core.deform.shapes import fit_shapes
from det.core.freedom import Freedom
from det.core.geometry.pose import scale_of
from det.core.landmarks import Landmarks
from det.core.search.pose_search import DISTINCT, MIRROR_COST, OTHER_SIZE, SCALE_COST, Pose
from det.core.search.reduced_pair import ReducedPair
from det.core.similarity.local_fit import Agreement
from det.core.transform import Transform
from det.core.transform.stage import Stage
from det.core.transform.unfold import unfolded


@dataclass(frozen=True)
class Candidate:
    """A finished registration, and how good it is beside others of the same slices."""

    start: Pose  # as the search found it
    pose: Pose  # the same, unless it was stretched
    transform: Transform  # in the user's units
    fit: LevelFit | None  # of Algorithm 1, if that ran
    score: float
    noise: float  # the share of the score that may be chance
    details: dict[str, Any]
    agreement: Agreement

    @property
    def fitness(self) -> float:
        """Mostly the refined score. The rigid one counts because a flexible fit flatters a wrong pose."""
        return max(self.pose.score, 1e-3) ** 0.4 * self.score**0.6

    @property
    def merit(self) -> float:
        """Its fitness, less the cost of its freedoms."""
        # The noisier the scores, the more a freedom must win by. A mirror must about outdo the noise.
        # A small change of size pays only a part.
        pose = self.pose
        noise = self.noise
        resized = pose.scaled * min(abs(np.log(scale_of(self.transform.matrix[:-1, :-1]))) / np.log(OTHER_SIZE), 1)
        cost = MIRROR_COST * pose.mirrored * min(0.5 + 10 * noise, 5) + SCALE_COST * resized * min(0.5 + 7 * noise, 3)
        return self.fitness * (1 - cost)

    def differs_from(self, other: "Candidate") -> bool:
        """Whether the two put the shared tissue in clearly different places."""
        here, there = (each.transform(self.transform.support) for each in (self, other))
        return bool(((here - there) ** 2).sum(1).mean() > DISTINCT**2 * here.var(0).sum())


def coarse_stage(pair: PosedPair, rng: np.random.Generator) -> tuple[Stage, LevelFit | None]:
    """Where the refinement starts: Algorithm 1's result, if the similarity suits it, and else the pose."""
    if pair.similarity.matches_patches:
        return match_patches(pair, rng)
    return Stage(np.eye(len(pair.pose.offset)), 0 * pair.pose.offset), None


def follow(
    slices: ReducedPair, pose: Pose, freedom: Freedom, landmarks: Landmarks | None, rng: np.random.Generator
) -> Candidate:
    """Register from one pose. `landmarks` are in the slices' normalised frames."""
    pair = slices.posed(pose.linear, pose.offset)
    if landmarks is not None:
        landmarks = Landmarks(pair.pose(landmarks.source), pair.frame(landmarks.target))
    unit = pair.frame.scale
    support = pair.source.sample
    details = {}
    agreement = Agreement()
    if slices.has_features:
        stage, fit = coarse_stage(pair, rng)
        refined = refine(pair, stage, landmarks=landmarks)
        if refined is not None:
            stage = refined.stage
            support = refined.support
            agreement = refined.agreement
            details = {
                "stiffness": refined.posterior.stiffness / unit**2,
                "smoothness": refined.posterior.basis.bumps.width * unit,
                "sigma": pair.resolution * unit * slices.target_frame.scale,
                "coverage": min(float(refined.coverage), 1.0),
                "converged": refined.converged,
            }
        details["agreement"] = agreement.overall
        sure = max(agreement.in_detail - agreement.noise / 2, 1e-3)
        score = float(np.arctanh(0.98 * sure)) * agreement.n_nodes**0.1
        noise = agreement.noise / sure
        stages = [stage if refined else unfolded(stage)]
    else:
        (stages, fit, score) = fit_shapes(pair, freedom, landmarks, rng)
        noise = 0.0
    if fit is not None:
        fit = replace(fit, sigma=fit.sigma * unit, sigma_history=fit.sigma_history * unit)  # as in any other level
    transform = freedom.restricted(slices.through(pair, stages, support))
    return Candidate(pose, pose, transform, fit, score, noise, details, agreement)
