"""The tasks of a stack: register two sections, and sum one up."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.guide import guide_doubts, read_guide
from det.core.geometry.points import Points
from det.core.hints import Hints
from det.core.pair.method import Method
from det.core.stack.dissimilarity import Pattern
from det.core.stack.pairs import PairFit, fit_pair
from det.pp._features import with_guide
from det.tl._slice_set.basis import on_one_basis
from det.tl._slice_set.inventory import FittedCells


def pattern_of(section: FittedCells) -> Pattern:
    """A task: sum up one section that has scores."""
    return Pattern.from_cells(section.points, np.asarray(section.values))


def register_features(
    source: FittedCells, target: FittedCells, guide_weight: float, method: Method, hints: Hints, steered: str
) -> PairFit:
    """A task: register one pair."""
    fit = fit_pair(*as_points(source, target, guide_weight), method, hints, steered)
    if source.guide is None or target.guide is None or not method.similarity.shares_basis:
        return fit
    scores = on_one_basis(source.values, target.values)
    doubts = [] if scores is None else guide_doubts([source.guide, target.guide], scores)
    return replace(fit, input_doubts=fit.input_doubts | {each.code: each.to_dict() for each in doubts})


def as_points(source: FittedCells, target: FittedCells, guide_weight: float) -> tuple[Points, Points]:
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
