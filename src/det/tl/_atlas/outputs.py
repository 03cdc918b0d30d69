"""What is written for the sections that were placed in an atlas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from det._adata.frames import CoordinateFrame, frame_of, named_frame
from det._adata.record import Record
from det._adata.slice_inputs import Opened
from det._adata.slots import Slots
from det._adata.writer import MovedSlice, Update, source_update
from det.core.atlas.picture import commonest_label, cut_picture
from det.core.atlas.place import Placement
from det.core.atlas.regions import USUAL_ERROR, Regions
from det.core.geometry.overlap import coverage
from det.core.transfer.carry import Transfer

from .inputs import CellAtlas

_STORED_PIXELS = 360  # along the longer side of the picture of a section's regions


@dataclass(frozen=True, eq=False)
class AtlasCells:
    """A section's cells in the atlas, with the code of each one's region (-1 for none) and the confidence in it."""

    opened: Opened
    placement: Placement
    points: np.ndarray
    codes: np.ndarray
    confidence: np.ndarray
    picture: dict[str, Any]

    @classmethod
    def among_regions(cls, opened: Opened, placement: Placement, regions: Regions) -> "AtlasCells":
        """In an atlas of regions."""
        points = placement.transform(opened.points[:, :2])
        confidence = regions.confidence(points, USUAL_ERROR * placement.radius)
        picture = cut_picture(regions, placement.transform, opened.tissue, _STORED_PIXELS)
        return cls(opened, placement, points, regions(points), confidence, picture)

    @classmethod
    def among_cells(
        cls, opened: Opened, placement: Placement, atlas: CellAtlas, shared: tuple[np.ndarray, np.ndarray] | None
    ) -> "AtlasCells":
        """Labels are transferred as between two slices: by place, and by the `shared` features of section and atlas."""
        points = placement.transform(opened.points[:, :2])
        tissue = np.where(atlas.fitted[:, None], atlas.points, np.nan)
        codes = np.full(len(points), -1)
        confidence = np.zeros(len(points))
        known = np.zeros(len(tissue), int) if atlas.labels is None else atlas.labels.codes
        if atlas.labels is not None:
            own, other = shared or (None, None)
            codes, confidence = Transfer(tissue, points, other, own, coverage(points, tissue)).labels(known)
        regions = commonest_label(tissue[atlas.fitted], known[atlas.fitted])
        picture = cut_picture(regions, placement.transform, opened.tissue, _STORED_PIXELS // 2)
        return cls(opened, placement, points, codes, np.nan_to_num(confidence), picture)


def atlas_update(
    placed: Sequence[AtlasCells], atlas: Regions | CellAtlas, key: str, params: Mapping[str, Any]
) -> Update:
    """For one AnnData, from its one section or from all its sections."""
    frame = _frame(atlas)
    moved = []
    for each in placed:
        placement = each.placement
        section = each.opened.slice
        pictures = {"cut": each.picture, "view": placement.view}
        record = Record(
            placement.transform,
            placement.verdict,
            params,
            placement.diagnostics,
            frame,
            section.name,
            pictures=pictures,
        )
        moved.append(MovedSlice(record, each.opened.points, each.points, rows=section.rows))
    first = placed[0].opened
    return source_update(first.adata, first.slice.object_role, key, moved, _regions(placed, atlas, key))


def _regions(placed: Sequence[AtlasCells], atlas: Regions | CellAtlas, key: str) -> Slots:
    """Only the regions that occur are categories, and have colours."""
    if (legend := _legend(atlas)) is None:
        return Slots()
    dtype, colors = legend
    rows = [each.opened.slice.rows for each in placed if each.opened.slice.rows is not None]
    back = np.argsort(np.concatenate(rows)) if rows else slice(None)
    codes = np.concatenate([each.codes for each in placed])[back]
    confidence = np.concatenate([each.confidence * each.placement.verdict.confidence for each in placed])[back]
    slots = Slots()
    slots.obs[f"{key}_region"] = pd.Categorical.from_codes(codes, dtype=dtype).remove_unused_categories()
    slots.obs[f"{key}_region_confidence"] = confidence.astype(np.float32)
    slots.uns[f"{key}_region_colors"] = None if colors is None else colors[np.unique(codes[codes >= 0])]
    return slots


def _legend(atlas: Regions | CellAtlas) -> tuple[pd.CategoricalDtype, np.ndarray | None] | None:
    """The names and the colours for all codes."""
    if isinstance(atlas, CellAtlas):
        return None if atlas.labels is None else (atlas.labels.dtype, atlas.labels.colors)
    if atlas.colors is None:
        return pd.CategoricalDtype(atlas.names), None
    colors = ["#" + bytes(color).hex() for color in np.rint(atlas.colors).astype(int).tolist()]
    return pd.CategoricalDtype(atlas.names), np.array(colors, object)


def _frame(atlas: Regions | CellAtlas) -> CoordinateFrame | None:
    if isinstance(atlas, CellAtlas):
        return frame_of(atlas.adata, atlas.spatial_key)
    labels = atlas.atlas.labels
    return named_frame("atlas", labels.shape, atlas.atlas.voxel_size, labels[::8, ::8, ::8].astype(np.int64))
