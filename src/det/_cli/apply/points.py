"""Tables of points, a block of rows at a time. Every column is kept, and the moved coordinates are added."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from det.io._blocks import as_cells, as_parquet, open_parquet, parquet_types, write_parquet, write_rows
from det.io._csv import CsvFile
from det.io._csv_writing import with_guard
from det.io._geoparquet import GeoParquet

from . import polygons
from .columns import find_columns, has_coordinates, likely_columns, needs
from .movement import Movement
from .napari import NapariLayer

FORMATS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz", ".parquet")
_ROWS = 1 << 18
_SHAPES = 1 << 14


@dataclass(frozen=True)
class _PointTable:
    """Each of the `blocks` has the columns of `schema`, ready for the output's format, and the points at `places`.

    A CSV is written `like` the input, with its decimal `mark`.
    """

    schema: pa.Schema
    places: list[int]
    blocks: Iterator[tuple[list[pa.Array], np.ndarray]]
    like: CsvFile | None = None
    mark: str = "."


def move(movement: Movement, arguments: argparse.Namespace, draft: Path) -> None:
    """From CSV or Parquet, to either."""
    if arguments.columns and len(set(arguments.columns)) != movement.n_dims[0]:
        raise ValueError(f"This transform takes {movement.n_dims[0]} coordinates. Pass as many names as --columns.")
    read = _from_parquet if _is_parquet(arguments.file) else _from_csv
    table = read(movement, arguments, to_parquet=_is_parquet(draft))
    schema = table.schema
    added = _added_names(schema.names, movement, arguments) if table.places else []
    if layer := NapariLayer.from_columns(schema.names, table.places):
        schema = layer.schema(schema, len(added))
        table = replace(table, like=None, mark=".")  # the only dialect that napari reads
        if layer.has_shapes and movement.n_dims == (2, 2):
            table = replace(table, blocks=_with_bends(table, layer, movement, arguments.file))
    for name in added:
        schema = schema.append(pa.field(name, pa.float64()))

    def blocks() -> Iterator[list[pa.Array]]:
        for block, points in table.blocks:
            moved = movement(points) if table.places else points
            block = layer.columns(block, points, moved) if layer else block
            yield [*block, *(pa.array(column, from_pandas=True) for column in moved.T)]

    if _is_parquet(draft):
        write_parquet(blocks(), schema, draft)
    else:
        write_rows(blocks(), schema.names, draft, table.like, table.mark)


def _from_csv(movement: Movement, arguments: argparse.Namespace, *, to_parquet: bool) -> _PointTable:
    wanted = movement.n_dims[0], arguments.columns
    file = CsvFile.find(
        arguments.file,
        lambda names: has_coordinates(names, *wanted),
        needs=needs(*wanted),
        separator=arguments.separator,
    )
    places = find_columns(file.names, *wanted, file.path)
    mark = arguments.decimal or file.decimal_mark(places, fix="Pass the decimal mark, as --decimal . or --decimal ,")
    types = dict.fromkeys(range(len(file.names)), pa.string())
    if to_parquet:
        types = parquet_types(file, mark) | dict.fromkeys(places, pa.float64())

    def blocks() -> Iterator[tuple[list[pa.Array], np.ndarray]]:
        for block in file.blocks():
            points = np.column_stack([file.numbers(block[place], place, mark) for place in places])
            yield [as_parquet(file, block[place], place, kind, mark) for place, kind in types.items()], points

    names = file.names if to_parquet else file.header  # a space before `=` keeps a name from being a formula
    return _PointTable(pa.schema(zip(names, types.values(), strict=True)), places, blocks(), file, mark)


def _from_parquet(movement: Movement, arguments: argparse.Namespace, *, to_parquet: bool) -> _PointTable:
    path = arguments.file
    with open_parquet(path) as file:
        schema = file.schema_arrow
    if shapes := GeoParquet.from_schema(schema, path):
        movement.require_plane("polygons")
        if not to_parquet:
            raise ValueError(f"{path} has shapes, which a CSV cannot hold. End --out in .parquet.")
        schema = shapes.schema_for_moved()
        if polygons.has_radius(schema):
            schema = schema.set(schema.get_field_index("radius"), pa.field("radius", pa.float64()))
    has_points = not shapes or arguments.columns or len(likely_columns(schema.names, 2)) == 1
    places = find_columns(schema.names, movement.n_dims[0], arguments.columns, path) if has_points else []

    def blocks() -> Iterator[tuple[list[pa.Array], np.ndarray]]:
        with open_parquet(path) as file:
            for batch in file.iter_batches(_SHAPES if shapes else _ROWS):
                block = polygons.moved_columns(movement, arguments, shapes, batch) if shapes else batch.columns
                points = np.column_stack([np.empty((len(batch), 0)), *(_floats(batch, each, path) for each in places)])
                yield block if to_parquet else list(map(as_cells, block)), points

    if not to_parquet:
        schema = pa.schema((with_guard(name), pa.string()) for name in schema.names)
    return _PointTable(schema, places, blocks())


def _with_bends(
    table: _PointTable, layer: NapariLayer, movement: Movement, file: Path
) -> Iterator[tuple[list[pa.Array], np.ndarray]]:
    """In one block, since a shape may span two."""
    if parts := [(block, points) for block, points in table.blocks if len(points)]:
        blocks, points = zip(*parts, strict=True)
        whole = [pa.concat_arrays(list(column)) for column in zip(*blocks, strict=True)]
        trials = polygons.OutlineMovement(replace(movement), file)  # a copy, so that its points are not counted
        yield layer.with_bends(whole, np.concatenate(points), trials.vertices)


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def _added_names(names: Sequence[str], movement: Movement, arguments: argparse.Namespace) -> list[str]:
    added = [f"{axis}_{arguments.suffix}" for axis in "xyz"[: movement.n_dims[1]]]
    if taken := [name for name in added if name in map(str.strip, names)]:
        raise ValueError(
            f"{arguments.file} has a column {taken[0]!r} already. Pass another --suffix for the new columns; and to "
            f"move those coordinates, also --columns {' '.join(taken)}."
        )
    return added


def _floats(batch: pa.RecordBatch, place: int, file: Path) -> np.ndarray:
    try:
        return batch.column(place).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        name = batch.schema.names[place]
        raise ValueError(f"The column {name!r} of {file} is not numeric ({error}). See --columns.") from None
