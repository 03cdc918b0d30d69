"""From the pieces to the result: one transform, its diagnostics and its verdict."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from det.core.doubt import Doubt, Verdict, doubt
from det.core.freedom import Freedom
from det.core.geometry.pose import describe, homogeneous, scale_of
from det.core.pair.doubts import LEAST_CONFIDENCE, roughly
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform

from .finding import Found
from .piece import source_sites, target_sites

_N_SITES = 6000
_LEAST_SITES = 8
_UNSURE = 0.9
_MOST_NAMED = 8


@dataclass(frozen=True, eq=False)
class Labelled:
    """The user's own pieces: the source's points, the number of each one's piece, and the pieces' names."""

    points: np.ndarray
    labels: np.ndarray
    names: list[str]

    def masks(self, slices: ReducedPair) -> list[np.ndarray]:
        """Which of the reduced source's sites each piece has."""
        sites, labels = self.territories
        labels = labels[KDTree(sites).query(source_sites(slices))[1]]
        for name, count in zip(self.names, np.bincount(labels, minlength=len(self.names)), strict=True):
            if count < _LEAST_SITES:
                raise ValueError(f"The piece {name!r} is too small to align by itself. Merge it with a neighbour.")
        return [labels == number for number in range(len(self.names))]

    @cached_property
    def territories(self) -> tuple[np.ndarray, np.ndarray]:
        """Some of the points, so that each point is nearest to one of its own piece; and their labels."""
        kept = np.random.default_rng(0).random(len(self.points)) < _N_SITES / len(self.points)
        kept[np.unique(self.labels, return_index=True)[1]] = True
        tree = KDTree(self.points[kept])
        if (self.labels[kept][tree.query(tree.data, [2])[1][:, 0]] != self.labels[kept]).mean() > 0.3:
            raise ValueError(
                "The pieces lie on each other, so a point's place cannot tell its piece. If they are cell types, name "
                "a column of regions instead. If they are sections, move them apart, or use det.tl.align_stack."
            )
        while (lost := ~kept & (self.labels[kept][tree.query(self.points)[1]] != self.labels)).any():
            kept |= lost
            tree = KDTree(self.points[kept])
        return self.points[kept], self.labels[kept]


def laid_out(
    slices: ReducedPair, found: Found, freedom: Freedom, given: Labelled | None
) -> tuple[Transform, dict[str, Any], Verdict]:
    """The pieces that have a counterpart come first, by size. The others are put beside the target."""
    sizes = np.array([slices.source.weights[each.rows].sum() for each in found.pieces]) / len(slices.source)
    order = sorted(range(len(sizes)), key=lambda k: (found.pieces[k].transform is None, -sizes[k]))
    pieces, sites = [found.pieces[k] for k in order], source_sites(slices)
    placed = [each.transform for each in pieces if each.transform is not None]
    if freedom.model == "similarity":
        placed = _on_one_scale(placed, sizes[order][: len(placed)])
    maps = placed + _beside(slices, placed, [sites[each.rows] for each in pieces[len(placed) :]])
    if given is None:
        given = Labelled(sites, np.argmax([each.rows for each in found.pieces], axis=0), [])
    names = [given.names[k] if given.names else str(number) for number, k in enumerate(order)]
    territories, labels = given.territories
    transform = Transform.from_pieces(maps, territories, np.argsort(order)[labels])

    table = {
        str(number): {"name": names[number], "share": float(sizes[k]), "matched": piece.transform is not None}
        | describe(maps[number].matrix[:-1, :-1])
        | {"confidence": piece.confidence, "signs": piece.signs}
        for number, (k, piece) in enumerate(zip(order, pieces, strict=True))
    }
    confidences, doubts = np.array([each.confidence for each in pieces[: len(placed)]]), list(found.doubts)
    centres, confidence = np.array([sites[each.rows].mean(0) for each in pieces]), confidences.prod() * bool(placed)
    # As for a whole slice, a pose that landmarks decided is the user's word.
    searched = np.where([each.signs["start"] == "landmarks" for each in pieces[: len(placed)]], 1, confidences)
    if searched.prod() < LEAST_CONFIDENCE and len(unsure := np.flatnonzero(searched < _UNSURE)):
        doubts.append(_unsure(names=[names[k] for k in unsure], centre=centres[unsure[0]], least=searched.min()))
    if len(placed) < len(pieces):
        doubts.append(_unmatched(names=names[len(placed) :], centre=centres[len(placed)]))
    details = pieces[0].details | {name: pieces[0].signs[name] for name in ("evidence", "margin") if placed}
    return transform, details | {"pieces": table, "signs": pieces[0].signs}, Verdict(float(confidence), tuple(doubts))


def left_loose(slices: ReducedPair, found: Found, whole: Transform) -> tuple[dict[str, Any], list[Doubt]]:
    """Where the source must stay whole: the diagnostics and the doubt for the piece that this misplaces most."""
    sites, candidates = source_sites(slices), []
    for piece in found.pieces:
        if piece.transform is not None and piece.confidence >= 0.5:
            points = sites[piece.rows][:: 1 + piece.rows.sum() // 300]
            distance = float(np.median(np.linalg.norm(piece.transform(points) - whole(points), axis=1)))
            candidates.append((distance, replace(piece.transform, support=points), piece.rows.mean()))
    if len(candidates) < 2:
        return {}, []
    distance, loose, share = max(candidates, key=lambda each: each[0])
    if distance < 0.15 * slices.target_frame.scale:
        return {}, []
    details = {"loose_piece": loose.to_dict(), "torn": found.side}
    return details, [_torn(side=found.side, share=share, centre=loose.support.mean(0), distance=distance)]


def _on_one_scale(maps: list[Transform], weights: np.ndarray) -> list[Transform]:
    """Each resized about its own centre, to the mean of their scales."""
    logs, resized = np.log([scale_of(each.matrix[:-1, :-1]) for each in maps]), []
    for each, own in zip(maps, logs, strict=True):
        factor, centre = np.exp(np.average(logs, weights=weights) - own), each(each.support).mean(0)
        resized.append(
            each.then(Transform.from_matrix(homogeneous(factor * np.eye(len(centre)), centre * (1 - factor))))
        )
    return resized


def _beside(slices: ReducedPair, placed: list[Transform], pieces: list[np.ndarray]) -> list[Transform]:
    """Maps that line these sets of points up past the target's greatest x, at the others' scale, clear of it."""
    target, maps = target_sites(slices), []
    scale = float(scale_of(placed[0].matrix[:-1, :-1])) if placed else 1.0
    corner = np.r_[target[:, 0].max() + 0.25 * np.ptp(target, axis=0).max(), target.min(0)[1:]]
    for points in pieces:
        matrix = homogeneous(scale * np.eye(len(corner)), corner - scale * points.min(0))
        maps.append(replace(Transform.from_matrix(matrix), support=points[:: 1 + len(points) // 200].copy()))
        corner[min(1, len(corner) - 1)] += 1.2 * scale * np.ptp(points, axis=0).max()
    return maps


def _named(names: list[str], centre: np.ndarray) -> str:
    place = f"around ({', '.join(f'{each:g}' for each in centre)}) in the source's coordinates"
    if len(names) == 1:
        return f"piece {names[0]!r}, {place}"
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"pieces {', '.join(map(repr, names[:_MOST_NAMED]))}{more}, the first {place}"


@doubt("piece_unsure")
def _unsure(*, names: list[str], centre: np.ndarray, least: float) -> str:
    return (
        f"The source is in pieces, and the pose may be wrong (confidence down to {least:.0%}) for "
        f"{_named(names, centre)}. Look at the overlay. To place a piece, pass two or more landmarks on it; to keep "
        "the slice whole, pieces=False."
    )


@doubt("piece_unmatched")
def _unmatched(*, names: list[str], centre: np.ndarray) -> str:
    return (
        f"The target has no counterpart for {_named(names, centre)}. Those cells were put beside the target, and have "
        "no overlap. If the target does have that tissue, pass two or more landmarks on it."
    )


@doubt("torn")
def _torn(*, side: str, share: float, centre: np.ndarray, distance: float) -> str:
    return (
        f"Part of the tissue may be misplaced, as by a tear in the {side}: {share:.0%} of the source, around "
        f"({', '.join(f'{each:g}' for each in centre)}) in its own coordinates, fits better about "
        f"{roughly(distance)} of the target's units from where it was put. A smooth map cannot follow a tear. Pass "
        "pieces='auto', without prealigned=True, to align each piece by itself."
    )
