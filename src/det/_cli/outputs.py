"""What the commands write beside the slices: the cells as CSV, the verdict as JSON, and pictures."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

import det
from det._adata.annotations import transferred_keys
from det.core.doubt import Verdict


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

    `warnings` are all that the command has given. Those that are no doubt, as of cells that were left out, are listed.
    """
    every = [verdicts] if isinstance(verdicts, Verdict) else list(verdicts.values())
    lowest = min((each.confidence for each in every if not math.isnan(each.confidence)), default=math.nan)
    doubts = tuple(dict.fromkeys(doubt for each in every for doubt in each.doubts))
    content = _described(Verdict(lowest, doubts))
    content["warnings"] = [text for text in dict.fromkeys(warnings) if text not in map(str, doubts)]
    if not isinstance(verdicts, Verdict):
        content["slices"] = {name: _described(verdict) for name, verdict in verdicts.items()}
    # JSON has no NaN, and the readers of R and of JavaScript refuse Python's.
    content = json.loads(json.dumps(content | {"version": det.__version__}), parse_constant=lambda _: None)
    path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def _described(verdict: Verdict) -> dict[str, Any]:
    doubts = [{"code": each.code, "message": each.message, "details": dict(each.details)} for each in verdict.doubts]
    return {"ok": not doubts, "confidence": verdict.confidence, "doubts": doubts}


def save_plot(axes: Any, path: Path) -> None:
    """Save and close the figure of what a function of `det.pl` has returned."""
    from matplotlib import pyplot

    figure = np.ravel(np.array(axes, dtype=object))[0].get_figure()
    figure = getattr(figure, "figure", figure)  # a panel may be on a subfigure
    try:
        figure.savefig(path, dpi=150, bbox_inches="tight")
    finally:
        pyplot.close(figure)
