"""Output files that appear whole or not at all, and users' text that stays text."""

import csv
import hashlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Give a temporary path of the same name, and move what is written there to `path` if the block succeeds.

    It may be a file or a folder (a zarr store). Nest several blocks to publish files only once all are written.
    """
    path = Path(path)
    with tempfile.TemporaryDirectory(prefix=".det-", dir=path.parent) as folder:
        draft = Path(folder) / path.name
        yield draft
        if not (draft.is_dir() and path.is_dir()):
            draft.replace(path)
            return
        # A rename cannot replace a folder that has contents.
        old = Path(folder) / f"{path.name}.old"
        try:
            shutil.move(path, old)
            draft.replace(path)
        except BaseException:
            if not path.exists():
                old.replace(path)
            raise


def safe_file_name(name: object) -> str:
    """A name from users' data as one harmless part of a path. Different names stay different."""
    text = str(name)
    safe = re.sub(r"[^\w.+ -]|\.(?=\.)", "_", text)[:48].strip(". -")
    if safe == text and safe and not _WINDOWS_DEVICE.match(safe):
        return safe
    return f"{safe.replace('.', '_')}_{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:8]}"


def write_csv(table: pd.DataFrame, path: str | Path, *, index: bool = True) -> None:
    """Write a table atomically, with a `'` before any text that a spreadsheet would run as a formula."""
    table = table.reset_index() if index else table
    with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        rows = [table.columns, *table.itertuples(index=False)]
        csv.writer(file).writerows([_cell(value) for value in row] for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(("\t", "\r")) or value.lstrip().startswith(tuple("=+-@")) else value
    return "" if pd.isna(value) else value
