"""The largest inputs that are taken. They lie well above real data, so that a mistake is refused before any work."""

from typing import Literal

from .memory import require_memory

Counted = Literal["cells", "genes", "sections", "columns", "pixels", "planes"]

# For each: the limit, and what to do about more. The manual's page on inputs lists the same.
LIMITS: dict[Counted, tuple[int, str]] = {
    "cells": (100_000_000, "Pool them into bins, or align a sample and move the rest with det.get.transform."),
    "genes": (10_000_000, "Keep the variable ones, and check that cells are rows and genes are columns."),
    "sections": (10_000, "Check that library_key names the sections, and not cells or fields of view."),
    "columns": (10_000, "Pass a few dozen, such as principal components."),
    "pixels": (10**12, "Pass a smaller level of its pyramid, or a crop."),
    "planes": (100_000, "Save the channels, planes and time points that you need as a file of their own."),
}
# An alignment's peak beside its inputs: 50 float32 scores, coordinates before and after, and the overlap's search.
_BYTES_PER_CELL = 350


def check_limit(counted: Counted, count: float, holder: str) -> None:
    """Refuse more than the limit. `holder` is what the message calls the input."""
    limit, fix = LIMITS[counted]
    if count > limit:
        raise ValueError(f"{holder} has {count:,.0f} {counted}, and the limit is {limit:,}. {fix}")


def check_room_to_align(n_cells: int) -> None:
    """Refuse to align more cells, of both slices together, than the memory holds."""
    require_memory(_BYTES_PER_CELL * n_cells, f"Aligning {n_cells:,} cells", LIMITS["cells"][1])
