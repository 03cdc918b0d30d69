"""The first pass over a stack: check each section, one at a time, and fit the basis that all share."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.expression import Expression
from det._adata.genes import NoSharedExpression
from det._adata.guide import guide_doubts, read_guide
from det._adata.stack import Section
from det._adata.stack_inputs import Keys, Opened, check_one_basis
from det._adata.stack_results import check_stack_key
from det.core.geometry.points import Points
from det.core.runtime.parallel import threads
from det.core.stack.block.shapes import Rim
from det.core.stack.dissimilarity import Pattern
from det.core.stack.pairs import PairFit, fit_pair
from det.core.stack.summary import Summary
from det.pp._features import with_guide

from .basis import BySection, StackBasis, Values, fit_basis, on_one_basis, values_of

logger = logging.getLogger("det")


@dataclass
class Survey:
    """The little that is kept of each section, in the order of the stack."""

    basis: StackBasis = None
    summaries: list[Summary] = field(default_factory=list)
    n_cells: list[int] = field(default_factory=list)
    own_z: list[float] = field(default_factory=list)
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
    features: str = "shared",
    with_rims: bool = False,
    fit: Callable[[Iterable[Expression]], StackBasis] | None = None,
) -> Survey:
    """Visit every section. Whatever is wrong with one is raised here, before any pair is registered.

    `fit` makes the basis of shared features, in place of `fit_basis`.
    """
    found, by_expression = Survey(), features != "none" and not guide_alone

    def visit() -> Iterator[Opened]:
        previous = None
        for section, own in list(zip(sections, keys, strict=True))[len(found.summaries) :]:
            opened = Opened(section, section.open(), own, quiet=False)
            check_stack_key(opened.adata, key_added, [own.spatial_key, own.use_rep])
            found.summaries.append(Summary.of(opened.tissue))
            if with_rims:
                found.rims.append(Rim.of(opened.tissue))
            found.n_cells.append(int(opened.fitted.sum()))
            found.own_z.append(opened.z)
            is_labelled = label_key is not None and label_key in opened.adata.obs.columns
            found.has_labels.append(is_labelled and bool(opened.column(str(label_key), "label_key").notna().any()))
            if own.guide_key is not None:
                opened.column(own.guide_key, "guide_key")
            if features == "separate" and by_expression:
                _ = opened.expression() if own.use_rep is None else opened.embedding()
            elif own.use_rep is not None:
                if previous is not None:
                    check_one_basis(previous, opened)
                previous = opened
            if cache is not None:
                found.digests.append(opened.digest(with_expression=by_expression))
            advance()
            yield opened

    if by_expression and features == "separate":
        found.basis = BySection()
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
        fit = fit_pair(*as_points(source, target, guide_weight), **options)
        if source.guide is None or target.guide is None or options["features"] != "shared":
            return fit
        scores = on_one_basis(source.values, target.values)
        doubts = [] if scores is None else guide_doubts([source.guide, target.guide], scores)
        return replace(fit, input_doubts=fit.input_doubts | {each.code: each.message for each in doubts})


def as_points(source: Features, target: Features, guide_weight: float) -> tuple[Points, Points]:
    """Two sections with their features: their scores, their guide's shared classes, or both."""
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
