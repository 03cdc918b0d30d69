"""A discretised function, and the paper's normalisation of its domain and its values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from det.core.runtime.parallel import chunks, parallel_map

_NUMBERS_AT_ONCE = 2**17  # few enough for the cache, and enough that threads do not queue for the GIL


@dataclass(frozen=True)
class Points:
    """Coordinates, and the features at each. Without features, that array has no columns."""

    coordinates: np.ndarray
    features: np.ndarray

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, rows: Any) -> "Points":
        return Points(self.coordinates[rows], self.features[rows])

    def without_features(self) -> "Points":
        """The geometry alone."""
        return Points(self.coordinates, self.features[:, :0])


@dataclass(frozen=True)
class Frame:
    """A centre and one scale for all columns, which keeps their proportions."""

    centre: np.ndarray
    scale: float

    @classmethod
    def from_rows(cls, *tables: np.ndarray) -> "Frame":
        """The mean and the pooled standard deviation of the tables' rows together, with no copy of a table."""
        n_rows = 1 + _NUMBERS_AT_ONCE // max(tables[0].shape[1], 1)
        parts = [table[rows] for table in tables for rows in chunks(len(table), n_rows)]
        origin = parts[0][0].astype(np.float64)  # sums about one of the rows keep their digits far from zero

        def moments(part: np.ndarray) -> tuple[np.ndarray, float]:
            shifted = np.subtract(part, origin, order="F" if len(origin) < 8 else "C")  # NumPy is slow along short rows
            flat = shifted.ravel("K")
            return np.ones(len(part)) @ shifted, float(flat @ flat)

        sums = parallel_map(moments, parts)
        count = sum(map(len, tables))
        mean = sum(first for first, _ in sums) / count
        variance = (sum(second for _, second in sums) / count - np.vdot(mean, mean)) / max(len(origin), 1)
        return cls(origin + mean, float(np.sqrt(variance)) if variance > 0 else 1.0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Normalise."""
        return (values - self.centre) / self.scale

    def in_float32(self, values: np.ndarray) -> np.ndarray:
        """Normalise a large table, with no copy of it in float64."""
        out = np.empty(values.shape, np.float32)
        for rows in chunks(len(values), 2048):
            out[rows] = self(values[rows])
        return out


def feature_frames(source: np.ndarray, target: np.ndarray, normalization: str) -> tuple[Frame, Frame]:
    """The frames that normalise the source's and the target's features."""
    if normalization == "independent":
        return Frame.from_rows(source), Frame.from_rows(target)
    frame = Frame.from_rows(source, target) if normalization == "joint" else Frame.from_rows(target)
    return frame, frame


def radius_of(points: np.ndarray) -> float:
    """The root mean square distance from the centre."""
    return float(np.sqrt(points.var(0).sum()))


def rms_distance(points: np.ndarray, others: np.ndarray) -> float:
    """The root mean square distance between two placements of the same points."""
    return float(np.sqrt(((points - others) ** 2).sum(1).mean()))
