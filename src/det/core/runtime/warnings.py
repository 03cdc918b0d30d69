"""The warning that a result may be wrong, how it reaches the caller's line, and how it reaches the verdict."""

import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class AlignmentWarning(UserWarning):
    """The alignment or its inputs are doubtful. The message says why, and what to try.

    Attributes
    ----------
    doubt
        The :class:`det.Doubt` that it gives, or `None` if it is about the input.
    """

    doubt: Any = None


@dataclass
class Notes:
    """What a call has said of its input so far: the messages of its warnings, and its assumptions."""

    warnings: list[str] = field(default_factory=list)
    assumptions: list[Any] = field(default_factory=list)


_NOTES: ContextVar[Notes] = ContextVar("notes")


def takes_notes(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep `notes` during each call. A call within another adds to the outer one's."""

    @wraps(function)
    def noting(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        token = _NOTES.set(notes())
        try:
            return function(*args, **options)
        finally:
            _NOTES.reset(token)

    return noting


def notes() -> Notes:
    """Those of the running call; outside one, they are empty and are not kept."""
    return _NOTES.get(None) or Notes()


def warn(message: str | Warning, category: type[Warning] = AlignmentWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    if isinstance(message, str) and category is AlignmentWarning:
        notes().warnings.append(message)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "det":
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
