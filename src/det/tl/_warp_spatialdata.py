"""Move every element of a SpatialData object."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from det.core.transform import Transform

from ._spatialdata.elements import moved_elements
from ._spatialdata.frames import Frames, require_spatialdata

if TYPE_CHECKING:
    from spatialdata import SpatialData


def warp_spatialdata(
    sdata: SpatialData,
    transform: Transform,
    *,
    coordinate_system: str | None = None,
    target_coordinate_system: str | None = None,
    spatial_key: str = "spatial",
) -> SpatialData:
    """Move images, labels, points, shapes and tables into the target's frame.

    Each element goes by its own transformation into `coordinate_system`, and from there by `transform`.
    Images, labels and points stay lazy: they are computed piece by piece when they are written or drawn.

    Parameters
    ----------
    sdata
        The source's elements. They are not changed.
    transform
        The map from the source to the target, as :func:`det.get.transform` gives it. A 2-D one keeps z.
    coordinate_system
        The coordinate system in which the aligned coordinates were given, or the name of an element if they
        were in that element's own units. By default the units of the table that was aligned, if it is in
        `sdata`; else `"global"`, or the only system.
    target_coordinate_system
        The name of the result's one coordinate system. By default the source's name is kept.
    spatial_key
        The key in each table's `obsm` whose coordinates move.

    Returns
    -------
    A new object with the same element names.

    - Images and labels have their resolution, channels and number of scales. No new labels appear.
    - Points and shapes hold the target's coordinates. Polygons are valid; circles grow with the tissue around them.
    - Tables are copies, with `obsm[spatial_key]` moved.

    Examples
    --------
    >>> import numpy as np, det
    >>> from spatialdata import SpatialData
    >>> from spatialdata.models import ShapesModel
    >>> sdata = SpatialData(shapes={"spots": ShapesModel.parse(np.array([[1.0, 2.0]]), geometry=0, radius=5.0)})
    >>> double = det.Transform.from_matrix(np.diag([2.0, 2.0, 1.0]))
    >>> det.tl.warp_spatialdata(sdata, double)["spots"]
          geometry  radius
    0  POINT (2 4)    10.0
    """
    require_spatialdata(sdata, "sdata", "det.tl.warp_image")
    if not isinstance(transform, Transform):
        raise TypeError(f"transform is a {type(transform).__name__}. Pass det.get.transform(adata_src).")
    frames = Frames(sdata, coordinate_system, spatial_key)
    if coordinate_system is None:
        frames.anchor_at_table_of(transform)
    return moved_elements(frames, transform, {target_coordinate_system or frames.system: np.eye(3)}, resampled=True)
