"""Scores of an alignment: all at once on AnnData with :func:`evaluate`, or one by one on arrays."""

from ._evaluate import evaluate
from ._expression import smoothed_pcc
from ._geometry import folded_share, jaccard, topology
from ._labels import (
    boundary_chamfer,
    boundary_f1,
    boundary_jaccard,
    centroid_error,
    domain_chamfer,
    label_accuracy,
    label_ari,
    label_macro_f1,
)

__all__ = [
    "boundary_chamfer",
    "boundary_f1",
    "boundary_jaccard",
    "centroid_error",
    "domain_chamfer",
    "evaluate",
    "folded_share",
    "jaccard",
    "label_accuracy",
    "label_ari",
    "label_macro_f1",
    "smoothed_pcc",
    "topology",
]
