"""What an alignment stores of one slice that it has moved, whatever the kind of alignment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from det.core.transform import Transform
from det.core.verdict.verdict import Verdict

from .frames import CoordinateFrame
from .params import storable

FORMAT_VERSION = 1
_VERSION = metadata.version("domain-elastic-transform")


@dataclass(frozen=True, eq=False)
class Record:
    """One slice's result, without the values of its cells.

    Attributes
    ----------
    transform
        Of the axes that were fitted. Further columns of the coordinates are carried along.
    params
        The options, as they were passed.
    diagnostics
        What was measured, in values that `uns` can hold. The verdict is stored among them.
    name, z
        Of a slice of a set, and of a section of a stack.
    piece_names
        Of the transform's pieces. By default several are numbered, and one alone has no name.
    tables
        Of the whole set, which an AnnData with several slices holds once.
    pictures
        What plots draw of a target that is not at hand, such as an atlas.
    """

    transform: Transform
    verdict: Verdict
    params: Mapping[str, Any]
    diagnostics: Mapping[str, Any]
    frame: CoordinateFrame | None
    name: str | None = None
    z: float | None = None
    piece_names: Sequence[str] | None = None
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    pictures: Mapping[str, Any] = field(default_factory=dict)

    def move(self, points: np.ndarray) -> np.ndarray:
        """The aligned coordinates of cells."""
        transform = self._on_columns(points.shape[1])
        return transform(points[:, : transform.n_dims])

    def area_ratio(self, points: np.ndarray) -> np.ndarray:
        """The local growth at cells."""
        return self.transform.area_ratio(points[:, : self.transform.n_dims])

    def pieces(self, points: np.ndarray) -> pd.Categorical | None:
        """Each cell's piece, unless the slice is whole."""
        count = len(self.transform.pieces)
        if self.piece_names is None and count == 1:
            return None
        names = self.piece_names or [str(number) for number in range(count)]
        return pd.Categorical.from_codes(self.transform.piece_of(points[:, : self.transform.n_dims]), names)

    def to_dict(self, n_columns: int) -> dict[str, Any]:
        """The entry of `uns["det"]` without the tables, for coordinates of `n_columns`."""
        stored = {
            "format_version": FORMAT_VERSION,
            "params": storable({**self.params, "det_version": _VERSION}),
            "transform": self._on_columns(n_columns).to_dict(),
            "diagnostics": {**self.diagnostics, **self.verdict.to_dict()},
            **self.pictures,
        }
        return stored if self.name is None else stored | {"name": self.name}

    def _on_columns(self, n_columns: int) -> Transform:
        """A section that is laid in a volume leaves its own z behind."""
        carries_more = self.transform.n_dims == self.transform.n_dims_out < n_columns
        return self.transform.padded(n_columns) if carries_more else self.transform
