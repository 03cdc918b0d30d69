"""What is compared between two slices once they are aligned: features, and where both have tissue."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
from anndata import AnnData

from det._adata.aligned import read_common_frame, read_feature_kind, read_feature_options
from det._adata.expression import PerSlice
from det._adata.genes import NoSharedExpression
from det._adata.tissue import in_tissue
from det.core.geometry.points import Points
from det.core.runtime.parallel import parallel_map
from det.core.similarity.choice import similarity_for

from ._features import shared_features

logger = logging.getLogger("det")


def aligned_tissues(slices: Mapping[str, AnnData], key: str) -> list[np.ndarray]:
    """Each slice's cells in the common frame, with NaN for those that an alignment leaves out."""

    def tissue(side: tuple[str, np.ndarray]) -> np.ndarray:
        role, points = side
        fitted = in_tissue(slices[role], points, role=role)
        return points if fitted.all() else np.where(fitted[:, None], points, np.nan)

    return parallel_map(tissue, zip(slices, read_common_frame(slices, key), strict=True))


def aligned_features(
    slices: Mapping[str, AnnData], key: str, use_rep: PerSlice, points: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """Scores on one basis: those in `use_rep`, else those that the alignment used; `None` twice if there are none.

    Separate features are related to each other where the slices' `points` lie together.
    """
    first, second = slices.values()
    if use_rep is not None:
        return shared_features(first, second, use_rep=use_rep, roles=list(slices))
    kind = read_feature_kind(slices, key)
    options = read_feature_options(slices, key)
    similarity = similarity_for(kind)
    if not similarity.uses_features:
        return None, None
    try:
        scores = shared_features(first, second, **options, roles=list(slices), features=kind)
    except NoSharedExpression as cause:
        logger.info("Expression is left out. %s", cause)
        return None, None
    return similarity.comparable(*map(Points, points, scores)) or (None, None)
