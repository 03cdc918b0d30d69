"""Run the pairs of a stack: from the cache, on this machine's threads, or on a Dask cluster."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from det._adata.stack import Section
from det._adata.stack_inputs import Keys
from det.core.parallel import chunks, n_threads, parallel_map
from det.core.points import Points
from det.core.progress import progress_bar
from det.core.stack.graph import bridges, neighbours
from det.core.stack.pairs import Edge, PairFit

from .basis import ByPair
from .cache import pair_key, read_pair, write_pair
from .survey import Features, Survey, as_points, load_features, register_features

logger = logging.getLogger("det")

_CELLS_AT_ONCE = 4_000_000  # that the threads of one machine hold between them
_WHOLE_PAIRS_AT_ONCE = 2  # where sections are held with all their expression

Finished = Callable[[Edge, PairFit], None]


@dataclass(frozen=True, eq=False)
class Pairs:
    """Everything that decides the pairs' results, and where they are computed."""

    sections: Sequence[Section]
    keys: Sequence[Keys]
    survey: Survey
    options: Mapping[str, Any]
    landmarks: Mapping[Edge, Any]
    guide_weight: float
    cache: Path | None
    client: Any
    n_jobs: int | None
    progress: bool | None

    def run(self) -> dict[Edge, PairFit]:
        """Neighbours and next neighbours, then pairs further apart wherever those leave a gap."""
        fits: dict[Edge, PairFit] = {}
        edges = sorted({*neighbours(len(self.sections)), *self.landmarks})
        while edges:
            fits |= self._register(edges)
            edges = bridges(len(self.sections), fits)
        return dict(sorted(fits.items()))

    def read(self, edge: Edge) -> tuple[Points, Points]:
        """One pair's cells, in this process."""
        return as_points(self._load(edge[0]), self._load(edge[1]), self.guide_weight)

    def _register(self, edges: list[Edge]) -> dict[Edge, PairFit]:
        fits = {}
        if self.cache is not None:
            fits = {edge: fit for edge in edges if (fit := self._cached(self.cache, edge)) is not None}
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

    def _cached(self, folder: Path, edge: Edge) -> PairFit | None:
        fit, basis = read_pair(folder, self._key(edge)), self.survey.basis
        if fit is None and isinstance(basis, ByPair) and basis.former is not None:
            return read_pair(folder, self._key(edge, basis.former))
        return fit

    def _key(self, edge: Edge, identity: str | None = None) -> str:
        if identity is None and self.survey.basis is not None:
            identity = self.survey.basis.identity
        inputs = [(self.survey.digests[k], self.keys[k].gene_key) for k in edge]
        return pair_key(inputs, identity, self.guide_weight, self._options(edge))

    def _load(self, k: int) -> Features:
        return load_features(self.sections[k], self.keys[k], self.survey.basis)

    def _on_threads(self, edges: list[Edge], finished: Finished) -> None:
        """A window slides along the stack, so each section is read once and few are held."""
        held: dict[int, Features] = {}

        def register(edge: Edge) -> None:
            finished(edge, register_features(held[edge[0]], held[edge[1]], self.guide_weight, self._options(edge)))

        window = min(4 * n_threads(self.n_jobs), max(1, _CELLS_AT_ONCE // max(self.survey.n_cells)))
        if isinstance(self.survey.basis, ByPair):
            window = min(window, _WHOLE_PAIRS_AT_ONCE)
        for batch in chunks(len(edges), window):
            needed = sorted({k for edge in edges[batch] for k in edge})
            held = {k: held[k] for k in needed if k in held}
            held |= {k: self._load(k) for k in needed if k not in held}
            parallel_map(register, edges[batch])

    def _on_cluster(self, edges: list[Edge], finished: Finished) -> None:
        """One graph, so that Dask keeps each section near its pairs and lets go of it after them."""
        from dask import delayed

        n_jobs, features = self.n_jobs or 1, {}
        basis = delayed(self.survey.basis, name=task_name("basis"), traverse=False)
        for k in sorted({k for edge in edges for k in edge}):
            if isinstance(self.sections[k].source, Path):
                load = delayed(partial(load_features, self.sections[k], self.keys[k]), name=task_name("read"))
                features[k] = load(basis, n_jobs, dask_key_name=task_name("read"))
            else:
                features[k] = delayed(self._load(k), name=task_name("features"), traverse=False)
        tasks = []
        for edge in edges:
            task = partial(
                register_features, guide_weight=self.guide_weight, options=self._options(edge), n_jobs=n_jobs
            )
            pair = delayed(task, name=task_name("pair"))
            tasks.append(pair(features[edge[0]], features[edge[1]], dask_key_name=task_name("pair")))
        with as_they_finish(self.client, self.client.compute(tasks)) as results:
            for number, fit in results:
                finished(edges[number], fit)


def task_name(kind: str) -> str:
    """A new key. Dask would otherwise hash the arguments, and take a changed file for the one that it knows."""
    return f"det_{kind}-{uuid4().hex}"


@contextmanager
def as_they_finish(client: Any, futures: Sequence[Any]) -> Iterator[Iterator[tuple[int, Any]]]:
    """Each future's place and result. What is left after an error or Ctrl-C is cancelled."""
    from distributed import as_completed

    places = {future.key: place for place, future in enumerate(futures)}
    try:
        yield ((places[future.key], future.result()) for future in as_completed(futures, loop=client.loop))
    finally:
        client.cancel(futures)
