"""What kind of store a path is, and names that are safe as paths."""

import hashlib
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any
from unicodedata import normalize

_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_ELEMENTS = ("tables", "images", "labels", "points", "shapes")


def is_zarr(path: Path) -> bool:
    """Whether the name is that of a zarr store."""
    return path.suffix.lower() == ".zarr"


def is_store(path: Path) -> bool:
    """Whether this is a zarr store, of any kind."""
    marks = ("zarr.json", ".zgroup")
    return path.is_dir() and (path.suffix.lower() == ".zarr" or any((path / name).exists() for name in marks))


def is_spatialdata(path: Path) -> bool:
    """Whether this is a store with SpatialData's groups. An OME-Zarr image may have `labels` too."""
    return is_store(path) and any((path / kind).is_dir() for kind in _ELEMENTS) and not is_ome_zarr(path)


def is_ome_zarr(path: Path) -> bool:
    """Whether this is an OME-Zarr image, or a collection of them."""
    return bool({"multiscales", "bioformats2raw.layout", "plate", "well"} & set(ome_attributes(path)))


def ome_attributes(group: Path) -> dict[str, Any]:
    """Those of a zarr group in either format, and none of anything else. Importing zarr would take a second."""
    for name in ("zarr.json", ".zattrs"):
        with suppress(OSError, ValueError):
            stored = json.loads((group / name).read_bytes())
            attributes = stored.get("attributes", stored)
            return attributes.get("ome", attributes)
    return {}


def safe_file_name(name: object) -> str:
    """A name from users' data as one harmless part of a path. Different names stay different."""
    text = str(name)
    safe = re.sub(r"[^\w.+ -]|\.(?=\.)", "_", text)[:48].strip(". -")
    if safe == text and safe and not _WINDOWS_DEVICE.match(safe):
        return safe
    return f"{safe.replace('.', '_')}_{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:8]}"


def as_seen(name: str) -> str:
    """For comparing names. A Mac writes é as two characters, and a pasted name may have a no-break space."""
    return normalize("NFKC", name).strip()
