"""Tiny inputs that between them reach every kernel, for `det compile`. A new kernel needs a call here."""

import numpy as np
from anndata import AnnData

import det
from det.core.geometry.neighbours import MANY_POINTS, Neighbours


def _pair() -> None:
    source, target = det.datasets.synthetic(n_cells=600, n_genes=30)
    det.tl.align(source, target, label_key="label", progress=False)
    det.tl.transfer_features(target, source, list(target.var_names[:2]), method="impute")
    det.metrics.evaluate(source, target, label_key="label")


def _many_cells() -> None:
    points = np.random.default_rng(0).random((MANY_POINTS, 2))
    Neighbours(points).query(points[:10], 2)


def _image() -> None:
    from scipy.ndimage import gaussian_filter

    cells = det.datasets.synthetic(n_cells=600, n_genes=30)[1]
    points = cells.obsm["spatial"] - cells.obsm["spatial"].min(axis=0)
    cells.obsm["spatial"] = points = 20 + points * 360 / points.max()
    nuclei = gaussian_filter(np.histogram2d(points[:, 1], points[:, 0], bins=400, range=[(0, 400)] * 2)[0], 2)
    det.tl.align_image(cells, nuclei, prealigned=True, nuclei=True, model="affine", progress=False)


def _atlas() -> None:
    rng = np.random.default_rng(0)
    voxels = np.indices((24, 24, 24)).reshape(3, -1).T
    regions = 1 + np.linalg.norm(voxels[:, None] - rng.uniform(2, 22, (30, 3)), axis=2).argmin(axis=1)
    regions *= np.linalg.norm(voxels - 11.5, axis=1) < 11
    cut = (voxels[:, 0] == 12) & (regions > 0)
    section = AnnData(rng.normal(size=(31, 10))[regions[cut]], obsm={"spatial": voxels[cut, 1:] * 1.0})
    atlas = det.Atlas(regions.reshape(24, 24, 24), voxel_size=1, axes="asr")
    det.tl.align_atlas(section, atlas, orientation="coronal", depth_range=(11, 13), model="affine", progress=False)


def _comparison() -> None:
    samples = [det.datasets.synthetic(n_cells=300, n_genes=10, rng=k)[1] for k in range(4)]
    places = det.tl.by_place(samples, key="spatial")
    places.obs["condition"] = places.obs["sample"].cat.codes % 2
    det.tl.compare(places, groupby="condition")


EXAMPLES = {
    "a pair of slices, its labels and its scores": _pair,
    "slices of many cells": _many_cells,
    "cells on an image": _image,
    "a section in an atlas": _atlas,
    "a comparison of conditions": _comparison,
}
