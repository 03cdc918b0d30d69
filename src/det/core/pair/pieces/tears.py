"""Follow a tear that leaves no two islands in the source: a flap that still hangs on, or any tear in the target.

A smooth map fits one side. What it leaves unexplained of the source is searched for in what it leaves of the target.
Each place then goes with the map that suits it and its neighbours, and the maps are fitted again.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.special import softmax

from det.core.algorithm.solver import OutOfReachError
from det.core.freedom import Freedom
from det.core.geometry.footprint import Footprint
from det.core.geometry.islands import components
from det.core.geometry.points import radius_of, rms_distance
from det.core.geometry.pose import closest_rotation, describe, fit_pose, scale_of
from det.core.pair.candidate import follow
from det.core.pair.signs import lead_over, measure
from det.core.search.pose_search import OTHER_SIZE, Pose, PoseSearch, likeliest
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform
from det.core.transform.stage import Stage
from det.core.verdict.evidence import LEAST_EVIDENCE, chance_of
from det.core.verdict.signs import Signs

from .likeness import Likeness, Places
from .piece import Piece, cut, search_at

_LEAST_GAP = 0.02  # of the smaller slice's area
_LEAST_PIECE, _LEAST_SITES = 0.05, 25  # of the source's area
_EXPLAINED = 0.4  # of the usual log odds of a place that matches
# A flap stays near, and the same way up. Further is one cut end of layered tissue on the other. In radii, and degrees.
_LEAST_MOVE = 0.12
_MOST_MOVE = 1.3
_MOST_ROTATION = 60
_MOST_PIECES = 8
# The signs that a piece keeps when it is fitted again.
_OF_THE_SEARCH = (
    "start",
    "evidence",
    "lead",
    "beyond_outline",
    "chose_mirror",
    "margin",
    "rigid_margin",
    "n_landmarks",
)


def has_gap(slices: ReducedPair, search: PoseSearch, transform: Transform) -> bool:
    """Whether one slice has a gap where the other has tissue. Ragged tissue has as many in both."""
    source, target = (patches.coordinates for patches in search.patches)
    if source.shape[1] != 2:
        return False
    placed = slices.target_frame(transform(source * slices.source_frame.scale + slices.source_frame.centre))
    # A patch is never much narrower than the distance between rows.
    sides = [Footprint.from_sites(patches, may_have_rows=False) for patches in (placed, target)]
    smaller = min(len(side.sites) * side.reach**2 for side in sides)
    shares = []
    for own, other in (sides, sides[::-1]):
        uncovered = other.sites[own.may_enclose(other.sites) & ~own.covers(other.sites)]
        weight = other.reach**2 / smaller
        # Most pairs leave too little uncovered to be worth a triangulation.
        shares.append(weight * float(own.encloses(uncovered).sum()) if weight * len(uncovered) >= _LEAST_GAP else 0.0)
    return abs(shares[0] - shares[1]) >= _LEAST_GAP


def torn_pieces(
    places: Places, whole: Piece, freedom: Freedom, islands: np.ndarray, rng: np.random.Generator
) -> list[Piece]:
    """The pieces of a source that `whole` fits in part, or only `whole`. `islands` numbers the target's sites."""
    assert whole.transform is not None
    if (likeness := Likeness.from_transform(places, whole.transform)) is None:
        return [whole]
    neighbours = _neighbours(places)
    pieces = [whole]
    odds = likeness(whole.transform)
    usual = np.quantile(odds[odds != 0], 0.6)
    labels = np.zeros(len(odds), np.intp)
    while usual > 0 and len(pieces) < _MOST_PIECES:
        is_explained = _diffused(neighbours, odds, 3) > _EXPLAINED * usual
        flap = _flap(places, pieces, labels, is_explained, freedom, islands, rng)
        if flap is None:
            break
        trial = [*pieces, flap]
        own = labels
        for _ in range(2):
            each_odds = _odds(likeness, trial)
            own = _labels(neighbours, each_odds / usual)
            if not (trial := _refitted(places, trial, own, each_odds > _EXPLAINED * usual, freedom, rng)):
                return pieces
        likeness = Likeness.from_transform(places, _joined(places, trial, own)) or likeness
        each_odds = _odds(likeness, trial)
        usual = np.quantile(each_odds.max(1)[each_odds.any(1)], 0.6)
        labels = _labels(neighbours, each_odds / max(usual, 1e-9))
        if len(np.unique(labels)) < len(trial):
            break
        odds = each_odds[np.arange(len(labels)), labels]
        pieces = [replace(piece, rows=labels[places.patches.of_site] == k) for k, piece in enumerate(trial)]
    return pieces


def _flap(
    places: Places,
    pieces: list[Piece],
    labels: np.ndarray,
    is_explained: np.ndarray,
    freedom: Freedom,
    islands: np.ndarray,
    rng: np.random.Generator,
) -> Piece | None:
    """The largest unexplained part of the source, if it has a pose on the rest of the target that beats chance."""
    slices = places.slices
    present = _joined(places, pieces, labels)
    pairs = places.tree.query_pairs(1.3 * places.spacing, output_type="ndarray")
    groups = components(pairs[~is_explained[pairs].any(1)], len(labels))
    loose = groups == np.bincount(groups).argmax()
    rows = loose[places.patches.of_site]
    moved = places.moved(present)
    if loose.mean() < _LEAST_PIECE or rows.sum() < _LEAST_SITES or not is_explained.any():
        return None
    reach = max(0.75 * places.spacing * places.scale, slices.target.resolution)
    free = ~Footprint.from_reach(moved[is_explained], reach).covers(slices.target.coordinates)
    if free.sum() < _LEAST_SITES:
        return None
    pair = cut(slices, rows, free)
    main = present.matrix[:-1, :-1]
    mirrored = bool(np.linalg.det(main) < 0)
    scale = float(scale_of(main))
    if False in freedom.scalings and 1 / OTHER_SIZE < scale < OTHER_SIZE:
        scale = 1.0  # the smooth map has begun to follow the tear, by a change of size
    # An island of the target that no piece has reached may be another tissue, which lies in any way.
    is_elsewhere = any(free[islands == k].mean() > 0.7 for k in range(islands.max() + 1))
    search = search_at(pair, scale, freedom.mirror if is_elsewhere else mirrored, rng)
    poses = likeliest(search.run(rng))
    points = places.points[loose]
    radius = min(scale * radius_of(places.points), slices.target_frame.scale * np.sqrt(points.shape[1]))

    def is_near(transform: Transform) -> bool:
        rotation = describe(transform.matrix[:-1, :-1] @ np.linalg.inv(closest_rotation(main, mirrored)))["rotation"]
        return abs(rotation) < _MOST_ROTATION and rms_distance(transform(points), present(points)) < _MOST_MOVE * radius

    found = [(pose, pair.in_user_units(Stage(pose.linear, pose.offset))) for pose in poses]
    if not (found := [each for each in found if is_elsewhere or is_near(each[1])]):
        return None
    (pose, transform) = found[0]
    chance = chance_of(search, poses, rng, 3)
    if chance(pose.score) < LEAST_EVIDENCE or rms_distance(transform(points), present(points)) < _LEAST_MOVE * radius:
        return None
    margin = 1 - max((each.score for each, _ in found[1:]), default=float(np.mean(chance.scores))) / pose.score
    signs = Signs(
        slices.similarity.name,
        evidence=chance(pose.score),
        lead=lead_over((each for each in poses if each is not pose), pose.score),
        beyond_outline=search.beyond_outline(pose.linear, pose.offset),
        chose_mirror=pose.mirrored != mirrored,
        margin=margin,
        rigid_margin=margin,
    )
    return Piece(rows, transform, signs)


def _refitted(
    places: Places,
    pieces: list[Piece],
    labels: np.ndarray,
    fits: np.ndarray,
    freedom: Freedom,
    rng: np.random.Generator,
) -> list[Piece]:
    """Each piece registered anew, from its pose at the places that it `fits`; nothing if one has too few."""
    slices = places.slices
    found = []
    moved = places.moved(_joined(places, pieces, labels)) if len(np.unique(labels)) == len(pieces) else None
    for k, piece in enumerate(pieces):
        rows = labels[places.patches.of_site] == k
        sure = (labels == k) & fits[:, k]
        if moved is None or (labels == k).mean() < _LEAST_PIECE or rows.sum() < _LEAST_SITES or sure.sum() < 8:
            return []
        assert piece.transform is not None
        pair = cut(slices, rows, np.ones(len(slices.target), bool))
        mirrored = bool(np.linalg.det(piece.transform.matrix) < 0)
        kind = "similarity" if True in freedom.scalings else "rigid"
        matches = slices.target_frame.centre + slices.target_frame.scale * moved[sure]
        linear, offset = fit_pose(places.points[sure], matches, kind=kind, mirrored=mirrored)
        start = linear * pair.unit_ratio, pair.target_frame(linear @ pair.source_frame.centre + offset)
        try:
            best = follow(pair, Pose(*start, 1.0, mirrored, False), freedom, None, rng)
        except OutOfReachError:
            return []
        given = {name: getattr(piece.signs, name) for name in _OF_THE_SEARCH}
        found.append(Piece(rows, best.transform, replace(measure(pair, best), **given), best.details))
    return found


def _joined(places: Places, pieces: list[Piece], labels: np.ndarray) -> Transform:
    return Transform.from_pieces([each.transform for each in pieces if each.transform], places.points, labels)


def _odds(likeness: Likeness, pieces: list[Piece]) -> np.ndarray:
    """Places × pieces."""
    return np.column_stack([likeness(each.transform) for each in pieces if each.transform])


def _neighbours(places: Places) -> csr_array:
    """Takes the mean over each place and those that touch it. None does across a gap, so a border runs there freely."""
    pairs = places.tree.query_pairs(1.45 * places.spacing, output_type="ndarray")
    own = np.arange(places.tree.n)
    rows = np.r_[pairs[:, 0], pairs[:, 1], own]
    columns = np.r_[pairs[:, 1], pairs[:, 0], own]
    return coo_array((1 / np.bincount(rows)[rows], (rows, columns))).tocsr()


def _diffused(neighbours: csr_array, values: np.ndarray, n_steps: int) -> np.ndarray:
    for _ in range(n_steps):
        values = neighbours @ values
    return values


def _labels(neighbours: csr_array, odds: np.ndarray) -> np.ndarray:
    """The piece of each place, by the mean field of a Potts model. Each piece is then cut to its largest part."""
    shares = softmax(8 * _diffused(neighbours, odds, 12), axis=1)
    for _ in range(20):
        shares = softmax(1.5 * odds + 6 * (neighbours @ shares), axis=1)
    labels = shares.argmax(1)
    pairs = np.column_stack(neighbours.nonzero())
    groups = components(pairs[labels[pairs[:, 0]] == labels[pairs[:, 1]]], len(labels))
    sizes = np.bincount(groups)
    is_sure = (sizes[groups] >= _LEAST_PIECE * len(labels)) & (
        np.bincount(groups, odds[np.arange(len(labels)), labels])[groups] > 0
    )
    shares = np.eye(odds.shape[1])[labels] * is_sure[:, None]
    for _ in range(60):  # the rest takes the piece that reaches it first
        if (reached := shares.any(1)).all():
            break
        shares[~reached] = (neighbours @ shares)[~reached]
    return np.where(shares.any(1), shares.argmax(1), labels)
