"""Options in the form that `uns` can hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from det.core.level import Level


def storable(value: Any) -> Any:
    """An option as scalars, arrays and dicts: h5ad cannot write a tuple, and zarr turns a list of dicts into text."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return str(value) if isinstance(value, int) and abs(value) >= 2**63 else value
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, Level):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {str(key): storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return {str(index): storable(item) for index, item in enumerate(value)}
    return type(value).__name__  # a random generator


def stored_pair(value: Any) -> str | None | tuple[Any, Any]:
    """An option such as `layer` or `use_rep` as it was passed, from what :func:`storable` made of it."""
    return (value["0"], value["1"]) if isinstance(value, Mapping) else value
