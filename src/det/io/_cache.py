"""Finished registrations on disk, so that a run that was stopped goes on where it was."""

import hashlib
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from det._adata.params import storable
from det.core.stack.pairs import PAIR_REVISION

from ._atomic import atomic_path

logger = logging.getLogger("det")

FORMAT_VERSION = 1


def cache_key(*inputs: Any) -> str:
    """A name for the result of these digests and options, under this format and this revision of the method."""
    described = storable([FORMAT_VERSION, PAIR_REVISION, *inputs])
    return _digest(json.dumps(described, sort_keys=True, default=np.ndarray.tolist))[:32]


def read_entry(folder: Path, key: str) -> dict[str, Any] | None:
    """The entry under `key`, unless there is none or it is not whole."""
    path = folder / f"{key}.json"
    try:
        entry = json.loads(path.read_bytes())
        fit = entry["fit"]
        if (entry["format_version"], entry["key"], entry["sha256"]) == (FORMAT_VERSION, key, _digest(json.dumps(fit))):
            return fit
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError):
        pass
    logger.warning("%s is damaged, so its registration runs again.", path)
    return None


def write_entry(folder: Path, key: str, fit: dict[str, Any]) -> None:
    """Store an entry, whole or not at all, with arrays as lists. JSON keeps every bit of a float."""
    digest = _digest(json.dumps(fit, default=np.ndarray.tolist))
    entry = {"format_version": FORMAT_VERSION, "key": key, "sha256": digest, "fit": fit}
    with atomic_path(folder / f"{key}.json") as draft:
        draft.write_text(json.dumps(entry, default=np.ndarray.tolist), encoding="utf-8")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
