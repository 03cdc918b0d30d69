"""The last step of every alignment, by which its warnings and its verdicts are the same."""

import logging
from collections.abc import Iterable, Sequence

from det.core.runtime.warnings import AlignmentWarning, notes, warn

from . import catalogue
from .doubt import Doubt
from .verdict import Verdict, extended

logger = logging.getLogger("det")


def concluded(verdicts: Sequence[Verdict], own_warnings: Sequence[Sequence[str]] = ()) -> list[Verdict]:
    """Warn of each doubt, and add what the call has noted of its input.

    A warning concerns all slices, unless it is among the `own_warnings` of some.
    """
    doubts = [doubt for verdict in verdicts for doubt in verdict.doubts]
    if len(verdicts) > 1:  # the catalogue has causes before their effects
        doubts.sort(key=lambda doubt: list(catalogue.ENTRIES).index(doubt.code))
    warn_of(doubts)
    noted = notes()
    of_all = [text for text in noted.warnings if not any(text in own for own in own_warnings)]
    found = []
    for k, verdict in enumerate(verdicts):
        of_inputs = [catalogue.INPUTS(warning=text) for text in (*of_all, *(own_warnings[k] if own_warnings else ()))]
        found.append(extended(verdict, of_inputs, noted.assumptions))
    return found


def warn_of(doubts: Iterable[Doubt]) -> None:
    """Raise a warning for each doubt, once."""
    for doubt in dict.fromkeys(doubts):
        warning = AlignmentWarning(doubt.message)
        warning.doubt = doubt
        warn(warning)


def assume(assumption: Doubt, level: int = logging.WARNING) -> None:
    """Log a guess about the input, and note it for the verdicts."""
    logger.log(level, assumption)
    notes().assumptions.append(assumption)
