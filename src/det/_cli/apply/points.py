"""Tables of points, a block of rows at a time. Every column is kept, and the moved coordinates are added."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from det.io._blocks import open_parquet, write_parquet, write_rows
from det.io._csv import CsvFile
from det.io._csv_writing import FORMULA

from .columns import find_columns, has_coordinates, needs
from .movement import Movement

FORMATS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz", ".parquet")
_ROWS = 1 << 18
# What reads back as it was written: not an id such as 007, or one too long for its type.
_TYPES = {pa.int64(): r"^(0|-?[1-9]\d{0,17}|)$", pa.float64(): r"^(-?(0|[1-9]\d{0,14})([.]\d+)?([eE][+-]?\d+)?|)$"}


def move(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    """From CSV or Parquet, to either."""
    if arguments.columns and len(set(arguments.columns)) != movement.n_dims[0]:
        raise ValueError(f"This transform takes {movement.n_dims[0]} coordinates. Pass as many names as --columns.")
    (_from_parquet if _is_parquet(arguments.file) else _from_csv)(movement, arguments, draft)


def _from_csv(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    wanted = movement.n_dims[0], arguments.columns
    file = CsvFile.find(
        arguments.file,
        lambda names: has_coordinates(names, *wanted),
        needs=needs(*wanted),
        separator=arguments.separator,
    )
    places = find_columns(file.names, *wanted, file.path)
    added = _added_names(file.names, movement, arguments)
    mark = arguments.decimal or file.decimal_mark(places, fix="Pass the decimal mark, as --decimal . or --decimal ,")

    def blocks() -> Iterator[tuple[list[pa.Array], list[pa.Array]]]:
        for block in file.blocks():
            yield block, _moved(movement, [file.numbers(block[place], place, mark) for place in places])

    if not _is_parquet(draft):
        rows = ([*block, *(_as_text(column, mark) for column in moved)] for block, moved in blocks())
        write_rows(rows, [*file.names, *added], draft, file)
        return
    types = _types(file, mark) | dict.fromkeys(places, pa.float64())
    schema = pa.schema([*zip(file.names, types.values(), strict=True), *((name, pa.float64()) for name in added)])
    typed = ([*(_typed(file, block[k], k, types[k], mark) for k in types), *moved] for block, moved in blocks())
    write_parquet(typed, schema, draft)


def _from_parquet(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    with open_parquet(arguments.file) as file:
        schema = file.schema_arrow
        places = find_columns(schema.names, movement.n_dims[0], arguments.columns, arguments.file)
        for name in _added_names(schema.names, movement, arguments):
            schema = schema.append(pa.field(name, pa.float64()))
        blocks = (
            [*batch.columns, *_moved(movement, [_floats(batch, place, arguments.file) for place in places])]
            for batch in file.iter_batches(_ROWS)
        )
        if _is_parquet(draft):
            write_parquet(blocks, schema, draft)
        else:
            write_rows(([_as_text(column, ".") for column in block] for block in blocks), schema.names, draft, None)


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def _added_names(names: Sequence[str], movement: Movement, arguments: argparse.Namespace) -> list[str]:
    added = [f"{axis}_{arguments.suffix}" for axis in "xyz"[: movement.n_dims[1]]]
    if taken := [name for name in added if name in names]:
        raise ValueError(
            f"{arguments.file} has a column {taken[0]!r} already. Pass another --suffix for the new columns; and to "
            f"move those coordinates, also --columns {' '.join(taken)}."
        )
    return added


def _moved(movement: Movement, columns: Sequence[np.ndarray]) -> list[pa.Array]:
    return [pa.array(column, from_pandas=True) for column in movement(np.column_stack(columns)).T]


def _floats(batch: pa.RecordBatch, place: int, file: Path) -> np.ndarray:
    try:
        return batch.column(place).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        name = batch.schema.names[place]
        raise ValueError(f"The column {name!r} of {file} is not numeric ({error}). See --columns.") from None


def _as_text(column: pa.Array, mark: str) -> pa.Array:
    """A column of Parquet or of numbers as the cells of a CSV, in which text is no formula."""
    if pa.types.is_nested(column.type):
        raise ValueError(f"A CSV cannot hold a column of {column.type}. End --out in .parquet.")
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    text = column.cast(pa.string())
    if pa.types.is_floating(column.type):
        text = text if mark == "." else pc.replace_substring(text, ".", mark)
    elif not (pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)):
        text = pc.replace_substring_regex(text, FORMULA.pattern, r"'\1", max_replacements=1)
    return text.fill_null("")


def _types(file: CsvFile, mark: str) -> dict[int, pa.DataType]:
    """Parquet needs each column's type before the first row, so this reads the whole file."""
    possible = [list(_TYPES) for _ in file.names]
    for block in file.blocks():
        for types, cells in zip(possible, block, strict=True):
            patterns = {each: _TYPES[each].replace("[.]", f"[{mark}]") for each in types}
            types[:] = [each for each in types if pc.all(pc.match_substring_regex(cells, patterns[each])).as_py()]
    return dict(enumerate(next(iter(types), pa.string()) for types in possible))


def _typed(file: CsvFile, cells: pa.Array, place: int, kind: pa.DataType, mark: str) -> pa.Array:
    if kind == pa.float64():
        return pa.array(file.numbers(cells, place, mark), from_pandas=True)
    return cells if kind == pa.string() else pc.if_else(pc.equal(cells, ""), None, cells).cast(kind)
