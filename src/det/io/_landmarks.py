"""Landmarks as users give them: two arrays, tables or SpatialData elements; one table; or a CSV file."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from det._adata.coordinates import read_numbers
from det.core.landmarks import paired_rows

from ._csv_writing import without_guard
from ._paths import as_seen

COLUMNS = ("source_x", "source_y", "target_x", "target_y")
_WITH_Z = ("source_x", "source_y", "source_z", "target_x", "target_y", "target_z")
_NEEDS = f"Landmarks need the columns {', '.join(COLUMNS)}, with a row for each pair of points."


def read_landmarks(landmarks: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The points on the source and on the target, from a path, a DataFrame, or a pair with the points of each."""
    if landmarks is None:
        return None
    if isinstance(landmarks, str | os.PathLike | pd.DataFrame):
        values, pairs, where = _read_table(landmarks)
        if pairs is not None and len({tuple(map(as_seen, pair)) for pair in pairs}) > 1:
            raise ValueError(f"{where} has the landmarks of several pairs, {sorted(set(pairs))}. Keep one pair's rows.")
        return _sides(values)
    if not isinstance(landmarks, tuple | list | np.ndarray) or len(landmarks) != 2:
        raise ValueError(
            "landmarks must be a pair (source_points, target_points), with a row for each landmark, "
            f"or a DataFrame or CSV file with the columns {', '.join(COLUMNS)}."
        )
    source, target = (read_numbers(side, "landmarks", np.float64) for side in paired_rows(*map(_points, landmarks)))
    return source, target


def read_landmarks_by_pair(
    landmarks: Any, names: Sequence[str] = ()
) -> dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]:
    """For a stack or a cohort, from a path or a DataFrame whose columns `source` and `target` name the slices.

    A name that only looks like one of the slices' `names` is spelled as that is.
    """
    values, pairs, where = _read_table(landmarks)
    if pairs is None or not all(map(all, pairs)):
        raise ValueError(
            f"In {where}, each landmark needs the names of its two slices, in the columns source and target."
        )
    pairs = [(_spelled(source, names), _spelled(target, names)) for source, target in pairs]
    return {pair: _sides(values[[each == pair for each in pairs]]) for pair in dict.fromkeys(pairs)}


def _spelled(text: str, names: Sequence[str]) -> str:
    alike = [name for name in names if as_seen(name) == as_seen(text)]
    return alike[0] if len(alike) == 1 else text


def _points(side: Any) -> Any:
    """SpatialData's points are a Dask table. Its shapes are a GeoDataFrame, and each stands for its centroid."""
    if hasattr(side, "centroid"):
        return side.centroid.get_coordinates()
    return side.compute() if hasattr(side, "compute") else side


def _read_table(landmarks: Any) -> tuple[np.ndarray, list[tuple[str, str]] | None, str]:
    """The coordinates, the names of each row's slices if it has them, and what messages call the table."""
    if isinstance(landmarks, pd.DataFrame):
        table = landmarks
        where = "landmarks"
        values = read_numbers(table.iloc[:, _places(list(table.columns), where)], where, np.float64)
    else:
        from ._csv import CsvFile

        where = os.fspath(landmarks)
        file = CsvFile.find(Path(where), lambda names: set(COLUMNS) <= set(map(_plain, names)), needs=_NEEDS)
        table = file.read()
        values = file.read_numbers(_places(file.names, where))
    kept = ~np.isnan(values).all(axis=1)
    if not kept.any():
        raise ValueError(f"{where} has no landmarks. {_NEEDS}")
    if len(partial := np.flatnonzero(~np.isfinite(values[kept]).all(axis=1))):
        raise ValueError(f"Landmark {partial[0] + 1} of {where} lacks a coordinate. Fill it in, or remove its row.")
    plain = list(map(_plain, table.columns))
    if not {"source", "target"} <= set(plain):
        return values[kept], None, where
    names = (table.iloc[kept, plain.index(side)].astype(object).fillna("").map(str) for side in ("source", "target"))
    return values[kept], list(zip(*(map(without_guard, side) for side in names), strict=True)), where


def _plain(name: object) -> str:
    """`Source X` and `source.x` as `source_x`."""
    return re.sub(r"^(source|target)[ ._-]*(?=[xyz]$)", r"\1_", as_seen(str(name)).lower())


def _places(names: Sequence[object], where: str) -> list[int]:
    plain = list(map(_plain, names))
    wanted = _WITH_Z if {"source_z", "target_z"} & set(plain) else COLUMNS
    for column in wanted:
        if plain.count(column) != 1:
            problem = "no column" if column not in plain else "more than one column"
            raise ValueError(f"{where} has {problem} {column!r}, among {list(names)}. {_NEEDS}")
    return [plain.index(column) for column in wanted]


def _sides(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    source, target = np.hsplit(values, 2)
    return source.copy(), target.copy()
