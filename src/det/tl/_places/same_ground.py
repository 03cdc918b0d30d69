"""Whether the rows of one place are sums over the same tissue."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.slots import read_records
from det.core.runtime.warnings import warn

_AGAIN = "Run det.tl.by_place on all the samples together, in one frame."


def comparable_rows(places: AnnData, values: str) -> np.ndarray:
    """All, if one call summed them over the ground that they share. Else the squares in which no section ends."""
    obs = pd.DataFrame(places.obs)
    _check_same_places(obs, values)
    if len(_distinct(obs, "ground")) == 1 and obs["ground"].notna().all():
        return np.ones(len(obs), bool)
    reason = "These places were not summed over the ground that all samples share"
    if (size := size_of(places)) is None:
        warn(f"{reason}. A region of which the groups' sections hold different parts will seem to differ. {_AGAIN}")
        return np.ones(len(obs), bool)
    warn(f"{reason}, so the squares at the edge of each section are left out. {_AGAIN}")
    columns, rows = np.floor(np.asarray(places.obsm["spatial"]) / size).astype(int).T
    samples = pd.factorize(obs["sample"])[0]
    squares = pd.MultiIndex.from_arrays([samples, columns, rows])
    around = [pd.MultiIndex.from_arrays([samples, columns + i, rows + j]) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    return np.all([each.isin(squares) for each in around], axis=0)


def _check_same_places(obs: pd.DataFrame, values: str) -> None:
    """A region is the same tissue in any frame, but its size is measured against the frame's."""
    sizes = _distinct(obs, "place_size")
    frames = _distinct(obs, "spatial_frame")
    if len(frames) > 1 and (sizes or values == "size"):
        raise ValueError(
            f"places holds samples in different frames, {frames} in obs['spatial_frame']: they were aligned in "
            "separate calls, so one place is not the same tissue in all. Align all the samples in one call, or give "
            "each call the same sample as its reference, and run det.tl.by_place again."
        )
    if len(sizes) > 1:
        raise ValueError(
            f"places joins tables whose squares have the sides {sizes}, so one name is not one place. Run "
            "det.tl.by_place on all the samples together, or pass each call the same size=."
        )


def _distinct(obs: pd.DataFrame, name: str) -> list[Any]:
    return obs[name].dropna().unique().tolist() if name in obs else []


def size_of(places: AnnData) -> float | None:
    return next(iter(_distinct(places.obs, "place_size")), read_records(places).get("by_place", {}).get("size"))
