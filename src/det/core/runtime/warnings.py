"""The warning that a result may be wrong, and how it reaches the caller's line."""

import sys
import warnings


class AlignmentWarning(UserWarning):
    """The alignment or its inputs are doubtful. The message says why, and what to try."""


def warn(message: str, category: type[Warning] = AlignmentWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "det":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
