"""What the user knows of where a section lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from det.core.runtime.checks import check_choice

from .anatomy import HEMISPHERES, ORIENTATIONS
from .organ import Organ
from .plane import Plane


@dataclass(frozen=True)
class Limits:
    """The options `orientation`, `hemisphere` and `depth_range`."""

    orientation: str | None = None
    hemisphere: str | None = None
    depth_range: tuple[float, float] | None = None

    @classmethod
    def from_options(cls, orientation: Any, hemisphere: Any, depth_range: Any, *, has_anatomy: bool) -> "Limits":
        """Check the options."""
        for name, value, choices in ("orientation", orientation, ORIENTATIONS), ("hemisphere", hemisphere, HEMISPHERES):
            if value is not None:
                check_choice(name, value, choices)
                if not has_anatomy:
                    raise ValueError(
                        f"{name}={value!r} needs an atlas with anatomical axes, and an AnnData has none: the section "
                        f"may lie in it at any angle. Leave out {name}."
                    )
        if depth_range is not None:
            depths = np.asarray(depth_range)
            if depths.shape != (2,) or depths.dtype.kind not in "iuf" or np.isnan(depths).any():
                raise ValueError(f"depth_range={depth_range!r} is no range. Pass two numbers, in the atlas's units.")
            depth_range = float(depths.min()), float(depths.max())
        return cls(orientation, hemisphere, depth_range)

    def allowed(self, organ: Organ, plane: Plane) -> Plane | None:
        """The plane if it agrees with the options. In a symmetric atlas the hemisphere is set after the search."""
        anatomy = organ.anatomy
        if anatomy is not None:
            is_either = anatomy.is_symmetric and not (self.depth_range and plane.axis == anatomy.lateral)
            if self.orientation not in (None, anatomy.orientation_of(plane)):
                return None
            if not is_either and self.hemisphere not in (None, anatomy.hemisphere_of(plane)):
                return None
        return self.within_depths(plane, organ.grid.pitch)

    def within_depths(self, plane: Plane, tolerance: float) -> Plane | None:
        """The plane, moved into the range of depths if it is no further than `tolerance` from it."""
        if self.depth_range is None:
            return plane
        shift = float(np.clip(plane.depth, *self.depth_range)) - plane.depth
        return Plane(plane.linear, plane.centre + shift * np.eye(3)[plane.axis]) if abs(shift) <= tolerance else None
