"""How far a pose scores above chance."""

from dataclasses import dataclass

import numpy as np

from det.core.search.pose_search import Pose, PoseSearch

LEAST_EVIDENCE = 3.5
_N_NULLS = 5
_OBVIOUS = 2.0  # times the first null: no more are needed
_NULL_SPREAD = 0.1  # the least standard deviation of the null, as a share of its mean


@dataclass(frozen=True)
class Chance:
    """The best scores of searches in which there is nothing to find."""

    scores: list[float]

    def __call__(self, score: float) -> float:
        """By how many standard deviations a score beats them."""
        mean = np.mean(self.scores)
        return float((score - mean) / max(np.std(self.scores), _NULL_SPREAD * mean, 1e-9))


def chance_of(search: PoseSearch, poses: list[Pose], rng: np.random.Generator, most: int = _N_NULLS) -> Chance:
    """What chance gives in the search that found these `likeliest` poses."""
    if nulls := search.chance_scores(poses):
        return Chance(nulls)
    nulls = [search.scrambled(rng).run(rng)[0].score]
    while len(nulls) < most and poses[0].score < _OBVIOUS * nulls[0]:
        nulls.append(search.scrambled(rng).run(rng)[0].score)
    return Chance(nulls)


def pose_evidence(search: PoseSearch, linear: np.ndarray, offset: np.ndarray, rng: np.random.Generator) -> float:
    """The evidence for a pose that was given, not searched for."""
    nulls = [search.scrambled(rng).score_of(linear, offset) for _ in range(20)]
    return float((search.score_of(linear, offset) - np.mean(nulls)) / max(np.std(nulls), 1e-9))
