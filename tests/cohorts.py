"""Cohorts whose truth is known."""

from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from stacks import disturb

import det

KEY = "spatial_aligned"


def animals(count=4, n_cells=700, *, n_genes=40, **disturbance):
    """Generated individuals, each with its own cells, warp and pose. obsm["truth"] is in one frame."""
    return disturb([det.datasets.synthetic(n_cells, n_genes=n_genes, rng=k)[1] for k in range(count)], **disturbance)


@cache
def _aligned():
    samples = dict(zip("abcd", animals(), strict=True))
    for name, sample in samples.items():
        sample.obs["condition"] = "treated" if name in "ab" else "control"
    det.tl.align_samples(samples)
    return samples


def aligned():
    """New copies of `animals()`, by name, with the default alignment."""
    return {name: sample.copy() for name, sample in _aligned().items()}


def disagreement(samples):
    """Each sample's mean distance, in radii, from the one smooth map of the truth that fits all best."""
    truth, placed = (np.vstack([sample.obsm[key] for sample in samples]) for key in ("truth", KEY))
    x, y = ((truth - truth.mean(0)) / truth.std(0)).T
    design = np.polynomial.polynomial.polyvander2d(x, y, (4, 4))
    misses = np.linalg.norm(design @ np.linalg.lstsq(design, placed)[0] - placed, axis=1) / np.sqrt(placed.var(0).sum())
    return np.array([own.mean() for own in np.split(misses, np.cumsum([sample.n_obs for sample in samples])[:-1])])


def simulated_places(
    sizes=(4, 4), *, n_places=30, n_genes=200, depth=2e4, overall=0.2, regional=0.1, change=None, rng=0
):
    """A table as by_place makes it, of Poisson counts, in which each sample has its own level of every gene.

    Genes differ in how much samples vary, and the treated samples are half as deep. `change` is places × genes, the
    factor on the treated samples.
    """
    rng, n_samples = np.random.default_rng(rng), sum(sizes)
    is_treated = np.arange(n_samples) < sizes[0]
    shares = rng.lognormal(0, 1.2, n_genes) * rng.lognormal(0, 0.5, (n_places, n_genes))
    spreads = rng.lognormal(0, 0.4, (2, n_genes))
    logs = overall * spreads[0] * rng.normal(size=(n_samples, 1, n_genes))
    logs = logs + regional * spreads[1] * rng.normal(size=(n_samples, n_places, n_genes))
    means = shares / shares.sum(1, keepdims=True) * np.exp(logs) * depth * rng.lognormal(0, 0.3, (n_samples, 1, 1))
    means[is_treated] *= 0.5 * (1 if change is None else change)
    counts = sp.csr_matrix(rng.poisson(means).reshape(-1, n_genes), dtype=np.float32)
    sample, place = np.divmod(np.arange(n_samples * n_places), n_places)
    obs = {"sample": pd.Categorical([f"s{k}" for k in sample]), "place": pd.Categorical([f"p{k:03}" for k in place])}
    obs |= {"n_cells": 50, "ground": "shared", "depth": np.ravel(counts.sum(1)).astype(float)}
    obs["condition"] = pd.Categorical(np.where(is_treated[sample], "treated", "control"))
    return ad.AnnData(
        counts,
        obs=pd.DataFrame(obs, np.arange(len(place)).astype(str)),
        var=pd.DataFrame(index=[f"g{k}" for k in range(n_genes)]),
        obsm={"spatial": np.column_stack(np.divmod(place, 6)) + 0.5},
        layers={"variance": counts.copy()},
        uns={"det": {"by_place": {"size": 1.0}}},
    )
