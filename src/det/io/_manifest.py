"""The list of what det has written to a folder, by which a rerun knows its own earlier files from the user's."""

import hashlib
import json
import logging
from collections.abc import Iterable
from pathlib import Path

logger = logging.getLogger("det")

MANIFEST = ".det_outputs.json"
_FORMAT_VERSION = 1


def write_manifest(folder: Path, outputs: Iterable[Path]) -> None:
    """Note the name of each output, with a hash of its content."""
    content = {"format_version": _FORMAT_VERSION, "sha256": {path.name: _content_hash(path) for path in outputs}}
    (folder / MANIFEST).write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def unchanged_outputs(folder: Path, candidates: Iterable[Path]) -> list[Path]:
    """Those of the `candidates`, which are entries of `folder`, that are still as det wrote them.

    Anyone may have edited the manifest, so its names are only looked up, and never made into paths.
    """
    hashes = _read_hashes(folder / MANIFEST)
    listed = [path for path in candidates if isinstance(hashes.get(path.name), str)]
    return [path for path in listed if _content_hash(path) == hashes[path.name]]


def _read_hashes(path: Path) -> dict[str, object]:
    if not path.is_file():
        return {}
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] == _FORMAT_VERSION:
            return dict(content["sha256"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        pass
    logger.warning("%s cannot be read, so the files of an earlier run are left where they are.", path)
    return {}


def _content_hash(path: Path) -> str | None:
    """Of a file, or of all names and files in a store. `None` for what det does not write, such as a link."""
    try:
        if path.is_symlink():
            return None
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        entries = {entry.name: _content_hash(entry) for entry in path.iterdir()}
    except OSError:
        return None
    return hashlib.sha256(json.dumps(entries, sort_keys=True).encode()).hexdigest()
