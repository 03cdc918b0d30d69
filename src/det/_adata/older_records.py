"""What earlier releases stored in another way than this one does. No other module knows of their records."""

from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd


def stack_rotations(record: Any) -> np.ndarray | None:
    """What identifies the frame of a stack of version 0.1.0, which stored none, if the frame is the stack's own.

    With a reference or with block faces, other results may share it.
    """
    table = record.get("sections") if isinstance(record, Mapping) else None
    if not isinstance(table, pd.DataFrame) or "on_block_face" in table or "rotation" not in table:
        return None
    section = next(iter(record.get("libraries", {}).values()), record)
    return None if section.get("params", {}).get("reference") else table["rotation"].to_numpy(np.float64)


def without_folders(record: Mapping[str, Any]) -> Mapping[str, Any]:
    """A record whose image is named by its file alone. Version 0.2.0 stored the path."""
    if not isinstance(path := record["params"].get("image"), str):
        return record
    return {**record, "params": {**record["params"], "image": PureWindowsPath(path).name}}  # splits at both slashes
