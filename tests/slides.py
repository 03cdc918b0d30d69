"""Generated images of cells, with a known place for each."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

import det

HAEMATOXYLIN, EOSIN = np.array([0.65, 0.70, 0.29]), np.array([0.07, 0.99, 0.11])


def cells_and_nuclei(n_cells=2500, side=900, seed=0):
    """A bent and rotated slice, its cells' true (x, y) in pixels, and the images of their nuclei and cytoplasm."""
    adata, _ = det.datasets.synthetic(n_cells=2 * n_cells, rng=seed)
    truth = adata.obsm["spatial_true"] - adata.obsm["spatial_true"].min(0)
    truth = side * (0.1 + 0.8 * truth / truth.max())
    # Nuclei do not overlap.
    kept = np.ones(len(truth), bool)
    for first, second in sorted(KDTree(truth).query_pairs(0.3 * side / np.sqrt(n_cells))):
        kept[second] &= ~kept[first]
    adata, truth = adata[kept].copy(), truth[kept]
    spacing = np.median(KDTree(truth).query(truth, [2])[0])
    rng = np.random.default_rng(seed)
    layer = adata.obs["layer"].cat.codes.to_numpy()

    def drawn(amounts, sigma):
        image = np.zeros((side, side))
        np.add.at(image, tuple(np.rint(truth[:, ::-1]).astype(int).T), amounts)
        return ndimage.gaussian_filter(image, sigma) * 2 * np.pi * sigma**2

    nuclei = drawn(rng.uniform(0.6, 1.2, len(truth)), 0.25 * spacing)
    cytoplasm = drawn(rng.uniform(0.3, 1, layer.max() + 1)[layer], 1.5 * spacing) / np.maximum(
        drawn(1, 1.5 * spacing), 1.5
    )
    return adata, truth, nuclei, cytoplasm


def he(nuclei, cytoplasm):
    density = nuclei[..., None] * HAEMATOXYLIN + 0.6 * cytoplasm[..., None] * EOSIN
    return (240 * np.exp(-density) + np.random.default_rng(0).normal(0, 1, density.shape)).astype(np.uint8)


def fluorescence(*channels):
    """Channels first, in 16 bits."""
    return np.random.default_rng(0).poisson(100 + 1500 * np.array(channels)).astype(np.uint16)


def in_spacings(aligned, truth):
    return np.median(np.linalg.norm(aligned - truth, axis=1)) / np.median(KDTree(truth).query(truth, [2])[0])
