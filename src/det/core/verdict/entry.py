"""An entry of the catalogue of doubts, and how details are written into its sentence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from string import Formatter
from typing import Any

from .doubt import Doubt
from .remedy import Remedy

_MOST_NAMED = 8


@dataclass(frozen=True)
class Entry:
    """A kind of doubt.

    Attributes
    ----------
    meaning
        What it means in any case, for the manual.
    sentence
        The cause in one case, as a template of its details, if that says more than the meaning.
    """

    code: str
    meaning: str
    remedies: tuple[Remedy, ...] = ()
    sentence: str = ""

    def __call__(self, *remedies: Remedy, **details: Any) -> Doubt:
        """A doubt of this kind, with any `remedies` in place of the usual ones.

        Details are numbers, strings, or flat sequences, which `uns` can hold.
        """
        cause = _Wording().format(self.sentence or self.meaning, **details)
        return Doubt.from_cause(self.code, cause, remedies or self.remedies, details)

    def reworded(self, sentence: str, *remedies: Remedy) -> "Entry":
        """The same kind, as another job has it."""
        return replace(self, sentence=sentence, remedies=remedies or self.remedies)


def listed(names: Sequence[Any]) -> str:
    """Names in quotes, or numbers, but not all of a great many."""
    shown = ", ".join(repr(str(each)) if isinstance(each, str) else str(each) for each in names[:_MOST_NAMED])
    return shown + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)


def between(ends: Sequence[str]) -> str:
    """Joins, from two names for each."""
    return "; ".join(f"{one!r} and {other!r}" for one, other in zip(ends[::2], ends[1::2], strict=True))


def roughly(value: Any) -> str:
    """To two significant digits."""
    return f"{float(f'{value:.2g}'):g}"


def _point(coordinates: Sequence[float]) -> str:
    return f"({', '.join(f'{each:g}' for each in coordinates)})"


class _Wording(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        own = {"listed": listed, "between": between, "roughly": roughly, "point": _point}.get(format_spec)
        return format(value, format_spec) if own is None else own(value)
