"""A doubt's remedies in the terms of the command line."""

import shlex
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from det.core.verdict.remedy import Remedy

_FLAGS = {"order": "the files in the right order, with --keep-order"}


def in_flags(remedy: "Remedy") -> str:
    """The action as a user of `python -m det` takes it."""
    if remedy.action == "look":
        return "look at report.html"
    options = dict(remedy.options)
    dropped = [_flag(name, value, remedy) for name, value in options.items() if remedy.action == "drop"]
    if options.get("prealigned") is False:  # the flag takes no value
        dropped.append(_flag("prealigned", options.pop("prealigned"), remedy))
    passed = [_flag(name, value, remedy) for name, value in options.items() if remedy.action == "set"]
    return " and ".join(f"{verb} {' '.join(flags)}" for verb, flags in (("pass", passed), ("drop", dropped)) if flags)


def _flag(name: str, value: Any, remedy: "Remedy") -> str:
    flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
    if value is None or name == "prealigned":
        return flag
    if name == "pose" and remedy.slices:
        return " ".join(shlex.quote(f"{flag}={each}={value}") for each in remedy.slices)
    return f"{flag} {('no', 'yes')[value] if isinstance(value, bool) else value}"
