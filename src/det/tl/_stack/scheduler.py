"""Which pairs of a stack are registered, and what their results depend on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from det._adata.slice_inputs import Keys
from det._adata.slices import SliceSet
from det._jobs import Runner, Task
from det.core.geometry.points import Points
from det.core.hints import Hints
from det.core.pair.method import Method
from det.core.runtime.parallel import n_threads
from det.core.runtime.progress import progress_bar
from det.core.series_hints import SeriesHints
from det.core.stack.dissimilarity import Pattern
from det.core.stack.graph import bridges, neighbours
from det.core.stack.order import LEAST_SECTIONS
from det.core.stack.pairs import Edge, PairFit, hints_of_pair
from det.io._cache import cache_key
from det.pp._basis import GeneBasis
from det.tl._slice_set.basis import ByPair
from det.tl._slice_set.inventory import FittedCells, Inventory, load_features, reading_tasks

from .pair import as_points, pattern_of, register_features

_CELLS_AT_ONCE = 4_000_000  # that the threads of one machine hold between them
_WHOLE_PAIRS_AT_ONCE = 2  # where sections are held with all their expression


@dataclass(frozen=True, eq=False)
class PairScheduler:
    """Everything that decides the pairs' results, and the `runner` that computes them."""

    sections: SliceSet
    keys: Sequence[Keys]
    inventory: Inventory
    method: Method
    hints: SeriesHints
    guide_weight: float
    runner: Runner
    progress: bool | None
    _patterns: dict[int, Pattern] = field(default_factory=dict, init=False)

    def run(self) -> dict[Edge, PairFit]:
        """Neighbours and next neighbours, then pairs further apart wherever those leave a gap."""
        fits: dict[Edge, PairFit] = {}
        edges = sorted({*neighbours(len(self.sections)), *((max(pair), min(pair)) for pair in self.hints.landmarks)})
        while edges:
            fits |= self._register(edges)
            edges = bridges(len(self.sections), fits)
        return dict(sorted(fits.items()))

    def patterns(self) -> list[Pattern]:
        """Each section's, if their order can be checked. `run` has made them."""
        return [self._patterns[k] for k in sorted(self._patterns)]

    def read(self, edge: Edge) -> tuple[Points, Points]:
        """One pair's cells, in this process."""
        source, target = (load_features(self.sections[k], self.keys[k], self.inventory.basis) for k in edge)
        return as_points(source, target, self.guide_weight)

    def _register(self, edges: list[Edge]) -> dict[Edge, PairFit]:
        # A section's pattern follows its first pair, so that it is not read for that alone.
        tasks: dict[Edge | int, Task] = {}
        for edge in edges:
            tasks[edge] = self._pair_task(edge)
            for k in edge:
                if self._can_check_order and k not in self._patterns and k not in tasks:
                    tasks[k] = Task("pattern", pattern_of, (self._reading[k],), is_quick=True)
        with progress_bar(len(edges), "Registering pairs", self.progress) as bar:
            results = self.runner.run(list(tasks.values()), bar.update, window=self._window)
        found = dict(zip(tasks, results, strict=True))
        self._patterns.update({k: pattern for k, pattern in found.items() if isinstance(k, int)})
        return {edge: _from_stored(found[edge]) for edge in edges}

    def _pair_task(self, edge: Edge) -> Task:
        hints, steered = hints_of_pair(self.hints, edge)
        key = None
        if self.runner.cache is not None:
            basis = None if self.inventory.basis is None else self.inventory.basis.identity
            inputs = [(self.inventory.digests[k], self.keys[k].gene_key) for k in edge]
            key = cache_key(inputs, basis, self.guide_weight, vars(self.method), hints.to_options(), steered)
        sides = tuple(self._reading[k] for k in edge)
        return Task("pair", partial(_stored_fit, self.guide_weight, self.method, hints, steered), sides, key)

    @cached_property
    def _reading(self) -> list[Task]:
        return reading_tasks(self.sections, self.keys, self.inventory.basis)

    @property
    def _can_check_order(self) -> bool:
        has_one_embedding = self.keys[0].use_rep is not None and self.method.similarity.shares_basis
        on_one_basis = isinstance(self.inventory.basis, GeneBasis) or has_one_embedding
        return on_one_basis and len(self.sections) >= LEAST_SECTIONS

    @property
    def _window(self) -> int:
        window = min(4 * n_threads(self.runner.n_jobs), max(1, _CELLS_AT_ONCE // max(self.inventory.n_cells)))
        return min(window, _WHOLE_PAIRS_AT_ONCE) if isinstance(self.inventory.basis, ByPair) else window


def _stored_fit(
    guide_weight: float, method: Method, hints: Hints, steered: str, source: FittedCells, target: FittedCells
) -> dict[str, Any]:
    return dict(vars(register_features(source, target, guide_weight, method, hints, steered)))


def _from_stored(fit: dict[str, Any]) -> PairFit:
    arrays: dict[str, Any] = {name: np.asarray(fit[name]) for name in ("sites", "matches")}
    return PairFit(**fit | arrays)
