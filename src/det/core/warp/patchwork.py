"""The pixel of the source that each pixel of a warped image shows, where each piece has a smooth map of its own."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .grid import ChainWarp, Grid, Warp
from .lattice import Lattice

_PROBES = 33  # along each side of a tile


@dataclass(frozen=True, eq=False)
class Patchwork:
    """A lattice for each piece. Where several land on one pixel, it shows the one that has tissue nearest."""

    lattices: list[Lattice]
    warp: Warp | ChainWarp
    source: Grid
    target: Grid

    @classmethod
    def fit(cls, warp: Warp | ChainWarp, source: Grid, target: Grid) -> "Patchwork":
        """For the way back from the grid `target` to `source`."""

        def back(piece: Warp | ChainWarp, indices: np.ndarray) -> np.ndarray:
            return source.indices(piece.inverse(target.coordinates(indices)))

        return cls([Lattice.fit(partial(back, piece), target.shape) for piece in warp.pieces], warp, source, target)

    @property
    def arrays(self) -> list[np.ndarray]:
        """What tells this map from another."""
        return [each.values for each in self.lattices] + self.warp.borders

    def pieces_in(self, tile: tuple[slice, ...]) -> list[int]:
        """The pieces that show in a tile."""
        return [0] if len(self.lattices) == 1 else [int(k) for k in self._probed(tile) if k >= 0]

    def places(self, tile: tuple[slice, ...]) -> dict[int, np.ndarray]:
        """For each piece that shows in a tile, its indices into the source at each pixel; NaN where it does not."""
        indices = [np.arange(side.start, side.stop) for side in tile]
        probed = [0] if len(self.lattices) == 1 else self._probed(tile)
        places = {int(k): self.lattices[k].at(indices) for k in probed if k >= 0}
        if len(probed) > 1:
            shown = self._shown(places, indices)
            for piece, own in places.items():
                own[:, shown != piece] = np.nan
        return places

    def _probed(self, tile: tuple[slice, ...]) -> list[int]:
        """The pieces at a grid of probes, and −1 if some have none."""
        probes = [np.linspace(side.start, side.stop - 1, _PROBES) for side in tile]
        return np.unique(self._shown({k: each.at(probes) for k, each in enumerate(self.lattices)}, probes)).tolist()

    def _shown(self, places: dict[int, np.ndarray], indices: list[np.ndarray]) -> np.ndarray:
        """The piece that shows on the product of `indices`, from each piece's `places` there."""
        pixels = np.stack(np.meshgrid(*indices, indexing="ij"), axis=-1)
        sources = {piece: self.source.coordinates(own.reshape(len(own), -1).T) for piece, own in places.items()}
        targets = self.target.coordinates(pixels.reshape(-1, len(indices)))
        return self.warp.shown(sources, targets).reshape(pixels.shape[:-1])
