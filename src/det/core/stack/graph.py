"""Which pairs to believe: the poses that most of them agree on, around every cycle."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from det.core.geometry.points import radius_of, rms_distance
from det.core.geometry.pose import moved, similarity

from .pairs import Edge, PairFit

_REACH = 2  # neighbours and next neighbours
NESTED = 2  # the rank of a pose that the pair's registration did not find
LONGEST_BRIDGE = 6  # in sections
_SAME_POSE = 0.4  # of the radius: warps stay well below it, and a wrong rotation or mirroring is well above
_DOUBTED = 0.5  # the share of its weight that a pair keeps if it has a close runner-up
_RUNNER_UP = 0.7  # of the best pose's weight, even at an equal score: the pair had its reasons, such as no mirroring
_FURTHER = 0.6  # anatomy changes along z, so it takes both pairs of next neighbours to outvote one of neighbours
_DECISIVE = 100.0  # the weight of a pair that the user has settled, which no others outvote
# The other pairs of a section that the user moves yield to a like pair across it, so that it moves alone. Against a
# weak one they still take the sections beyond it along.
_YIELDING = 0.2
STRONG = 0.5  # a pair with this weight needs no second one to confirm it
_CLEAR_MARGIN = 0.2  # summed over the undecided pairs that join two parts of the stack


@dataclass(frozen=True, eq=False)
class JoinCandidates:
    """The poses that are proposed across a join for its closest pair, the winner first, and the winner's votes."""

    edge: Edge
    poses: np.ndarray
    votes: float


# From a join's candidates and the poses of the sure joins: a pose that is better than the winner, or None.
TieBreaker = Callable[[JoinCandidates, Mapping[Edge, np.ndarray]], np.ndarray | None]


def neighbours(n_sections: int) -> list[Edge]:
    """The pairs that are always registered."""
    return [(later, later - step) for later in range(n_sections) for step in range(1, min(_REACH, later) + 1)]


def bridges(n_sections: int, fits: Mapping[Edge, PairFit]) -> list[Edge]:
    """The shortest untried pairs that could join parts of the stack between which no pair is credible."""
    parts = components(n_sections, (edge for edge, fit in fits.items() if fit.credible))
    sizes = np.bincount(parts)
    # A lone section has failed with all its neighbours. At an end, those may have been the bad ones.
    hopeful = [sizes[parts[k]] > 1 or k in (0, n_sections - 1) for k in range(n_sections)]
    for step in range(_REACH + 1, LONGEST_BRIDGE + 1):
        edges = [(k, k - step) for k in range(step, n_sections) if hopeful[k] and hopeful[k - step]]
        if edges := [edge for edge in edges if parts[edge[0]] != parts[edge[1]] and edge not in fits]:
            return edges
    return []


def components(n_sections: int, edges: Iterable[Edge]) -> np.ndarray:
    """For each section, the number of the part of the stack that these pairs join it to."""
    ends = np.array(list(edges), dtype=int).reshape(-1, 2).T
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(n_sections, n_sections))
    return connected_components(graph, directed=False)[1]


def in_a_cycle(n_sections: int, edges: Collection[Edge]) -> np.ndarray:
    """For each of these pairs, whether the others also join its sections, and so can check it."""
    return np.array([_sides_of(edge, n_sections, edges) is None for edge in edges], dtype=bool)


def _sides_of(edge: Edge, n_sections: int, edges: Iterable[Edge]) -> np.ndarray | None:
    """The `components` without this pair, or `None` if the others also join its sections."""
    sides = components(n_sections, (other for other in edges if other != edge))
    return None if sides[edge[0]] == sides[edge[1]] else sides


def ruled_out_joins(fits: Mapping[Edge, PairFit]) -> dict[Edge, list[str]]:
    """The joins that fit far better in a forbidden pose, each with the options that forbid it.

    One pair alone can follow a look-alike patch, so another pair of either section must blame the option too.
    Landmarks or a chosen pose belong to one pair, which has no second.
    """
    found = {}
    for edge, fit in fits.items():
        if fit.steered and fit.ruled_out_by:
            found[edge] = fit.ruled_out_by.split()
        elif edge[0] - edge[1] == 1 and fit.ruled_out_by:
            others = [fits[other] for other in fits if len({*other} & {*edge}) == 1]
            blamed = " ".join(other.ruled_out_by for other in others or [fit]).split()
            if options := [option for option in fit.ruled_out_by.split() if option in blamed]:
                found[edge] = options
    return found


@dataclass
class PoseGraph:
    """A pose for every section, and the pairs that bear it out.

    Attributes
    ----------
    poses
        A homogeneous similarity for each section, into one frame.
    chosen
        For each pair that is used, which of its poses: 0 for the best, 1 for the runner-up, or `NESTED`.
    nested
        The poses that the sections' continuity put in the place of doubtful joins.
    guessed
        The pairs, no better than chance, by which parts that nothing else joins are placed.
    undecided
        The pairs that join two parts although another pose does about as well.
    unconfirmed
        The weak pairs that alone join two parts, although other pairs across were tried.
    tied
        For each pair that is used across an undecided join, the one of `undecided` that stands for that join.
    """

    poses: np.ndarray
    chosen: dict[Edge, int] = field(default_factory=dict)
    nested: dict[Edge, np.ndarray] = field(default_factory=dict)
    guessed: list[Edge] = field(default_factory=list)
    undecided: list[Edge] = field(default_factory=list)
    unconfirmed: list[Edge] = field(default_factory=list)
    tied: dict[Edge, Edge] = field(default_factory=dict)

    def matches(self, edge: Edge, fit: PairFit) -> np.ndarray:
        """Where the pair's sites lie in its target: under its chosen pose, or else its best."""
        return moved(self.nested[edge], fit.sites) if edge in self.nested else fit.matches[self.chosen.get(edge, 0)]


@dataclass(frozen=True, eq=False)
class _PairPose:
    """One pose of one pair."""

    edge: Edge
    rank: int
    matrix: np.ndarray
    fit: PairFit
    has_steered_end: bool = False

    @property
    def weight(self) -> float:
        if self.fit.steered:
            return _DECISIVE * (self.rank == 0)
        lead = np.clip(np.nan_to_num(self.fit.scores["margin"]), 0.02, 1)
        trust = (_DOUBTED if self.fit.doubts else 1) * _FURTHER ** min(self.edge[0] - self.edge[1] - 1, 2)
        return self.fit.weight * trust * (_RUNNER_UP * (1 - lead)) ** self.rank

    @property
    def vote(self) -> float:
        return self.weight * (_YIELDING if self.has_steered_end and not self.fit.steered else 1)

    def agrees(self, matrix: np.ndarray) -> bool:
        own = moved(self.matrix, self.fit.sites)
        other = moved(matrix, self.fit.sites)
        distance = rms_distance(own, other)
        return bool(np.linalg.det(matrix) * np.linalg.det(self.matrix) > 0 and distance < _SAME_POSE * radius_of(own))


@dataclass(frozen=True, eq=False)
class _Joining:
    """One way to join two parts of the stack: all sections' poses, and the claims that agree with them."""

    poses: np.ndarray
    winners: list[_PairPose]

    @property
    def votes(self) -> float:
        return _votes(self.winners)

    def pose_of(self, edge: Edge) -> np.ndarray:
        return np.linalg.solve(self.poses[edge[1]], self.poses[edge[0]])


def agree(n_sections: int, fits: Mapping[Edge, PairFit], tie_breaker: TieBreaker | None = None) -> PoseGraph:
    """Join the sections, the surest pairs first. All pairs between two parts vote on how those are joined."""
    steered = {edge[fit.steered == "target"] for edge, fit in fits.items() if fit.steered}
    claims = {
        edge: [
            _PairPose(edge, rank, similarity(fit.sites, matches), fit, not steered.isdisjoint(edge))
            for rank, matches in enumerate(fit.matches)
        ]
        for edge, fit in fits.items()
    }
    credible = {edge: own for edge, own in claims.items() if fits[edge].credible}
    sureness = {edge: _sureness(own[0], credible) for edge, own in claims.items()}
    result = PoseGraph(np.tile(np.eye(3), (n_sections, 1, 1)))
    parts = np.arange(n_sections)
    edges = sorted(fits, key=lambda edge: (edge not in credible, -sureness[edge], edge))
    ends = np.array(edges)
    sure: dict[Edge, np.ndarray] = {}
    for edge in edges:
        moving, staying = parts[list(edge)]
        if moving == staying:
            continue
        crossing = np.flatnonzero((np.sort(parts[ends], axis=1) == sorted((moving, staying))).all(1))
        voters = [claim for k in crossing for claim in (credible if edge in credible else claims).get(edges[k], ())]
        is_moving = parts == moving
        ways = sorted((_joined(claim, voters, result.poses, is_moving) for claim in voters), key=lambda way: -way.votes)
        parts[is_moving], best = staying, ways[0]
        doubts = None
        if edge not in credible:
            doubts = result.guessed
        elif not _is_clear(best.winners, [way.winners for way in ways[1:]]):
            doubts = result.undecided
        is_lone = len({claim.edge for claim in best.winners}) == 1 < len(crossing) and best.winners[0].weight < STRONG
        if tie_breaker is not None and (doubts is not None or is_lone or _is_first_mirror(best, sure)):
            closest = min((edges[k] for k in crossing), key=lambda other: other[0] - other[1])
            candidates = _candidates(closest, ways)
            if (pose := tie_breaker(candidates, sure)) is not None:
                if doubts is None:
                    doubts = result.unconfirmed if is_lone else result.undecided
                if len(places := np.flatnonzero((candidates.poses == pose).all((1, 2)))):
                    best = ways[places[0]]
                else:
                    nested = _PairPose(closest, NESTED, pose, fits[closest])
                    result.nested[closest] = pose
                    best = _joined(nested, [nested], best.poses, is_moving)
        result.poses = best.poses
        winners = best.winners
        if edge not in credible:
            winners = [max(winners, key=lambda claim: claim.weight)]  # a single link cannot strain either part
        if doubts is None and not is_lone:
            sure[winners[0].edge] = winners[0].matrix
        if doubts is not None:
            doubts.append(winners[0].edge)
        if doubts is result.undecided:
            result.tied |= {claim.edge: winners[0].edge for claim in winners}
        result.chosen |= {claim.edge: claim.rank for claim in reversed(winners)}
    result.unconfirmed += _unconfirmed(n_sections, claims, result)
    return result


def _sureness(claim: _PairPose, credible: Mapping[Edge, list[_PairPose]]) -> float:
    """Its weight, and that of each detour through a third section that arrives at the same pose."""
    (source, target) = claim.edge
    total = claim.vote
    for third in range(source - LONGEST_BRIDGE, target + LONGEST_BRIDGE + 1):
        legs = [credible.get((max(third, end), min(third, end))) for end in (source, target)]
        if legs[0] and legs[1]:
            out = legs[0][0].matrix
            back = legs[1][0].matrix
            detour = (back if third > target else np.linalg.inv(back)) @ (out if source > third else np.linalg.inv(out))
            total += claim.agrees(detour) * min(legs[0][0].vote, legs[1][0].vote)
    return total


def _joined(claim: _PairPose, voters: list[_PairPose], poses: np.ndarray, is_moving: np.ndarray) -> _Joining:
    """Once one part has moved as `claim` says."""
    source, target = claim.edge
    change = poses[target] @ claim.matrix @ np.linalg.inv(poses[source])
    way = _Joining(poses.copy(), [])
    way.poses[is_moving] = (change if is_moving[source] else np.linalg.inv(change)) @ poses[is_moving]
    way.winners.extend(voter for voter in voters if voter is claim or voter.agrees(way.pose_of(voter.edge)))
    return way


def _is_first_mirror(way: _Joining, sure: Mapping[Edge, np.ndarray]) -> bool:
    """Whether weak pairs mirror a section, in a stack whose sure joins mirror none."""
    is_mirrored = np.linalg.det(way.winners[0].matrix) < 0
    return way.votes < STRONG and is_mirrored and all(np.linalg.det(pose) > 0 for pose in sure.values())


def _candidates(edge: Edge, ways: list[_Joining]) -> JoinCandidates:
    return JoinCandidates(edge, np.array([way.pose_of(edge) for way in ways]), ways[0].votes)


def _votes(claims: list[_PairPose]) -> float:
    return sum({claim.edge: claim.vote for claim in reversed(claims)}.values())


def _unconfirmed(n_sections: int, claims: Mapping[Edge, list[_PairPose]], agreement: PoseGraph) -> list[Edge]:
    trusted = [edge for edge in sorted(agreement.chosen) if edge not in agreement.guessed]
    found = []
    for edge in trusted:
        is_named = edge in agreement.undecided or edge in agreement.unconfirmed
        is_suspect = not is_named and claims[edge][agreement.chosen[edge]].weight < STRONG
        if is_suspect and (sides := _sides_of(edge, n_sections, trusted)) is not None:
            ends = {sides[k] for k in edge}
            if sum({sides[k] for k in other} == ends for other in claims) > 1:
                found.append(edge)
    return found


def _is_clear(winners: list[_PairPose], alternatives: list[list[_PairPose]]) -> bool:
    if any(claim.fit.steered for claim in winners):
        return True
    rival = max((_votes(claims) for claims in alternatives if not set(claims) & set(winners)), default=0.0)
    if any(not claim.fit.doubts for claim in winners):
        return rival < (1 - _CLEAR_MARGIN) * _votes(winners)
    return sum(np.nan_to_num(claim.fit.scores["margin"]) * (-1) ** claim.rank for claim in winners) > _CLEAR_MARGIN
