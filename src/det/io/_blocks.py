"""Tables, a block of rows at a time. pandas is too slow for transcripts, and pyarrow's CSV quotes every number."""

import gzip
from collections.abc import Iterable, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ._csv import CsvFile
from ._csv_writing import FORMULA

# What reads back as it was written: not an id such as 007, or one too long for its type.
_TYPES = {pa.int64(): r"^(0|-?[1-9]\d{0,17}|)$", pa.float64(): r"^(-?(0|[1-9]\d{0,14})([.]\d+)?([eE][+-]?\d+)?|)$"}


def write_rows(
    blocks: Iterable[Sequence[pa.Array]], names: Sequence[str], path: Path, like: CsvFile | None, mark: str
) -> None:
    """Text is written as it is, and floats with the decimal `mark`.

    The title, separator and line ends are `like` an input's, unless only one is named `.tsv`.
    """
    separator = "\t" if _is_tsv(path) else ","
    newline = "\n"
    title = ""
    if like is not None:
        separator = like.separator if _is_tsv(like.path) == _is_tsv(path) else separator
        *above, header = like.head
        newline = header[len(header.rstrip("\r\n")) :] or newline
        title = "".join(above) + "\ufeff" * header.startswith("\ufeff")  # by which Excel knows UTF-8

    def lines(block: Sequence[pa.Array]) -> pa.Buffer:
        text = (column if column.type == pa.string() else as_cells(column, mark) for column in block)
        rows = pc.binary_join_element_wise(*(_quoted(cells, separator) for cells in text), separator)
        rows = pa.concat_arrays([rows, pa.array([""])])  # for the last line's end
        return pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), newline)[0].as_buffer()

    with gzip.open(path, "wb", compresslevel=1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        file.write(title.encode())
        file.write(lines([pa.array([name]) for name in names]))
        file.writelines(map(lines, blocks))


def as_cells(column: pa.Array, mark: str = ".") -> pa.Array:
    """A column of Parquet or of numbers as the cells of a CSV, in which text is no formula."""
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    try:
        text = column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise ValueError(f"A CSV cannot hold a column of {column.type}. End --out in .parquet.") from None
    if pa.types.is_floating(column.type):
        text = text if mark == "." else pc.replace_substring(text, ".", mark)
    elif not (pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)):
        text = pc.replace_substring_regex(text, FORMULA.pattern, r"'\1", max_replacements=1)
    return text.fill_null("")


def _is_tsv(path: Path) -> bool:
    return path.name.lower().endswith((".tsv", ".tsv.gz"))


def _quoted(cells: pa.Array, separator: str) -> pa.Array:
    special = f'{separator}"\r\n'.encode()
    content = bytes(cells.buffers()[2] or b"")
    if not any(each in content for each in special):
        return cells
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(cells, "|".join(rf"\x{each:02x}" for each in special)), quoted, cells)


def parquet_types(file: CsvFile, mark: str) -> dict[int, pa.DataType]:
    """Parquet needs each column's type before the first row, so this reads the whole file."""
    possible = [list(_TYPES) for _ in file.names]
    for block in file.blocks():
        for types, cells in zip(possible, block, strict=True):
            patterns = {each: _TYPES[each].replace("[.]", f"[{mark}]") for each in types}
            types[:] = [each for each in types if pc.all(pc.match_substring_regex(cells, patterns[each])).as_py()]
    return dict(enumerate(next(iter(types), pa.string()) for types in possible))


def as_parquet(file: CsvFile, cells: pa.Array, place: int, kind: pa.DataType, mark: str) -> pa.Array:
    """The cells of a CSV's column, in one of `parquet_types`."""
    if kind == pa.float64():
        return pa.array(file.numbers(cells, place, mark), from_pandas=True)
    return cells if kind == pa.string() else pc.if_else(pc.equal(cells, ""), None, cells).cast(kind)


def write_parquet(blocks: Iterable[list[pa.Array]], schema: pa.Schema, path: Path) -> None:
    """Each block has a column for each field of `schema`."""
    # Coordinates do not repeat, and a dictionary of them is only built to be thrown away.
    repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with pq.ParquetWriter(path, schema, use_dictionary=repeating) as writer:
        for block in blocks:
            writer.write_batch(pa.record_batch(block, schema=schema))


def open_parquet(path: Path) -> pq.ParquetFile:
    """A file whose rows are read a block at a time."""
    try:
        return pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False)
    except pa.ArrowInvalid as error:
        raise ValueError(f"{path} cannot be read as Parquet ({error}). Copy or export it again.") from None
