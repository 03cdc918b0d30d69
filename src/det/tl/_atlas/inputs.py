"""The sections and the volume of one call, as arrays."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.coordinates import read_coordinates, require_anndata
from det._adata.expression import PerSlice, per_slice
from det._adata.genes import NoSharedExpression
from det._adata.labels import Labels
from det._adata.slice_inputs import Keys, Opened
from det._adata.slices import Slice, SliceSet
from det._adata.stack_order import report_order
from det._adata.tissue import in_tissue, select_rows, shared_dimensions, warn_of_several_sections
from det.core.geometry.points import Points
from det.core.similarity.base import Similarity
from det.io._slices import list_slices
from det.pp._features import features_and_slots, own_features

logger = logging.getLogger("det")

_STACKED = "spatial_aligned_3d"


def open_sections(given: Any, library_key: str | None, keys: Keys) -> tuple[SliceSet, list[Opened]]:
    """One section, or a series in its order. Each is checked to be flat."""
    is_series = library_key is not None or isinstance(given, list | tuple | Mapping)
    if isinstance(given, list | tuple | Mapping):
        for each in given.values() if isinstance(given, Mapping) else given:
            require_anndata(each, "Each section")
    else:
        require_anndata(given)
    sections = list_slices(given, library_key, "section") if is_series else SliceSet((Slice("0", given),), given)
    report_order(sections, library_key)
    opened = [Opened(section, section.open(), keys, quiet=False) for section in sections]
    for each in opened:
        if shared_dimensions({each.slice.role: select_rows(each.points, each.fitted)}) > 2:
            raise ValueError(
                f"{each.slice.role} is in 3-D, and only a flat section can be placed in an atlas. If it holds "
                "several sections, pass library_key; if its third column is a thickness, store x and y under a key of "
                "their own, and pass that as spatial_key. Two volumes are aligned by det.tl.align."
            )
    if not is_series:
        warn_of_several_sections(given, opened[0].points, opened[0].fitted, "adata")
    return sections, opened


def section_features(opened: Opened) -> np.ndarray:
    """A section's own features, for all its cells."""
    if opened.keys.use_rep is not None:
        return opened.embedding()
    return own_features(opened.expression(fitted=False), opened.fitted, progress=False)


@dataclass(frozen=True, eq=False)
class CellAtlas:
    """An AnnData in 3-D as the atlas."""

    adata: AnnData
    spatial_key: str
    points: np.ndarray
    fitted: np.ndarray
    labels: Labels | None

    @classmethod
    def from_anndata(cls, adata: AnnData, spatial_key: PerSlice, label_key: str | None) -> "CellAtlas":
        """A stack gives its aligned coordinates, unless `spatial_key` names the atlas's apart."""
        require_anndata(adata, "atlas")
        if not adata.n_obs:
            raise ValueError("The atlas is empty: it has no cells. Check the filter that made it.")
        key = str(per_slice(spatial_key, 2, "spatial_key")[1])
        key = _STACKED if isinstance(spatial_key, str) and _STACKED in adata.obsm else key
        points = read_coordinates(adata, key, role="atlas")
        fitted = in_tissue(adata, points, role="atlas")
        if shared_dimensions({"atlas": select_rows(points, fitted)}) < 3:
            raise ValueError(
                f"The atlas is flat: obsm[{key!r}] has no depth beside its width. Give it x, y and z in one unit, as "
                "det.tl.align_stack does with the true z_spacing; or align two flat slices with det.tl.align."
            )
        label_key = _only_labels(adata) if label_key is None else label_key
        labels = None if label_key is None else Labels.read(adata, label_key, "atlas")
        return cls(adata, key, points[:, :3], fitted, labels)

    def features_with(
        self,
        holder: AnnData,
        fitted: np.ndarray,
        similarity: Similarity,
        use_rep: PerSlice,
        layer: PerSlice,
        gene_key: PerSlice,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of all cells of the object that holds a section, and those of the atlas's."""
        slices = {"adata": holder, "atlas": self.adata}
        masks = [fitted, self.fitted]
        try:
            return features_and_slots(
                slices, use_rep, layer, gene_key, similarity=similarity, fitted=masks, warn_if_few=True, progress=False
            )[0]
        except NoSharedExpression as error:
            error.add_note("If the section and the atlas measure different things, pass features='separate'.")
            raise

    def tissue(self, features: np.ndarray) -> Points:
        """The fitted cells, from the features of all."""
        return Points(select_rows(self.points, self.fitted), select_rows(features, self.fitted))


def _only_labels(adata: AnnData) -> str | None:
    columns = [str(name) for name, column in adata.obs.items() if isinstance(column.dtype, pd.CategoricalDtype)]
    columns = [name for name in columns if not (name.endswith("_frame") and name.removesuffix("_frame") in adata.obsm)]
    if len(columns) != 1:
        logger.warning("No regions are named. For the atlas's labels, pass label_key: its obs has %s.", [*adata.obs])
    return columns[0] if len(columns) == 1 else None
