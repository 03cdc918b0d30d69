"""The first pass over a stack: check each section, one at a time, and fit the basis that all share."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.expression import Expression
from det._adata.genes import NoSharedExpression
from det._adata.guide import read_guide
from det._adata.stack import Section
from det._adata.stack_inputs import Keys, Opened, check_one_basis
from det._adata.stack_results import check_stack_key
from det.core.parallel import threads
from det.core.points import Points
from det.core.stack.block.shapes import Rim
from det.core.stack.pairs import Outline, PairFit, fit_pair
from det.core.stack.patterns import Pattern
from det.pp._features import with_guide

from .basis import StackBasis, Values, fit_basis, on_one_basis, values_of
from .cache import has_pairs

logger = logging.getLogger("det")


@dataclass
class Survey:
    """The little that is kept of each section, in the order of the stack."""

    basis: StackBasis = None
    outlines: list[Outline] = field(default_factory=list)
    n_cells: list[int] = field(default_factory=list)
    digests: list[str] = field(default_factory=list)
    has_labels: list[bool] = field(default_factory=list)
    rims: list[Rim] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Features:
    """A section's fitted cells, as its pairs need them."""

    role: str
    points: np.ndarray
    values: Values
    guide: pd.Series | None


def survey(
    sections: Sequence[Section],
    keys: Sequence[Keys],
    *,
    key_added: str,
    label_key: str | None,
    guide_alone: bool,
    cache: Path | None,
    advance: Callable[[], Any],
    with_rims: bool = False,
) -> Survey:
    """Visit every section. Whatever is wrong with one is raised here, before any pair is registered."""
    found, by_expression = Survey(), keys[0].use_rep is None and not guide_alone

    def visit() -> Iterator[Opened]:
        previous = None
        for section, own in list(zip(sections, keys, strict=True))[len(found.outlines) :]:
            opened = Opened(section, section.open(), own, quiet=False)
            check_stack_key(opened.adata, key_added, [own.spatial_key, own.use_rep])
            found.outlines.append(Outline.of(opened.tissue))
            if with_rims:
                found.rims.append(Rim.of(opened.tissue))
            found.n_cells.append(int(opened.fitted.sum()))
            is_labelled = label_key is not None and label_key in opened.adata.obs.columns
            found.has_labels.append(is_labelled and bool(opened.column(str(label_key), "label_key").notna().any()))
            if own.guide_key is not None:
                opened.column(own.guide_key, "guide_key")
            if own.use_rep is not None:
                if previous is not None:
                    check_one_basis(previous, opened)
                previous = opened
            if cache is not None:
                found.digests.append(opened.digest(with_expression=by_expression))
            advance()
            yield opened

    if by_expression:
        try:
            expressions: Iterator[Expression] = (opened.expression() for opened in visit())
            is_resumed = cache is not None and has_pairs(cache)
            found.basis = fit_basis(expressions, warn_if_few=keys[0].guide_key is None, has_cached_pairs=is_resumed)
        except NoSharedExpression as cause:
            if keys[0].guide_key is None:
                raise
            logger.info("Aligning by guide_key alone. %s", cause)
    for _ in visit():
        pass
    if label_key is not None and not any(found.has_labels):
        raise KeyError(f"No section has labels in obs[{label_key!r}]. Pass as label_key a column that one has.")
    return found


def load_features(section: Section, keys: Keys, basis: StackBasis, n_jobs: int | None = None) -> Features:
    """A task: read one section."""
    with threads(n_jobs):
        opened = Opened(section, section.open(), keys)
        guide = None if keys.guide_key is None else opened.column(keys.guide_key, "guide_key")[opened.fitted]
        return Features(section.role, opened.tissue, values_of(opened, basis), guide)


def pattern_of(section: Features, n_jobs: int | None = None) -> Pattern:
    """A task: sum up one section that has scores."""
    with threads(n_jobs):
        return Pattern.of(section.points, np.asarray(section.values))


def register_features(
    source: Features, target: Features, guide_weight: float, options: dict[str, Any], n_jobs: int | None = None
) -> PairFit:
    """A task: register one pair."""
    with threads(n_jobs):
        return fit_pair(*as_points(source, target, guide_weight), **options)


def as_points(source: Features, target: Features, guide_weight: float) -> tuple[Points, Points]:
    """Two sections with the same features: their scores, their guide's shared classes, or both."""
    scores = guide = None
    blank = [np.zeros((len(side.points), 1), np.float32) for side in (source, target)]
    if source.guide is not None and target.guide is not None:
        holders = {
            side.role: AnnData(obs=pd.DataFrame({"guide": column.array}, np.arange(len(column)).astype(str)))
            for side, column in ((source, source.guide), (target, target.guide))
        }
        try:
            guide = read_guide(holders, ["guide", "guide"])
        except ValueError:  # these two share too few classes, which the stack can bridge
            guide = blank
    if guide is None or guide_weight < 1:
        scores = on_one_basis(source.values, target.values)
    if scores is None and guide is None:
        scores = blank
    features = with_guide(scores, guide, guide_weight)
    return Points(source.points, features[0]), Points(target.points, features[1])
