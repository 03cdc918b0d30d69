"""Finished pairs on disk, so that a run that was stopped goes on where it was."""

import hashlib
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

import det
from det._adata.params import storable
from det._files import atomic_path
from det.core.stack.pairs import PairFit

logger = logging.getLogger("det")

FORMAT_VERSION = 1
_ARRAYS = ("sites", "matches")


def pair_key(*inputs: Any) -> str:
    """A name for the result of these digests and options, under this version of the format and of det."""
    described = storable([FORMAT_VERSION, det.__version__, *inputs])
    return _digest(json.dumps(described, sort_keys=True, default=np.ndarray.tolist))[:32]


def has_pairs(folder: Path) -> bool:
    """Whether the folder has any entry."""
    return any(folder.glob("*.json"))


def read_pair(folder: Path, key: str) -> PairFit | None:
    """The entry under `key`, unless there is none or it is not whole."""
    path = folder / f"{key}.json"
    try:
        entry = json.loads(path.read_bytes())
        fit = entry["fit"]
        if (entry["format_version"], entry["key"], entry["sha256"]) == (FORMAT_VERSION, key, _digest(json.dumps(fit))):
            return PairFit(**fit | {name: np.array(fit[name]) for name in _ARRAYS})
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError):
        pass
    logger.warning("%s is damaged, so its pair is registered again.", path)
    return None


def write_pair(folder: Path, key: str, fit: PairFit) -> None:
    """Store an entry, whole or not at all. JSON keeps every bit of a float."""
    plain = vars(fit) | {name: getattr(fit, name).tolist() for name in _ARRAYS}
    entry = {"format_version": FORMAT_VERSION, "key": key, "sha256": _digest(json.dumps(plain)), "fit": plain}
    with atomic_path(folder / f"{key}.json") as draft:
        draft.write_text(json.dumps(entry), encoding="utf-8")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
