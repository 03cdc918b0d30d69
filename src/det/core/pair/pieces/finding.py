"""Decide whether the source is in pieces, and find them: by the user's labels, as islands, or at a tear."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from det.core.geometry.footprint import Footprint
from det.core.geometry.islands import islands
from det.core.geometry.points import radius_of, rms_distance
from det.core.geometry.pose import scale_of
from det.core.geometry.tissue import Tissue
from det.core.hints import Hints
from det.core.landmarks import Landmarks
from det.core.pair.whole import SmoothFit, fit_whole
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform
from det.core.verdict.doubt import Doubt
from det.core.verdict.evidence import LEAST_EVIDENCE

from .likeness import Places, information
from .piece import Piece, cut, source_sites, target_sites
from .placing import place
from .tears import has_gap, torn_pieces

_MOST_DIMS = 3
_SAME_SCALE = 1.25  # a search finds a pose at a scale that is this far off
_AS_WELL = 0.6  # of the best island's mean log odds: an island that the smooth map gives as much needs no search
_USUAL_BEND = 0.06  # of the radius: a smooth map that bends more may be closing a tear
_GAIN = 1.05  # pieces must beat the smooth map by this factor, since they have more freedom
_LEAST_MOVE = 0.12  # of the radius: less is a matter of bending
_CREDIBLE, _HOPELESS = 0.5, 0.1  # confidences
_WIDE_GAP = 0.4  # of its radius: an island that is nearer to the rest is a part of the same section


@dataclass(frozen=True, eq=False)
class Pieces:
    """Pieces, the doubts about their landmarks, and the slice in which they lie apart."""

    pieces: list[Piece]
    doubts: list[Doubt]
    side: str = "source"


def given_pieces(
    slices: ReducedPair,
    whole: SmoothFit,
    masks: list[np.ndarray],
    hints: Hints,
    rng: np.random.Generator,
) -> Pieces:
    """Register each of these sets of the source's sites. Those with landmarks lie where they say; the rest compete."""
    freedom = hints.freedom
    landmarks = hints.landmarks
    target_islands = _islands(slices.target)
    pieces = {}
    doubts = []
    free = np.ones(len(slices.target), bool)
    homes = [] if landmarks is None else KDTree(slices.source.coordinates).query(landmarks.source)[1]
    for k, rows in enumerate(masks):
        numbers = np.flatnonzero(rows[homes])
        if len(numbers) or hints.prealigned:
            own = landmarks[numbers] if landmarks is not None and len(numbers) else None
            pieces[k], found = _anchored(slices, rows, target_islands, Hints(freedom, hints.prealigned, own), rng)
            doubts += found
            reach = 1.5 * slices.target.resolution * slices.target_frame.scale
            free &= ~Footprint.from_reach(_map(pieces[k])(source_sites(slices)[rows]), reach).covers(
                target_sites(slices)
            )
    rest = [k for k in range(len(masks)) if k not in pieces]
    open_islands = [rows for rows in _masks(target_islands) if free[rows].mean() > 0.2]
    if rest and open_islands:
        scales = [_scale(_map(each)) for each in pieces.values()][:1] or _scales(slices, whole, masks, open_islands)
        placed = place(slices, freedom, [masks[k] for k in rest], [rows & free for rows in open_islands], scales, rng)
        pieces.update(zip(rest, placed, strict=True))
    return Pieces([pieces.get(k, Piece(rows)) for k, rows in enumerate(masks)], doubts)


def found_pieces(slices: ReducedPair, whole: SmoothFit, hints: Hints, rng: np.random.Generator) -> Pieces | None:
    """The pieces that fit clearly better than the `whole`, if there are any."""
    transform = whole.best.transform
    freedom = hints.freedom
    hints = replace(hints, prealigned=False)  # pieces are searched for
    if transform.n_dims > _MOST_DIMS:
        return None
    if not slices.has_features:
        return _by_landmarks_alone(slices, whole, hints, rng)
    masks = _masks(_islands(slices.source))
    is_credible = whole.details.get("evidence", np.inf) >= LEAST_EVIDENCE
    if len(masks) > 1:
        places = Places.from_transform(slices, transform)
        before = information(places, transform)
        means = [before[places.patches.of_site[rows]].mean() for rows in masks]
        if not is_credible or min(means) < _AS_WELL * max(means) or whole.signs.bend > _USUAL_BEND:
            found = given_pieces(slices, whole, masks, hints, rng)
            found = replace(found, pieces=_merged(slices, found.pieces))
            if len(found.pieces) > 1 and _beats(slices, found.pieces, transform, _bend_saved(whole, found.pieces)):
                return found
    if not is_credible:
        return None
    target_islands = _islands(slices.target)
    if not target_islands.any() and not has_gap(slices, whole.search, transform):
        return None
    start = Piece(np.ones(len(slices.source), bool), transform, whole.signs)
    pieces = torn_pieces(Places.from_transform(slices, transform), start, freedom, target_islands, rng)
    if len(pieces) > 1 and _beats(slices, pieces, transform) and _obey(slices, pieces, hints.landmarks, transform):
        return Pieces(pieces, [], _torn_side(slices, pieces))
    return None


def _by_landmarks_alone(slices: ReducedPair, whole: SmoothFit, hints: Hints, rng: np.random.Generator) -> Pieces | None:
    """Without features, only landmarks that fit no one pose can show that islands have moved."""
    landmarks = hints.landmarks
    if landmarks is None or landmarks.fitting(whole.best.pose.linear, whole.best.pose.offset).all():
        return None
    masks = _masks(_islands(slices.source))
    homes = KDTree(slices.source.coordinates).query(landmarks.source)[1]
    if len(masks) == 1 or min(rows[homes].sum() for rows in masks) < landmarks.source.shape[1]:
        return None
    return given_pieces(slices, whole, masks, hints, rng)


def joined(slices: ReducedPair, pieces: list[Piece]) -> Transform:
    """One map of the pieces that have one, the largest first. The others' sites go with the nearest of those."""
    placed = sorted((each for each in pieces if each.transform is not None), key=lambda each: -each.rows.sum())
    sites = [source_sites(slices)[each.rows][:: 1 + len(slices.source) // 5000] for each in placed]
    labels = np.repeat(np.arange(len(placed)), list(map(len, sites)))
    return Transform.from_pieces(list(map(_map, placed)), np.vstack(sites), labels)


def _bend_saved(whole: SmoothFit, pieces: list[Piece]) -> float:
    """A smooth map can squeeze the glass between islands and fit nearly as well, but its bend is freedom too."""
    bends = [each.signs.bend for each in pieces if each.transform is not None]
    return max(whole.signs.bend - max(bends, default=np.inf), 0)


def _beats(slices: ReducedPair, pieces: list[Piece], whole: Transform, bend_saved: float = 0) -> bool:
    if max(each.confidence for each in pieces) < _CREDIBLE:
        return False
    layout = joined(slices, pieces)
    sites = source_sites(slices)
    places = Places.from_transform(slices, layout)
    is_placed = np.zeros(len(places.points), bool)
    is_placed[places.patches.of_site] = np.any([each.rows for each in pieces if each.transform is not None], axis=0)
    before = information(Places.from_transform(slices, whole), whole)
    after = information(places, layout) * is_placed
    if not is_placed.all():  # a tissue with no counterpart is worth naming, even if the rest lies as it did
        return bool(after.sum() * _GAIN > before[is_placed].sum() and after.sum() * _GAIN**3 > before.sum())
    samples = [sites[each.rows][:: 1 + each.rows.sum() // 200] for each in pieces]
    radius = _scale(layout) * max(map(radius_of, samples))
    has_moved = any(rms_distance(layout(each), layout.pieces[0](each)) > _LEAST_MOVE * radius for each in samples)
    return has_moved and after.sum() > (_GAIN - bend_saved) * max(before.sum(), 0)


def _merged(slices: ReducedPair, pieces: list[Piece]) -> list[Piece]:
    """An island that found no sure place goes with a piece that it nearly touches. Else it keeps any hope it has."""
    sure = [each for each in pieces if each.confidence >= _CREDIBLE]
    if not sure:
        return pieces
    sites = slices.source.coordinates
    rest = []
    trees = [KDTree(sites[each.rows]) for each in sure]
    for piece in (each for each in pieces if each.confidence < _CREDIBLE):
        own = sites[piece.rows]
        gaps = [tree.query(own[:: 1 + len(own) // 500])[0].min() for tree in trees]
        nearest = int(np.argmin(gaps))
        if gaps[nearest] < _WIDE_GAP * radius_of(own) and len(pieces) <= 3:
            sure[nearest] = replace(sure[nearest], rows=sure[nearest].rows | piece.rows)
        else:
            rest.append(piece if piece.confidence >= _HOPELESS else Piece(piece.rows))
    return [*sure, *rest]


def _anchored(
    slices: ReducedPair,
    rows: np.ndarray,
    target_islands: np.ndarray,
    hints: Hints,
    rng: np.random.Generator,
) -> tuple[Piece, list[Doubt]]:
    """A piece whose place the user has given, by its landmarks or by where it lies."""
    near = np.ones(len(slices.target), bool)
    if hints.landmarks is not None:
        nearest = KDTree(slices.target.coordinates).query(hints.landmarks.target)[1]
        near = np.isin(target_islands, target_islands[nearest])
    pair = cut(slices, rows, near)
    fit = fit_whole(pair, hints.within(pair.source_frame, pair.target_frame), rng, is_judged=False)
    doubts = [each for each in fit.verdict.doubts if each.code in ("landmarks_left_out", "landmarks_inconsistent")]
    return Piece(rows, fit.best.transform, fit.signs, fit.best.details), doubts


def _obey(slices: ReducedPair, pieces: list[Piece], landmarks: Landmarks | None, whole: Transform) -> bool:
    """Whether the pieces keep as close to the landmarks as the whole did, give or take a click."""
    if landmarks is None:
        return True
    source, target = landmarks.as_given
    before, after = (rms_distance(each(source), target) for each in (whole, joined(slices, pieces)))
    return after < before + 0.05 * slices.target_frame.scale


def _scales(slices: ReducedPair, whole: SmoothFit, pieces: list[np.ndarray], targets: list[np.ndarray]) -> list[float]:
    """Those worth trying: one unit, the smooth map's, and the one at which the pieces are as large as the islands."""
    scalings = whole.search.freedom.scalings
    guesses = []
    if True in scalings:
        if whole.verdict.confidence >= _CREDIBLE:
            guesses.append(_scale(whole.best.transform))
        sides = (source_sites(slices), pieces), (target_sites(slices), targets)
        radii = [np.array([radius_of(sites[rows]) for rows in masks]) for sites, masks in sides]
        if len(targets) > 1:
            guesses.append(float(np.median(radii[1]) / np.median(radii[0])))
        else:
            guesses.append(float(np.linalg.norm(radii[1]) / np.linalg.norm(radii[0])))
    scales = [1.0] if False in scalings else []
    for guess in guesses:
        scales += [guess] * all(abs(np.log(guess / each)) > np.log(_SAME_SCALE) for each in scales)
    return scales


def _torn_side(slices: ReducedPair, pieces: list[Piece]) -> str:
    """The slice in which the pieces lie further apart."""
    sites = source_sites(slices)[:: 1 + len(slices.source) // 1000]
    layout = joined(slices, pieces)
    return "source" if _scale(layout) * radius_of(sites) > radius_of(layout(sites)) else "target"


def _islands(tissue: Tissue) -> np.ndarray:
    return islands(tissue.coordinates @ tissue.axes)


def _masks(labels: np.ndarray) -> list[np.ndarray]:
    return [labels == number for number in range(labels.max() + 1)]


def _map(piece: Piece) -> Transform:
    assert piece.transform is not None
    return piece.transform


def _scale(transform: Transform) -> float:
    return float(scale_of(transform.matrix[:-1, :-1]))
