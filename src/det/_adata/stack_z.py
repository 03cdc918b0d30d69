"""Each section's z: from the option `z_spacing`, or from its own coordinates."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from det.core.runtime.warnings import warn

from .slice_inputs import Keys, Opened
from .slices import SliceSet, list_names


def read_z(z_spacing: Any, sections: SliceSet) -> np.ndarray:
    """Each section's z, from one gap, a z for each section in the stack's order, or a z for each name."""
    if isinstance(z_spacing, Real) and not isinstance(z_spacing, bool):
        if not np.isfinite(float(z_spacing)) or z_spacing == 0:
            raise ValueError(f"z_spacing={z_spacing!r} is no gap. Pass the distance between sections, or each one's z.")
        return float(z_spacing) * np.arange(len(sections))
    if isinstance(z_spacing, Mapping | pd.Series):
        by_name = {str(name): value for name, value in z_spacing.items()}
        if missing := [section for section in sections if section.name not in by_name]:
            raise KeyError(f"z_spacing has no z for {list_names(missing)}. Give one for each section's name.")
        z_spacing = [by_name[section.name] for section in sections]
    try:
        z = np.array(z_spacing, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"z_spacing={z_spacing!r} is not numeric. Pass one gap, or each section's z.") from None
    if z.shape != (len(sections),) or not np.isfinite(z).all():
        raise ValueError(
            f"z_spacing must be one gap, or a finite z for each of the {len(sections)} sections, not {z_spacing!r}."
        )
    return z


def read_own_z(sections: SliceSet, keys: Sequence[Keys]) -> np.ndarray:
    """The z that each section brings, for `z_spacing=None`."""
    z = np.array([Opened(section, section.open(), own).z for section, own in zip(sections, keys, strict=True)])
    if lacking := [section for section, own in zip(sections, z, strict=True) if np.isnan(own)]:
        raise ValueError(
            f"z_spacing=None keeps the sections' own z, but the coordinates of {list_names(lacking)} have no third "
            "column with one value for all cells. Pass as z_spacing the gap between sections, or each one's z."
        )
    if not np.ptp(z):
        raise ValueError(
            f"z_spacing=None keeps the sections' own z, but all have z = {z[0]:g}. "
            "Pass as z_spacing the gap between sections, or each one's z."
        )
    return z


def is_monotonic(z: np.ndarray) -> bool:
    """Whether it only rises or only falls."""
    return bool((np.diff(z) >= 0).all() or (np.diff(z) <= 0).all())


def report_replaced_z(z: np.ndarray, own: np.ndarray, key: str) -> None:
    """Warn if the default `z` takes the place of the sections' `own`, which is NaN for those that have none."""
    has_own = ~np.isnan(own)
    if len(set(own[has_own])) > 1 and (z != own)[has_own].any():
        warn(
            f"The sections bring their own z, from {np.nanmin(own):g} to {np.nanmax(own):g}, but obsm['{key}_3d'] gets "
            "z = 0, 1, 2, … from the default z_spacing=1. To keep their z, pass z_spacing=None."
        )
