"""Place pieces that lie apart: each is searched for by itself, and then they compete for the target."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from det.core.algorithm.solver import OutOfReachError
from det.core.freedom import Freedom
from det.core.geometry.footprint import Footprint
from det.core.geometry.pose import moved
from det.core.geometry.voxels import sites_and_groups
from det.core.pair.candidate import Candidate, follow
from det.core.pair.ranking import worth_following
from det.core.pair.signs import lead_over, measure
from det.core.runtime.parallel import parallel_map
from det.core.search.pose_search import SCALE_COST, Pose, PoseSearch, likeliest
from det.core.search.reduced_pair import ReducedPair
from det.core.transform.stage import Stage
from det.core.verdict.evidence import Chance, chance_of

from .assignment import Offer, assign
from .piece import Part, Piece, paired, part_of, search_at, source_sites, target_sites

_FIRST_TRIED, _MOST_TRIED = 3, 8  # of the target's islands, for one piece
_N_OFFERS = 4  # on each island
_N_PROBES = 2  # pieces that choose the scale
_MOST_FOLLOWED = 3
_CLEAR = 5.0  # a piece with this evidence has found its island
_SPILL = 0.3  # a piece that covers this share of another island is fitted to that too


@dataclass(frozen=True, eq=False)
class _Searched:
    """One piece on one island."""

    pair: ReducedPair
    search: PoseSearch
    poses: list[Pose]


@dataclass(frozen=True, eq=False)
class _Slide:
    """The source's pieces and the target's islands, as masks of their sites, with what has been searched so far."""

    slices: ReducedPair
    freedom: Freedom
    pieces: list[np.ndarray]
    islands: list[np.ndarray]
    seed: int
    searched: dict[tuple[int, int, float], _Searched] = field(default_factory=dict)

    def rng(self, *name: int) -> np.random.Generator:
        """Each job has a stream of its own, whatever the order in which they run."""
        return np.random.default_rng([self.seed, *name])

    @cached_property
    def sources(self) -> list[Part]:
        return [part_of(self.slices.source, self.slices.source_frame, rows) for rows in self.pieces]

    @cached_property
    def targets(self) -> list[Part]:
        return [part_of(self.slices.target, self.slices.target_frame, rows) for rows in self.islands]

    @cached_property
    def ground(self) -> tuple[np.ndarray, np.ndarray]:
        """Even sites on the target, for which the pieces compete, and the number of each one's island."""
        sites, groups = sites_and_groups(target_sites(self.slices), max(1000, 60 * len(self.islands)))
        island = np.full(len(sites), -1)
        for number, rows in enumerate(self.islands):
            island[groups[rows]] = number
        return sites, island

    @cached_property
    def trees(self) -> list[KDTree]:
        return [KDTree(source_sites(self.slices)[rows]) for rows in self.pieces]

    def likeliest_islands(self, piece: int, scale: float) -> list[int]:
        """By their mean features or, where those say nothing without a pose, by their size."""
        source, frame = self.sources[piece]
        if self.slices.has_features and self.slices.similarity.matches_patches:
            own = source.features.mean(0) - self._batch_effect
            gaps = [np.linalg.norm(target.features.mean(0) - own) for target, _ in self.targets]
        else:
            gaps = [abs(np.log(scale * frame.scale / other.scale)) for _, other in self.targets]
        return np.argsort(gaps, kind="stable")[:_MOST_TRIED].tolist()

    @cached_property
    def _batch_effect(self) -> np.ndarray:
        return self.slices.source.features.mean(0) - self.slices.target.features.mean(0)

    def search(self, jobs: list[tuple[int, int, float]]) -> None:
        """For each piece, island and scale that has not been searched yet."""

        def run(job: tuple[int, int, float]) -> _Searched:
            (piece, island, scale) = job
            rng = self.rng(0, *job[:2])
            pair = paired(self.slices, self.sources[piece], self.targets[island])
            search = search_at(pair, scale, self.freedom.mirror, rng)
            return _Searched(pair, search, likeliest(search.run(rng)))

        jobs = [job for job in jobs if job not in self.searched]
        self.searched.update(zip(jobs, parallel_map(run, jobs), strict=True))

    def of_piece(self, piece: int, scale: float) -> dict[int, _Searched]:
        return {job[1]: each for job, each in self.searched.items() if (job[0], job[2]) == (piece, scale)}

    def best_of(self, piece: int, scale: float) -> _Searched:
        return max(self.of_piece(piece, scale).values(), key=lambda each: each.poses[0].score)

    def offers(self, piece: int, scale: float, chance: Chance) -> list[Offer]:
        """A pose is worth what it scores above chance."""
        found = []
        (source, frame) = self.sources[piece]
        for island, each in self.of_piece(piece, scale).items():
            for pose in each.poses[:_N_OFFERS]:
                matrix = each.pair.in_user_units(Stage(pose.linear, pose.offset)).matrix
                back = moved(np.linalg.inv(matrix), self.ground[0])
                reach = 1.5 * source.resolution * frame.scale
                covered = Footprint(self.trees[piece], reach).covers(back)
                found.append(Offer(piece, island, pose, matrix, float(np.mean(chance.scores)), covered))
        return found


def place(
    slices: ReducedPair,
    freedom: Freedom,
    pieces: list[np.ndarray],
    islands: list[np.ndarray],
    scales: list[float],
    rng: np.random.Generator,
) -> list[Piece]:
    """Register each piece, at the one of the `scales` that suits the largest. Both lists hold masks of sites."""
    slide = _Slide(slices, freedom, pieces, islands, int(rng.integers(2**62)))
    numbers = list(range(len(pieces)))

    def search(chosen: list[int], scale: float, count: int) -> None:
        slide.search([(k, j, scale) for k in chosen for j in slide.likeliest_islands(k, scale)[:count]])

    def merit(scale: float) -> float:
        probes = sorted(numbers, key=lambda k: -pieces[k].sum())[:_N_PROBES]
        search(probes, scale, _FIRST_TRIED)
        return sum(slide.best_of(k, scale).poses[0].score for k in probes) * (1 - SCALE_COST * (scale != 1))

    def chance(piece: int) -> Chance:
        best = slide.best_of(piece, scale)
        return chance_of(best.search, best.poses, slide.rng(1, piece), 3) if slices.has_features else Chance([0.0])

    scale = max(scales, key=merit) if len(scales) > 1 else scales[0]
    search(numbers, scale, _FIRST_TRIED)
    chances = parallel_map(chance, numbers)
    offers = [slide.offers(k, scale, chances[k]) for k in numbers]
    result = assign(offers)
    unsure = [k for k, offer in enumerate(result.taken) if offer is None or chances[k](offer.pose.score) < _CLEAR]
    if unsure and len(islands) > _FIRST_TRIED:
        search(unsure, scale, _MOST_TRIED)
        result = assign([slide.offers(k, scale, chances[k]) if k in unsure else offers[k] for k in numbers])

    def finish(piece: int) -> Piece:
        if result.taken[piece] is None:
            return Piece(pieces[piece])
        # Its own handedness costs a piece nothing where the slide has it too.
        free = result.free_for(piece)
        poses = [replace(each.pose, mirrored=each.pose.mirrored != result.mirrored) for each in free]
        starts = [
            (free[k], pose)
            for pose in worth_following(poses, _MOST_FOLLOWED)
            for k, each in enumerate(poses)
            if each is pose
        ]
        followed = [(offer, *each) for offer, pose in starts if (each := _followed(slide, offer, pose, scale))]
        if not followed:
            return Piece(pieces[piece])
        offer, pair, best = max(followed, key=lambda each: each[2].merit)
        rivals = [each.score for *_, each in followed if best.differs_from(each)]
        # Poses that have led to the same place are no rivals.
        alike = [own for own, _, each in followed if not best.differs_from(each)]
        searched = slide.searched[piece, offer.island, scale]
        rigid_margin = result.lead(piece, alike)
        signs = replace(
            measure(pair, best),
            start="piece",
            evidence=chances[piece](best.pose.score) if slices.has_features else 0.0,
            lead=lead_over(searched.poses[1:], best.pose.score),
            beyond_outline=searched.search.beyond_outline(offer.pose.linear, offer.pose.offset),
            chose_mirror=best.pose.mirrored and len(freedom.mirrorings) > 1,
            margin=1 - max(rivals) / max(best.score, 1e-9) if rivals else rigid_margin,
            rigid_margin=rigid_margin,
        )
        return Piece(pieces[piece], best.transform, signs, best.details)

    return parallel_map(finish, numbers)


def _followed(slide: _Slide, offer: Offer, pose: Pose, scale: float) -> tuple[ReducedPair, Candidate] | None:
    pair = slide.searched[offer.piece, offer.island, scale].pair
    island = slide.ground[1]
    others = [k for k in np.unique(island[offer.covered]) if k >= 0 and offer.covered[island == k].mean() > _SPILL]
    if set(others) - {offer.island}:
        rows = np.any([slide.islands[k] for k in (offer.island, *others)], axis=0)
        target = part_of(slide.slices.target, slide.slices.target_frame, rows)
        pair = paired(pair, slide.sources[offer.piece], target)
        linear, offset = pair.normalised(offer.matrix)
        pose = replace(pose, linear=linear, offset=offset)
    try:
        return pair, follow(pair, pose, slide.freedom, None, slide.rng(2, offer.piece))
    except OutOfReachError:
        return None
