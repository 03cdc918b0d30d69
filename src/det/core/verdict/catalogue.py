"""Every doubt and assumption, with its words and its remedies. The manual's tables are made from this."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .doubt import Doubt
from .entry import Entry, between, listed, roughly
from .remedy import Remedy

TOPICS: dict[str, list[Entry]] = {}


def _entry(topic: str, code: str, meaning: str, *remedies: Remedy, sentence: str = "") -> Entry:
    entry = Entry(code, meaning, remedies, sentence)
    TOPICS.setdefault(topic, []).append(entry)
    return entry


def _set(text: str, **options: Any) -> Remedy:
    return Remedy("set", text, options)


def _drop(text: str, **options: Any) -> Remedy:
    return Remedy("drop", text, options)


def _look(plot: str, text: str = "{}.") -> Remedy:
    return Remedy("look", text, {"plot": plot})


def _check(text: str) -> Remedy:
    return Remedy("check", text)


_LANDMARKS = _set("To place it yourself, {}.", landmarks=None)
_GUIDE = _set("If the slices share an annotation, {}.", guide_key=None)
_CHOOSE = _look("poses"), _set("To take one of the poses, {} with its number.", pose=None)
_HANDEDNESS = (
    _set("If the section lies face down or has a flipped axis, {}.", mirror=True),
    _set("If it does not, {}.", mirror=False),
)
_NONE_MIRRORED = _set("If no section lies face down, {}.", mirror=False)
_SAME_PLACE = _check("Check that each is the same place on both slices.")
_UNLESS = "Unless you know that to be wrong, {}."

_POSE = "The pose"
CHANCE = _entry(
    _POSE,
    "chance",
    "The alignment is no better than chance: the slices' spatial patterns agree about as well as unrelated ones would.",
    _check("Do not trust it. Check that the slices show the same tissue, with the right genes."),
    _LANDMARKS,
    _GUIDE,
)
CHANCE_IN_PLACE = CHANCE.reworded("", CHANCE.remedies[0], _drop("To search for the pose, {}.", prealigned=True))
CHANCE_BY_LANDMARKS = CHANCE.reworded(
    "The pose rests on the landmarks alone: under it, the slices' spatial patterns agree no better than chance.",
    _look("overlay"),
    _check("Check that the slices show the same tissue, with the right genes, and add more landmarks."),
)
UNDECIDED = _entry(
    _POSE,
    "undecided",
    "The pose is undecided: another scores alike, as in symmetric or layered tissue.",
    *_CHOOSE,
    _LANDMARKS,
    sentence="Two poses score alike, as in symmetric or layered tissue: {aspect} is undecided.",
)
MIRRORED = _entry(
    _POSE,
    "mirrored",
    "The slice was mirrored, on weak grounds: one side of a bilateral organ may have been laid on the other.",
    *_HANDEDNESS,
    _look("poses", "If you do not know, {}."),
    sentence="The source was mirrored, on weak grounds (confidence {confidence:.0%}): one side of a bilateral organ "
    "may have been laid on the other.",
)
SMALL_OVERLAP = _entry(
    _POSE,
    "small_overlap",
    "The slices were joined along too little tissue to be sure: they may share none.",
    _look("poses"),
    _LANDMARKS,
    sentence="The slices were joined along only {coverage:.0%} of the smaller one, which is too little to be sure "
    "(confidence {confidence:.0%}): they may share no tissue.",
)
LOW_CONFIDENCE = _entry(
    _POSE,
    "low_confidence",
    "The pose may be wrong: the slices agree only weakly in their fine patterns or shapes, or other poses come close.",
    _look("poses"),
    _LANDMARKS,
    _GUIDE,
    sentence="The pose may be wrong (confidence {confidence:.0%}): the slices agree only weakly in their fine "
    "patterns or shapes, or other poses come close.",
)
RULED_OUT = _entry(
    _POSE,
    "ruled_out",
    "The options rule out a pose that fits far better.",
    _check("Change the option that the message names. Look for other units, or a flipped axis."),
    sentence="The options rule out a pose that fits far better: the source {how}.",
)
GUIDE = _entry(
    _POSE,
    "guide",
    "The classes of the guide contradict the expression, and pull the alignment off.",
    _check("Give each class one name on both slices: codes and separate clusterings do not agree."),
    _drop("Or {}.", guide_key=None),
    sentence="The guide_key contradicts the expression: the cells that are {label!r} in the source resemble those that "
    "are {resembles!r} in the target, and not their namesakes. The guide then pulls the alignment off.",
)
SHRUNK = _entry(
    _POSE,
    "shrunk",
    "The source ended up under a twentieth of the target's size, so it may have shrunk to a point.",
    _set("{}.", levels="auto"),
    _check("Or give features, or levels that are rigid or have a spread nearer 1."),
)

_PIECES = "Pieces and tears"
_WHOLE = _set("To keep every slice whole, {}.", pieces=False)
PIECE_UNSURE = _entry(
    _PIECES,
    "piece_unsure",
    "The slice is in pieces, and the pose of some may be wrong.",
    _look("overlay"),
    _set("To place a piece, {}, two or more on it.", landmarks=None),
    _WHOLE,
    sentence="The source is in pieces, and the pose may be wrong (confidence down to {least:.0%}) for piece "
    "{names:listed}, around {centre:point} in the source's coordinates.",
)
PIECE_UNMATCHED = _entry(
    _PIECES,
    "piece_unmatched",
    "A piece has no counterpart. It was put beside the rest, and has no overlap.",
    _set("If the other slice does have that tissue, {}, two or more on it.", landmarks=None),
    sentence="The target has no counterpart for piece {names:listed}, around {centre:point} in the source's "
    "coordinates. Those cells were put beside the target, and have no overlap.",
)
TORN = _entry(
    _PIECES,
    "torn",
    "Part of the tissue may be misplaced by a tear or a fold, which a smooth map cannot follow.",
    _set("To align each piece by itself, {}.", pieces="auto", prealigned=False),
    sentence="Part of the tissue may be misplaced, as by a tear in the {side}: {share:.0%} of the source, around "
    "{centre:point} in its own coordinates, fits better about {distance:roughly} of the target's units from where it "
    "was put. A smooth map cannot follow a tear.",
)

_OF_LANDMARKS = "Landmarks"
_OBEYED = "They were used as given, so the result is likely wrong."
LANDMARKS_SWAPPED = _entry(
    _OF_LANDMARKS,
    "landmarks_swapped",
    "The landmarks fit the tissue far better with their axes swapped, as if given as (row, column).",
    _check("Give them as (x, y), in the order of the slice's own coordinates."),
    sentence="The landmarks on {whose} fit the tissue far better with their axes swapped, as if given as (row, "
    f"column). {_OBEYED}",
)
LANDMARKS_EXCHANGED = _entry(
    _OF_LANDMARKS,
    "landmarks_exchanged",
    f"The landmarks fit the tissue far better with the two sides exchanged. {_OBEYED}",
    _check("Give the source's first, each as (x, y)."),
)
LANDMARKS_EXCHANGED_AND_SWAPPED = LANDMARKS_EXCHANGED.reworded(
    "The landmarks fit the tissue far better with the two sides exchanged, and with the axes swapped on {whose}, as "
    f"if given as (row, column). {_OBEYED}"
)
LANDMARKS_ORDER = _entry(
    _OF_LANDMARKS,
    "landmarks_order",
    "The landmarks are in another order on the two sides.",
    _check("Each row must be the same place on both slices. Tables are matched by their index."),
    sentence="The landmarks are in another order on the two sides: they fit far better with the target's in the "
    "order {numbers:listed}. Until then the result may be wrong.",
)
LANDMARKS_LEFT_OUT = _entry(
    _OF_LANDMARKS,
    "landmarks_left_out",
    "Some landmarks disagree with the others, and were left out.",
    _SAME_PLACE,
    sentence="Landmarks that disagree with the others were left out: number {numbers:listed}.",
)
LANDMARKS_INCONSISTENT = _entry(
    _OF_LANDMARKS,
    "landmarks_inconsistent",
    "The landmarks fit no one pose, and too few of them agree to tell which are wrong.",
    _SAME_PLACE,
    _check("Check that the options allow the scale that they imply, or add more."),
)
LANDMARKS_APART = _entry(
    _OF_LANDMARKS,
    "landmarks_apart",
    "Some landmarks do not meet in the result.",
    _SAME_PLACE,
    _check("Check that the options allow the scale and the bend that they imply, or add more."),
    sentence="The landmarks do not meet in the result: the points of number {numbers:listed} end up to "
    "{distance:roughly} apart.",
)

_STACKS = "Stacks"
OUT_OF_ORDER = _entry(
    _STACKS,
    "out_of_order",
    "The sections fit far better in another order. In an atlas, a section's depth is not between its neighbours'.",
    _set("Check the order against your records, and {}. For replicates, ignore this.", order=None),
    sentence="The sections may be out of order between {sections:between}: in another order, their expression changes "
    "far more smoothly. A wrong order gives a wrong z, and bends sections towards false neighbours.",
)
REASSEMBLED = _entry(
    _STACKS,
    "reassembled",
    "A section was torn, and each piece was laid on a neighbour, whose shape it took.",
    _look("stack"),
    _WHOLE,
    sentence="There may be a tear or a fold in {sections:listed}: such a section fits its neighbours only in pieces. "
    "Each piece was aligned to a neighbour by itself, and has taken that neighbour's shape.",
)
TORN_SECTION = TORN.reworded(
    "There may be a tear or a fold in {sections:listed}: such a section does not fit its neighbours in one piece, and "
    "parts of it may be misplaced.",
    _look("stack"),
    _check("Drop the cells of a fold or of a loose piece, or align that section to a neighbour as a pair."),
)
SIZE_JUMP = _entry(
    _STACKS,
    "size_jump",
    "The size changes more abruptly than an organ's does.",
    _set("If the units differ there, convert them, or {}.", scale=True),
    _set("If sections were lost, {} with each one's z.", z_spacing=None),
    sentence="The size jumps between {sections:between}, more abruptly than an organ's does, and is kept so.",
)
BRIDGED = _entry(
    _STACKS,
    "bridged",
    "No neighbour matches a section, which is placed by a guess.",
    _check("Do not trust its coordinates. Check its quality and its place in the order."),
    _LANDMARKS,
    _GUIDE,
    sentence="No neighbour matches {sections:listed} better than chance. Each such section is bridged: it does not "
    "affect the others, and is placed by a guess, without a warp.",
)
BROKEN = _entry(
    _STACKS,
    "broken",
    "No pair across a join beats chance, so the two parts are joined by a guess.",
    _check("Check the order of the sections."),
    _LANDMARKS,
    _GUIDE,
    sentence="The stack breaks between {sections:between}: no pair across is better than chance, so the parts are "
    "joined by a guess.",
)
UNDECIDED_JOIN = UNDECIDED.reworded(
    "The pose is undecided between {sections:between}: another scores alike, as in symmetric or layered tissue, and "
    "the next neighbours do not settle it.",
    _NONE_MIRRORED,
    *UNDECIDED.remedies,
)
UNCONFIRMED = _entry(
    _STACKS,
    "unconfirmed",
    "A join rests on weak pairs, and no other pair across it bears them out.",
    _look("stack"),
    _LANDMARKS,
    _GUIDE,
    sentence="The pose is unconfirmed between {sections:between}: it rests on weak pairs, and no other pair across "
    "bears it out, as at the small ends of an organ.",
)
BEYOND_JOIN = _entry(
    _STACKS,
    "beyond_join",
    "The slice lies beyond a doubtful join, or its landmarks tie it to a doubtful sample, and moves with that.",
    _check("Settle the doubt of that join."),
    sentence="The pose of {sections:listed} hangs on the doubtful join between {joins:between}, and is wrong if that "
    "is.",
)
BEYOND_SAMPLE = BEYOND_JOIN.reworded(
    "The pose of {samples:listed} hangs, by its landmarks, on the doubtful pose of {partner!r}.",
    _check("Settle the doubt of that sample."),
)
BLOCK_FACE_REFUSED = _entry(
    _STACKS,
    "block_face_refused",
    "A block face does not fit its section, and was left out.",
    _check("Check that the outline is this section's and in the others' frame."),
    _look("stack", "Then {}: the section may be torn, lack much, or be joined wrongly."),
    sentence="The block face does not fit {sections:listed}, and is left out: such a section follows its neighbours.",
)
BLOCK_FACES_UNDECIDED = _entry(
    _STACKS,
    "block_faces_undecided",
    "The block faces fit about as well with the whole stack rotated or mirrored, so it may slant the wrong way. The "
    "fit that rotates it least is taken.",
    _check(
        "Compare it with a photograph. If it is wrong, rotate or mirror all the outlines together until they lie "
        "about as the first section does."
    ),
)

_OTHER_JOBS = "Cohorts, images and atlases"
UNMATCHED = _entry(
    _OTHER_JOBS,
    "unmatched",
    "The match to the other samples is no better than chance. Such a sample does not shape the template, is placed "
    "by a guess, without a warp, and is left out of comparisons.",
    _check("Check its quality, and that it shows the same tissue as the others and as any reference."),
    _LANDMARKS,
    _GUIDE,
)
NUCLEI = _entry(
    _OTHER_JOBS,
    "nuclei",
    "The cells could not be laid on single nuclei, as was asked for.",
    _set("Use the full-resolution image of this very section, and {} to name its nuclear stain.", nuclear_channel=None),
    sentence="The cells could not be laid on single nuclei (evidence {evidence:.1f}, where {needed:g} is needed), so "
    "they are aligned only to the tissue's pattern.",
)
_PLANE = _set("To narrow the search, {}.", orientation=None, depth_range=None)
NOT_THIS_ORGAN = _entry(
    _OTHER_JOBS,
    "not_this_organ",
    "The section fits no plane of the atlas clearly better than chance. It may be of another organ, species or age, "
    "or show too little anatomy.",
    _check("Check the atlas, and give the coordinates in its units."),
    _PLANE,
)
CLOSE_PLANE = _entry(
    _OTHER_JOBS,
    "close_plane",
    "Two planes of the atlas fit the section about equally well.",
    _look("atlas"),
    _PLANE,
    sentence="Two planes fit the section about equally well: {best}, which was taken, and {runner_up}, which puts its "
    "cells {distance:.3g} away.",
)
WEAK_PLANE = LOW_CONFIDENCE.reworded(
    "The plane may be wrong (confidence {confidence:.0%}): it is only a little better than chance and than the next.",
    *CLOSE_PLANE.remedies,
)
OUT_OF_DEPTH_ORDER = OUT_OF_ORDER.reworded(
    "The section's depth is not between those of its neighbours in the series.",
    _check("Check the order of the sections, and that all are of one organ; or place this one alone."),
)

_OTHERS = "Others"
INPUTS = _entry(
    _OTHERS,
    "inputs",
    "The input is doubtful, as when cells have no coordinates; or a report's slices are not those that were aligned. "
    "The message names the cause and the fix.",
    sentence="{warning}",
)
OTHER = _entry(_OTHERS, "other", "A warning in a file of version 0.1.0 that has no code today.")

ASSUMPTIONS = "Assumptions"
HEMISPHERE = _entry(
    ASSUMPTIONS,
    "hemisphere",
    "The atlas is symmetric, so the data cannot tell left from right, and the left was taken.",
    _set("To state the side, {}.", hemisphere=None),
)
NAME_ORDER = _entry(
    ASSUMPTIONS,
    "name_order",
    "The order of the sections was read from their names.",
    _set("To change that, {}.", order=None),
    sentence="{reading}",
)
_KEEP_SIZES = _set("If the units are the same, {}.", scale=False)
UNITS = _entry(
    ASSUMPTIONS,
    "units",
    "A change of size was taken for other units, and undone.",
    _KEEP_SIZES,
    sentence="The source was resized by a factor of {scale:.3g}, as if it were in other units.",
)
UNITS_OF_SECTIONS = UNITS.reworded("The change of size between {sections:between} was taken for other units.")
GROWTH = _entry(
    ASSUMPTIONS,
    "growth",
    "The data cannot tell other units from real growth at a join.",
    _set("Check those sections' sizes, or bring all into one unit and {}.", scale=False),
    sentence="The data cannot tell other units from real growth between {sections:between}.",
)

ENTRIES = {entry.code: entry for entries in TOPICS.values() for entry in entries}


def undecided(*, rotation: float, scale: float, mirrored: bool, shift: Sequence[float], pose: int) -> Doubt:
    """A runner-up of this number, which differs from the result by this similarity."""
    settle: tuple[Remedy, ...] = ()
    if mirrored:
        aspect = "the mirroring"
        settle = _HANDEDNESS
    elif abs(rotation) > 15:
        aspect = f"the rotation (the runner-up is rotated by {abs(rotation):.0f}°)"
    elif not 0.8 < scale < 1.25:
        aspect = f"the scale (the runner-up is {scale:.2f} times as large)"
        settle = (_KEEP_SIZES,)
    else:
        aspect = f"the position (the runner-up is a shift by ({', '.join(map(roughly, shift))}))"
    choose = _look("poses"), _set("To keep this one, {}.", pose=1), _set("To take the runner-up, {}.", pose=pose)
    details = {"rotation": rotation, "scale": scale, "mirrored": mirrored, "shift": shift, "pose": pose}
    return UNDECIDED(*settle, *choose, _LANDMARKS, aspect=aspect, **details)


def ruled_out(*, options: Sequence[str], scale: float, mirrored: bool, distance: float, model: str) -> Doubt:
    """A better pose, of this scale and handedness and this far from the result, that the `options` forbid."""
    hows = {
        "scale": f"at {scale:.3g} times its size, as if in other units",
        "mirror": "mirrored" if mirrored else "not mirrored",
    }
    moved = f"moved by about {roughly(distance)} of the target's units"
    how = ", and ".join(dict.fromkeys(hows.get(option, moved) for option in options))
    lifted: dict[str, Any] = {"model": "similarity"} if "scale" in options and model == "rigid" else {}
    values = {"scale": True, "mirror": mirrored, "prealigned": False, "pose": 1}
    lifted |= {option: values[option] for option in options if option in values}
    remedies = [_set(_UNLESS, **lifted)] * bool(lifted) + [_OWN_COORDINATES] * ("landmarks" in options)
    details = {"options": options, "scale": scale, "mirrored": mirrored, "distance": distance, "model": model}
    return RULED_OUT(*remedies, how=how, **details)


_OWN_COORDINATES = _check("Check that the landmarks are in each slice's own coordinates, the source's first.")
_IN_A_SERIES = {
    "scale": (
        "in another size, as if in other units",
        _drop("Bring all into one unit, or {}.", scale=None, model=None),
    ),
    "mirror": ("mirrored, as if it lay face down", _drop(_UNLESS, mirror=False)),
    "prealigned": ("in another place", _drop(_UNLESS, prealigned=True)),
    "landmarks": ("in another place", _OWN_COORDINATES),
    "pose": ("in another place", _drop(_UNLESS, pose=None)),
}


def ruled_out_in_series(*, option: str, **slices: Sequence[str]) -> Doubt:
    """What one option forbids: at joins, as `sections`, or for `samples`."""
    how, remedy = _IN_A_SERIES[option]
    where = "between {sections:between}: one section" if "sections" in slices else "for {samples:listed}:"
    sentence = f"The options rule out a pose that fits far better {where} {how}."
    return RULED_OUT.reworded(sentence, remedy)(option=option, **slices)


def of_join(doubt: Doubt, sections: Sequence[str], source: str) -> Doubt:
    """A pair's doubt, as the joins between these `sections` have it."""
    cause = f"Between {between(sections)}, with {source!r} as the source: {doubt.cause}"
    return Doubt.from_cause(doubt.code, cause, doubt.remedies, {**doubt.details, "sections": sections})


def of_pair_of_samples(doubt: Doubt, samples: Sequence[str]) -> Doubt:
    """A doubt of the landmarks between two samples."""
    cause = f"Between {between(samples)}: {doubt.cause}"
    return Doubt.from_cause(doubt.code, cause, doubt.remedies, {**doubt.details, "samples": samples})


def of_section(doubt: Doubt, name: str) -> Doubt:
    """A doubt of one section of several."""
    return Doubt.from_cause(doubt.code, f"Section {name!r}: {doubt.cause}", doubt.remedies, doubt.details)


def of_samples(doubt: Doubt, samples: Sequence[str]) -> Doubt:
    """One sample's doubt, as all these `samples` have it. Each of several has figures of its own, so none is given."""
    is_one = len(samples) == 1
    cause = f"Sample{'' if is_one else 's'} {listed(samples)}: {doubt.cause if is_one else ENTRIES[doubt.code].meaning}"
    remedies = []
    for remedy in doubt.remedies:
        if remedy.options.get("plot") == "overlay":
            remedy = _look("samples")
        elif "mirror" in remedy.options:  # which in a cohort says whether any may be
            remedy = _NONE_MIRRORED
        remedies.append(replace(remedy, slices=tuple(samples)))
    details = {**(doubt.details if is_one else {}), "samples": samples}
    return Doubt.from_cause(doubt.code, cause, tuple(dict.fromkeys(remedies)), details)
