"""What is compared between two slices once they are aligned: features, and where both have tissue."""

import logging
from collections.abc import Mapping

import numpy as np
from anndata import AnnData

from det._adata.aligned import read_common_frame, read_feature_options
from det._adata.expression import PerSlice
from det._adata.genes import NoSharedExpression
from det._adata.tissue import in_tissue

from ._features import shared_features

logger = logging.getLogger("det")


def aligned_tissues(slices: Mapping[str, AnnData], key: str) -> list[np.ndarray]:
    """Each slice's cells in the common frame, with NaN for those that an alignment leaves out."""
    tissues = []
    for (role, adata), points in zip(slices.items(), read_common_frame(slices, key), strict=True):
        fitted = in_tissue(adata, points, role=role)
        tissues.append(points if fitted.all() else np.where(fitted[:, None], points, np.nan))
    return tissues


def aligned_features(
    slices: Mapping[str, AnnData], key: str, use_rep: PerSlice = None
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """The scores in `use_rep`, else those that the alignment used; `None` twice if the slices share no expression."""
    options = read_feature_options(slices, key) if use_rep is None else {"use_rep": use_rep}
    first, second = slices.values()
    try:
        return shared_features(first, second, **options, roles=list(slices))
    except NoSharedExpression as cause:
        logger.info("Expression is left out. %s", cause)
        return None, None
