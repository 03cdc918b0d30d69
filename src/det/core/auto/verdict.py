"""What to say when the result is in doubt."""

import numpy as np

from det.core.freedom import Freedom
from det.core.points import rms_distance
from det.core.pose import describe
from det.core.solver import OUT_OF_REACH
from det.core.transform import Transform

from .ruled_out import RuledOut
from .slices import Slices
from .tears import LoosePiece

_ADVICE = "pass landmarks=(source_points, target_points), or guide_key= with an annotation that both slices have"
_TORN = "Part of the tissue may be misplaced, as by a tear"
_RULED_OUT = "The options rule out a pose that fits far better"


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


def ruled_out(better: RuledOut, transform: Transform, freedom: Freedom, doubt: str) -> str:
    """The warning for options that forbid the right pose. Of an earlier `doubt`, whose mend is moot, the head stays."""
    pose, points = describe(better.transform.matrix[:-1, :-1]), better.transform.support
    is_rigid, is_mirrored = freedom.model == "rigid", pose["mirrored"]
    moved = (
        f"moved by about {_roughly(rms_distance(better.transform(points), transform(points)))} of the target's units"
    )
    causes = {
        "scale": (
            f"at {pose['scale']:.3g} times its size, as if in other units",
            "model='similarity' and scale=True" if is_rigid else "scale=True",
        ),
        "mirror": ("mirrored" if is_mirrored else "not mirrored", f"mirror={is_mirrored}"),
        "prealigned": (moved, "prealigned=False"),
        "landmarks": (moved, "landmarks in each slice's own coordinates, the source's first, or none"),
    }
    how, mends = zip(*(causes[option] for option in better.options), strict=True)
    head = f"{doubt.partition(':')[0]}. " if doubt else ""
    return (
        f"{head}{_RULED_OUT}: the source {', and '.join(dict.fromkeys(how))}. Unless you know that to be wrong, pass "
        f"{' and '.join(mends)}. That pose is kept as 'ruled_out' in the diagnostics."
    )


def out_of_reach(slices: Slices, *, prealigned: bool, has_landmarks: bool) -> str:
    """The error for landmarks, a start or a fixed scale that leave the slices nothing to share."""
    if has_landmarks and not prealigned:
        return (
            f"{OUT_OF_REACH} in the pose that the landmarks give. Pass them in each slice's own coordinates, not in an "
            "image's pixels, with x first; and let the scale change if the slices' units differ."
        )
    source, target = slices.source_frame, slices.target_frame
    cause = f"{OUT_OF_REACH}: the source is {_roughly(slices.unit_ratio)} times the target's size"
    if not prealigned:
        return f"{cause}. Bring both into one unit, or pass scale=True with a model other than 'rigid'."
    distance = _roughly(np.linalg.norm(source.centre - target.centre))
    return f"{cause}, and their centres are {distance} apart. Bring both into one frame, or drop prealigned=True."


def torn(piece: LoosePiece, transform: Transform) -> str:
    """The warning for a piece that `transform` leaves misplaced."""
    patches = piece.transform.support
    distance = np.median(np.linalg.norm(piece.transform(patches) - transform(patches), axis=1))
    return (
        f"{_TORN} in the {piece.side}: that slice has a gap, and {piece.share:.0%} or more of the source, around "
        f"({', '.join(f'{each:g}' for each in patches.mean(0))}) in its own coordinates, fits better about "
        f"{_roughly(distance)} of the target's units from where it was put. A smooth map cannot follow a tear. "
        "Look at the overlay; then drop the loose piece, or align each piece by itself. The better place is kept as "
        "'loose_piece' in the diagnostics."
    )


def of_the_pose(warnings: str) -> str:
    """Those of a registration's warnings that doubt its choice among the allowed poses."""
    return "\n".join(line for line in warnings.splitlines() if not line.startswith((_TORN, _RULED_OUT)))


def _roughly(value: float | np.floating) -> str:
    return f"{float(f'{value:.2g}'):g}"
