"""What is written for the sections that were placed in an atlas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from det._adata.frames import CoordinateFrame, frame_of, named_frame, set_frame
from det._adata.results import FORMAT_VERSION, make_record
from det._adata.slice_inputs import Opened
from det._adata.slots import Slots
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
        points, tissue = (
            placement.transform(opened.points[:, :2]),
            np.where(atlas.fitted[:, None], atlas.points, np.nan),
        )
        codes, confidence = np.full(len(points), -1), np.zeros(len(points))
        known = np.zeros(len(tissue), int) if atlas.labels is None else atlas.labels.codes
        if atlas.labels is not None:
            own, other = shared or (None, None)
            codes, confidence = Transfer(tissue, points, other, own, coverage(points, tissue)).labels(known)
        regions = commonest_label(tissue[atlas.fitted], known[atlas.fitted])
        picture = cut_picture(regions, placement.transform, opened.tissue, _STORED_PIXELS // 2)
        return cls(opened, placement, points, codes, np.nan_to_num(confidence), picture)


def slots_of(placed: Sequence[AtlasCells], atlas: Regions | CellAtlas, key: str, params: Mapping[str, Any]) -> Slots:
    """For one AnnData, from its one section or from all its sections."""
    parts = [each.opened.slice for each in placed]
    is_whole = parts[0].rows is None
    back = slice(None) if is_whole else np.argsort(np.concatenate([np.asarray(part.rows) for part in parts]))
    slots = Slots(obsm={key: np.concatenate([each.points for each in placed])[back]})
    set_frame(slots, key, _frame(atlas))

    records = [
        make_record(each.placement.transform, params, each.placement.diagnostics)
        | {"name": part.name, "cut": each.picture, "view": each.placement.view}
        for each, part in zip(placed, parts, strict=True)
    ]
    libraries = {str(place): record for place, record in enumerate(records)}
    slots.records[key] = records[0] if is_whole else {"format_version": FORMAT_VERSION, "libraries": libraries}

    column = colors = confidence = None
    if (legend := _legend(atlas)) is not None:
        codes = np.concatenate([each.codes for each in placed])[back]
        column = pd.Categorical.from_codes(codes, dtype=legend[0]).remove_unused_categories()
        colors = None if legend[1] is None else legend[1][np.unique(codes[codes >= 0])]
        weighed = [each.confidence * each.placement.verdict.confidence for each in placed]
        confidence = np.concatenate(weighed)[back].astype(np.float32)
    slots.obs = {f"{key}_region": column, f"{key}_region_confidence": confidence}
    slots.uns[f"{key}_region_colors"] = colors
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
