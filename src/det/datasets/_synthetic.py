"""Generated tissue whose true alignment is known."""

from numbers import Integral, Real

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from det.core.geometry.pose import plane_rotation
from det.core.runtime.checks import Seed, as_generator
from det.core.runtime.parallel import chunks, parallel_map

_LAYERS = ["core", "deep", "middle", "outer", "surface", "nucleus"]
_CELL_TYPES = ["astrocyte", "endothelial", "ependymal", "granule", "interneuron", "microglia", "motor", "pyramidal"]
# Percent of each cell type (columns) in each layer (rows).
_COMPOSITION = np.array(
    [
        [12, 4, 76, 0, 2, 6, 0, 0],
        [8, 4, 0, 74, 8, 4, 0, 2],
        [6, 4, 0, 4, 8, 4, 0, 74],
        [8, 4, 0, 2, 70, 4, 0, 12],
        [70, 20, 0, 0, 4, 6, 0, 0],
        [6, 4, 0, 0, 6, 4, 80, 0],
    ]
)
# The anatomy is laid out at a radius of about 1.
_VENTRICLE = np.array([-0.3, 0.15])
_NUCLEUS = np.array([0.55, -0.2])
_REGIONS = np.array([[0.9, 0.3], [0.1, 0.8], [-0.8, 0.5], [-0.7, -0.4], [0.1, -0.7], [0.8, -0.5], [0.1, 0.0]])
_MICRONS_BETWEEN_CELLS = 15.0
_COUNTS_PER_CHUNK = 1_000_000


def synthetic(
    n_cells: int | tuple[int, int] = 5000,
    *,
    n_genes: int = 100,
    n_counts: float = 100,
    warp: float = 0.05,
    rotation: float = 50.0,
    scale: float = 1.0,
    mirror: bool = False,
    rng: Seed = 0,
) -> tuple[AnnData, AnnData]:
    """Generate two slices of one tissue, the first of them bent, rotated and shifted.

    The tissue has no symmetry: a lobed outline, five layers around an off-centre ventricle, and a
    nucleus. Expression depends on a cell's type, layer and region. Each slice has cells of its own.

    Parameters
    ----------
    n_cells
        Cells in each slice, or a pair for source and target. The tissue grows with the target's.
    n_genes
        The number of genes. Time and memory depend on `n_counts`, and hardly on this.
    n_counts
        The mean total count of a cell.
    warp
        The root mean square of the source's smooth bending, as a share of the tissue's radius.
    rotation
        The angle by which the source is rotated, in degrees.
    scale
        The factor by which the source is enlarged.
    mirror
        Whether the source is mirrored.
    rng
        Seeds the cells, their counts and the bending. The anatomy and the genes' patterns are always the same.

    Returns
    -------
    The source and the target. Both have sparse counts in `X`, microns in `obsm["spatial"]`, cell types in
    `obs["label"]` and layers in `obs["layer"]`. The source's `obsm["spatial_true"]` holds where its
    cells belong in the target's frame.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> src.shape, src.obsm["spatial_true"].shape
    ((500, 100), (500, 2))
    """
    sizes = tuple(n_cells) if isinstance(n_cells, tuple | list) else (n_cells, n_cells)
    if len(sizes) != 2 or not all(isinstance(size, Integral) and size > 0 for size in sizes):
        raise ValueError(f"n_cells={n_cells!r} is not a number of cells. Pass a positive integer, or a pair of them.")
    if not isinstance(n_genes, Integral) or n_genes < 1:
        raise ValueError(f"n_genes={n_genes!r} is not a number of genes. Pass a positive integer.")
    for name, value in {"n_counts": n_counts, "scale": scale, "warp": warp, "rotation": rotation}.items():
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"{name}={value!r} is not a finite number. Pass one, or leave it out.")
    if n_counts <= 0 or scale <= 0 or warp < 0:
        raise ValueError(f"Got {n_counts=}, {scale=} and {warp=}. Pass the first two above 0, and warp at 0 or above.")

    source_rng, target_rng, warp_rng = as_generator(rng).spawn(3)
    programs = _gene_programs(n_genes)
    source = _slice("src", sizes[0], programs, n_genes, n_counts, source_rng)
    target = _slice("tgt", sizes[1], programs, n_genes, n_counts, target_rng)

    pose = scale * plane_rotation(np.radians(rotation))
    pose[:, 0] *= -1 if mirror else 1
    truth = source.obsm["spatial"]
    moved = _bent(truth, warp, warp_rng) @ pose.T + [0.9, -0.5]
    microns = _MICRONS_BETWEEN_CELLS * np.sqrt(sizes[1] / np.pi)
    for adata, key, points in [
        (source, "spatial", moved),
        (source, "spatial_true", truth),
        (target, "spatial", target.obsm["spatial"]),
    ]:
        adata.obsm[key] = (points + 1.5) * microns
    return source, target


def _slice(
    name: str, n_cells: int, programs: np.ndarray, n_genes: int, n_counts: float, rng: np.random.Generator
) -> AnnData:
    def generate(job: tuple[slice, np.random.Generator]) -> tuple[np.ndarray, np.ndarray, np.ndarray, sp.csr_matrix]:
        rows, rng = job
        points, layer = _place_cells(rows.stop - rows.start, rng)
        cell_type = (rng.integers(100, size=(len(points), 1)) >= _COMPOSITION.cumsum(1)[layer]).sum(1)
        return points, layer, cell_type, _counts(points, layer, cell_type, programs, n_genes, n_counts, rng)

    pieces = chunks(n_cells, int(np.clip(_COUNTS_PER_CHUNK / n_counts, 1, 50_000)))
    points, layer, cell_type, counts = zip(
        *parallel_map(generate, zip(pieces, rng.spawn(len(pieces)), strict=True)), strict=True
    )
    obs = {
        "label": pd.Categorical.from_codes(np.concatenate(cell_type), _CELL_TYPES),
        "layer": pd.Categorical.from_codes(np.concatenate(layer), _LAYERS),
    }
    return AnnData(
        sp.vstack(counts, format="csr"),
        obs=pd.DataFrame(obs, index=[f"{name}_{i}" for i in range(n_cells)]),
        var=pd.DataFrame(index=[f"gene_{i}" for i in range(n_genes)]),
        obsm={"spatial": np.concatenate(points)},
    )


def _place_cells(n_cells: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points spread evenly over the tissue, and their layers."""
    points = np.empty((0, 2))
    depth = np.empty(0)
    while len(points) < n_cells:
        offset = rng.uniform([-1.2, -1.4], [1.8, 1.2], (2 * n_cells, 2))
        angle = np.arctan2(offset[:, 1], offset[:, 0])
        outline = 1 + 0.3 * np.cos(angle + 0.4) + 0.14 * np.cos(2 * angle) + 0.1 * np.sin(3 * angle + 1)
        relative = np.hypot(*offset.T) / outline
        inside = (relative > 0.13) & (relative < 1)
        points = np.vstack([points, offset[inside] + _VENTRICLE])
        depth = np.append(depth, relative[inside])
    points = points[:n_cells]
    layer = np.digitize(depth[:n_cells], [0.33, 0.55, 0.74, 0.9])
    layer[np.hypot(*((points - _NUCLEUS) / [0.3, 0.2]).T) < 1] = _LAYERS.index("nucleus")
    return points, layer


def _gene_programs(n_genes: int) -> np.ndarray:
    """For each cell type, layer and region, a row that lists genes as often as it expresses them."""
    n_programs = len(_CELL_TYPES) + len(_LAYERS) + len(_REGIONS)
    width = max(4096, 4 * n_genes)
    share = np.random.default_rng(0).lognormal(0, 1.6, (n_programs, n_genes)).cumsum(1)
    return np.array([np.searchsorted(row / row[-1], (np.arange(width) + 0.5) / width) for row in share])


def _counts(
    points: np.ndarray,
    layer: np.ndarray,
    cell_type: np.ndarray,
    programs: np.ndarray,
    n_genes: int,
    n_counts: float,
    rng: np.random.Generator,
) -> sp.csr_matrix:
    """Draw each transcript's program and then its gene, so that the cost is that of the counts."""
    n_cells = len(points)
    cells = np.arange(len(points))
    share = np.zeros((n_cells, len(programs)))
    share[cells, cell_type] = 0.45
    share[cells, len(_CELL_TYPES) + layer] = 0.2
    nearness = np.exp(-((points[:, None] - _REGIONS) ** 2).sum(2) / 0.3)
    share[:, -len(_REGIONS) :] = 0.35 * nearness / nearness.sum(1, keepdims=True)
    drawn = rng.poisson(share * rng.gamma(8, n_counts / 8, (n_cells, 1)))

    starts = np.repeat(np.tile(np.arange(len(programs)) * programs.shape[1], n_cells), drawn.ravel())
    genes = programs.ravel()[starts + rng.integers(programs.shape[1], size=len(starts))]
    entries = np.repeat(cells * n_genes, drawn.sum(1)) + genes
    narrow = np.int32 if n_cells * n_genes < 2**31 else np.int64  # sorts several times faster
    entries, values = np.unique(entries.astype(narrow), return_counts=True)
    row_starts = np.searchsorted(entries, np.arange(n_cells + 1) * n_genes)
    return sp.csr_matrix((values.astype(np.float32), entries % n_genes, row_starts), shape=(n_cells, n_genes))


def _bent(points: np.ndarray, warp: float, rng: np.random.Generator) -> np.ndarray:
    """Add plane waves, each longer than the tissue's radius."""
    field = np.zeros_like(points)
    for angle, length, phase, heading in rng.uniform([0, 1.5, 0, 0], [2 * np.pi, 4, 2 * np.pi, 2 * np.pi], (8, 4)):
        wave = np.sin(points @ [np.cos(angle), np.sin(angle)] * (2 * np.pi / length) + phase)
        field += wave[:, None] * [np.cos(heading), np.sin(heading)]
    radius = np.sqrt(points.var(0).sum())
    return points + field * (warp * radius / np.sqrt((field**2).sum(1).mean()))
