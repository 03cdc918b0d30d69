"""The doubts of a solved stack. Each has the names of the sections that it is about as its detail `sections`."""

import logging
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from det.core.doubt import Doubt, doubt

from .pairs import Edge, PairFit
from .solve import Solution

logger = logging.getLogger("det")

_FIX = "pass landmarks={(name, other_name): (points, other_points)}, or guide_key= with an annotation that all have"
_RULED_OUT = {
    "scale": "in another size, as if in other units. Bring all sections into one unit, or leave scale and model unset",
    "mirror": "mirrored, as if it lay face down. Unless you know that it does not, drop mirror=False",
    "prealigned": "in another place. Unless you know that both lie right, drop prealigned=True",
    "landmarks": "in another place. Check that their landmarks are in each one's own coordinates, in the names' order",
}


def find_doubts(names: Sequence[str], fits: Mapping[Edge, PairFit], solution: Solution) -> list[Doubt]:
    """Those of the pairs' inputs, and at most one of each other kind."""
    agreement, anchoring, found = solution.agreement, solution.anchoring, _of_inputs(names, fits)

    def of_joins(kind: Callable[..., Doubt], edges: Sequence[Edge], **details: str) -> None:
        if edges:
            found.append(kind(sections=_ends(names, edges), **details))

    def of_sections(kind: Callable[..., Doubt], places: Sequence[int]) -> None:
        if places:
            found.append(kind(sections=[names[k] for k in places]))

    for option in _RULED_OUT:
        of_joins(_ruled_out, [edge for edge, options in solution.ruled_out.items() if option in options], option=option)
    of_joins(_out_of_order, solution.out_of_order)
    of_joins(_size_jump, solution.jumps)
    of_sections(_bridged, np.flatnonzero(solution.bridged).tolist())
    of_sections(_torn, [k for k in solution.torn if k not in solution.reassembled])
    of_sections(_reassembled, sorted(solution.reassembled))
    of_joins(_broken, [edge for edge in agreement.guessed if not solution.bridged[list(edge)].any()])
    of_joins(_undecided, agreement.undecided)
    of_joins(_unconfirmed, agreement.unconfirmed)
    if anchoring is not None:
        of_sections(_block_face_refused, anchoring.refused)
        of_sections(_block_faces_undecided, [] if anchoring.is_clear else range(len(names)))
    return found


def report_units(names: Sequence[str], solution: Solution) -> None:
    """Log a warning where real growth cannot be told from a change of units."""
    if solution.unclear_units:
        logger.warning(
            "The points' layout or pitch changes between %s, and the data cannot tell other units from real growth "
            "there. Check those sections' sizes, or bring all into one unit and pass scale=False.",
            _between(_ends(names, solution.unclear_units)),
        )


def _of_inputs(names: Sequence[str], fits: Mapping[Edge, PairFit]) -> list[Doubt]:
    """Each pair has its own landmarks, but one guide serves all, so only its first pair's words are given."""
    groups = [("guide", [edge for edge, fit in fits.items() if "guide" in fit.input_doubts])]
    groups += [(code, [edge]) for edge, fit in fits.items() for code in fit.input_doubts if code != "guide"]
    found = []
    for code, edges in groups:
        if edges:
            ends, message = _ends(names, edges), fits[min(edges)].input_doubts[code]
            found.append(
                Doubt(code, f"Between {_between(ends)}, with {ends[1]!r} as the source: {message}", {"sections": ends})
            )
    return found


@doubt("ruled_out")
def _ruled_out(*, sections: Sequence[str], option: str) -> str:
    return (
        f"The options rule out a pose that fits far better between {_between(sections)}: "
        f"one section {_RULED_OUT[option]}."
    )


@doubt("out_of_order")
def _out_of_order(*, sections: Sequence[str]) -> str:
    return (
        f"The sections may be out of order between {_between(sections)}: in another order, their expression changes "
        "far more smoothly. A wrong order gives a wrong z, and bends sections towards false neighbours. Check it "
        "against your records, and pass order=. For replicates, ignore this."
    )


@doubt("size_jump")
def _size_jump(*, sections: Sequence[str]) -> str:
    return (
        f"The size jumps between {_between(sections)}, more abruptly than an organ's does, and is kept so. If the "
        "units differ there, convert them, or pass scale=True. If sections were lost, give each one's z as z_spacing."
    )


@doubt("bridged")
def _bridged(*, sections: Sequence[str]) -> str:
    return (
        f"No neighbour matches {_listed(sections)} better than chance. Each such section is bridged: it does not "
        "affect the others, and is placed by a guess, without a warp. Do not trust its coordinates. Check its quality "
        f"and its place in the order; or {_FIX}."
    )


@doubt("torn")
def _torn(*, sections: Sequence[str]) -> str:
    return (
        f"There may be a tear or a fold in {_listed(sections)}: such a section does not fit its neighbours in one "
        "piece, and parts of it may be misplaced. Look at it. Drop the cells of a fold or of a loose piece, or align "
        "it to a neighbour with det.tl.align and pieces=."
    )


@doubt("reassembled")
def _reassembled(*, sections: Sequence[str]) -> str:
    return (
        f"There may be a tear or a fold in {_listed(sections)}: such a section fits its neighbours only in pieces. "
        "Each piece was aligned to a neighbour by itself, and has taken that neighbour's shape. Look at the section. "
        "To keep every section whole, pass pieces=False."
    )


@doubt("broken")
def _broken(*, sections: Sequence[str]) -> str:
    return (
        f"The stack breaks between {_between(sections)}: no pair across is better than chance, so the parts are "
        f"joined by a guess. Check the order of the sections; or {_FIX}."
    )


@doubt("undecided")
def _undecided(*, sections: Sequence[str]) -> str:
    return (
        f"The pose is undecided between {_between(sections)}: another scores alike, as in symmetric or layered tissue, "
        f"and the next neighbours do not settle it. If no section is mirrored, pass mirror=False; or {_FIX}."
    )


@doubt("unconfirmed")
def _unconfirmed(*, sections: Sequence[str]) -> str:
    return (
        f"The pose is unconfirmed between {_between(sections)}: it rests on one weak pair, and no other pair across "
        f"bears it out, as at the small ends of an organ. Look at those sections. If they lie wrong, {_FIX}."
    )


@doubt("block_face_refused")
def _block_face_refused(*, sections: Sequence[str]) -> str:
    return (
        f"The block face does not fit {_listed(sections)}, and is left out: such a section follows its neighbours. "
        "Check that the outline is this section's and in the others' frame, and look at the section: it may be torn, "
        "lack much, or be joined wrongly."
    )


@doubt("block_faces_undecided")
def _block_faces_undecided(*, sections: Sequence[str]) -> str:
    return (
        "The block faces fit about as well with the whole stack rotated or mirrored, so it may slant the wrong way. "
        "The fit that rotates it least is taken. Compare it with a photograph. If it is wrong, rotate or mirror all "
        f"the outlines together until they lie about as section {sections[0]!r} does."
    )


def _ends(names: Sequence[str], edges: Sequence[Edge]) -> list[str]:
    """Two names for each join, the earlier first."""
    return [names[k] for source, target in sorted(edges) for k in (target, source)]


def _between(ends: Sequence[str]) -> str:
    return "; ".join(f"{one!r} and {other!r}" for one, other in zip(ends[::2], ends[1::2], strict=True))


def _listed(sections: Sequence[str]) -> str:
    return ", ".join(map(repr, sections))
