"""Slices with places marked in plain colours, by which a test finds them in a picture."""

import anndata as ad
import numpy as np
import pandas as pd

COLORS = {"red": "#ff0000", "green": "#00c000", "blue": "#0000ff", "rest": "#999999"}
MARKS = ("red", "green", "blue")


def mark(adata, points, places, radius):
    """Label the cells whose `points` are near each of three `places` in obs["mark"]. No alignment reads that."""
    distances = np.linalg.norm(points[:, None] - np.asarray(places), axis=2)
    codes = np.where(distances.min(axis=1) < radius, distances.argmin(axis=1), 3)
    adata.obs["mark"] = pd.Categorical.from_codes(codes, list(COLORS))
    adata.uns["mark_colors"] = list(COLORS.values())


def mark_alike(src, tgt, key="spatial_aligned"):
    """Mark three places of the target, and the cells of the source that lie there under `key`."""
    points = tgt.obsm["spatial"]
    places = points.mean(axis=0) + points.std(axis=0).mean() * np.array([(-1, 0), (0.7, -0.7), (0.3, 0.9)])
    mark(src, src.obsm[key], places, 0.35 * points.std(axis=0).mean())
    mark(tgt, points, places, 0.35 * points.std(axis=0).mean())


def symmetric_tissue(seed, n_cells=1200):
    """An oval of 1000 × 600 whose expression is the same after a rotation by 180°, and not in a mirror."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (2 * n_cells, 2))
    points = points[np.linalg.norm(points, axis=1) < 1][:n_cells]
    waves = np.random.default_rng(0).normal(0, 3, (2, 30))
    adata = ad.AnnData(rng.poisson(6 * np.exp(np.cos(points @ waves))).astype(np.float32))
    adata.obsm["spatial"] = points * (500, 300)
    return adata


def stained(shape=(240, 320), seed=0):
    """A pink oval of blotchy tissue on white, with a pure red square whose centre is returned too."""
    from scipy.ndimage import gaussian_filter

    rows, columns = np.indices(shape)
    inside = np.hypot(rows / shape[0] - 0.5, columns / shape[1] - 0.5) < 0.42
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 7)
    density = inside * np.clip(0.55 + 0.2 * noise / noise.std(), 0.2, 1)
    image = (250 - density[..., None] * (60, 170, 70)).astype(np.uint8)
    image[80:101, 200:221] = 255, 0, 0
    return image, np.array([210.0, 90.0])
