"""Preprocessing: put the expression of several slices on common genes, one scale and one basis."""

from ._intersect_genes import intersect_genes
from ._joint_pca import joint_pca
from ._normalize import normalize

__all__ = ["intersect_genes", "joint_pca", "normalize"]
