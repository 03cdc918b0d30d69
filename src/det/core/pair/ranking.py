"""The allowed poses, followed as far as they are worth it, and numbered as `pose=` takes them."""

from dataclasses import dataclass

import numpy as np

from det.core.freedom import Freedom
from det.core.geometry.pose import reflection
from det.core.hints import N_POSES, Hints
from det.core.search.pose_search import Pose, PoseSearch
from det.core.search.reduced_pair import ReducedPair
from det.core.transform.stage import Stage

from .candidate import Candidate, follow
from .poses import RankedPose
from .stretch import or_stretched

_RIVAL = 0.7  # a pose with this share of the best one's score is followed too
_MOST_FOLLOWED = 4
_UPRIGHT = 0.87  # of the best score: shapes that fit this well as they came are not turned


@dataclass(frozen=True, eq=False)
class Ranking:
    """The registrations that end in different places, the best first, and then the poses not worth following."""

    slices: ReducedPair
    hints: Hints
    entries: list[Candidate | Pose]
    best: Candidate
    top_score: float  # of the poses that were followed, before their refinement
    rigid_margin: float  # of the best over those that lead elsewhere, before their refinement

    @classmethod
    def from_poses(
        cls, slices: ReducedPair, search: PoseSearch, poses: list[Pose], hints: Hints, rng: np.random.Generator
    ) -> "Ranking":
        """From the allowed poses, likeliest first."""
        followed = _followed(slices, search, poses, hints, rng)
        entries: list[Candidate | Pose] = []
        for each in followed:
            if all(earlier.differs_from(each) for earlier in entries if isinstance(earlier, Candidate)):
                entries.append(each)
        entries += [pose for pose in poses if all(pose is not each.start for each in followed)]
        best = followed[0]
        rivals = [each.pose.score if isinstance(each, Candidate) else each.score for each in entries[1:]]
        rigid_margin = 1 - max(rivals, default=0) / max(best.pose.score, 1e-9)
        return cls(slices, hints, entries[:N_POSES], best, max(each.pose.score for each in followed), rigid_margin)

    @property
    def number(self) -> int:
        """That of the pose to take. Landmarks win over a choice that they have left no room for."""
        number = self.hints.chosen_pose or 1
        if number <= len(self.entries):
            return number
        if self.hints.landmarks is not None:
            return 1
        raise ValueError(
            f"pose={number} does not exist: with these options there are {len(self.entries)}, numbered from 1. "
            "det.pl.poses shows them."
        )

    def taken(self, rng: np.random.Generator) -> Candidate:
        """The registration of that number."""
        entry = self.entries[self.number - 1]
        if isinstance(entry, Candidate):
            return entry
        return follow(self.slices, entry, self.hints.freedom, self.hints.landmarks, rng)

    def numbered(self) -> list[RankedPose]:
        """All, as a result stores them."""
        ranked = []
        for number, each in enumerate(self.entries, 1):
            if isinstance(each, Candidate):
                ranked.append(RankedPose(each.transform, each.score / max(self.best.score, 1e-9), number))
            else:
                transform = self.hints.freedom.restricted(self.slices.in_user_units(Stage(each.linear, each.offset)))
                ranked.append(RankedPose(transform, each.score / max(self.top_score, 1e-9), number, is_refined=False))
        return ranked


def worth_following(poses: list[Pose], most: int) -> list[Pose]:
    """The best few, and among them the best of the other handedness, which refinement cannot reach by itself."""
    first = poses[0]
    rivals = [pose for pose in poses[1:] if pose.score > _RIVAL * first.score]
    opposite = [pose for pose in rivals if pose.mirrored != first.mirrored][:1]
    others = [pose for pose in rivals if all(pose is not other for other in opposite)]
    return [first, *opposite, *others][:most]


def _followed(
    slices: ReducedPair, search: PoseSearch, poses: list[Pose], hints: Hints, rng: np.random.Generator
) -> list[Candidate]:
    """The registrations from the poses that are worth it, the best first."""
    freedom = hints.freedom
    followed = [follow(slices, pose, freedom, hints.landmarks, rng) for pose in worth_following(poses, _MOST_FOLLOWED)]
    if not hints.is_placed and slices.has_features and freedom.model == "affine" and search.target.shape[1] == 2:
        followed = [or_stretched(each, slices, search, freedom, rng) for each in followed]
    followed.sort(key=lambda each: -each.merit)
    if not hints.is_placed and not slices.has_features:
        # Shapes are often symmetric. Where they leave the choice, the source stays the way up that it came.
        upright = follow(slices, _upright(search, freedom), freedom, None, rng)
        followed.insert(0 if upright.score > _UPRIGHT * followed[0].score else len(followed), upright)
    return followed


def _upright(search: PoseSearch, freedom: Freedom) -> Pose:
    """The paper's start: centre on centre, and no rotation."""
    origin = np.zeros(search.target.shape[1])
    mirrored = freedom.mirrorings[0]
    scaled = freedom.scalings[-1]
    linear = (reflection(len(origin)) if mirrored else np.eye(len(origin))) * (1 if scaled else search.unit_ratio)
    return Pose(linear, origin, search.score_of(linear, origin), mirrored, scaled)
