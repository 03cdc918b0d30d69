"""Reasons to doubt a result, and the verdict that gathers them, as plain values."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec

import numpy as np

from .runtime.warnings import warn

Details = ParamSpec("Details")


@dataclass(frozen=True)
class Doubt:
    """One reason to doubt a result.

    Attributes
    ----------
    code
        A short name of its kind, which stays the same in later releases: test for this, not for words.
    message
        The cause and the fix, in one line of plain words.
    details
        The numbers and names from which the message was made.
    """

    code: str
    message: str
    details: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "details", {name: _plain(value) for name, value in self.details.items()})

    def __str__(self) -> str:
        return self.message


def doubt(code: str) -> Callable[[Callable[Details, str]], Callable[Details, Doubt]]:
    """Make a kind of doubt of a function that words its message.

    The function takes its details as keywords: numbers, strings, or flat sequences, which `uns` can hold.
    """

    def decorate(worded: Callable[Details, str]) -> Callable[Details, Doubt]:
        @wraps(worded)
        def make(*args: Details.args, **details: Details.kwargs) -> Doubt:
            return Doubt(code, worded(*args, **details), details)

        return make

    return decorate


@dataclass(frozen=True)
class Verdict:
    """How far to trust an alignment, and why.

    Attributes
    ----------
    confidence
        The probability that the pose is right. NaN where it was not measured.
    doubts
        Each :class:`det.Doubt` that was raised. There are none for a result that gave no warning.
    """

    confidence: float = math.nan
    doubts: tuple[Doubt, ...] = ()

    @property
    def codes(self) -> tuple[str, ...]:
        """The code of each doubt."""
        return tuple(each.code for each in self.doubts)

    def to_dict(self) -> dict[str, Any]:
        """The entries of the diagnostics that hold this verdict: `confidence`, `doubts` and `warnings`."""
        # A dict by position, because zarr turns a list of dicts into strings.
        doubts = {
            str(place): {"code": each.code, "message": each.message, "details": _storable(each.details)}
            for place, each in enumerate(self.doubts)
        }
        return {"confidence": float(self.confidence), "doubts": doubts, "warnings": "\n".join(map(str, self.doubts))}

    @classmethod
    def from_dict(cls, diagnostics: Mapping[str, Any]) -> "Verdict":
        """The verdict in a result's diagnostics, of this release or an earlier one."""
        if "doubts" in diagnostics:
            stored = (diagnostics["doubts"][str(place)] for place in range(len(diagnostics["doubts"])))
            doubts = [Doubt(str(each["code"]), str(each["message"]), each.get("details", {})) for each in stored]
        else:
            lines = str(diagnostics.get("warnings", "")).splitlines()
            doubts = [Doubt(_released_code(line), line) for line in lines]
        return cls(float(diagnostics.get("confidence", math.nan)), tuple(doubts))


def warn_of(doubts: Iterable[Doubt]) -> None:
    """Raise a warning for each doubt."""
    for each in doubts:
        warn(each.message)


# Version 0.1.0 stored only the messages. This is the one place where words are read.
_RELEASED_WORDS = {
    "The sections may be out of order": "out_of_order",
    "The size jumps between": "size_jump",
    "No neighbour matches": "bridged",
    "There may be a tear or a fold": "torn",
    "The stack breaks between": "broken",
    "The pose is undecided between": "undecided",
    "The pose is unconfirmed between": "unconfirmed",
    "The block face does not fit": "block_face_refused",
    "The block faces fit about as well": "block_faces_undecided",
    "The options rule out a pose": "ruled_out",
    "Part of the tissue may be misplaced": "torn",
    "The alignment is no better than chance": "chance",
    "poses score alike": "undecided",
    "may have shrunk to a point": "shrunk",
}


def _released_code(message: str) -> str:
    return next((code for words, code in _RELEASED_WORDS.items() if words in message), "other")


def _plain(value: Any) -> Any:
    """Python's own numbers and strings, and tuples of them, whatever a file or NumPy gave."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _storable(details: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, tuple) else value for name, value in details.items()}
