"""Hold a smooth registration against chance, against its runner-up, and against the best pose that the hints forbid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from det.core.algorithm.solver import OutOfReachError
from det.core.geometry.points import rms_distance
from det.core.geometry.pose import describe
from det.core.hints import Hints
from det.core.search.allowed import forbidding
from det.core.search.pose_search import OTHER_SIZE, Pose, PoseSearch, distinct_from
from det.core.search.reduced_pair import ReducedPair
from det.core.verdict import catalogue
from det.core.verdict.confidence import confidence, factors
from det.core.verdict.doubt import Doubt
from det.core.verdict.evidence import Chance, pose_evidence
from det.core.verdict.landmarks import do_meet
from det.core.verdict.misread import is_misreading
from det.core.verdict.reasons import reasons
from det.core.verdict.signs import Signs
from det.core.verdict.verdict import LEAST_CONFIDENCE, Verdict

from .candidate import Candidate, follow
from .poses import RankedPose, store_poses
from .ranking import Ranking
from .signs import lead_over, measure

_WORTH_FOLLOWING = 1.2  # times the result's score: the two handednesses of a symmetric organ stay below it
_BY_OVERLAP = 0.15  # the share of the score that the mirror image of a bilateral organ may gain by overlap alone
_FAR_BETTER = 0.1  # a deficit


@dataclass(frozen=True, eq=False)
class _Forbidden:
    """A registration that scores higher than the result, and the options that forbid it."""

    candidate: Candidate
    signs: Signs
    options: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Judge:
    """`free` are the likeliest poses of the `search`, whether the hints allow them or not."""

    slices: ReducedPair
    search: PoseSearch
    free: list[Pose]
    chance: Callable[[], Chance] | None
    hints: Hints
    rng: np.random.Generator

    def judged(
        self, ranking: Ranking, best: Candidate, of_landmarks: list[Doubt]
    ) -> tuple[dict[str, Any], Signs, Verdict]:
        """The diagnostics, the signs and the verdict of the registration that was taken from the ranking."""
        ranked = ranking.numbered()
        details = best.details | store_poses(ranked, ranking.number)
        signs = replace(self._signs(best), **self._of_hints(best))
        if self.slices.has_features and self.hints.landmarks is None:
            details["evidence"] = self._evidence_in_place(best) if self.hints.prealigned else signs.evidence

        tie = None
        if (rival := _runner_up(ranked, ranking.number)) is not None:
            margin = 1 - rival.score / max(ranked[ranking.number - 1].score, 1e-9)
            details |= {"margin": margin, "runner_up": rival.transform.to_dict()}
            if self.hints.chosen_pose is None:  # else the user has seen the others, and excluded them
                signs = replace(signs, margin=margin, rigid_margin=ranking.rigid_margin)
                tie = self._tie(best, rival)

        ruled_out = None
        if (other := self._forbidden(ranking, best)) is not None:
            in_score = 1 - best.score / max(other.candidate.score, 1e-9) - _BY_OVERLAP
            deficit = max(in_score, other.signs.detail - signs.detail, 0)
            signs = replace(signs, deficit=deficit * confidence(other.signs))
            if deficit > _FAR_BETTER and factors(signs)[0] < LEAST_CONFIDENCE <= confidence(other.signs):
                details |= {"ruled_out": other.candidate.transform.to_dict(), "ruled_out_by": " ".join(other.options)}
                ruled_out = self._ruled_out(best, other)
        doubts = _together(of_landmarks, reasons(signs, tie=tie, ruled_out=ruled_out))
        return details, signs, Verdict(confidence(signs), doubts, self._assumptions(best))

    def _signs(self, candidate: Candidate) -> Signs:
        """Those that are the same whatever hints have led to this registration."""
        pose = self._pose_of(candidate)
        signs = replace(measure(self.slices, candidate), lead=lead_over(distinct_from(pose, self.free), pose.score))
        if not self.slices.has_features:
            return signs
        evidence = self._evidence_in_place(candidate) if self.chance is None else self.chance()(pose.score)
        return replace(signs, evidence=evidence, beyond_outline=self.search.beyond_outline(pose.linear, pose.offset))

    def _of_hints(self, best: Candidate) -> dict[str, Any]:
        """The signs that say what the user has said."""
        landmarks = self.hints.landmarks
        is_dets_choice = len(self.hints.freedom.mirrorings) > 1 and self.hints.chosen_pose in (None, 1)
        chose_mirror = best.pose.mirrored and is_dets_choice
        if landmarks is None:
            return {"start": "prealigned" if self.hints.prealigned else "search", "chose_mirror": chose_mirror}
        source, target = landmarks.as_given
        n_meeting = do_meet(best.transform(source), target, self.slices.smaller_unit(best.transform)).sum()
        return {
            "start": "landmarks",
            "chose_mirror": chose_mirror and not landmarks.fix_the_pose,
            "n_landmarks": n_meeting,
        }

    def _pose_of(self, candidate: Candidate) -> Pose:
        """Where a source was placed by hand, the final map may score higher than the pose that it came from."""
        pose = candidate.pose
        if not (self.hints.is_placed and self.slices.has_features):
            return pose
        linear, offset = self.slices.normalised(candidate.transform.matrix)
        final = replace(pose, linear=linear, offset=offset, score=self.search.score_of(linear, offset))
        apart = distinct_from(final, self.free)
        near = [each for each in self.free if all(each is not other for other in apart)]
        return max(final, pose, *near, key=lambda each: each.score)

    def _evidence_in_place(self, candidate: Candidate) -> float:
        return pose_evidence(self.search, *self.slices.normalised(candidate.transform.matrix), self.rng)

    def _forbidden(self, ranking: Ranking, best: Candidate) -> _Forbidden | None:
        if best is not ranking.best:
            return _Forbidden(ranking.best, self._signs(ranking.best), ("pose",))
        if not (self.free and self.slices.has_features):
            return None
        first = self.free[0]
        is_forbidden = self.hints.is_placed or forbidding(self.hints.freedom, first.linear / self.slices.unit_ratio)
        if not is_forbidden or first.score <= _WORTH_FOLLOWING * self._pose_of(best).score:
            return None
        try:
            other = follow(self.slices, first, self.search.freedom, None, self.rng)
        except OutOfReachError:
            return None
        options = forbidding(self.hints.freedom, other.transform.matrix[:-1, :-1]) + self._overruled(best, other)
        signs = self._signs(other)
        if not {"prealigned", "landmarks"}.isdisjoint(options):
            # Users place a source themselves where the data leave its pose open, so a close call must not blame them.
            margin = 1 - max((each.score for each in self.free[1:]), default=0) / first.score
            signs = replace(signs, margin=margin, rigid_margin=margin)
        return _Forbidden(other, signs, options) if options else None

    def _overruled(self, best: Candidate, other: Candidate) -> tuple[str, ...]:
        """The options that have placed the source elsewhere than `other` does."""
        if not (best.differs_from(other) or other.differs_from(best)):
            return ()
        landmarks = self.hints.landmarks
        pose = self.slices.normalised(other.transform.matrix)
        are_missed = landmarks is not None and bool(landmarks.fitting(*pose).mean() <= 0.5)
        return ("prealigned",) * self.hints.prealigned + ("landmarks",) * are_missed

    def _tie(self, best: Candidate, rival: RankedPose) -> Doubt:
        own = best.transform.matrix
        other = rival.transform.matrix
        shift = ((other - own) @ np.r_[self.slices.source_frame.centre, 1])[:-1]
        change = describe(other[:-1, :-1] @ np.linalg.inv(own[:-1, :-1]))
        return catalogue.undecided(**change, shift=shift, pose=rival.number)

    def _ruled_out(self, best: Candidate, other: _Forbidden) -> Doubt:
        transform = other.candidate.transform
        pose = describe(transform.matrix[:-1, :-1])
        return catalogue.ruled_out(
            options=other.options,
            scale=pose["scale"],
            mirrored=pose["mirrored"],
            distance=rms_distance(transform(transform.support), best.transform(transform.support)),
            model=self.hints.freedom.model,
        )

    def _assumptions(self, best: Candidate) -> tuple[Doubt, ...]:
        scale = describe(best.transform.matrix[:-1, :-1])["scale"]
        is_guessed = len(self.hints.freedom.scalings) > 1 and not self.hints.is_placed
        return (catalogue.UNITS(scale=scale),) * (is_guessed and not 1 / OTHER_SIZE < scale < OTHER_SIZE)


def _runner_up(ranked: list[RankedPose], taken: int) -> RankedPose | None:
    """The best other pose, and a refined one if there is any."""
    others = [each for each in ranked if each.number != taken]
    return max(others, key=lambda each: (each.is_refined, each.score), default=None)


def _together(of_landmarks: list[Doubt], of_pose: list[Doubt]) -> tuple[Doubt, ...]:
    """Of two doubts where one is the cause of the other, the cause."""
    options = of_pose[0].details.get("options", ()) if of_pose else ()
    if any(map(is_misreading, of_landmarks)) and set(options) <= {"landmarks"}:
        return tuple(of_landmarks)
    if options and "landmarks" not in options:
        of_landmarks = [each for each in of_landmarks if each.code != "landmarks_inconsistent"]
    return (*of_landmarks, *of_pose)
