"""Write a table as CSV, in which users' text stays text."""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from ._atomic import atomic_path

FORMULA = re.compile(r"^([\t\r]|\s*[=+@-])")


def write_csv(table: pd.DataFrame, path: str | Path, *, index: bool = True) -> None:
    """Write a table atomically, with a `'` before any text that a spreadsheet would run as a formula."""
    write_csv_parts([table.reset_index(allow_duplicates=True) if index else table], path)


def write_csv_parts(parts: Iterable[pd.DataFrame], path: str | Path) -> None:
    """As `write_csv`, for a table that comes some rows at a time."""
    with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        for number, part in enumerate(parts):
            part = part.rename(columns=with_guard)
            for place, dtype in enumerate(part.dtypes):
                if not pd.api.types.is_numeric_dtype(dtype):
                    part.isetitem(place, part.iloc[:, place].astype(object).map(with_guard))
            part.to_csv(file, header=number == 0, index=False, lineterminator="\r\n")


def without_guard(text: str) -> str:
    """A cell of a CSV without the `'` that `write_csv` puts before a formula."""
    return text[1:] if text.startswith("'") and FORMULA.match(text[1:]) else text


def with_guard(value: object) -> object:
    """A cell or a column's name, with a `'` before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value
