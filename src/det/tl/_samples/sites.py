"""Read each sample once more, and keep of it a bounded number of pooled sites with their features."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.expression import Expression
from det._adata.guide import guide_doubts, read_guide
from det._adata.slice_inputs import Keys
from det._adata.slices import Slice
from det.core.cohort.pooling import equal_groups, pooled
from det.core.geometry.points import Points
from det.core.verdict import catalogue
from det.core.verdict.doubt import Doubt
from det.pp._basis import GeneBasis, draw_samples
from det.pp._features import with_guide
from det.tl._slice_set.basis import CommonBasis
from det.tl._slice_set.inventory import FittedCells, load_features


def fit_one_basis(expressions: Iterable[Expression], *, n_samples: int, warn_if_few: bool) -> GeneBasis:
    """A basis that is the same, bit for bit, in any order of the samples."""
    drawn = draw_samples(expressions, n_samples)
    return GeneBasis.from_samples(sorted(drawn, key=lambda sample: digest(sample.rows.data)), warn_if_few=warn_if_few)


def digest(*arrays: np.ndarray) -> str:
    """A hash of the values."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def load_sites(sample: Slice, keys: Keys, basis: CommonBasis) -> FittedCells:
    """A task: read one sample, and pool its cells."""
    cells = load_features(sample, keys, basis)
    groups = equal_groups(cells.points)
    values = np.zeros((len(groups), 0), np.float32) if cells.values is None else np.asarray(cells.values)
    sites = pooled(Points(cells.points, values), groups)
    guide = None if cells.guide is None else cells.guide.iloc[np.unique(groups, return_index=True)[1]]
    return FittedCells(cells.role, sites.coordinates, None if cells.values is None else sites.features, guide)


def content_order(sites: Sequence[FittedCells], n_cells: Sequence[int]) -> list[int]:
    """The samples' places, in an order that neither their names nor the given order affects: the largest first."""
    hashes = [digest(own.points, np.asarray(0 if own.values is None else own.values)) for own in sites]
    return sorted(range(len(sites)), key=lambda k: (-n_cells[k], hashes[k]))


def with_features(sites: Sequence[FittedCells], guide_weight: float) -> list[Points]:
    """Each sample's sites with their scores, their guide's classes, or both."""
    has_guide = sites[0].guide is not None
    has_scores = sites[0].values is not None and not (has_guide and guide_weight == 1)
    scores = [np.asarray(own.values) for own in sites] if has_scores else None
    guide = read_guide({own.role: _holder(own.guide) for own in sites}, ["guide"] * len(sites)) if has_guide else None
    features = with_guide(scores, guide, guide_weight) or [np.zeros((len(own.points), 0), np.float32) for own in sites]
    return [Points(own.points, values) for own, values in zip(sites, features, strict=True)]


def doubts_of_guide(sites: Sequence[FittedCells], names: Sequence[str]) -> list[list[Doubt]]:
    """For each sample, any sign that its guide names the classes otherwise than the largest sample's."""
    first = sites[0]
    found: list[list[Doubt]] = [[] for _ in sites]
    for k, other in enumerate(sites):
        if k and first.guide is not None and first.values is not None:
            found[k] = guide_doubts([other.guide, first.guide], [np.asarray(other.values), np.asarray(first.values)])
    concerned = [name for name, own in zip(names, found, strict=True) if own]
    doubts = [catalogue.of_samples(own[0], concerned) for own in found if own][:1]
    return [doubts * bool(own) for own in found]


def _holder(guide: Any) -> AnnData:
    return AnnData(obs=pd.DataFrame({"guide": guide.array}, np.arange(len(guide)).astype(str)))
