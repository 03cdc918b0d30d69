"""A doubt's remedies for a reader of the report, who sees its pictures and may have no Python."""

from typing import Any

from det.core.verdict.remedy import Remedy

_PLOTS = {"poses": "compare the other poses below"}


def on_the_page(remedy: Remedy) -> str:
    """The action as that reader takes it."""
    if remedy.action == "look":
        return _PLOTS.get(remedy.options["plot"], "look at the pictures below")
    if remedy.action == "set" and "landmarks" in remedy.options:
        return "click landmarks below"
    options = " and ".join(_option(name, value) for name, value in remedy.options.items())
    return f"have it aligned again {'with' if remedy.action == 'set' else 'without'} the option {options}"


def _option(name: str, value: Any) -> str:
    if value is None:
        return f"“{name}”"
    return f"“{name}” set to {('no', 'yes')[value] if isinstance(value, bool) else value}"
