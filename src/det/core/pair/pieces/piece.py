"""One piece of the source, and the pair of parts in which it is registered."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from det.core.freedom import Choice, Freedom
from det.core.geometry.points import Frame, Points
from det.core.geometry.tissue import Tissue
from det.core.search.pose_search import PoseSearch
from det.core.search.reduced_pair import ReducedPair
from det.core.transform import Transform
from det.core.verdict.confidence import confidence
from det.core.verdict.signs import Signs

Part = tuple[Tissue, Frame]


@dataclass(frozen=True, eq=False)
class Piece:
    """Some of the reduced source's sites, and their map in the user's units; none if they have no counterpart."""

    rows: np.ndarray
    transform: Transform | None = None
    signs: Signs = Signs("none")
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def confidence(self) -> float:
        """The probability that its pose is right."""
        return 0.0 if self.transform is None else confidence(self.signs)


def source_sites(slices: ReducedPair) -> np.ndarray:
    """In the user's units."""
    return slices.source.coordinates * slices.source_frame.scale + slices.source_frame.centre


def target_sites(slices: ReducedPair) -> np.ndarray:
    """In the user's units."""
    return slices.target.coordinates * slices.target_frame.scale + slices.target_frame.centre


def part_of(tissue: Tissue, frame: Frame, rows: np.ndarray) -> Part:
    """Some sites of a reduced slice, in a normalised frame of their own. They keep the slice's features."""
    if rows.all():
        return tissue, frame
    points = tissue.coordinates[rows] * frame.scale + frame.centre
    own = Frame.from_rows(points)
    part = Tissue.from_points(Points(points, np.flatnonzero(rows)[:, None]), own, tissue.phase)
    kept = part.features[:, 0]  # the sites in their new order
    return replace(
        part, features=tissue.features[kept], weights=tissue.weights[kept] / tissue.weights[kept].mean()
    ), own


def paired(slices: ReducedPair, source: Part, target: Part) -> ReducedPair:
    """The pair of two parts."""
    return replace(slices, source=source[0], target=target[0], source_frame=source[1], target_frame=target[1])


def cut(slices: ReducedPair, source_rows: np.ndarray, target_rows: np.ndarray) -> ReducedPair:
    """The pair of some sites of each slice."""
    source = part_of(slices.source, slices.source_frame, source_rows)
    return paired(slices, source, part_of(slices.target, slices.target_frame, target_rows))


def search_at(pair: ReducedPair, scale: float, mirror: Choice, rng: np.random.Generator) -> PoseSearch:
    """The search among poses of one scale, which is in the user's units."""
    return replace(
        PoseSearch.from_slices(pair, Freedom("nonrigid", False, mirror), rng), unit_ratio=scale * pair.unit_ratio
    )
