"""From pairs to one transform for each section: choose the pairs, solve the poses, and undo the distortions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.pose import moved
from det.core.stack.block.anchor import Anchoring, Block, anchored
from det.core.stack.block.joins import Joins
from det.core.transform import Transform
from det.core.transform.stage import Stage

from .dissimilarity import Pattern
from .folds import folded_sections
from .gaps import split_sections
from .graph import PoseGraph, TieBreaker, agree, components, ruled_out_joins
from .jumps import jumps_in_size
from .order import false_joins
from .pairs import Edge, PairFit
from .poses import Link, joint_poses
from .summary import Summary
from .tears import Reassembler, Reassembly, sections_in_pieces
from .units import Units
from .warps import joint_warps
from .weights import TORN_WEIGHT, section_weights


@dataclass(frozen=True, eq=False)
class Solution:
    """The joint solution.

    Attributes
    ----------
    transforms
        Each section's, into the frame of section `frame`.
    agreement
        Which pairs were used, and which joins are doubtful.
    bridged
        For each section, whether it matches no other.
    residuals
        For each pair, how far apart the solution leaves its best matches, as a share of their radius.
    torn
        The sections that the pairs find in pieces, whose outline has come apart, or that are folded.
    reassembled
        Those of them whose pieces were each laid on a neighbour.
    ruled_out
        The joins that fit far better in a forbidden pose, and the options that forbid it.
    out_of_order
        The joins that a far smoother order of the sections would cut.
    converted_units
        The joins where det decided that the units change, each with the factor that takes the later section's lengths
        to the earlier's units.
    unclear_units
        The joins where real growth cannot be told from other units. They may have been converted or not.
    jumps
        The joins at which the result's size jumps as no organ's does.
    anchoring
        What came of the block's faces, if there were any. The transforms then lead into the block's frame.
    """

    transforms: list[Transform]
    frame: int
    agreement: PoseGraph
    bridged: np.ndarray
    residuals: dict[Edge, float]
    torn: Sequence[int] = ()
    reassembled: Mapping[int, Reassembly] = field(default_factory=dict)
    ruled_out: Mapping[Edge, list[str]] = field(default_factory=dict)
    out_of_order: Sequence[Edge] = ()
    converted_units: Mapping[Edge, float] = field(default_factory=dict)
    unclear_units: Sequence[Edge] = ()
    jumps: Sequence[Edge] = ()
    anchoring: Anchoring | None = None


def solve_stack(
    summaries: Sequence[Summary],
    fits: Mapping[Edge, PairFit],
    z: np.ndarray,
    freedom: Freedom,
    reference: int | None,
    tie_breaker: TieBreaker | None = None,
    patterns: Sequence[Pattern] = (),
    block: Block | None = None,
    reassemble: Reassembler | None = None,
) -> Solution:
    """Solve for all sections. A `reference` keeps its coordinates; else the first good section gives the frame.

    The sections' `patterns` serve only to check their order. A `block` gives the frame in the end.
    """
    n_sections = len(summaries)
    fits = dict(sorted(fits.items()))
    agreement = agree(n_sections, fits, tie_breaker)
    chosen = {edge: fit for edge, fit in fits.items() if edge in agreement.chosen}
    trusted = [edge for edge in chosen if edge not in agreement.guessed]
    weights = section_weights(n_sections, {edge: fits[edge] for edge in trusted})
    in_pieces = sections_in_pieces(n_sections, fits)
    ruled_out = ruled_out_joins(fits)
    weights[[*in_pieces]] = np.minimum(weights[[*in_pieces]], TORN_WEIGHT)
    links = _links(chosen, agreement, weights)
    parts = components(n_sections, trusted)
    bridged = np.bincount(parts)[parts] == 1
    frame = int(bridged.argmin()) if reference is None else reference

    units = Units.from_links(
        links, summaries, _in_gaps(z), freedom, agreement.guessed, frame, is_exact=reference is not None
    )
    poses = joint_poses([*links.values()], units.applied(agreement.poses, summaries, frame), units.groups, frame)
    damaged = in_pieces.union(
        _split(summaries, poses, parts), folded_sections(summaries, [links[edge] for edge in trusted])
    )
    named = sorted(damaged.difference(*ruled_out))  # a section in a wrong pose looks torn, too
    weights[named] = np.minimum(weights[named], TORN_WEIGHT)
    links = _links(chosen, agreement, weights)
    transforms = [
        Transform((Stage(pose[:2, :2].copy(), pose[:2, 2].copy()),), summary.sites.copy())
        for pose, summary in zip(poses, summaries, strict=True)
    ]
    if freedom.model in ("nonrigid", "affine") or freedom.is_scale_implied:
        transforms = _unwarped(transforms, [links[edge] for edge in trusted], z, weights, named, freedom, reference)
    out_of_order = false_joins({k: own.posed(transforms[k]) for k, own in enumerate(patterns) if not bridged[k]})
    anchoring = None
    if block is not None:
        joins = Joins.from_pairs(_in_gaps(z), _residuals(fits, agreement, transforms), agreement)
        transforms, anchoring = anchored(block, transforms, joins, bridged, freedom)
    sized = [edge for edge in trusted if edge not in agreement.nested]  # a nested pose measures no growth
    if freedom.scalings == (False,):
        sized = []  # the user vouches for the sizes
    jumps = jumps_in_size({edge: _through(links[edge], transforms).growth for edge in sized}, _in_gaps(z))
    reassembled = {}
    if reassemble is not None:
        loose = set(named).difference([reference], np.flatnonzero(bridged))
        placed = set(np.flatnonzero(~bridged).tolist()) - loose or {frame}
        reassembled = reassemble(transforms, loose - placed, placed)
        transforms = [reassembled[k].transform if k in reassembled else own for k, own in enumerate(transforms)]
    return Solution(
        transforms,
        frame,
        agreement,
        bridged,
        _residuals(fits, agreement, transforms),
        torn=named,
        reassembled=reassembled,
        ruled_out=ruled_out,
        out_of_order=out_of_order,
        converted_units=units.converted,
        unclear_units=units.unclear,
        jumps=[edge for edge in jumps if edge[0] - edge[1] == 1 and edge not in ruled_out],
        anchoring=anchoring,
    )


def _unwarped(
    transforms: Sequence[Transform],
    links: Sequence[Link],
    z: np.ndarray,
    weights: np.ndarray,
    damaged: Sequence[int],
    freedom: Freedom,
    reference: int | None,
) -> list[Transform]:
    """The linear `transforms`, each followed by the map that undoes its section's distortion."""
    result = list(transforms)
    poses = np.array([own.matrix for own in transforms])
    parts = components(len(z), ((link.source, link.target) for link in links))
    sizes = np.bincount(parts)
    for part in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(parts == part).tolist()
        if len(members) == 2 < sizes.max():
            continue  # cut off from the rest, two sections cannot tell distortion from real change
        inner = [link.under(poses) for link in links if parts[link.source] == part]
        stages = joint_warps(
            [replace(link, source=members.index(link.source), target=members.index(link.target)) for link in inner],
            [moved(poses[k], transforms[k].support) for k in members],
            _in_gaps(z[members]),
            weights[members],
            np.isin(members, damaged),
            bending=freedom.model == "nonrigid",
            exact=members.index(reference) if reference in members else None,
        )
        for k, stage in zip(members, stages, strict=True):
            if k != reference:
                result[k] = freedom.restricted(result[k].then(Transform((stage,), np.empty((0, 2)))))
    return result


def _residuals(
    fits: Mapping[Edge, PairFit], agreement: PoseGraph, transforms: Sequence[Transform]
) -> dict[Edge, float]:
    return {
        edge: _through(Link(*edge, fit.sites, agreement.matches(edge, fit), 1), transforms).misfit
        for edge, fit in fits.items()
    }


def _links(fits: Mapping[Edge, PairFit], agreement: PoseGraph, weights: np.ndarray) -> dict[Edge, Link]:
    links = {}
    for edge, fit in fits.items():
        share = weights[list(edge)].min()
        links[edge] = Link(*edge, fit.sites, agreement.matches(edge, fit), share * fit.weight / (edge[0] - edge[1]))
    return links


def _split(summaries: Sequence[Summary], poses: np.ndarray, parts: np.ndarray) -> set[int]:
    """The sections that have come apart. Each is held against its own part of the stack, whose poses are no guess."""
    found = set()
    for part in np.unique(parts):
        members = np.flatnonzero(parts == part).tolist()
        # Before any warp, which would squeeze a gap and still leave its banks misplaced.
        found |= {members[k] for k in split_sections([moved(poses[k], summaries[k].sites) for k in members])}
    return found


def _in_gaps(z: np.ndarray) -> np.ndarray:
    gaps = np.abs(np.diff(z))
    return z / np.median(gaps[gaps > 0]) if gaps.any() else z


def _through(link: Link, transforms: Sequence[Transform]) -> Link:
    return replace(link, sites=transforms[link.source](link.sites), matches=transforms[link.target](link.matches))
