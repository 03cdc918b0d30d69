"""The search for one section's plane: many starts, and ever fewer of them climbed on ever finer grids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.points import Frame
from det.core.geometry.pose import homogeneous
from det.core.geometry.tissue import Tissue
from det.core.runtime.parallel import parallel_map
from det.core.search.pose_search import PoseSearch
from det.core.search.reduced_pair import ReducedPair
from det.core.similarity.base import Similarity
from det.core.similarity.shared import SharedFeatures

from .climb import EVERYTHING, climbed
from .correlation import CutCorrelation
from .information import CutInformation
from .limits import Limits
from .organ import Organ
from .plane import Plane
from .sweep import Cuts

DISTINCT = 0.14  # planes differ when they put the section this many of the organ's radii apart: 600 µm in a mouse brain
# For each stage: the pixels on the section, the planes that are climbed, and their rounds.
_STAGES = (500, 32, 2), (1200, 14, 3), (3500, 9, 2)
_N_FINISHED = 3
_FINISHING_ROUNDS = 5
_SIZE_STEP = 1.16
_USUAL_SHRINKAGE, _USUAL_DISTORTION, _USUAL_TILT = 0.15, 0.1, 0.2  # each costs a plane `_COST` of its score
_COST = 0.04
_LEAST_CHANCE = 0.05  # about what a matching outline gives by itself


@dataclass(frozen=True)
class Fit:
    """A plane, and its score."""

    plane: Plane
    score: float


@dataclass(frozen=True, eq=False)
class PlaneSearch:
    """A reduced section, the volume, and what is known of where the one lies in the other."""

    section: Tissue
    frame: Frame  # the section's
    organ: Organ
    similarity: Similarity
    limits: Limits
    _scores: dict[int, CutCorrelation | CutInformation] = field(default_factory=dict)

    @property
    def is_shared(self) -> bool:
        """Whether both have the same features."""
        return isinstance(self.similarity, SharedFeatures)

    @property
    def may_share_units(self) -> bool:
        """Whether the section has a likely size if its coordinates are in the atlas's units."""
        return 0.1 < self.frame.scale / self.organ.largest_size < 1.3

    def starts(self, rng: np.random.Generator, *, scaled: bool, normal: np.ndarray | None = None) -> list[Plane]:
        """Planes among which some are near the right one: at about the section's own size, or `scaled` to any."""
        if self.is_shared:
            planes = self._drawn(rng, scaled=scaled)
            return (
                planes
                if normal is None
                else [each.facing(normal) for each in planes if abs(each.normal @ normal) > 0.8]
            )
        if scaled:
            sizes = self.organ.largest_size / _SIZE_STEP ** np.arange(10)
        else:
            sizes = self.frame.scale * _SIZE_STEP ** np.array([-0.7, 0.1, 0.9])
        pitch = np.clip(
            self.section.side_for(300) * np.median(sizes), *self.organ.radius / np.array([14 if scaled else 30, 12])
        )
        cuts = Cuts.from_organ(self.organ, self.limits, max(float(pitch), self.organ.grid.pitch), normal)
        if cuts is None:
            return []
        found = parallel_map(lambda size: cuts.starts(self.section, size, 16 if scaled else 40), sizes)
        return [plane for planes in found for plane in planes]

    def climbed(self, planes: Sequence[Plane], free: Sequence[int] = EVERYTHING) -> list[Fit]:
        """The best distinct planes that these lead to, best first."""
        for stage, (_, count, n_rounds) in enumerate(_STAGES):
            best = self.distinct(parallel_map(partial(self.fit, stage=stage), planes), 0.6, count)
            fits = parallel_map(partial(self._climbed, stage=stage, free=free, n_rounds=n_rounds), best)
            planes = [fit.plane for fit in fits]
        fits = self.distinct(fits, 0.6)
        finish = partial(self._climbed, stage=-1, free=free, n_rounds=_FINISHING_ROUNDS)
        return self.distinct(parallel_map(finish, fits[:_N_FINISHED]) + fits[_N_FINISHED:])

    def polished(self, plane: Plane, free: Sequence[int]) -> Fit:
        """A short climb on the finest grid, from a plane that is nearly right."""
        return self._climbed(Fit(plane, 0), -1, free, 2)

    def twins(self, plane: Plane) -> list[Plane]:
        """The plane, and its mirror image if that fits as well and is within the range of depths."""
        return [
            plane,
            *(twin for twin in self.organ.twins(plane)[1:] if self.limits.within_depths(twin, 1e-9 * twin.size)),
        ]

    def chance(self, plane: Plane, rivals: Sequence[Fit]) -> float:
        """What an unrelated plane scores once it is climbed. The best one far away may be a true likeness."""
        far = [each.score for each in rivals if self.organ.distance(plane, [each.plane]) > 2 * DISTINCT]
        return max([_LEAST_CHANCE, *sorted(far)[-2:-1]])

    def fit(self, plane: Plane, stage: int = -1) -> Fit:
        """The plane with its score."""
        return Fit(plane, self.scorer(plane, stage)(plane))

    def scorer(self, near: Plane, stage: int = -1) -> Callable[[Plane], float]:
        """The score of planes of about the size of `near`, less the cost of what is unusual in them."""
        score = self._score(stage).scorer(self.organ.grid.for_pitch(self._score(stage).pitch * near.size))
        return lambda plane: max(score(plane), 1e-3) * self._prior(plane)

    def distinct(self, fits: Sequence[Fit], share: float = 1, most: int | None = None) -> list[Fit]:
        """The allowed fits, best first, without those that are within a `share` of `DISTINCT` of a better one."""
        kept: list[Fit] = []
        for fit in sorted(fits, key=lambda fit: -fit.score):
            allowed = self.limits.allowed(self.organ, fit.plane)
            if (
                allowed is not None
                and self.organ.distance(fit.plane, [other.plane for other in kept]) > share * DISTINCT
            ):
                kept.append(replace(fit, plane=allowed))
            if len(kept) == most:
                break
        return kept

    def step(self, plane: Plane, stage: int = -1) -> float:
        """The first step of a climb: about a pixel."""
        return max(self._score(stage).pitch, 0.5 * self.organ.grid.pitch / plane.size)

    def _climbed(self, fit: Fit, stage: int, free: Sequence[int], n_rounds: int) -> Fit:
        score = self.scorer(fit.plane, stage)

        def limited(plane: Plane) -> float:
            return score(plane) if self.limits.within_depths(plane, 1e-9 * plane.size) else 0

        return Fit(*climbed(limited, fit.plane, 0.7 * self.step(fit.plane, stage), n_rounds, free))

    def _score(self, stage: int) -> CutCorrelation | CutInformation:
        n_pixels = _STAGES[stage][0]
        if n_pixels not in self._scores:
            kind = CutCorrelation if self.is_shared else CutInformation
            self._scores[n_pixels] = kind.from_section(self.section, self.section.side_for(n_pixels))
        return self._scores[n_pixels]

    def _prior(self, plane: Plane) -> float:
        oddness = (plane.distortion / _USUAL_DISTORTION) ** 2
        # Beyond some shrinkage, the section is in other units, and all sizes are as likely.
        oddness += min((np.log(plane.size / self.frame.scale) / _USUAL_SHRINKAGE) ** 2, 6)
        if self.organ.anatomy is not None:
            oddness += (1 - plane.normal[plane.axis] ** 2) / _USUAL_TILT**2
        return float(np.exp(-_COST * oddness))

    def _drawn(self, rng: np.random.Generator, *, scaled: bool) -> list[Plane]:
        """The search for a pose between two volumes, of which one is flat. So a mirror is a rotation."""
        section = self.section
        frame = self.organ.frame
        flat = replace(
            section,
            coordinates=np.pad(section.coordinates, [(0, 0), (0, 1)]),
            axes=homogeneous(section.axes, np.zeros(2)),
            phase=np.append(section.phase, 0.5),
        )
        assert self.organ.cells is not None
        own_frame = Frame(np.append(self.frame.centre, 0), self.frame.scale)
        slices = ReducedPair(flat, self.organ.cells, own_frame, frame, self.similarity)
        poses = PoseSearch.from_slices(slices, Freedom("nonrigid", scaled, False), rng).run(rng)
        return [Plane(frame.scale * pose.linear[:, :2], frame.scale * pose.offset + frame.centre) for pose in poses]
