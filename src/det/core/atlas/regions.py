"""The regions at the places of a section's cells, and the confidence in each."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm, qmc

from det.core.runtime.parallel import chunks, parallel_map

from .volume import Atlas, regions_on_level

# The error of a cell's place along each axis, in the organ's radii: 125 µm in a mouse brain.
USUAL_ERROR = 0.03
_N_DRAWS = 32


@dataclass(frozen=True, eq=False)
class Regions:
    """An atlas's regions at one level of its hierarchy. Regions of one name are one, and are coded by its place."""

    atlas: Atlas
    names: list[str]
    colors: np.ndarray | None  # from 0 to 255, if the atlas has one for each
    code_of: np.ndarray  # for each of the atlas's ids

    @classmethod
    def from_atlas(cls, atlas: Atlas, level: int | None) -> "Regions":
        """With `None`, the finest regions."""
        ids = regions_on_level(atlas, level)
        names = [atlas.names.get(region, str(region)) for region in ids]
        by_name = dict(zip(names, ids, strict=True))
        codes = {name: code for code, name in enumerate(by_name)}
        colors = np.array([atlas.colors.get(region, (211, 211, 211)) for region in by_name.values()])
        return cls(atlas, list(by_name), colors if atlas.colors else None, np.array([codes[name] for name in names]))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The code at each point, or -1 outside the organ."""
        ids = self.atlas.ids_at(points)
        return np.where(ids != 0, self.code_of.take(np.searchsorted(self.atlas.ids, ids), mode="clip"), -1)

    def confidence(self, points: np.ndarray, error: float) -> np.ndarray:
        """The probability that each point is in its region if its place is off by this standard deviation."""
        draws = norm.ppf(qmc.Halton(3, scramble=False).random(_N_DRAWS // 2 + 1)[1:])
        draws = error * np.vstack([draws, -draws]) / np.sqrt((draws**2).mean(0))

        def share(rows: slice) -> np.ndarray:
            codes = self(points[rows])
            return (codes >= 0) * np.mean([self(points[rows] + draw) == codes for draw in draws], axis=0)

        return np.concatenate(parallel_map(share, chunks(len(points), 20_000)))
