"""A verdict, scores and a call in words for a reader who has no Python."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from det._adata.params import stored_pair
from det.core.verdict import catalogue
from det.core.verdict.doubt import Doubt
from det.core.verdict.verdict import Verdict

Tone = Literal["good", "unchecked", "doubtful", "bad"]

_UNLIKELY = 0.5
_GUESSED = {"chance", "bridged", "unmatched"}
_HEADLINES: dict[Tone, str] = {
    "good": "The alignment passed its checks",
    "unchecked": "No warning, but judge it by eye",
    "doubtful": "Check this alignment before you use it",
    "bad": "Do not trust this alignment",
}
_OF_ONE: dict[Tone, str] = {
    "good": "passed its checks",
    "unchecked": "raised no warning",
    "doubtful": "needs a look",
    "bad": "should not be trusted",
}
_MOST_NAMED = 8

MEANINGS = {
    "agreement": "The correlation of the two slides' spatial patterns where they overlap. 1 is best.",
    "local_agreement": "The mean of the map of local agreement. 1 is best, and 0 is chance.",
    "evidence": "How far the pose scores above chance, in standard deviations.",
    "margin": "By what share the pose outscores the next best. Near 0, the two are a tie.",
    "overlap": "The share of the source that lies on the target.",
    "rotation": "By how many degrees the source was rotated.",
    "scale": "By how much the source was enlarged, which includes a change of units.",
    "mirrored": "Whether the source was mirrored, as when a section lies face down.",
    "jaccard": "How well the outlines agree. 1 is best.",
    "topology": "The share of its neighbours that a cell keeps. 1 is no distortion.",
    "smoothed_pcc": "How alike the expression of the two slides is at each place. 1 is best.",
    "folded": "The share of the cells that are folded over. 0 is best.",
    "accuracy": "The share of the target's cells whose nearest source cell has their label.",
    "ari": "How well the two slides' labels group the cells alike. 1 is best, and 0 is chance.",
    "orientation": "The direction in which the section was cut.",
    "depth": "Where along that direction it lies, in the atlas's units.",
    "tilts": "By how many degrees the cut is tilted, about two axes.",
    "hemisphere": "The side of the brain on which it was placed.",
}


@dataclass(frozen=True)
class Judgement:
    """A verdict as the page shows it."""

    tone: Tone
    headline: str
    text: str
    doubts: tuple[Doubt, ...]
    assumptions: tuple[Doubt, ...]

    @classmethod
    def from_diagnostics(cls, diagnostics: Mapping[str, Any], subject: str | None = None) -> Judgement:
        """Of a whole result, or of the section or sample that is called `subject`."""
        verdict = Verdict.from_dict(diagnostics)
        # Of two poses that tie, each has one chance in two: that calls for a look, and is no failure.
        least = _UNLIKELY / 2 if set(verdict.codes) == {"undecided"} else _UNLIKELY
        tone: Tone = "doubtful"
        if verdict.ok:
            tone = "unchecked" if math.isnan(verdict.confidence) else "good"
        elif verdict.confidence < least or not _GUESSED.isdisjoint(verdict.codes):
            tone = "bad"
        text = "The probability that its pose is right was not measured."
        if not math.isnan(verdict.confidence):
            percent = f"{verdict.confidence:.0%}" if 0.01 <= verdict.confidence <= 0.99 else None
            percent = percent or ("over 99%" if verdict.confidence > 0.5 else "under 1%")
            text = f"The probability that its pose (the rotation, position and mirroring) is right is {percent}."
        headline = _HEADLINES[tone] if subject is None else f"{subject} {_OF_ONE[tone]}"
        return cls(tone, headline, text, verdict.doubts, verdict.assumptions)

    @classmethod
    def from_members(cls, each: Sequence[Judgement], names: Sequence[str], unit: str) -> Judgement:
        """Of a stack or a cohort, whose members are each a `unit`."""
        marked = [name for name, own in zip(names, each, strict=True) if own.tone in ("doubtful", "bad")]
        doubts = tuple(dict.fromkeys(doubt for own in each for doubt in own.doubts))
        assumptions = tuple(dict.fromkeys(guess for own in each for guess in own.assumptions))
        if not marked:
            tone: Tone = "good" if any(own.tone == "good" for own in each) else "unchecked"
            return cls(tone, _HEADLINES[tone], f"None of the {len(each)} {unit}s raised a doubt.", doubts, assumptions)
        listed = ", ".join(marked[:_MOST_NAMED]) + ", …" * (len(marked) > _MOST_NAMED)
        tone = "bad" if all(own.tone == "bad" for own in each) else "doubtful"
        headline = f"Check {len(marked)} of the {len(each)} {unit}s before you use the result"
        return cls(
            tone, _HEADLINES[tone] if tone == "bad" else headline, f"Marked ⚠ below: {listed}.", doubts, assumptions
        )

    def with_warning(self, message: str) -> Judgement:
        """With a doubt of the slices that the report was given, which the alignment could not know of."""
        if message in map(str, self.doubts):
            return self
        tone: Tone = "bad" if self.tone == "bad" else "doubtful"
        headline = self.headline if self.tone == tone else _HEADLINES[tone]
        return replace(self, tone=tone, headline=headline, doubts=(catalogue.INPUTS(warning=message), *self.doubts))


@dataclass(frozen=True)
class Call:
    """The call that made a result, rebuilt from its record."""

    name: str
    arguments: list[str]
    changed: dict[str, str]
    options: pd.DataFrame
    version: str

    @classmethod
    def from_record(
        cls, function: Callable[..., Any], arguments: list[str], record: Mapping[str, Any], key: str
    ) -> Call:
        """`arguments` stand for the data."""
        params = dict(record["params"]) | {"key_added": key}
        keys = [params.get(f"{side}_spatial_key") for side in ("source", "target")]
        is_pair = function.__name__ == "align" and keys[0] != keys[1]
        params["spatial_key"] = dict(zip("01", keys, strict=True)) if is_pair else keys[0]
        defaults = {name: each.default for name, each in inspect.signature(function).parameters.items()}
        written = {name: _as_python(params[name]) for name in defaults if name in params}
        changed = {name: text for name, text in written.items() if text != _as_python(defaults[name])}
        changed = {name: text for name, text in changed.items() if params[name] is not None or name == "rng"}
        ours = version("domain-elastic-transform")
        return cls(
            f"det.tl.{function.__name__}",
            arguments,
            changed,
            pd.DataFrame(written.items(), columns=["Option", "Value"]),
            f"Aligned with det {params.get('det_version', '0.1.0')}. This page was written by det {ours}.",
        )

    @property
    def text(self) -> str:
        """With the options that differ from their defaults."""
        return self._with(self.changed)

    def with_landmarks(self) -> str:
        """With the page's landmarks in place of the options that would overrule them."""
        kept = {name: text for name, text in self.changed.items() if name not in ("prealigned", "pose")}
        return self._with(kept | {"landmarks": '"landmarks.csv"'})

    def _with(self, options: Mapping[str, str]) -> str:
        return f"{self.name}({', '.join([*self.arguments, *(f'{name}={text}' for name, text in options.items())])})"


def _as_python(value: Any) -> str:
    """An option as it was typed. Arrays, levels and the like are too long to repeat."""
    if isinstance(value, Mapping) and set(value) == {"0", "1"}:
        value = stored_pair(value)
    if isinstance(value, tuple):
        parts = [_as_python(each) for each in value]
        return "..." if "..." in parts else f"({', '.join(parts)})"
    value = value.item() if isinstance(value, np.generic) else value
    return repr(value) if value is None or isinstance(value, str | Real) else "..."


def explained(values: Mapping[str, Any]) -> pd.DataFrame:
    """Those of `values` that have a meaning in plain words, and were measured."""
    rows = [(name, values[name], meaning) for name, meaning in MEANINGS.items() if readable(values.get(name)) != "–"]
    return pd.DataFrame(rows, columns=["Name", "Value", "Meaning"], dtype=object)


def readable(value: Any) -> str:
    """A cell of a table."""
    if isinstance(value, np.ndarray | list | tuple):
        return ", ".join(map(readable, value))
    if value is None or pd.isna(value):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(float(value)) >= 1000 else f"{round(float(value), 5) + 0:.3g}"
    return str(value)
