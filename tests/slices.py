"""Small pairs of slices, and the comparison of an alignment with a clean one."""

from copy import deepcopy
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp

import det

# A rough alignment that takes little work and no random choice: for tests of what reaches the core.
QUICK = {"levels": [det.Level(linear="similarity", nonrigid=True, stiffness=100, n_samples=None, max_iter=35, tol=0)]}


@cache
def _pair():
    source, target = det.datasets.synthetic(n_cells=400, n_genes=40, rotation=15)
    genes = [f"Gene{index}" for index in range(source.n_vars)]
    return [
        ad.AnnData(
            sp.csr_matrix(adata.X, dtype=np.float32),
            obs=adata.obs[["label"]].rename(columns={"label": "cell_type"}),
            var=pd.DataFrame(index=genes),
            obsm={"spatial": np.array(adata.obsm["spatial"], dtype=float)},
        )
        for adata in (source, target)
    ]


def pair():
    """A new copy of two slices of 400 cells and 40 genes, in sparse counts."""
    return [adata.copy() for adata in _pair()]


def aligned(source, target, **options):
    det.tl.align(source, target, **(QUICK | options))
    return source.obsm[options.get("key_added", "spatial_aligned")]


@cache
def clean():
    return aligned(*pair())


def distance(points, expected):
    """The mean distance, in RMS radii."""
    radius = np.sqrt(expected.var(0).sum())
    return np.linalg.norm(points - expected, axis=1).mean() / radius


def logged(counts, target_sum=None):
    counts = counts.toarray() if sp.issparse(counts) else counts
    totals = counts.sum(1, keepdims=True)
    return np.log1p(counts / np.maximum(totals, 1) * (target_sum or np.median(totals))).astype(np.float32)


def contents(adata):
    """Everything in an AnnData, in a form that `np.testing.assert_equal` compares."""

    def dense(matrix):
        return matrix.toarray() if sp.issparse(matrix) else np.array(matrix)

    return {
        "X": dense(adata.X),
        "obs": {name: column.astype(str).tolist() for name, column in adata.obs.items()},
        "obsm": {key: dense(entry) for key, entry in adata.obsm.items()},
        "layers": {key: dense(entry) for key, entry in adata.layers.items()},
        "uns": deepcopy(dict(adata.uns)),
    }
