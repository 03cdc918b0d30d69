"""From the pieces to the result: one transform, its diagnostics and its verdict."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from det.core.freedom import Freedom
from det.core.geometry.pose import describe, homogeneous, scale_of
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform
from det.core.verdict import catalogue
from det.core.verdict.doubt import Doubt
from det.core.verdict.verdict import LEAST_CONFIDENCE, Verdict, extended

from .finding import Pieces
from .piece import Piece, source_sites, target_sites

_N_SITES = 6000
_LEAST_SITES = 8
_MISSING = ("None", "nan", "<NA>")


@dataclass(frozen=True, eq=False)
class Labelled:
    """The user's own pieces: the source's points, the number of each one's piece, and the pieces' names."""

    points: np.ndarray
    labels: np.ndarray
    names: list[str]

    @classmethod
    def from_labels(cls, labels: np.ndarray, points: np.ndarray) -> "Labelled | None":
        """`None` if there is only one piece. A point without a label goes with the nearest."""
        if labels.shape != (len(points),):
            raise ValueError(f"pieces has shape {labels.shape}. Pass 'auto', False, or a label for each source point.")
        values = labels.tolist()
        names = [name for name in dict.fromkeys(values) if isinstance(name, str) or str(name) not in _MISSING]
        if not names:
            raise ValueError("Every label of pieces is missing. Label the pieces, or pass pieces='auto'.")
        numbers = {name: number for number, name in enumerate(names)}
        codes = np.array([numbers.get(value, -1) for value in values])
        return cls(points[codes >= 0], codes[codes >= 0], list(map(str, names))) if len(names) > 1 else None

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
    slices: ReducedPair, found: Pieces, freedom: Freedom, given: Labelled | None
) -> tuple[Transform, dict[str, Any], Verdict]:
    """The pieces that have a counterpart come first, by size. The others are put beside the target."""
    sizes = np.array([slices.source.weights[each.rows].sum() for each in found.pieces]) / len(slices.source)
    order = sorted(range(len(sizes)), key=lambda k: (found.pieces[k].transform is None, -sizes[k]))
    pieces = [found.pieces[k] for k in order]
    sites = source_sites(slices)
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
        | {"confidence": piece.confidence, "signs": piece.signs.to_dict()}
        for number, (k, piece) in enumerate(zip(order, pieces, strict=True))
    }
    details = dict(pieces[0].details, pieces=table, signs=pieces[0].signs.to_dict())
    if placed:
        details |= {"evidence": pieces[0].signs.evidence, "margin": pieces[0].signs.margin}
    centres = np.array([sites[each.rows].mean(0) for each in pieces])
    return transform, details, _verdict(pieces[: len(placed)], names, centres, found.doubts)


def left_loose(
    slices: ReducedPair, found: Pieces, whole: Transform, verdict: Verdict
) -> tuple[dict[str, Any], Verdict]:
    """Where the source must stay whole: the diagnostics of the piece that this misplaces most, and the new verdict."""
    sites = source_sites(slices)
    candidates = []
    for piece in found.pieces:
        if piece.transform is not None and piece.confidence >= 0.5:
            points = sites[piece.rows][:: 1 + piece.rows.sum() // 300]
            distance = float(np.median(np.linalg.norm(piece.transform(points) - whole(points), axis=1)))
            candidates.append((distance, replace(piece.transform, support=points), piece))
    if len(candidates) < 2:
        return {}, verdict
    distance, loose, piece = max(candidates, key=lambda each: each[0])
    if distance < 0.15 * slices.target_frame.scale:
        return {}, verdict
    doubt = catalogue.TORN(side=found.side, share=piece.rows.mean(), centre=loose.support.mean(0), distance=distance)
    verdict = replace(extended(verdict, [doubt]), confidence=verdict.confidence * (1 - piece.confidence))
    return {"loose_piece": loose.to_dict(), "torn": found.side}, verdict


def _verdict(placed: list[Piece], names: list[str], centres: np.ndarray, of_landmarks: list[Doubt]) -> Verdict:
    """The confidence is that all the `placed` pieces are right. Those come first in `names` and `centres`."""
    doubts = list(of_landmarks)
    confidences = np.array([each.confidence for each in placed])
    if confidences.prod() < LEAST_CONFIDENCE:
        # The weakest are named, until the others are sure together.
        order = np.argsort(-confidences, kind="stable")
        unsure = order[confidences[order].cumprod() < LEAST_CONFIDENCE][::-1]
        named = [names[k] for k in unsure]
        doubts.append(catalogue.PIECE_UNSURE(names=named, centre=centres[unsure[0]], least=confidences.min()))
    if len(placed) < len(names):
        doubts.append(catalogue.PIECE_UNMATCHED(names=names[len(placed) :], centre=centres[len(placed)]))
    return Verdict(float(confidences.prod() * bool(placed)), tuple(doubts))


def _on_one_scale(maps: list[Transform], weights: np.ndarray) -> list[Transform]:
    """Each resized about its own centre, to the mean of their scales."""
    logs = np.log([scale_of(each.matrix[:-1, :-1]) for each in maps])
    resized = []
    for each, own in zip(maps, logs, strict=True):
        factor = np.exp(np.average(logs, weights=weights) - own)
        centre = each(each.support).mean(0)
        resized.append(
            each.then(Transform.from_matrix(homogeneous(factor * np.eye(len(centre)), centre * (1 - factor))))
        )
    return resized


def _beside(slices: ReducedPair, placed: list[Transform], pieces: list[np.ndarray]) -> list[Transform]:
    """Maps that line these sets of points up past the target's greatest x, at the others' scale, clear of it."""
    target = target_sites(slices)
    maps = []
    scale = float(scale_of(placed[0].matrix[:-1, :-1])) if placed else 1.0
    corner = np.r_[target[:, 0].max() + 0.25 * np.ptp(target, axis=0).max(), target.min(0)[1:]]
    for points in pieces:
        matrix = homogeneous(scale * np.eye(len(corner)), corner - scale * points.min(0))
        maps.append(replace(Transform.from_matrix(matrix), support=points[:: 1 + len(points) // 200].copy()))
        corner[min(1, len(corner) - 1)] += 1.2 * scale * np.ptp(points, axis=0).max()
    return maps
