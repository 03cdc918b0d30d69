"""Measure the error on real tissue with a known answer. It needs only a clone and `det.datasets`.

    python benchmarks/accuracy.py [--seeds N]

The cells of one Xenium section are split at random into two slices, so that no cell has a twin. The source is bent by
6% of its radius and rotated, and gets a hardship. The error is the mean distance from the true positions, over the
tissue that both slices have, in % of the source's root mean square radius.
"""

import argparse
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp

import det

HARDSHIPS = (
    "none",
    "each slice lacks a quarter",
    "the source is a quarter",
    "mirrored",
    "other units",
    "a third of the counts",
    "cells onto spots",
    "no gene in common",
)


def radius(points: np.ndarray) -> float:
    return float(np.sqrt(points.var(0).sum()))


def bent(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Plus long waves of 6% of the radius, and then rotated."""
    size, angle = radius(points), rng.uniform(0, 2 * np.pi)
    field = np.sin(points / size @ rng.normal(0, 1.5, (2, 12)) + rng.uniform(0, 7, 12)) @ rng.normal(size=(12, 2))
    rotation = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return (points + 0.06 * size * field / radius(field)) @ rotation


def as_spots(cells: ad.AnnData, pitch: float) -> ad.AnnData:
    squares, square_of_cell = np.unique(cells.obsm["spatial"] // pitch, axis=0, return_inverse=True)
    members = sp.csr_matrix((np.ones(cells.n_obs, np.float32), (square_of_cell.ravel(), np.arange(cells.n_obs))))
    return ad.AnnData(members @ cells.X, var=cells.var, obsm={"spatial": (squares + 0.5) * pitch})


def measure(section: ad.AnnData, hardship: str, seed: int) -> dict[str, object]:
    rng, points = np.random.default_rng([seed, HARDSHIPS.index(hardship)]), section.obsm["spatial"]
    in_source = rng.random(section.n_obs) < 0.5
    in_target, scored = ~in_source, np.ones(section.n_obs, bool)
    if hardship == "each slice lacks a quarter":
        along = points @ rng.normal(size=2)
        scored = along > np.quantile(along, 0.25)
        in_source, in_target = in_source & (along < np.quantile(along, 0.75)), in_target & scored
    if hardship == "the source is a quarter":
        distances = np.linalg.norm(points - rng.choice(points), axis=1)
        in_source &= distances < np.quantile(distances, 0.25)
    source, target, truth = section[in_source].copy(), section[in_target].copy(), points[in_source]
    source.obsm["spatial"] = bent(truth, rng) * {"mirrored": [-1, 1], "other units": 4.7}.get(hardship, 1)
    if hardship == "a third of the counts":
        source.X.data = rng.binomial(source.X.data.astype(int), 1 / 3).astype(np.float32)
    if hardship == "cells onto spots":
        target = as_spots(target, 100.0)
    features = "shared"
    if hardship == "no gene in common":
        first = rng.random(section.n_vars) < 0.5
        source, target, features = source[:, first].copy(), target[:, ~first].copy(), "separate"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", det.AlignmentWarning)
        det.tl.align(source, target, features=features, rng=seed, progress=False)
    misses = np.linalg.norm(source.obsm["spatial_aligned"] - truth, axis=1)[scored[in_source]]
    return {
        "hardship": hardship,
        "error, % of the radius": 100 * misses.mean() / radius(truth),
        "error, µm": misses.mean(),
        "share warned of": bool(det.get.verdict(source).doubts),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    seeds, section = range(parser.parse_args().seeds), det.datasets.xenium_mouse_brain()
    rows = pd.DataFrame([measure(section, hardship, seed) for hardship in HARDSHIPS for seed in seeds])
    print(rows.groupby("hardship", sort=False).mean().round(2).to_string())
