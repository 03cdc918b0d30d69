"""The default, step by step: reduce, search, register, refine, judge."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from tqdm.auto import tqdm

from ..freedom import Freedom
from ..landmarks import Landmarks
from ..points import Points
from ..result import LevelFit
from ..stage import Stage
from ..transform import Transform
from . import verdict
from .coarse import match_patches, match_shapes
from .pair import Pair
from .pose_score import P
from .pose_search import DISTINCT, Pose, PoseSearch, pose_distance
from .refine import Refinement, refine
from .slices import Slices
from .unfold import unfolded

N_STEPS = 4
# A freedom must win by this much, in the search and after refinement, which tells poses apart better.
_MIRROR_COST, _SCALE_COST = 0.06, 0.12
_REFINED_COST = 0.04
_RIVAL = 0.72  # poses with this share of the best score are refined too
_MOST_RIVALS = 2
_CROWD = 4  # rivals
_LEAST_MARGIN, _LEAST_CROWDED_MARGIN = 0.07, 0.2


@dataclass(frozen=True)
class _Candidate:
    """A pose, followed to the end."""

    pose: Pose
    transform: Transform  # in the user's units
    fit: LevelFit
    score: float
    details: dict[str, Any]


def run_auto(
    source: Points,
    target: Points,
    freedom: Freedom,
    *,
    prealigned: bool,
    landmarks: Landmarks | None,
    feature_normalization: str,
    rng: np.random.Generator,
    bar: tqdm,
) -> tuple[Transform, tuple[LevelFit, ...], dict[str, Any]]:
    """The transform, the runs of Algorithm 1, and the diagnostics with any doubts under `warnings`."""
    slices = Slices.of(source, target, feature_normalization, rng)
    search = PoseSearch.of(slices.source, slices.target, slices.unit_ratio, freedom, rng)
    bar.update()

    if landmarks is not None:
        landmarks = Landmarks(slices.source_frame(landmarks.source), slices.target_frame(landmarks.target))
    poses = [Pose(*slices.same_place, 0.0, False, False)] if prealigned else _poses(search, landmarks, rng)
    if landmarks is not None:
        landmarks = landmarks.agreeing(poses[0].linear, poses[0].offset)
    rivals = [pose for pose in poses[1:] if pose.score > _RIVAL * poses[0].score]
    bar.update()

    best, *others = _ranked(
        [_follow(slices, pose, freedom, landmarks, rng) for pose in [poses[0], *rivals[:_MOST_RIVALS]]]
    )
    bar.update()

    details, doubts = dict(best.details), []
    if others:
        details |= {"margin": 1 - others[0].score / max(best.score, 1e-9), "runner_up": others[0].transform.to_dict()}
    elif distant := [pose for pose in poses[1:] if pose.score <= _RIVAL * poses[0].score]:
        runner_up = freedom.restricted(slices.in_user_units(Stage(distant[0].linear, distant[0].offset)))
        details |= {"margin": 1 - distant[0].score / max(poses[0].score, 1e-9), "runner_up": runner_up.to_dict()}
    if slices.has_features and landmarks is None:
        if prealigned:
            details["evidence"] = verdict.pose_evidence(search, *slices.normalised(best.transform.matrix), rng)
        else:
            details["evidence"] = verdict.search_evidence(search, poses[0].score, rng)
    crowded = len(rivals) >= _CROWD
    details["n_rivals"] = len(rivals)
    if details.get("evidence", np.inf) < verdict.LEAST_EVIDENCE:
        doubts.append(verdict.no_better_than_chance(prealigned=prealigned))
    elif others and details["margin"] < (_LEAST_CROWDED_MARGIN if crowded else _LEAST_MARGIN):
        matrices = best.transform.matrix, others[0].transform.matrix
        doubts.append(verdict.undecided(*matrices, slices.source_frame.centre, details["margin"], crowded=crowded))
    bar.update()
    return best.transform, (best.fit,), details | {"warnings": "\n".join(doubts)}


def _poses(search: PoseSearch, landmarks: Landmarks | None, rng: np.random.Generator) -> list[Pose]:
    """Distinct poses, the likeliest first; with landmarks, those that agree with most of them."""
    poses = search.run(rng)
    if landmarks is not None:
        for linear, offset, mirrored, scaled in landmarks.poses(search.freedom, search.unit_ratio):
            poses.append(Pose(linear, offset, search.score_of(linear, offset), mirrored, scaled))
        counts = [landmarks.fitting(pose.linear, pose.offset).sum() for pose in poses]
        poses = [pose for pose, count in zip(poses, counts, strict=True) if count == max(counts)]
    poses.sort(key=lambda pose: -pose.score / (1 + _MIRROR_COST * pose.mirrored + _SCALE_COST * pose.scaled))
    distinct: list[Pose] = []
    for pose in poses:
        if len(distinct) <= 2 * _CROWD and all(
            pose_distance(kept.linear, kept.offset, pose.linear, pose.offset) > DISTINCT for kept in distinct
        ):
            distinct.append(pose)
    return distinct


def _follow(
    slices: Slices, pose: Pose, freedom: Freedom, landmarks: Landmarks | None, rng: np.random.Generator
) -> _Candidate:
    """Register from one pose."""
    pair, details = Pair.of(slices.source, slices.target, pose.linear, pose.offset), {}
    if landmarks is not None:
        landmarks = Landmarks(pair.pose(landmarks.source), pair.frame(landmarks.target))
    if slices.has_features:
        stage, fit = match_patches(pair, rng, batch_effect=slices.batch_effect)
        refined = refine(pair, stage, batch_effect=slices.batch_effect, landmarks=landmarks)
        stage, support, score = unfolded(stage), pair.source.coordinates[:: 1 + len(pair.source) // 1000], 0.0
        if refined is not None:
            stage, support, details = refined.stage, refined.support, _described(refined, pair, slices)
            area = refined.shared_area * np.sqrt(np.linalg.det(pair.frame.scale**2 * np.eye(len(pose.offset))))
            area /= np.sqrt(abs(np.linalg.det(pose.linear)))  # in the geometric mean of the slices' own units
            score = float(np.arctanh(P("FC", 0.98) * max(refined.agreement, 0)) * area ** P("FP", 0.25))
    else:
        stage, fit = match_shapes(pair, rng, scaled=True in freedom.scalings, nonrigid=freedom.model != "rigid")
        stage, support = unfolded(stage), pair.source.coordinates[:: 1 + len(pair.source) // 1000]
        score = pose.score / _shape_distance(stage(pair.source.coordinates), pair.target.coordinates)
    transform = freedom.restricted(slices.through(pair, stage, support))
    sigma = fit.sigma * pair.frame.scale  # now in the target's normalised units, as in any level
    fit = replace(fit, sigma=sigma, sigma_history=fit.sigma_history * pair.frame.scale)
    return _Candidate(pose, transform, fit, score, details)


def _described(refined: Refinement, pair: Pair, slices: Slices) -> dict[str, Any]:
    assert refined.stage.field is not None
    return {
        "agreement": refined.agreement,
        "stiffness": refined.posterior.stiffness / pair.frame.scale**2,
        "smoothness": refined.stage.field.width * pair.frame.scale,
        "sigma": pair.resolution * pair.frame.scale * slices.target_frame.scale,
        "converged": refined.last_step < 0.5,
    }


def _shape_distance(moved: np.ndarray, target: np.ndarray) -> float:
    return float(
        sum(KDTree(a).query(b[:: 1 + len(b) // 2000])[0].mean() for a, b in ((moved, target), (target, moved))) + 1e-3
    )


def _ranked(candidates: list[_Candidate]) -> list[_Candidate]:
    """The best first, then those that did not end in the same place."""
    candidates.sort(key=lambda each: -each.score / (1 + _REFINED_COST * (each.pose.mirrored + each.pose.scaled)))
    best, points = candidates[0], candidates[0].transform.support
    placed = best.transform(points)
    radius = np.sqrt(placed.var(0).sum())
    apart = [np.sqrt(((each.transform(points) - placed) ** 2).sum(1).mean()) for each in candidates[1:]]
    others = [each for each, distance in zip(candidates[1:], apart, strict=True) if distance > DISTINCT * radius]
    return [best, *sorted(others, key=lambda each: -each.score)]
