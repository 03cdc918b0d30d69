"""Sum the cells of aligned samples by place: a pseudobulk for each sample and place."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from det._adata.expression import Expression
from det._adata.frames import FrameCheck
from det._adata.genes import NoSharedExpression, best_naming, describe_mismatch, shared_genes
from det._adata.matrix import select_columns
from det._adata.record import FORMAT_VERSION
from det._adata.results import read_bridged, stored_library_key
from det._adata.slice_inputs import Keys, Opened
from det._adata.slices import Slice, SliceSet
from det.core.runtime.checks import check_number
from det.core.runtime.parallel import threads
from det.core.runtime.warnings import warn
from det.core.stats.comparison import summing
from det.core.stats.places import default_side, squares_of
from det.io._slices import list_slices
from det.pp._scale import Scale

logger = logging.getLogger("det")

LEAST_GENES_FOR_TOTALS = 10  # with fewer, a cell's total is mostly signal


def by_place(
    adatas: Any,
    *,
    library_key: str | None = None,
    size: float | None = None,
    region_key: str | None = None,
    label_key: str | None = None,
    obs_keys: str | Sequence[str] | None = None,
    key: str = "spatial_aligned",
    layer: str | None = None,
    gene_key: str | None = None,
    n_jobs: int | None = None,
) -> AnnData:
    """Sum the counts of each sample at each place of the common frame.

    The result is a pseudobulk table for :func:`det.tl.compare`, or for pydeseq2 and decoupler. A sample has no row
    for a place at which it has no cell. Samples that matched no other are left out, with a warning.

    Parameters
    ----------
    adatas
        What :func:`det.tl.align_samples` aligned, or the paths of the files that it wrote, read one at a time.
    library_key
        The `obs` column that names the samples of one AnnData; by default, the one that it was aligned by.
    size
        The side of the square places, in the units of `obsm[key]`. By default a sample of n cells has about 1.5 √n.
    region_key
        An `obs` column of regions, which are then the places. Cells with no region are left out.
    label_key
        An `obs` column of cell types, which are counted at each place.
    obs_keys
        The `obs` columns to keep, such as the condition. By default all that are constant within each sample: name
        them if the table is to be passed on.
    key
        The `obsm` key of the coordinates in the common frame.
    layer, gene_key
        The layer to read in place of `X`, and the `var` column that names the genes. Counts are best. Normalised
        values are summed with any logarithm undone. Scaled values are refused.
    n_jobs
        The number of threads.

    Returns
    -------
    A new AnnData of the shared genes. The inputs are not changed.

    `X` and `layers["variance"]`
        The sums, sparse; and the variance of each, from the differences between its cells.
    `obs["sample"]`, `obs["place"]`, `obs["n_cells"]` and `obs["depth"]`
        The row's sample and place, its number of cells, and its total over all genes.
    `obs["local_size"]`
        The area of the tissue in the sample's own coordinates over that in the common frame.
    `obs["spatial_frame"]` and `obs["place_size"]`
        The name of the frame, if it is known, and the side of square places. :func:`det.tl.compare` checks by them
        that tables which were joined have the same places.
    other `obs` columns
        The `obs_keys`.
    `obsm["spatial"]`
        The centre of the place.
    `obsm["composition"]`
        With `label_key`, a table of the share of the labelled cells that each type has.
    `uns["det"]["by_place"]`
        The `size`, the `region_key`, and whether the values `are_counts`.

    Raises
    ------
    ValueError
        If the samples were aligned into different frames, unless the places are regions.

    Examples
    --------
    >>> import det
    >>> animals = {f"mouse{k}": det.datasets.synthetic(n_cells=500, rng=k)[0] for k in range(3)}
    >>> det.tl.align_samples(animals)
    >>> places = det.tl.by_place(animals)
    >>> places.obs.groupby("sample", observed=True)["n_cells"].sum().tolist()
    [500, 500, 500]
    """
    check_number("size", size, above=0, optional=True)
    if size is not None and region_key is not None:
        raise ValueError("size and region_key would each give the places. Pass one of them.")
    library_key = library_key or stored_library_key(adatas, key)
    samples = list_slices(list(adatas) if isinstance(adatas, Iterator) else adatas, library_key, noun="sample")
    keys = Keys(key, None, layer, gene_key, None)
    with threads(n_jobs):
        found = _survey(samples, keys)
        if region_key is None:  # a region is the same tissue in any frame
            found.frames.require_one()
        side = None if region_key is not None else float(size or f"{np.median(found.sides):.2g}")
        parts = [_sum_sample(sample, keys, found.genes, side, region_key, label_key) for sample in found.samples]

    obs = pd.concat([part.obs for part in parts], ignore_index=True)
    obs["sample"] = pd.Categorical(obs["sample"], [sample.name for sample in found.samples])
    obs["place"] = pd.Categorical(obs["place"], obs.sort_values(["order", "place"])["place"].unique())
    centres = obs[["x", "y"]].mul(obs["n_cells"], axis=0).groupby(obs["place"], observed=True).transform("sum")
    centres = centres.div(obs.groupby("place", observed=True)["n_cells"].transform("sum"), axis=0)
    obsm: dict[str, Any] = {"spatial": (centres if side is None else obs[["x", "y"]]).to_numpy(np.float64, copy=True)}
    obs = obs.drop(columns=["x", "y", "order"]).assign(**_grid_columns(obs["sample"], found, side))
    obs = _with_constants(obs, parts, obs_keys)
    obs.index = pd.Index(obs["sample"].astype(str) + ":" + obs["place"].astype(str), dtype=object)
    if label_key is not None:
        counts = pd.concat([part.label_counts for part in parts], ignore_index=True).fillna(0).set_axis(obs.index)
        obs["n_labelled"] = counts.sum(axis=1).astype(int)
        obsm["composition"] = counts.div(obs["n_labelled"], axis=0)
    record = {"format_version": FORMAT_VERSION, "size": side, "region_key": region_key, "are_counts": found.are_counts}
    return AnnData(
        sp.csr_matrix(sp.vstack([part.sums for part in parts])),
        obs=obs,
        var=pd.DataFrame(index=found.genes),
        obsm=obsm,
        layers={"variance": sp.csr_matrix(sp.vstack([part.variances for part in parts]))},
        uns={"det": {"by_place": record}},
    )


@dataclass(frozen=True)
class _Found:
    """The samples that take part, the size of places that suits each, and the genes that they share."""

    samples: list[Slice]
    sides: list[float]
    genes: list[str]
    are_counts: bool
    frames: FrameCheck


def _survey(samples: SliceSet, keys: Keys) -> _Found:
    key = keys.spatial_key
    kept = []
    sides = []
    namings = []
    kinds = {}
    frames = FrameCheck(key)
    for sample in samples:
        opened = Opened(sample, sample.open(), keys)
        if key not in opened.adata.obsm:
            raise KeyError(
                f"{sample.role} has no obsm[{key!r}]. Run det.tl.align_samples on all the samples, and pass them, or "
                "the files that it wrote. For coordinates that are in one frame already, pass their key as key=."
            )
        if not (is_matched := _is_matched(opened)).all():
            part = "a part of " * bool(is_matched.any())
            warn(f"by_place leaves out {part}{sample.role}, which matched no other. See det.get.verdict.")
        if not is_matched.any():
            continue
        expression = opened.expression()
        if (scale := Scale.from_expression(expression)).is_signed:
            layers = [name for name in opened.adata.layers if name is not None]
            raise ValueError(
                f"{expression.matrix.name} holds scaled or corrected values, some negative, whose sums and fold "
                f"changes mean nothing. Pass layer= with the counts{f', of {layers}' * bool(layers)}."
            )
        kept.append(sample)
        sides.append(default_side(opened.tissue))
        namings.append(expression.namings)
        kinds[scale.kind] = sample.role
        frames.add(sample.role, opened.adata, sample.rows)
    if not kept:
        raise ValueError("No sample matched another, so they have no places in common. See det.get.verdict.")
    if len(kinds) > 1:
        described = ", ".join(f"{role}: {kind}" for kind, role in kinds.items())
        raise ValueError(f"The samples' values are on different scales ({described}). Pass layer= with the counts.")
    if not (genes := list(shared_genes(namings))):
        raise NoSharedExpression(describe_mismatch(0, namings, [sample.role for sample in kept]))
    if "counts" not in kinds:
        logger.warning(
            "The values are not counts but %s, which are summed on the linear scale. det.tl.compare takes such sums, "
            "and pydeseq2 does not. If a layer has the counts, pass it as layer=.",
            "log-normalised values" if "log" in kinds else "normalised values or intensities",
        )
    return _Found(kept, sides, genes, "counts" in kinds, frames)


def _grid_columns(names: pd.Series, found: _Found, side: float | None) -> dict[str, Any]:
    """What the places' names refer to. It is kept in the rows, since `anndata.concat` drops `uns`."""
    columns: dict[str, Any] = {} if side is None else {"place_size": side}
    if by_role := found.frames.names():
        frames = {sample.name: by_role.get(sample.role) for sample in found.samples}
        columns["spatial_frame"] = pd.Categorical(names.astype(object).map(frames))
    return columns


def _is_matched(opened: Opened) -> np.ndarray:
    """For each cell in the tissue. One animal may have several sections, which were aligned each by itself."""
    return ~opened.slice.own(read_bridged(opened.adata, opened.keys.spatial_key))[opened.fitted]


@dataclass(frozen=True)
class _SampleRows:
    """One sample's rows."""

    obs: pd.DataFrame
    sums: sp.csr_array
    variances: sp.csr_array
    label_counts: pd.DataFrame
    constants: pd.DataFrame
    varying: set[Any]


def _sum_sample(
    sample: Slice, keys: Keys, genes: list[str], side: float | None, region_key: str | None, label_key: str | None
) -> _SampleRows:
    opened = Opened(sample, sample.open(), keys)
    used = _is_matched(opened)
    points = opened.tissue
    cells = sample.own(opened.adata.obs)
    if side is None:
        regions = pd.Categorical(opened.column(str(region_key), "region_key")[opened.fitted])
        used &= regions.codes >= 0
        if not used.any():
            raise ValueError(f"No cell of {sample.role} has a region in obs[{region_key!r}]. Pass another region_key.")
        order, groups = np.unique(regions.codes[used], return_inverse=True)
        obs = pd.DataFrame({"place": _names(regions.categories[order]), "order": order})
        obs[["x", "y"]] = summing(groups, len(obs)) @ points[used] / np.bincount(groups)[:, None]
    else:
        squares, groups = squares_of(points[used], side)
        obs = pd.DataFrame({"place": [f"{column}_{row}" for column, row in squares], "order": squares[:, 0]})
        obs[["x", "y"]] = (squares + 0.5) * side
    obs.insert(0, "sample", sample.name)
    obs["n_cells"] = np.bincount(groups)
    of_cell = np.full(len(points), len(obs))
    of_cell[used] = groups
    sums, variances, obs["depth"] = _sum_cells(opened.expression(), genes, of_cell, obs["n_cells"].to_numpy())
    if (ratios := cells.get(f"{keys.spatial_key}_area_ratio")) is not None:
        obs["local_size"] = obs["n_cells"] / np.bincount(groups, ratios.to_numpy(float)[opened.fitted][used])
    label_counts = pd.DataFrame()
    if label_key is not None:
        labels = pd.Categorical(opened.column(label_key, "label_key")[opened.fitted][used]).remove_unused_categories()
        table = np.zeros((len(obs), len(labels.categories) + 1), int)  # the last column answers for -1
        np.add.at(table, (groups, labels.codes), 1)
        label_counts = pd.DataFrame(table[:, :-1], columns=pd.Index(_names(labels.categories), dtype=object))
    own = cells.drop(columns=[name for name in cells if str(name).startswith(f"{keys.spatial_key}_")])
    constants = own.iloc[:1].loc[:, [_is_constant(column) for _, column in own.items()]]
    return _SampleRows(obs, sums, variances, label_counts, constants, set(own) - set(constants))


def _names(values: pd.Index) -> list[str]:
    """3 and 3.0 are one name: a missing value turns a column of integers into floats."""
    return [str(int(value) if isinstance(value, float) and value.is_integer() else value) for value in values]


def _is_constant(column: pd.Series) -> bool:
    return bool(column.iloc[:100].nunique(dropna=False) == 1 and column.nunique(dropna=False) == 1)


def _sum_cells(
    expression: Expression, genes: list[str], groups: np.ndarray, n_cells: np.ndarray
) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
    """Each group's sums, their variances at the group's depth, and that depth. A last group holds the unused cells."""
    columns = best_naming(expression.namings, genes).locate(genes)
    scale = Scale.from_expression(expression)

    def moments(rows: slice, chunk: sp.csr_array) -> tuple[Any, ...]:
        values = select_columns(scale.linear(chunk), columns, len(genes)).astype(np.float64)
        depths = values.sum(axis=1) if len(genes) >= LEAST_GENES_FOR_TOTALS else np.ones(values.shape[0])
        by_group = summing(groups[rows], len(n_cells) + 1)[:-1]
        sums = by_group @ values
        cross = (by_group @ sp.diags_array(depths)) @ values
        counting = sums if scale.kind == "counts" else (by_group @ sp.diags_array(_one_count(values))) @ values
        return sums, by_group @ values.power(2), cross, counting, by_group @ np.c_[depths, depths**2]

    parts = zip(*expression.matrix.map(moments), strict=True)
    sums, squares, cross, counting, depth = (reduce(add, each) for each in parts)
    # The sum over the cells of (value − rate × depth)², which is the variance of a ratio estimator.
    rates = sp.diags_array(1 / np.maximum(depth[:, 0], 1e-30)) @ sums
    residual = squares - 2 * rates * cross + sp.diags_array(depth[:, 1]) @ rates.power(2)
    # Where one cell has most of the depth, there are no residuals to speak of, but the noise of counting remains.
    variances = (sp.diags_array(n_cells / np.maximum(n_cells - 1, 1)) @ residual).maximum(counting)
    return sums.astype(np.float32), variances.astype(np.float32), depth[:, 0]


def _one_count(values: sp.csr_array) -> np.ndarray:
    """What one count has become in each normalised cell: its least value."""
    least = np.zeros(values.shape[0])
    is_filled = np.diff(values.indptr) > 0
    least[is_filled] = np.minimum.reduceat(values.data, values.indptr[:-1][is_filled])
    return least


def _with_constants(
    obs: pd.DataFrame, parts: Sequence[_SampleRows], wanted: str | Sequence[str] | None
) -> pd.DataFrame:
    """Add the columns that vary within no sample. One that has a name of ours gets the ending `_original`."""
    table = pd.concat([part.constants for part in parts], ignore_index=True)
    table = table.drop(columns=list(set().union(*(part.varying for part in parts))), errors="ignore")
    if wanted is not None:
        wanted = [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted))
        if missing := [name for name in wanted if name not in table]:
            raise KeyError(
                f"The samples have no column {missing[0]!r} in obs that is constant within each of them. "
                f"Name some of {list(table.columns)}."
            )
        table = table[wanted]
    table = table.iloc[obs["sample"].cat.codes].set_axis(obs.index)
    for name, column in table.items():
        if name in obs and column.astype(str).equals(obs[name].astype(str)):
            continue
        is_text = not pd.api.types.is_numeric_dtype(column)
        values = column.astype("category").cat.remove_unused_categories() if is_text else column
        obs[f"{name}_original" if name in (*obs, "local_size", "n_labelled") else name] = values
    return obs
