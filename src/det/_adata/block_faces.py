"""The outlines that a stack's sections had in the block, however they were given."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .slices import SliceSet

_MOST_WINDING = 10.0  # an outline's length over that of its convex hull
_LEAST_AREA = 1e-6  # of the square of that length
_FORMS = (
    "Pass a shapely polygon, or the corners along the outline as an n × 2 array of x and y. "
    "From a mask, that is max(skimage.measure.find_contours(np.pad(mask, 1)), key=len)[:, ::-1] - 1."
)


def read_block_faces(block_faces: Any, sections: SliceSet) -> dict[int, Any]:
    """A valid shapely region for each section that has one, by its place in the stack."""
    if isinstance(block_faces, Mapping | pd.Series):
        entries = [(sections.find(name, "block_faces"), face) for name, face in block_faces.items()]
    elif isinstance(block_faces, Iterable) and not isinstance(block_faces, str | pd.DataFrame):
        block_faces = list(block_faces)
        if len(block_faces) != len(sections):
            raise ValueError(
                f"block_faces has {len(block_faces)} outlines for {len(sections)} sections. "
                "Put None for a section that has none, or pass a dict by name."
            )
        entries = [(k, block_faces[section.position]) for k, section in enumerate(sections)]
    else:
        raise TypeError(
            f"block_faces must be a dict from section names to outlines, or a list, not {type(block_faces).__name__}. "
            "Of a GeoDataFrame that is indexed by those names, pass its .geometry."
        )
    regions = {}
    for k, face in entries:
        if k in regions:
            raise ValueError(f"block_faces names {sections[k].role} twice. Pass its pieces as one MultiPolygon.")
        if face is not None:
            regions[k] = _region(face, f"The block face of {sections[k].role}")
    if not regions:
        raise ValueError("block_faces holds no outline. Pass one for some of the sections, or leave it out.")
    return dict(sorted(regions.items()))


def _region(face: Any, role: str) -> Any:
    import shapely

    if isinstance(face, shapely.Geometry) and not isinstance(face, shapely.Polygon | shapely.MultiPolygon):
        raise TypeError(f"{role} is a {face.geom_type}. {_FORMS}")
    corners = shapely.get_coordinates(face) if isinstance(face, shapely.Geometry) else _corners(face, role)
    if not np.isfinite(corners).all():
        raise ValueError(f"{role} has corners that are NaN or infinite. Drop them.")
    region = shapely.force_2d(face) if isinstance(face, shapely.Geometry) else shapely.Polygon(corners)
    around = region.convex_hull.length
    if not isinstance(face, shapely.Geometry) and region.length > _MOST_WINDING * around:
        raise ValueError(f"{role} has points that do not follow an outline in order. {_FORMS}")
    # An outline that was traced by hand often crosses itself.
    region = shapely.make_valid(region, method="structure", keep_collapsed=False)
    if region.area <= _LEAST_AREA * around**2:
        raise ValueError(f"{role} has no area. Trace it again, or pass None for it.")
    return region


def _corners(face: Any, role: str) -> np.ndarray:
    try:
        corners = np.array(face, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{role} is a {type(face).__name__}, and not numbers in two columns. {_FORMS}") from None
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        raise ValueError(f"{role} has the shape {corners.shape}. {_FORMS}")
    return corners
