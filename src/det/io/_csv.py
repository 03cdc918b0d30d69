"""Users' CSV files in UTF-8, as Excel saves them in any country: under a title, with semicolons, with decimal commas.

The separator is the one that shows the wanted columns. `csv.Sniffer` finds none under a title.
"""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

_BLOCK_BYTES = 1 << 22
_MOST_TITLE_LINES = 100
_MISSING = r"(?i)^\s*(|na|n/a|#n/a|#nv|nan|null|none)\s*$"
# Between thousands: a space, a no-break space of either width, or a Swiss apostrophe.
_GROUPING = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"
_MINUS = "\N{MINUS SIGN}"
_OTHER_MARK = {".": ",", ",": "."}
# Excel separates by semicolons just where the comma is the decimal mark.
_USUAL_MARK = {",": ".", ";": ","}
_SAVE_PLAINLY = "Save it as CSV UTF-8, with commas between the columns, and numbers as in 1234.5."


@dataclass(frozen=True)
class CsvFile:
    """A table's `separator` and the cells of its `header`. `head` has the lines up to that one, as they stand."""

    path: Path
    separator: str
    header: list[str]
    head: list[str]

    @classmethod
    def find(
        cls, path: Path, is_header: Callable[[Sequence[str]], Any], *, needs: str, separator: str | None = None
    ) -> "CsvFile":
        """The table under the first line that `is_header` accepts. `needs` tells the user what that takes."""
        with _opened(path) as file:
            lines = list(islice(io.TextIOWrapper(file, encoding="utf-8", newline=""), _MOST_TITLE_LINES))
        widest = list[str]()
        for number in range(len(lines)):
            rows = {each: _first_row(lines[number:], each) for each in separator or ",;\t|"}
            fitting = [each for each, row in rows.items() if is_header([cell.strip() for cell in row])]
            if len({tuple(rows[each]) for each in fitting}) > 1:
                raise ValueError(f"The separator of {path} is ambiguous: it may be any of {fitting}. {_SAVE_PLAINLY}")
            if fitting:
                return cls(path, fitting[0], rows[fitting[0]], lines[: number + 1])
            widest = max([widest, *rows.values()], key=len)
        if not widest:
            raise ValueError(f"{path} is empty. Save or export the table again.")
        names = [name.strip()[:40] for name in widest[:30]]
        raise ValueError(f"{path} has the columns {names}. {needs} If those are garbled, save it as CSV UTF-8.")

    @property
    def names(self) -> list[str]:
        """The columns' names, without the spaces around them."""
        return [cell.strip() for cell in self.header]

    def blocks(self) -> Iterator[list[pa.Array]]:
        """The columns of a few megabytes of rows at a time, each cell as text."""
        places = [str(place) for place in range(len(self.names))]
        wrong = []

        def on_wrong_width(row: Any) -> str:
            if not row.text.strip(f" \t\x1a{self.separator}"):
                return "skip"
            wrong.append(f"it has {len(places)} columns, but the row {row.text[:80]!r} has {row.actual_columns} cells")
            return "error"

        # The header is read as a row, since pyarrow refuses a table that has none.
        read = pyarrow.csv.ReadOptions(
            column_names=places, skip_rows=len(self.head) - 1, block_size=_BLOCK_BYTES, use_threads=False
        )
        parse = pyarrow.csv.ParseOptions(
            delimiter=self.separator, newlines_in_values=True, invalid_row_handler=on_wrong_width
        )
        convert = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string()))
        try:
            with _opened(self.path) as file:
                for number, batch in enumerate(pyarrow.csv.open_csv(file, read, parse, convert)):
                    self._refuse_open_quote(batch.columns[-1][-1].as_py() if len(batch) else "")
                    # A copy and no view, of which `if_else` returns the wrong bytes in some releases of pyarrow.
                    yield batch.columns if number else [pa.concat_arrays([cells[1:]]) for cells in batch.columns]
        except pa.ArrowInvalid as error:
            raise ValueError(f"{self.path} is not a table: {(*wrong, error)[0]}. {_SAVE_PLAINLY}") from None

    def _refuse_open_quote(self, last_cell: str) -> None:
        """After a quote that is never closed, pyarrow puts all the rest into the last cell."""
        first, *others = last_cell.splitlines() or [""]
        if any(line.count(self.separator) >= max(len(self.names) - 1, 1) for line in others):
            raise ValueError(f"In {self.path}, the quote before {first[:80]!r} is not closed. Close it, or remove it.")

    def read(self) -> pd.DataFrame:
        """A small table whole, as text without the spaces around it."""
        rows = (row for block in self.blocks() for row in zip(*(cells.to_pylist() for cells in block), strict=True))
        return pd.DataFrame([[cell.strip() for cell in row] for row in rows], columns=self.names, dtype=object)

    def read_numbers(self, places: Sequence[int]) -> np.ndarray:
        """Some columns of a small table, as a matrix."""
        mark = self.decimal_mark(places)
        return np.hstack([[self.numbers(block[place], place, mark) for place in places] for block in self.blocks()]).T

    def decimal_mark(self, places: Sequence[int], *, fix: str = _SAVE_PLAINLY) -> str:
        """`"."` or `","`, from the first rows of these columns that tell them apart."""
        unclear = None
        for block in self.blocks():
            cells = pa.concat_arrays([block[place] for place in places])
            fits = {mark: pc.match_substring_regex(cells, _number(mark)) for mark in _OTHER_MARK}
            only = {mark: pc.and_not(fits[mark], fits[other]).true_count for mark, other in _OTHER_MARK.items()}
            if any(only.values()):
                return max(only, key=only.__getitem__)
            marked = cells.filter(pc.and_(fits["."], pc.match_substring_regex(cells, "[.,]")))
            unclear = unclear or next((cell.as_py() for cell in marked), None)
        usual = _USUAL_MARK.get(self.separator)
        if unclear is None or (usual is not None and usual in unclear):
            return usual or "."
        raise ValueError(
            f"The numbers in {self.path} are ambiguous: {unclear!r} may be {unclear.replace(',', '.')} or "
            f"{unclear.replace(',', '').replace('.', '')}. {fix}"
        )

    def numbers(self, cells: pa.Array, place: int, mark: str) -> np.ndarray:
        """The cells of one column as floats, NaN where they are empty or say NA."""
        if mark == ".":
            try:
                return pc.cast(cells, pa.float64()).to_numpy()  # many times faster, for an instrument's own table
            except pa.ArrowInvalid:
                pass
        missing = pc.match_substring_regex(cells, _MISSING)
        wrong = cells.filter(pc.invert(pc.or_(missing, pc.match_substring_regex(cells, _number(mark)))))
        if len(wrong):
            raise ValueError(
                f"The column {self.names[place]!r} of {self.path} has {wrong[0].as_py()!r}, "
                f"which is not a number with the decimal mark {mark!r}. Correct that cell, or remove its row."
            )
        cells = pc.replace_substring(cells, _MINUS, "-")
        cells = pc.replace_substring(pc.replace_substring_regex(cells, rf"[^\deE+\-{mark}]", ""), mark, ".")
        return pc.cast(pc.if_else(missing, "nan", cells), pa.float64()).to_numpy()


@contextmanager
def _opened(path: Path) -> Iterator[pa.NativeFile]:
    """The bytes of a file, which may be compressed."""
    with pa.input_stream(path) as file:
        try:
            yield file
        except (UnicodeDecodeError, pa.ArrowInvalid) as error:
            if isinstance(error, pa.ArrowInvalid) and "UTF8" not in str(error):
                raise
            raise ValueError(
                f"{path} is not text in UTF-8. In Excel, save it as CSV UTF-8; in another program, choose UTF-8 as "
                "the encoding."
            ) from None


def _first_row(lines: Sequence[str], separator: str) -> list[str]:
    """It goes on over several lines if a quoted cell does."""
    text = "".join(lines).removeprefix("\ufeff")[: csv.field_size_limit()]
    return next(csv.reader(io.StringIO(text, newline=""), delimiter=separator), [])


def _number(mark: str) -> str:
    """The pattern of a number with this decimal mark, whose thousands may be grouped."""
    whole = rf"\d+|[1-9]\d{{0,2}}([{_GROUPING}{_OTHER_MARK[mark]}]\d{{3}})+"
    return rf"^\s*[{_MINUS}+-]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?\s*$"
