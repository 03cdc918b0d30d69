"""The basis on which the slices of a set are compared: one for all, unless that would lose most of the genes."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from det._adata.expression import Expression
from det._adata.genes import Naming, NoSharedExpression, shared_genes
from det._adata.slice_inputs import Opened
from det._adata.tissue import select_rows
from det.core.stack.graph import neighbours
from det.pp._basis import N_TOP_GENES, GeneBasis, Sample, draw_samples, warn_of_few_genes
from det.pp._features import own_features

logger = logging.getLogger("det")

_LEAST_KEPT = 0.5  # of the genes that a pair could use


@dataclass(frozen=True)
class ByPair:
    """In place of a basis: each pair fits its own, to the genes that its two slices share."""

    identity = "by pair"


@dataclass(frozen=True)
class BySlice:
    """In place of a basis, for `features="separate"`: each slice has features of its own."""

    identity = "by slice"


CommonBasis: TypeAlias = GeneBasis | ByPair | BySlice | None
Values: TypeAlias = np.ndarray | Expression | None  # scores, or what a pair will make them from


def fit_basis(expressions: Iterable[Expression], *, warn_if_few: bool) -> GeneBasis | ByPair:
    """From sections that are visited once, in the stack's order."""
    samples = draw_samples(expressions)
    if not _pairs_share_more([sample.namings for sample in samples]):
        return GeneBasis.from_samples(samples, warn_if_few=warn_if_few)
    _report(samples, warn_if_few)
    return ByPair()


def values_of(opened: Opened, basis: CommonBasis) -> Values:
    """The fitted cells' embedding, their scores on the common basis or on their own, or their expression."""
    if opened.keys.use_rep is not None:
        return select_rows(opened.embedding(), opened.fitted)
    if isinstance(basis, ByPair):
        return opened.expression().loaded()
    if isinstance(basis, BySlice):
        return own_features(opened.expression(), progress=False)
    return None if basis is None else basis.project(opened.expression())


def on_one_basis(one: Values, other: Values) -> list[np.ndarray] | None:
    """Two slices' scores, or `None` if they have no expression to compare."""
    if isinstance(one, Expression) and isinstance(other, Expression):
        try:
            basis = GeneBasis.fit([one, other], warn_if_few=False)
        except NoSharedExpression:  # the stack can bridge this pair
            return None
        return [basis.project(one), basis.project(other)]
    return [one, other] if isinstance(one, np.ndarray) and isinstance(other, np.ndarray) else None


def _pairs_share_more(namings: Sequence[Sequence[Naming]]) -> bool:
    """Whether the genes of all are few beside those of a pair, as when each slice was filtered by itself."""
    n_of_all = len(shared_genes(namings))
    if n_of_all >= _LEAST_KEPT * min(N_TOP_GENES, max(len(each.genes) for own in namings for each in own)):
        return False
    counts = {edge: len(shared_genes([namings[k] for k in edge])) for edge in neighbours(len(namings))}
    # Neighbours without any shared gene are misnamed, which the fit of one basis reports.
    is_joined = all(count for (source, target), count in counts.items() if source - target == 1)
    return is_joined and n_of_all < _LEAST_KEPT * max(counts.values())


def _report(samples: Sequence[Sample], warn_if_few: bool) -> None:
    pairs = [samples[k : k + 2] for k in range(len(samples) - 1)]
    counts = [len(shared_genes([sample.namings for sample in pair])) for pair in pairs]
    count = min(counts)
    pair = pairs[int(np.argmin(counts))]
    logger.info(
        "Few genes are in all sections, so each pair gets its own PCA. %s and %s share %d.",
        pair[0].role,
        pair[1].role,
        count,
    )
    if warn_if_few:
        warn_of_few_genes(count, pair)
