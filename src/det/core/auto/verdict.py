"""Whether the pose is better than chance and than the next one, and what to say if it is not, or a slice is torn."""

import numpy as np

from det.core.pose import describe
from det.core.transform import Transform

from .pose_search import PoseSearch
from .tears import LoosePiece

LEAST_EVIDENCE = 3.5
_N_NULLS = 5
_OBVIOUS = 2.0  # times the first null: no more are needed
_NULL_SPREAD = 0.1  # the least standard deviation of the null, as a share of its mean

_ADVICE = "pass landmarks=(source_points, target_points), or guide_key= with an annotation that both slices have"
_TORN = "Part of the tissue may be misplaced, as by a tear"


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


def no_better_than_chance(*, prealigned: bool) -> str:
    """The warning for a pose without evidence."""
    mend = "drop prealigned=True" if prealigned else _ADVICE
    return (
        "The alignment is no better than chance: the slices' spatial patterns agree about as well as unrelated ones "
        f"would. Do not trust it. Check that the slices show the same tissue, with the right genes; or {mend}."
    )


def undecided(best: np.ndarray, runner_up: np.ndarray, centre: np.ndarray, *, crowded: bool) -> str:
    """The warning for two poses that score alike, given as homogeneous matrices in the user's units."""
    change = describe(runner_up[:-1, :-1] @ np.linalg.inv(best[:-1, :-1]))
    mend = _ADVICE
    if change["mirrored"]:
        freedom, mend = "the mirroring", f"pass mirror=True or mirror=False, or {_ADVICE}"
    elif abs(change["rotation"]) > 15:
        freedom = f"the rotation (the runner-up is turned by {abs(change['rotation']):.0f}°)"
    elif abs(np.log(change["scale"])) > 0.2:
        freedom, mend = (
            f"the scale (the runner-up is {change['scale']:.2f} times as large)",
            f"pass scale=False, or {_ADVICE}",
        )
    else:
        shift = ((runner_up - best) @ np.r_[centre, 1])[:-1]
        freedom = f"the position (the runner-up is a shift by ({', '.join(f'{each:.3g}' for each in shift)}))"
    cause = (
        "Many poses score alike, so the best may be no better than chance; the slices may be unrelated, or layered"
        if crowded
        else "Two poses score alike, as in symmetric or layered tissue"
    )
    return (
        f"{cause}: {freedom} is undecided. To decide, {mend}. The other pose is kept as 'runner_up' in the diagnostics."
    )


def torn(piece: LoosePiece, transform: Transform) -> str:
    """The warning for a piece that `transform` leaves misplaced."""
    patches = piece.transform.support
    distance = np.median(np.linalg.norm(piece.transform(patches) - transform(patches), axis=1))
    return (
        f"{_TORN} in the {piece.side}: that slice has a gap, and {piece.share:.0%} or more of the source, around "
        f"({', '.join(f'{each:g}' for each in patches.mean(0))}) in its own coordinates, fits better about "
        f"{float(f'{distance:.2g}'):g} of the target's units from where it was put. A smooth map cannot follow a tear. "
        "Look at the overlay; then drop the loose piece, or align each piece by itself. The better place is kept as "
        "'loose_piece' in the diagnostics."
    )


def of_the_pose(warnings: str) -> str:
    """Those of a registration's warnings that doubt its pose as a whole."""
    return "\n".join(line for line in warnings.splitlines() if not line.startswith(_TORN))
