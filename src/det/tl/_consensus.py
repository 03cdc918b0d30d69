"""One denoised template from replicates."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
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
from det._adata.slices import SliceSet
from det.core.cohort.consensus import averaging_weights, mean_of_known, template_points
from det.core.runtime.parallel import threads
from det.core.runtime.warnings import warn
from det.core.transfer.measured import Measured
from det.io._slices import list_slices
from det.pp._scale import Scale

from ._align_stack import align_stack

logger = logging.getLogger("det")


def consensus(
    adatas: Any,
    *,
    library_key: str | None = None,
    key: str = "spatial_aligned",
    reference: Any = None,
    layer: str | None = None,
    gene_key: str | None = None,
    min_slices: int = 1,
    n_jobs: int | None = None,
) -> AnnData:
    """Average replicate slices into one template, with less noise than any of them.

    The template's points are the cells of one slice, and those of the others wherever it has no tissue. Each point
    gets the mean, over the slices that cover it, of the nearest cells' values. Counts are first brought to one depth.

    Parameters
    ----------
    adatas
        Slices in any form that :func:`det.tl.align_stack` takes. If objects are not aligned yet, copies are
        aligned with its defaults; files must be those that it wrote. Bridged sections are left out.
    library_key
        The `obs` column that names the slices of one AnnData; by default, the one that it was aligned by.
    key
        The `obsm` key of the coordinates in the common frame.
    reference
        The name or place of the slice whose cells come first; by default, the largest.
    layer, gene_key
        The layer to read in place of `X`, and the `var` column that names the genes.
    min_slices
        Keep only the points that this many slices support.
    n_jobs
        The number of threads.

    Returns
    -------
    A new AnnData of the shared genes. The inputs are not changed.

    `X`
        The mean values, sparse, on the inputs' scale. Missing values are left out; NaN where no slice has one.
    `obsm["spatial"]` and `obsm[key]`
        The points, in the common frame.
    `obs["n_slices"]`
        How many slices support each point.
    `uns["det"]["consensus"]`
        The `slices` that took part, by name, and a `format_version`.

    Raises
    ------
    ValueError
        If the slices were aligned into different frames.

    Examples
    --------
    >>> import det
    >>> replicates = [det.datasets.synthetic(n_cells=500, rng=k)[0] for k in range(3)]
    >>> det.tl.align_stack(replicates)
    >>> int(det.tl.consensus(replicates).obs["n_slices"].max())
    3
    """
    library_key = library_key or stored_library_key(adatas, key)
    adatas = list(adatas) if isinstance(adatas, Iterator) else adatas
    slices = list_slices(adatas, library_key)
    if min_slices not in range(1, len(slices) + 1):
        raise ValueError(f"min_slices={min_slices!r} is out of range. Pass a whole number from 1 to {len(slices)}.")
    if not any(isinstance(member.source, Path) or key in member.source.obsm for member in slices):
        logger.info("No slice has obsm[%r], so copies are aligned first.", key)
        options: dict[str, Any] = {"layer": layer, "gene_key": gene_key, "n_jobs": n_jobs, "reference": reference}
        aligned = align_stack(adatas, library_key=library_key, key_added=key, copy=True, **options)
        slices = list_slices(aligned, library_key)
    first = None if reference is None else slices[slices.find(reference, "reference")]
    keys = Keys(key, None, layer, gene_key, None)

    with threads(n_jobs):
        slices, tissues, genes, counted = _survey(slices, keys)
        start = slices.index(first) if first in slices else int(np.argmax([len(own) for own in tissues]))
        points = template_points(tissues, start)
        total = sp.csr_array((len(points), len(genes)), dtype=np.float32)
        lost = total.copy()
        support = np.zeros(len(points), int)
        depths = []
        for member, tissue in zip(slices, tissues, strict=True):
            values, depth = _values(Opened(member, member.open(), keys).expression(), genes, counted)
            weights = averaging_weights(points, tissue)
            total += (weights / np.float32(depth)) @ values.filled
            if values.missing is not None:
                lost += weights @ values.missing
            support += np.diff(weights.indptr) > 0
            depths.append(depth)
    if support.max() < min(2, len(slices)):
        warn(f"No two slices overlap in obsm[{key!r}], so nothing is averaged. Run det.tl.align_stack on them.")
    if not len(kept := np.flatnonzero(support >= min_slices)):
        raise ValueError(f"No point lies on {min_slices} slices. Pass min_slices={support.max()} or less.")
    mean = np.float32(np.mean(depths)) * mean_of_known(total[kept], lost[kept], support[kept])
    record = {"format_version": FORMAT_VERSION, "slices": np.array([each.name for each in slices], dtype=object)}
    return AnnData(
        sp.csr_matrix(mean),
        obs=pd.DataFrame({"n_slices": support[kept]}, np.arange(len(kept)).astype(str)),
        var=pd.DataFrame(index=genes),
        obsm={"spatial": points[kept], key: points[kept]},
        uns={"det": {"consensus": record}},
    )


def _survey(slices: SliceSet, keys: Keys) -> tuple[SliceSet, list[np.ndarray], list[str], np.ndarray]:
    """The slices that take part, their cells' places, the genes that they share, and which of those all measured."""
    kept = []
    tissues = []
    namings = []
    unmeasured = []
    kinds = {}
    frames = FrameCheck(keys.spatial_key)
    for member in slices:
        opened = Opened(member, member.open(), keys)
        if keys.spatial_key not in opened.adata.obsm:
            raise KeyError(
                f"{member.role} has no obsm[{keys.spatial_key!r}]. Run det.tl.align_stack on all the slices, "
                "and pass them, or the files that it wrote."
            )
        if member.own(read_bridged(opened.adata, keys.spatial_key)).all():
            warn(f"The consensus leaves out {member.role}, which matched no neighbour.")
            continue
        expression = opened.expression()
        kept.append(member)
        tissues.append(opened.tissue)
        namings.append(expression.namings)
        unmeasured.append(expression.n_known_in_pilot == 0)
        kinds[Scale.from_expression(expression).kind] = member.role
        frames.add(member.role, opened.adata, member.rows)
    if not kept:
        raise ValueError("No slice matched another, so there is no consensus. See the warnings of det.tl.align_stack.")
    if len(kinds) > 1:
        found = ", ".join(f"{role}: {kind}" for kind, role in kinds.items())
        raise ValueError(
            f"The slices' values are on different scales ({found}), so their mean means nothing. "
            "Run det.pp.normalize on them, and pass layer='lognorm'."
        )
    if not (genes := list(shared_genes(namings))):
        raise NoSharedExpression(describe_mismatch(0, namings, [member.role for member in kept]))
    frames.require_one()
    lacking = [best_naming(own, genes).locate(genes)[columns] for own, columns in zip(namings, unmeasured, strict=True)]
    return (
        replace(slices, members=tuple(kept)),
        tissues,
        genes,
        ~np.isin(np.arange(len(genes)), np.concatenate(lacking)),
    )


def _values(expression: Expression, genes: list[str], counted: np.ndarray) -> tuple[Measured, float]:
    """The shared genes' values and, if they are counts, the mean total of a cell over the `counted` genes."""
    places = best_naming(expression.namings, genes).locate(genes)
    parts = expression.matrix.with_missing().map(lambda _, chunk: select_columns(chunk, places, len(genes)))
    values = Measured.from_values(sp.vstack(parts, format="csr"))
    depth = values.column_means()[counted].sum() if Scale.from_expression(expression).kind == "counts" else 1.0
    return values, float(depth) or 1.0
