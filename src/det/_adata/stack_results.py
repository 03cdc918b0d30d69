"""Where the results of a stack go, in objects and in files, and how they are read back."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .alignment import without_stale
from .frames import CoordinateFrame, set_frame
from .results import FORMAT_VERSION
from .slices import Slice
from .slots import Slots


def merged(
    adata: AnnData, sections: Sequence[Slice], parts: Sequence[Slots], key: str, frame: CoordinateFrame | None
) -> Slots:
    """The slots of the sections of one AnnData as one, with every cell's values in its own row."""
    back = np.argsort(np.concatenate([np.asarray(section.rows) for section in sections]))
    slots = Slots()
    for name in parts[0].obsm:
        slots.obsm[name] = np.concatenate([part.obsm[name] for part in parts])[back]
    for name in dict.fromkeys(name for part in parts for name in part.obs):
        columns = [
            pd.Series(part.obs[name], own.rows) for part, own in zip(parts, sections, strict=True) if name in part.obs
        ]
        column = pd.concat(columns).reindex(range(adata.n_obs))
        slots.obs[name] = column.astype("category").values if name == f"{key}_piece" else column.values
    for part in parts:
        slots.uns |= part.uns
    tables = {name: parts[0].records[key][name] for name in ("pairs", "sections")}
    libraries = {
        str(place): {name: value for name, value in part.records[key].items() if name not in tables}
        for place, part in enumerate(parts)
    }
    slots.records[key] = {"format_version": FORMAT_VERSION, "libraries": libraries, **tables}
    set_frame(slots, key, frame)
    return slots


def in_steps(adata: AnnData, slots: Slots, key: str) -> list[Slots]:
    """What to write in turn: the removal of what rested on an earlier alignment, `slots`, and what rests on them."""
    stale = without_stale(adata, key, slots.obsm[key])
    stale.obs[f"{key}_overlap"] = stale.obs[f"{key}_piece"] = None
    own = {name: column for name, column in slots.obs.items() if name == f"{key}_area_ratio"}
    derived = {name: column for name, column in slots.obs.items() if name not in own}
    return [stale, Slots(own, slots.obsm, records=slots.records), Slots(derived, uns=slots.uns, derived_from=key)]
