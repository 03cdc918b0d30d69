"""How far a pose scores above chance."""

import numpy as np

from .pose_search import PoseSearch

LEAST_EVIDENCE = 3.5
_N_NULLS = 5
_OBVIOUS = 2.0  # times the first null: no more are needed
_NULL_SPREAD = 0.1  # the least standard deviation of the null, as a share of its mean


def search_evidence(search: PoseSearch, score: float, rng: np.random.Generator) -> float:
    """By how many standard deviations the best pose beats the best of searches in which there is nothing to find."""
    nulls = [search.scrambled(rng).run(rng)[0].score]
    while len(nulls) < _N_NULLS and score < _OBVIOUS * nulls[0]:
        nulls.append(search.scrambled(rng).run(rng)[0].score)
    return float((score - np.mean(nulls)) / max(np.std(nulls), _NULL_SPREAD * np.mean(nulls), 1e-9))


def pose_evidence(search: PoseSearch, linear: np.ndarray, offset: np.ndarray, rng: np.random.Generator) -> float:
    """The same for a pose that was given, not searched for."""
    nulls = [search.scrambled(rng).score_of(linear, offset) for _ in range(20)]
    return float((search.score_of(linear, offset) - np.mean(nulls)) / max(np.std(nulls), 1e-9))
