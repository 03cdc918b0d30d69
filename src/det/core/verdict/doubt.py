"""One reason to doubt a result, as a plain value."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .remedy import Remedy, Terms, in_python


@dataclass(frozen=True)
class Doubt:
    """One reason to doubt a result, or one thing that det had to assume.

    Attributes
    ----------
    code
        A short name of its kind, which stays the same in later releases: test for this, not for words.
    message
        The cause and the remedies, in one line of plain words for a caller of det's functions.
    details
        The numbers and names from which the message was made.
    cause
        The message without its remedies.
    remedies
        Each has an `action` (`"set"`, `"drop"`, `"look"` or `"check"`), the `options` to set or drop, and a `text`.
    """

    code: str
    message: str
    details: Mapping[str, Any] = field(default_factory=dict, compare=False)
    cause: str = field(default="", compare=False)
    remedies: tuple[Remedy, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "details", {name: _plain(value) for name, value in self.details.items()})
        object.__setattr__(self, "cause", self.cause or self.message)

    def __str__(self) -> str:
        return self.message

    @classmethod
    def from_cause(cls, code: str, cause: str, remedies: tuple[Remedy, ...], details: Mapping[str, Any]) -> "Doubt":
        """With its message in Python's terms."""
        unworded = cls(code, cause, details, cause, remedies)
        return replace(unworded, message=unworded.worded(in_python))

    def worded(self, terms: Terms) -> str:
        """The message in an interface's terms."""
        return " ".join([self.cause, *(remedy.worded(terms) for remedy in self.remedies)])

    def to_dict(self) -> dict[str, Any]:
        """Values that `uns` can hold."""
        remedies = {str(place): _storable(vars(remedy)) for place, remedy in enumerate(self.remedies)}
        return vars(self) | {"details": _storable(self.details), "remedies": remedies}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Doubt":
        """The inverse of `to_dict`. A doubt of version 0.2.0 has its remedies in its message alone."""
        remedies = tuple(Remedy(**_plain(each)) for each in by_position(stored.get("remedies", {})))
        code, message, cause = (str(stored.get(name, "")) for name in ("code", "message", "cause"))
        return cls(code, message, stored.get("details", {}), cause, remedies)


def by_position(stored: Mapping[str, Any]) -> list[Any]:
    """A list is stored as a dict by position, because zarr turns a list of dicts into strings."""
    return [stored[str(place)] for place in range(len(stored))]


def _plain(value: Any) -> Any:
    """Python's own numbers and strings, and tuples of them, whatever a file or NumPy gave."""
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _storable(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, tuple) else value for name, value in values.items()}
