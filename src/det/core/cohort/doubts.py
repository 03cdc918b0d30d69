"""The verdict on each sample of a cohort. A doubt has the names of the samples that it is about as its `samples`."""

from collections.abc import Sequence

import numpy as np

from det.core.doubt import Doubt, Verdict, doubt

from .solve import Cohort

_FIX = "pass landmarks={(name, other_name): (points, other_points)}, or guide_key= with an annotation that all have"
_RULED_OUT = {
    "scale": "in another size, as if in other units. Bring all samples into one unit, or leave scale and model unset",
    "mirror": "mirrored. Unless you know that it is not, drop mirror=False",
    "prealigned": "in another place. Unless you know that it lies right, drop prealigned=True",
    "landmarks": "in another place. Check that the landmarks are in each one's own coordinates, in the names' order",
}


def judge(names: Sequence[str], cohort: Cohort) -> tuple[list[Doubt], list[Verdict]]:
    """One doubt of each kind for the whole cohort, and each sample's verdict."""
    concerned: dict[tuple[str, str], list[str]] = {}
    for k, name in sorted(enumerate(names), key=lambda each: each[1]):
        for kind in _kinds(cohort, k):
            concerned.setdefault(kind, []).append(name)
    doubts = [_worded(code, detail, samples) for (code, detail), samples in concerned.items()]
    verdicts = []
    for k, name in enumerate(names):
        confidence = cohort.fits[k].verdict.confidence
        if not cohort.is_matched(k):
            confidence = float(np.fmin(confidence, 0.5)) if "chance" in cohort.fits[k].verdict.codes else 0.0
        verdicts.append(Verdict(confidence, tuple(each for each in doubts if name in each.details["samples"])))
    return doubts, verdicts


def _kinds(cohort: Cohort, k: int) -> list[tuple[str, str]]:
    """The code of each doubt of a sample, with what else its wording depends on."""
    kinds = [] if cohort.is_matched(k) else [("unmatched", "")]
    for each in cohort.fits[k].verdict.doubts:
        if each.code == "ruled_out":
            kinds += [(each.code, option) for option in each.details["options"]]
            kinds += [("undecided", "")] * (each.details.get("also") == "undecided" and cohort.is_matched(k))
        elif cohort.is_matched(k) and (len(cohort.transforms[k].pieces) > 1 or not each.code.startswith("piece_")):
            kinds.append((each.code, "" if each.code in _WORDINGS else each.message))
    return kinds


def _worded(code: str, detail: str, samples: list[str]) -> Doubt:
    if code == "ruled_out":
        return _ruled_out(samples=samples, option=detail)
    if kind := _WORDINGS.get(code):
        return kind(samples=samples)
    return Doubt(code, f"{_listed(samples)}, as the source on the other samples: {detail}", {"samples": samples})


@doubt("unmatched")
def _unmatched(*, samples: Sequence[str]) -> str:
    return (
        f"The match of {_listed(samples)} to the other samples is no better than chance. Such a sample does not shape "
        "the template, is placed by a guess, without a warp, and is left out by det.tl.by_place. Check its quality, "
        f"and that it shows the same tissue as the others and as any reference; or {_FIX}."
    )


@doubt("undecided")
def _undecided(*, samples: Sequence[str]) -> str:
    return (
        f"The pose of {_listed(samples)} is undecided: another scores alike, as in symmetric or layered tissue, so "
        "places may not correspond along that symmetry. If all samples were imaged the same way up, pass "
        f"prealigned=True or mirror=False; or {_FIX}."
    )


@doubt("torn")
def _torn(*, samples: Sequence[str]) -> str:
    return (
        f"There may be a tear or a fold in {_listed(samples)}: such a sample does not fit the others in one piece, and "
        "parts of it may be misplaced. Look at it with det.pl.samples, and drop the cells of a fold or a loose piece."
    )


@doubt("low_confidence")
def _low_confidence(*, samples: Sequence[str]) -> str:
    return (
        f"The pose of {_listed(samples)} may be wrong: the fine patterns agree only weakly with those of the other "
        f"samples, or the shapes differ much. Look at it with det.pl.samples. If it is wrong, {_FIX}."
    )


@doubt("mirrored")
def _mirrored(*, samples: Sequence[str]) -> str:
    return (
        f"The mirroring of {_listed(samples)} rests on weak grounds: one side of a bilateral organ may have been laid "
        f"on the other. If no sample lies face down, pass mirror=False; or {_FIX}."
    )


@doubt("small_overlap")
def _small_overlap(*, samples: Sequence[str]) -> str:
    return (
        f"Too little of {_listed(samples)} lies on the other samples to be sure of its pose: they may share no tissue. "
        f"Look at it with det.pl.samples. If it is wrong, {_FIX}."
    )


@doubt("piece_unsure")
def _piece_unsure(*, samples: Sequence[str]) -> str:
    return (
        f"A piece of {_listed(samples)} may be misplaced. Look at it with det.pl.samples. Drop the cells of that "
        "piece, or pass pieces=False to keep each sample whole."
    )


@doubt("piece_unmatched")
def _piece_unmatched(*, samples: Sequence[str]) -> str:
    return (
        f"A piece of {_listed(samples)} has no counterpart in the other samples. It is put beside them, and is left "
        "out by det.tl.by_place. To keep each sample whole, pass pieces=False."
    )


@doubt("ruled_out")
def _ruled_out(*, samples: Sequence[str], option: str) -> str:
    return f"The options rule out a pose of {_listed(samples)} that fits far better: {_RULED_OUT[option]}."


def _listed(samples: Sequence[str]) -> str:
    return ", ".join(map(repr, samples))


# A pair's own messages speak of a source and a target, and advise options that a cohort does not have.
_WORDINGS = {
    "unmatched": _unmatched,
    "undecided": _undecided,
    "torn": _torn,
    "low_confidence": _low_confidence,
    "mirrored": _mirrored,
    "small_overlap": _small_overlap,
    "piece_unsure": _piece_unsure,
    "piece_unmatched": _piece_unmatched,
}
