"""The deformation between slices that have no features: from their shapes, their densities and any landmarks."""

import numpy as np
from scipy.spatial import KDTree

from det.core.algorithm.level_fit import LevelFit
from det.core.algorithm.solver import solve
from det.core.freedom import Freedom
from det.core.geometry.points import Points, rms_distance
from det.core.geometry.pose import fit_pose
from det.core.landmarks import Landmarks
from det.core.level import Level
from det.core.transform.stage import Stage
from det.core.transform.unfold import unfolded

from .basis import WarpBasis
from .posed_pair import PosedPair

_CLICK_ERROR = 0.05  # in the pair's unit


def fit_shapes(
    pair: PosedPair, freedom: Freedom, landmarks: Landmarks | None, rng: np.random.Generator
) -> tuple[list[Stage], LevelFit | None, float]:
    """The stages in the pair's frame, the run of Algorithm 1 if it is used, and how well the shapes then agree."""
    scaled = True in freedom.scalings
    nonrigid = freedom.model != "rigid"
    fit: LevelFit | None
    stage, fit = _match_shapes(pair, rng, scaled=scaled, nonrigid=nonrigid)
    stages = [unfolded(stage)]
    if landmarks is not None:
        # Matching pulls tissue that the target lacks onto it. It is kept only if it finds the landmarks better
        # than each is found from the others.
        count, n_dims = landmarks.source.shape
        kind = "affine" if freedom.model == "affine" and count > n_dims else "similarity" if scaled else "rigid"
        expected = _left_out_miss(landmarks, kind) if count > n_dims else _CLICK_ERROR
        if count >= n_dims and rms_distance(stages[0](landmarks.source), landmarks.target) > expected:
            stages = [Stage(*fit_pose(landmarks.source, landmarks.target, kind=kind))]
            fit = None
    score = 1 / _shape_distance(stages[0](pair.source.coordinates), pair.target.coordinates)
    if landmarks is not None:
        stages.append(unfolded(_towards(landmarks.target, stages[0](landmarks.source))))
    return stages, fit, score


def _left_out_miss(landmarks: Landmarks, kind: str) -> float:
    """How far a pose that is fitted to the other landmarks leaves each from its place."""
    others = (landmarks[rows] for rows in ~np.eye(len(landmarks.source), dtype=bool))
    poses = (Stage(*fit_pose(each.source, each.target, kind=kind)) for each in others)
    found = [pose(point[None])[0] for pose, point in zip(poses, landmarks.source, strict=True)]
    return rms_distance(np.array(found), landmarks.target)


def _match_shapes(pair: PosedPair, rng: np.random.Generator, *, scaled: bool, nonrigid: bool) -> tuple[Stage, LevelFit]:
    """Register slices that have no features, by their shapes and densities."""
    y, x = (tissue.coordinates[:: 1 + len(tissue) // 2500] for tissue in (pair.source, pair.target))
    level = Level(
        linear="similarity" if scaled else "rigid",
        nonrigid=nonrigid,
        stiffness=100,
        outlier_rate=0.01,
        n_samples=None,
        max_iter=150,
        tol=2e-5,
    )
    return solve(Points(y, y[:, :0]), Points(x, x[:, :0]), level, rng, sigma=1.5 * pair.side)


def _shape_distance(moved: np.ndarray, target: np.ndarray) -> float:
    """The mean gap from each slice to the other. A constant keeps perfect fits from differing by rounding."""
    gaps = [KDTree(a).query(b[:: 1 + len(b) // 2000])[0].mean() for a, b in ((moved, target), (target, moved))]
    return float(sum(gaps)) + 0.01


def _towards(goals: np.ndarray, points: np.ndarray) -> Stage:
    """A smooth field that takes the points most of the way to their goals."""
    basis = WarpBasis.from_prior(points, 1.0, 100, 1e-6)
    unmoved = Stage(np.eye(points.shape[1]), np.zeros(points.shape[1]))
    return basis.stage(basis.estimator(points, 0.05) @ (goals - points), unmoved)
