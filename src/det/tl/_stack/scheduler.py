"""Run the pairs of a stack: from the cache, on this machine's threads, or on a Dask cluster."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from det._adata.slice_inputs import Keys
from det._adata.slices import SliceSet
from det.core.geometry.points import Points
from det.core.runtime.parallel import chunks, n_threads, parallel_map
from det.core.runtime.progress import progress_bar
from det.core.stack.dissimilarity import Pattern
from det.core.stack.graph import bridges, neighbours
from det.core.stack.order import LEAST_SECTIONS
from det.core.stack.pairs import Edge, PairFit
from det.pp._basis import GeneBasis
from det.tl._slice_set.basis import ByPair
from det.tl._slice_set.cache import pair_key, read_pair, write_pair
from det.tl._slice_set.cluster import Task, gather, later, sent
from det.tl._slice_set.inventory import FittedCells, Inventory, load_features

from .pair import as_points, pattern_of, register_features

logger = logging.getLogger("det")

_CELLS_AT_ONCE = 4_000_000  # that the threads of one machine hold between them
_WHOLE_PAIRS_AT_ONCE = 2  # where sections are held with all their expression

Finished = Callable[[Edge, PairFit], None]


@dataclass(frozen=True, eq=False)
class PairScheduler:
    """Everything that decides the pairs' results, and where they are computed."""

    sections: SliceSet
    keys: Sequence[Keys]
    inventory: Inventory
    options: Mapping[str, Any]
    landmarks: Mapping[Edge, Any]
    guide_weight: float
    cache: Path | None
    client: Any
    n_jobs: int | None
    progress: bool | None
    _patterns: dict[int, Pattern] = field(default_factory=dict, init=False)

    def run(self) -> dict[Edge, PairFit]:
        """Neighbours and next neighbours, then pairs further apart wherever those leave a gap."""
        fits: dict[Edge, PairFit] = {}
        edges = sorted({*neighbours(len(self.sections)), *self.landmarks})
        while edges:
            fits |= self._register(edges)
            edges = bridges(len(self.sections), fits)
        return dict(sorted(fits.items()))

    def patterns(self) -> list[Pattern]:
        """Each section's, if their order can be checked. `run` has made most; cached pairs leave some to be read."""
        everything = range(len(self.sections))
        files = [k for k in self._unseen(everything) if isinstance(self.sections[k].source, Path)]
        if files and self.client is not None:
            gather(self.client, self._pattern_tasks(self._feature_tasks(files)))
        self._patterns.update((k, pattern_of(self._load(k))) for k in self._unseen(everything))
        return [self._patterns[k] for k in sorted(self._patterns)]

    def read(self, edge: Edge) -> tuple[Points, Points]:
        """One pair's cells, in this process."""
        return as_points(self._load(edge[0]), self._load(edge[1]), self.guide_weight)

    def _register(self, edges: list[Edge]) -> dict[Edge, PairFit]:
        fits = {}
        if self.cache is not None:
            fits = {edge: fit for edge in edges if (fit := read_pair(self.cache, self._key(edge))) is not None}
            logger.info("%d of %d pairs are in the cache.", len(fits), len(edges))
        if waiting := [edge for edge in edges if edge not in fits]:
            with progress_bar(len(waiting), "Registering pairs", self.progress) as bar:

                def finished(edge: Edge, fit: PairFit) -> None:
                    if self.cache is not None:
                        write_pair(self.cache, self._key(edge), fit)
                    fits[edge] = fit
                    bar.update()

                (self._on_threads if self.client is None else self._on_cluster)(waiting, finished)
        return fits

    def _options(self, edge: Edge) -> dict[str, Any]:
        return {**self.options, "landmarks": self.landmarks.get(edge)}

    def _key(self, edge: Edge) -> str:
        identity = None if self.inventory.basis is None else self.inventory.basis.identity
        inputs = [(self.inventory.digests[k], self.keys[k].gene_key) for k in edge]
        return pair_key(inputs, identity, self.guide_weight, self._options(edge))

    def _load(self, k: int) -> FittedCells:
        return load_features(self.sections[k], self.keys[k], self.inventory.basis)

    def _unseen(self, places: Iterable[int]) -> list[int]:
        """Those of these sections whose pattern is still wanted."""
        has_one_embedding = self.keys[0].use_rep is not None and self.options["features"] == "shared"
        on_one_basis = isinstance(self.inventory.basis, GeneBasis) or has_one_embedding
        is_checked = on_one_basis and len(self.sections) >= LEAST_SECTIONS
        return [k for k in places if is_checked and k not in self._patterns]

    def _on_threads(self, edges: list[Edge], finished: Finished) -> None:
        """A window slides along the stack, so each section is read once and few are held."""
        held: dict[int, FittedCells] = {}

        def register(edge: Edge) -> None:
            finished(edge, register_features(held[edge[0]], held[edge[1]], self.guide_weight, self._options(edge)))

        window = min(4 * n_threads(self.n_jobs), max(1, _CELLS_AT_ONCE // max(self.inventory.n_cells)))
        if isinstance(self.inventory.basis, ByPair):
            window = min(window, _WHOLE_PAIRS_AT_ONCE)
        for batch in chunks(len(edges), window):
            needed = sorted({k for edge in edges[batch] for k in edge})
            held = {k: held[k] for k in needed if k in held}
            held |= {k: self._load(k) for k in needed if k not in held}
            parallel_map(register, edges[batch])
            self._patterns.update((k, pattern_of(held[k])) for k in self._unseen(held))

    def _on_cluster(self, edges: list[Edge], finished: Finished) -> None:
        """One graph, so that Dask keeps each section near its pairs and lets go of it after them."""
        features = self._feature_tasks(sorted({k for edge in edges for k in edge}))
        tasks = self._pattern_tasks(features)
        for edge in edges:
            register = partial(
                register_features, guide_weight=self.guide_weight, options=self._options(edge), n_jobs=self.n_jobs or 1
            )
            tasks.append((later("pair", register, features[edge[0]], features[edge[1]]), partial(finished, edge)))
        gather(self.client, tasks)

    def _feature_tasks(self, places: Iterable[int]) -> dict[int, Any]:
        basis, features = sent("basis", self.inventory.basis), {}
        for k in places:
            if isinstance(self.sections[k].source, Path):
                load = partial(load_features, self.sections[k], self.keys[k])
                features[k] = later("read", load, basis, self.n_jobs or 1)
            else:
                features[k] = sent("features", self._load(k))
        return features

    def _pattern_tasks(self, features: Mapping[int, Any]) -> list[Task]:
        return [
            (later("pattern", pattern_of, features[k], self.n_jobs or 1), partial(self._patterns.__setitem__, k))
            for k in self._unseen(features)
        ]
