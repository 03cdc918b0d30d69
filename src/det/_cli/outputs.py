"""What the commands write beside the slices: the cells as CSV, the verdict as JSON, and pictures."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

import det
from det._adata.annotations import transferred_keys
from det.core.verdict import catalogue
from det.core.verdict.doubt import Doubt
from det.core.verdict.verdict import Verdict, extended

from .remedies import in_flags


def cell_table(adata: AnnData, key: str) -> pd.DataFrame:
    """A row for each cell: its aligned coordinates, and the columns that the alignment has added to `obs`."""
    points = np.asarray(adata.obsm[f"{key}_3d" if f"{key}_3d" in adata.obsm else key])
    axes = [*"xyz", *(f"axis{number}" for number in range(3, points.shape[1]))]
    columns: dict[str, Any] = {f"{axis}_aligned": values for axis, values in zip(axes, points.T, strict=False)}
    for name in ("overlap", "area_ratio", "piece", "bridged", "region", "region_confidence"):
        if f"{key}_{name}" in adata.obs:
            columns[name] = adata.obs[f"{key}_{name}"].array
    for label in transferred_keys(adata):
        columns |= {name: adata.obs[name].array for name in (f"{label}_transferred", f"{label}_transferred_confidence")}
    return pd.DataFrame(columns, index=adata.obs_names.rename("cell"))


def write_verdict(verdicts: Verdict | Mapping[str, Verdict], warnings: Sequence[str], path: Path) -> None:
    """Of several slices, the lowest confidence and all their doubts come first, so that one gate fits every command.

    `warnings` are all that the command has given. One that came after the alignment is a doubt of the whole run.
    """
    every = [verdicts] if isinstance(verdicts, Verdict) else list(verdicts.values())
    whole = Verdict()
    for each in every:
        whole = extended(whole, each.doubts, each.assumptions)
    whole = extended(whole, (catalogue.INPUTS(warning=text) for text in warnings if text not in map(str, whole.doubts)))
    lowest = min((each.confidence for each in every if not math.isnan(each.confidence)), default=math.nan)
    content = _described(replace(whole, confidence=lowest))
    content["warnings"] = [each.message for each in whole.doubts if each.code == catalogue.INPUTS.code]
    if not isinstance(verdicts, Verdict):
        content["slices"] = {name: _described(verdict) for name, verdict in verdicts.items()}
    # JSON has no NaN, and the readers of R and of JavaScript refuse Python's.
    content = json.loads(json.dumps(content | {"version": det.__version__}), parse_constant=lambda _: None)
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _described(verdict: Verdict) -> dict[str, Any]:
    doubts, assumptions = (list(map(_doubt, each)) for each in (verdict.doubts, verdict.assumptions))
    return {"ok": verdict.ok, "confidence": verdict.confidence, "doubts": doubts, "assumptions": assumptions}


def _doubt(doubt: Doubt) -> dict[str, Any]:
    remedies = [
        {"action": each.action, "options": dict(each.options), "slices": each.slices, "text": each.worded(in_flags)}
        for each in doubt.remedies
    ]
    return {"code": doubt.code, "message": doubt.worded(in_flags), "details": dict(doubt.details), "remedies": remedies}


def save_plot(axes: Any, path: Path) -> None:
    """Save and close the figure of what a function of `det.pl` has returned."""
    from matplotlib import pyplot

    figure = np.ravel(np.array(axes, dtype=object))[0].get_figure()
    figure = getattr(figure, "figure", figure)  # a panel may be on a subfigure
    try:
        figure.savefig(path, dpi=150, bbox_inches="tight")
    finally:
        pyplot.close(figure)
