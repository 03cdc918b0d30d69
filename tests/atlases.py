"""A small made-up organ, as an atlas of regions and as a volume of cells, and sections of it with their true places."""

from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import det

VOXEL, SHAPE = 100, (51, 70, 40)
CENTRE = (np.array(SHAPE) - 1) / 2 * VOXEL
RADIUS = 2050  # the root mean square distance of the tissue from its centre
NORMALS = {"sagittal": (1, 0, 0), "coronal": (0, 1, 0), "horizontal": (0, 0, 1)}
ROOT, N_REGIONS, N_LOBES = 1000, 150, 4


@cache
def make_atlas(seed=0, symmetric=True):
    """An ellipsoid of regions 1 to 150, each in one of the lobes 1001 to 1004. Axis 0 runs from left to right."""
    rng = np.random.default_rng(seed)
    places = np.indices(SHAPE).reshape(3, -1).T * VOXEL - CENTRE
    inside = ((places / (CENTRE - VOXEL)) ** 2).sum(1) < 1
    if symmetric:
        places[:, 0] = abs(places[:, 0])
    centres = rng.permutation(np.unique(places[inside], axis=0))[:N_REGIONS]
    labels = ((KDTree(centres).query(places)[1] + 1) * inside).reshape(SHAPE).astype(np.uint32)
    regions, lobes = range(1, N_REGIONS + 1), range(ROOT + 1, ROOT + 1 + N_LOBES)
    parents = dict(zip(regions, ROOT + 1 + KDTree(centres[:N_LOBES]).query(centres)[1], strict=True))
    names = (
        {ROOT: "Organ"} | {each: f"Lobe {each - ROOT}" for each in lobes} | {each: f"Area {each}" for each in regions}
    )
    colors = {each: rng.integers(60, 256, 3) for each in names}
    return det.Atlas(labels, voxel_size=VOXEL, names=names, colors=colors, parents=parents | dict.fromkeys(lobes, ROOT))


def cells_at(atlas, places, rng, panel=0):
    """Those that lie in the organ, with counts that depend on the region. Two panels share no gene."""
    ids = atlas.ids_at(places)
    places, ids = places[ids > 0], ids[ids > 0]
    means = np.random.default_rng(100 + panel).gamma(2, 2, (N_REGIONS + 1, 20))
    return ad.AnnData(
        rng.poisson(means[ids]).astype(np.float32),
        obs=pd.DataFrame({"region": pd.Categorical(atlas.names_at(places))}, index=np.arange(len(ids)).astype(str)),
        var=pd.DataFrame(index=[f"{'ab'[panel]}{k}" for k in range(20)]),
        obsm={"spatial": places.copy(), "truth": places},
    )


def volume(atlas, n_cells=40_000, panel=0):
    """The organ as cells in 3-D."""
    rng = np.random.default_rng(0)
    return cells_at(atlas, rng.uniform(0, 2 * CENTRE, (2 * n_cells, 3)), rng, panel)


def cut(atlas, normal="coronal", offset=500, *, tilt=(0.05, -0.08), bend=0, keep=None, n_cells=3000, seed=0):
    """A section `offset` from the organ's centre, rotated and shifted at random; `keep` masks its true places."""
    rng = np.random.default_rng(seed)
    normal = np.array(NORMALS.get(normal, normal), float)
    normal[np.arange(3) != abs(normal).argmax()] += tilt
    normal /= np.linalg.norm(normal)
    axes = np.linalg.svd(normal[None])[2][1:]
    flat = rng.uniform(-3600, 3600, (4 * n_cells, 2))
    section = cells_at(atlas, CENTRE + offset * normal + flat @ axes, rng)
    if keep is not None:
        section = section[keep(section.obsm["truth"])].copy()
    flat = (section.obsm["truth"] - CENTRE) @ axes.T
    flat += bend * np.sin(flat[:, ::-1] / 700)
    section.obsm["spatial"] = flat @ np.linalg.qr(rng.normal(size=(2, 2)))[0] + rng.uniform(0, 9000, 2)
    return section


def error(section, *, either_side=True):
    """The mean distance of the cells from their true places."""
    placed, truth = section.obsm["spatial_atlas"], section.obsm["truth"]
    sides = [placed, placed * (-1, 1, 1) + (2 * CENTRE[0], 0, 0)][: 1 + either_side]
    return min(np.nanmean(np.linalg.norm(each - truth, axis=1)) for each in sides)
