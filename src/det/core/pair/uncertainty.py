"""How far each aligned point may be from its true place."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import chi2

from det.core.deform.posed_pair import PosedPair
from det.core.deform.refinement import Refinement, refine
from det.core.geometry.footprint import Footprint
from det.core.geometry.points import Points, radius_of
from det.core.geometry.pose import fit_pose
from det.core.runtime.parallel import chunks, parallel_map
from det.core.search.reduced_pair import ReducedPair
from det.core.similarity.base import Move, Similarity
from det.core.transform import Transform

from .candidate import coarse_stage

COVERAGE = 0.9
_N_PLACES = 2500  # at which the radius is worked out; it is smooth, and interpolated to the cells
_N_SPLITS = 2
_PIECE_MARGIN = 3.0  # in patches: a loose piece goes on beyond those that clearly fit better elsewhere
_AROUND_PIECE, _LEAST_CELLS = 0.3, 10  # in its radii; and of the target within that
_UNFITTED_ERROR = 0.2  # the prior shrinks a displacement, so a large one is known only to this share of itself
# The factor on the posterior's variance, and its powers of the two signs in `_inflation`. They were fitted by least
# squares to the true errors of 84 splits of real and generated sections.
_INFLATION = 2.8
_DISAGREEMENT_POWER = 1 / 3
_PRIOR_POWER = 1 / 5


def uncertainty(
    source: Points, target: Points, transform: Transform, similarity: Similarity, rng: np.random.Generator
) -> np.ndarray:
    """For each source point, the radius about `transform(point)` that holds its true place nine times in ten.

    Two things add up: the variance of the field's posterior, scaled by how much disjoint
    halves of the cells disagree; and the distance from `transform` to that posterior's mean, which
    is what a stiffer model or other levels leave unfitted.
    """
    slices = ReducedPair.from_points(source, target, similarity, rng)
    if not slices.has_features:
        raise ValueError("The features do not vary, so the error cannot be estimated. Use slices with shared genes.")
    y = slices.source_frame
    x = slices.target_frame

    def normalised_map(points: np.ndarray) -> np.ndarray:
        return x(transform(points * y.scale + y.centre))

    mirrored = bool(np.linalg.det(transform.matrix) < 0)
    sample = slices.source.sample
    pose = fit_pose(sample, normalised_map(sample), kind="similarity", mirrored=mirrored)
    pair = slices.posed(*pose)

    def given(points: np.ndarray) -> np.ndarray:
        return pair.frame(normalised_map(pair.pose.inverse(points)))

    # A linear map may be too far from the truth for local slopes to see the way.
    start = coarse_stage(pair, rng)[0] if transform.is_linear else given
    refined = refine(pair, start)
    if refined is None:
        raise ValueError(
            "The aligned slices have no tissue in common, so the error cannot be estimated. Align them again."
        )
    places = pair.source.patches(pair.source.side_for(_N_PLACES)).centres
    covariance = _inflation(pair, refined, start, rng) * refined.posterior.covariance(places)
    covariance += _extrapolation(refined, places, has_rows=pair.source.has_rows)
    unfitted = refined.stage(places) - given(places)
    covariance += _UNFITTED_ERROR**2 * (unfitted**2).sum(1)[:, None, None] * np.eye(places.shape[1])
    radii = _radius(covariance, unfitted) * pair.frame.scale * x.scale
    return _interpolated(pair.pose.inverse(places) * y.scale + y.centre, radii, source.coordinates)


def uncertainty_by_piece(
    source: Points, target: Points, transform: Transform, similarity: Similarity, rng: np.random.Generator
) -> np.ndarray:
    """Each piece against the part of the target that it lies on. NaN for one that lies beside the target."""
    numbers = transform.piece_of(source.coordinates)
    radii = np.full(len(source), np.nan)
    for number, piece in enumerate(transform.pieces):
        if not (rows := numbers == number).any():
            continue
        places = piece(source.coordinates[rows][:: 1 + rows.sum() // _N_PLACES])
        footprint = Footprint.from_points(places, 1)
        reach = max(footprint.reach, _AROUND_PIECE * radius_of(places))
        near = replace(footprint, reach=reach).covers(target.coordinates)
        if near.sum() >= _LEAST_CELLS:
            radii[rows] = uncertainty(source[rows], target[near], piece, similarity, rng)
    return radii


def widened_by_doubt(radii: np.ndarray, points: np.ndarray, best: Transform, runner_up: Transform) -> np.ndarray:
    """Radii that also reach the other pose, when that is about as likely."""
    return radii + np.linalg.norm(runner_up(points) - best(points), axis=1)


def widened_by_tear(radii: np.ndarray, points: np.ndarray, best: Transform, piece: Transform) -> np.ndarray:
    """Radii that also reach a loose piece's better place, for the points in and near its support."""
    radii = radii.copy()
    is_near = Footprint.from_points(piece.support, 2).covers(points, _PIECE_MARGIN)
    radii[is_near] = widened_by_doubt(radii[is_near], points[is_near], best, piece)
    return radii


def _inflation(pair: PosedPair, whole: Refinement, start: Move, rng: np.random.Generator) -> float:
    """The factor by which the posterior is too sure.

    One sign is that the fits of disjoint halves differ more than their posteriors say. But both halves are drawn
    to the same prior, and agree even where it is too stiff. So the other is how much of the prior the data left.
    """

    def variances(fit: Refinement) -> np.ndarray:
        return np.einsum("pdd->p", fit.posterior.covariance(whole.support))

    disagreements = []
    for _ in range(_N_SPLITS):
        sources = pair.source.halves(rng)
        targets = pair.target.halves(rng)
        halves = [replace(pair, source=y, target=x) for y, x in zip(sources, targets, strict=True)]
        a, b = parallel_map(lambda half: refine(half, start), halves)
        if a is not None and b is not None:
            squares = ((a.stage(whole.support) - b.stage(whole.support)) ** 2).sum(1)
            disagreements.append((squares / (variances(a) + variances(b))).mean())
    disagreement = max(np.mean(disagreements), 0.1) if disagreements else 1.0
    prior_left = np.clip(variances(whole).mean() * whole.posterior.stiffness, 1e-3, 3)
    return float(_INFLATION * disagreement**_DISAGREEMENT_POWER * prior_left**_PRIOR_POWER)


def _extrapolation(whole: Refinement, places: np.ndarray, *, has_rows: bool) -> np.ndarray:
    """Beyond the overlap the tissue may go on straining as it does inside, in any direction."""
    jacobians = whole.stage.with_jacobian(whole.support)[1]
    identity = np.eye(places.shape[1])
    strain = ((jacobians - jacobians.mean(0)) ** 2).mean()
    beyond = Footprint.from_points(whole.support, 3, may_have_rows=has_rows).distance(places)
    return strain * beyond[:, None, None] ** 2 * identity


def _radius(covariance: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """The quantile of a Gaussian error's length, from the scaled χ² that has its square's mean and variance."""
    mean = np.einsum("pdd->p", covariance) + (bias**2).sum(1)
    variance = 2 * (covariance**2).sum((1, 2)) + 4 * np.einsum("pd,pde,pe->p", bias, covariance, bias)
    freedom = 2 * mean**2 / variance
    return np.sqrt(mean * chi2.ppf(COVERAGE, freedom) / freedom)


def _interpolated(places: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    tree = KDTree(places)
    nearest = np.arange(min(4, len(places))) + 1

    def part(rows: slice) -> np.ndarray:
        distances, neighbours = tree.query(points[rows], nearest)
        weights = 1 / (distances + 0.1 * distances[:, -1:] + 1e-300)
        return (weights * values[neighbours]).sum(1) / weights.sum(1)

    return np.concatenate(parallel_map(part, chunks(len(points), 50_000)))
