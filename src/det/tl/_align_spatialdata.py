"""Align one SpatialData object to another."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from det._adata.expression import PerSlice, per_slice
from det.core.level import Level
from det.core.runtime.checks import Seed
from det.core.runtime.warnings import takes_notes

from ._spatialdata.frames import require_spatialdata
from ._spatialdata.pair import align_sides
from ._spatialdata.side import Side

if TYPE_CHECKING:
    import pandas as pd
    from spatialdata import SpatialData


@takes_notes
def align_spatialdata(
    sdata_src: SpatialData,
    sdata_tgt: SpatialData,
    *,
    table_name: PerSlice = None,
    image_name: str | None = None,
    coordinate_system: PerSlice = None,
    features: Literal["shared", "separate", "none"] = "shared",
    spatial_key: str | tuple[str, str] = "spatial",
    use_rep: str | tuple[str, str] | None = None,
    layer: PerSlice = None,
    gene_key: PerSlice = None,
    model: Literal["rigid", "similarity", "affine", "nonrigid"] = "nonrigid",
    levels: Literal["auto", "merfish", "mosta"] | Sequence[Level] = "auto",
    scale: bool | Literal["auto"] = "auto",
    mirror: bool | Literal["auto"] = "auto",
    prealigned: bool = False,
    landmarks: tuple[Any, Any] | str | os.PathLike[str] | pd.DataFrame | None = None,
    pose: int | None = None,
    pieces: str | Literal[False] = "auto",
    guide_key: str | tuple[str, str] | None = None,
    guide_weight: float = 0.5,
    feature_normalization: Literal["independent", "joint", "target"] = "independent",
    label_key: str | None = None,
    pixel_size: float | None = None,
    nuclei: bool | Literal["auto"] = "auto",
    nuclear_channel: int | str | None = None,
    background: Literal["auto", "bright", "dark"] = "auto",
    key_added: str = "spatial_aligned",
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SpatialData:
    """Move a whole SpatialData object into the coordinate systems of another.

    The two tables are aligned by :func:`det.tl.align`, or the source's table onto the target's image by
    :func:`det.tl.align_image`. Images, labels, points and shapes follow. Neither input is changed.

    Parameters
    ----------
    sdata_src
        The object that moves. It needs a table.
    sdata_tgt
        The object that stays. It needs a table or an image.
    table_name
        The table to align, where there are several. A pair names the source's and the target's.
    image_name
        The target's image to align onto, where it has several, or a table too.
    coordinate_system
        The units of the table's coordinates: the name of a coordinate system, or of an element for its own units.
        A pair names the source's and the target's. By default they are found from where the cells are drawn.
    spatial_key
        The `obsm` key of the table's coordinates. A table that has none takes the centres of its shapes or labels.
    prealigned
        Refine the position in which the two objects are drawn now, without searching for a pose.
    landmarks
        As in :func:`det.tl.align`, in each table's coordinates, or in the image's pixels. For a table with
        coordinates by field of view, as CosMx's, in its `"global"` system.
    features, use_rep, layer, gene_key, model, levels, scale, mirror, pose, pieces
        As in :func:`det.tl.align`.
    guide_key, guide_weight, feature_normalization, label_key, key_added, rng, n_jobs, progress
        As in :func:`det.tl.align`.
    pixel_size, nuclei, nuclear_channel, background
        For an image as the target, as in :func:`det.tl.align_image`.

    Returns
    -------
    A new object with the source's elements, in the target's coordinate systems and no others.

    - After a rigid, similarity or affine fit, each element keeps its data and gets an `Affine`. No pixel is resampled.
    - After a non-rigid fit, elements are moved as by :func:`det.tl.warp_spatialdata`. The table's `obsm[spatial_key]`
      moves with them, and what was aligned is kept as `obsm[f"{spatial_key}_unaligned"]`.
    - The table has all that :func:`det.tl.align` writes on a source, so :func:`det.get.verdict` and
      :func:`det.get.transform` take it. `obsm[key_added]` is in the units of the target's table, or of its image.

    Examples
    --------
    >>> import det
    >>> from spatialdata import SpatialData
    >>> from spatialdata.models import ShapesModel, TableModel
    >>> def with_circles(adata):
    ...     cells = ShapesModel.parse(adata.obsm["spatial"], geometry=0, radius=5.0)
    ...     return SpatialData(shapes={"cells": cells}, tables={"table": TableModel.parse(adata)})
    >>> sdata_src, sdata_tgt = map(with_circles, det.datasets.synthetic(n_cells=500))
    >>> moved = det.tl.align_spatialdata(sdata_src, sdata_tgt)
    >>> moved.coordinate_systems, det.get.verdict(moved["table"]).doubts
    (['global'], ())
    """
    require_spatialdata(sdata_src, "sdata_src", "det.tl.align")
    require_spatialdata(sdata_tgt, "sdata_tgt", "det.tl.align, or put it in SpatialData(tables={'table': adata})")
    tables = per_slice(table_name, 2, "table_name")
    units = per_slice(coordinate_system, 2, "coordinate_system")
    keys = [key or "spatial" for key in per_slice(spatial_key, 2, "spatial_key")]
    source = Side.from_table(sdata_src, "sdata_src", tables[0], units[0], keys[0])
    target = Side.from_target(sdata_tgt, "sdata_tgt", (tables[1], image_name), units[1], keys[1], key_added)
    options = {
        "features": features,
        "use_rep": use_rep,
        "layer": layer,
        "gene_key": gene_key,
        "model": model,
        "levels": levels,
        "scale": scale,
        "mirror": mirror,
        "prealigned": prealigned,
        "landmarks": landmarks,
        "pose": pose,
        "pieces": pieces,
        "guide_key": guide_key,
        "guide_weight": guide_weight,
        "feature_normalization": feature_normalization,
        "label_key": label_key,
        "pixel_size": pixel_size,
        "nuclei": nuclei,
        "nuclear_channel": nuclear_channel,
        "background": background,
        "key_added": key_added,
        "rng": rng,
        "n_jobs": n_jobs,
        "progress": progress,
    }
    align_sides(source, target, options)
    return source.moved(target.systems, key_added)
