"""The first pass over a set: check each slice, one at a time, and fit the basis that all share."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from det._adata.alignment import check_key_is_free
from det._adata.expression import Expression
from det._adata.genes import NoSharedExpression
from det._adata.labels import has_labels
from det._adata.slice_inputs import Keys, Opened, check_one_basis
from det._adata.slices import Slice, SliceSet
from det._jobs import Task, constant
from det.core.runtime.warnings import notes
from det.core.similarity.base import Similarity
from det.core.stack.block.shapes import Rim
from det.core.stack.summary import Summary

from .basis import BySlice, CommonBasis, Values, fit_basis, values_of

logger = logging.getLogger("det")


@dataclass
class Inventory:
    """The little that is kept of each slice, in the order of the set."""

    basis: CommonBasis = None
    summaries: list[Summary] = field(default_factory=list)
    n_cells: list[int] = field(default_factory=list)
    own_z: list[float] = field(default_factory=list)
    digests: list[str] = field(default_factory=list)
    has_labels: list[bool] = field(default_factory=list)
    rims: list[Rim] = field(default_factory=list)
    warnings: list[list[str]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class FittedCells:
    """A slice's fitted cells, as its pairs need them."""

    role: str
    points: np.ndarray
    values: Values
    guide: pd.Series | None


def take_inventory(
    slices: SliceSet,
    keys: Sequence[Keys],
    *,
    key_added: str,
    label_key: str | None,
    guide_alone: bool,
    cache: Path | None,
    advance: Callable[[], Any],
    similarity: Similarity,
    with_rims: bool = False,
    fit: Callable[[Iterable[Expression]], CommonBasis] | None = None,
) -> Inventory:
    """Visit every slice. Whatever is wrong with one is raised here, before any pair is registered.

    `fit` makes the basis of shared features, in place of `fit_basis`.
    """
    found = Inventory()
    by_expression = similarity.uses_features and not guide_alone

    def visit() -> Iterator[Opened]:
        previous = None
        for member, own in list(zip(slices, keys, strict=True))[len(found.summaries) :]:
            n_earlier = len(notes().warnings)
            opened = Opened(member, member.open(), own, quiet=False)
            check_key_is_free(opened.adata, key_added, [own.spatial_key, own.use_rep])
            found.summaries.append(Summary.from_points(opened.tissue))
            if with_rims:
                found.rims.append(Rim.from_points(opened.tissue))
            found.n_cells.append(int(opened.fitted.sum()))
            found.own_z.append(opened.z)
            is_labelled = label_key is not None and has_labels(opened.adata, label_key, member.role, member.rows)
            found.has_labels.append(is_labelled)
            if own.guide_key is not None:
                opened.column(own.guide_key, "guide_key")
            if similarity.learns_relation and by_expression:
                _ = opened.expression() if own.use_rep is None else opened.embedding()
            elif own.use_rep is not None:
                if previous is not None:
                    check_one_basis(previous, opened)
                previous = opened
            if cache is not None:
                found.digests.append(opened.digest(with_expression=by_expression))
            found.warnings.append(notes().warnings[n_earlier:])
            advance()
            yield opened

    if by_expression and similarity.learns_relation:
        found.basis = BySlice()
    elif by_expression and keys[0].use_rep is None:
        try:
            expressions: Iterator[Expression] = (opened.expression() for opened in visit())
            found.basis = (fit or partial(fit_basis, warn_if_few=keys[0].guide_key is None))(expressions)
        except NoSharedExpression as cause:
            if keys[0].guide_key is None:
                raise
            logger.info("Aligning by guide_key alone. %s", cause)
    for _ in visit():
        pass
    if label_key is not None and not any(found.has_labels):
        raise KeyError(f"No {slices.noun} has labels in obs[{label_key!r}]. Pass as label_key a column that one has.")
    return found


def load_features(member: Slice, keys: Keys, basis: CommonBasis) -> FittedCells:
    """A task: read one slice."""
    opened = Opened(member, member.open(), keys)
    guide = None if keys.guide_key is None else opened.column(keys.guide_key, "guide_key")[opened.fitted]
    return FittedCells(member.role, opened.tissue, values_of(opened, basis), guide)


def reading_tasks(
    slices: SliceSet, keys: Sequence[Keys], basis: CommonBasis, load: Callable[..., FittedCells] = load_features
) -> list[Task]:
    """A task that loads each slice. A cluster's workers read the files themselves."""
    inputs = (constant("basis", basis),)
    return [
        Task("read", partial(load, member, own), inputs, is_portable=member.is_on_disk)
        for member, own in zip(slices, keys, strict=True)
    ]
