"""Principal components that several slices share."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from det._adata.expression import Expression, PerSlice, name_slices, per_slice, read_expressions, read_sections
from det._adata.results import has_record
from det._adata.scores import JOINT_KEY, basis_record
from det._adata.slots import Slots, check_key, check_writable, store
from det.core.runtime.parallel import threads
from det.core.runtime.progress import progress_bar

from ._basis import N_COMPS, N_TOP_GENES, GeneBasis


def joint_pca(
    adatas: AnnData | Sequence[AnnData] | Mapping[Any, AnnData],
    *,
    n_comps: int = N_COMPS,
    layer: PerSlice = None,
    gene_key: PerSlice = None,
    n_top_genes: int | None = N_TOP_GENES,
    library_key: str | None = None,
    key_added: str = JOINT_KEY,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> Any:
    """Put slices on one PCA basis of their shared genes.

    Counts are normalised to a common total and logged on the way; what is logged or scaled already is recognised.
    The basis is fitted on up to 80,000 cells and all are projected in chunks, so the slices are never concatenated
    and may be backed or hold Dask arrays. :func:`det.tl.align` does this itself, and uses the result if it is there.

    Parameters
    ----------
    adatas
        A list or dict of slices, or one AnnData.
    n_comps
        The number of components; fewer are given if the data have fewer dimensions.
    layer
        The layer to read in place of `X`, or one for each slice.
    gene_key
        The `var` column that names the genes, or one for each slice. By default, the names that agree best.
    n_top_genes
        How many of the most variable shared genes to use; `None` for all.
    library_key
        The `obs` column that tells the slices of one AnnData apart.
    key_added
        Where the scores go.
    n_jobs
        The number of threads; by default, all cores.
    progress
        Whether to show a progress bar; by default, only for long work.
    copy
        Return changed copies, in the form of `adatas`, and leave the inputs as they are.

    Returns
    -------
    `None`, or the copies. Writes on each slice:

    `obsm[key_added]`
        The scores, float32.
    `uns["det"][key_added]`
        `basis`, a hash that identifies it; `variance`, of each component; `genes`; `params`.

    Examples
    --------
    >>> import det
    >>> src, tgt = det.datasets.synthetic(n_cells=500)
    >>> det.pp.joint_pca([src, tgt], n_comps=10)
    >>> src.obsm["X_joint_pca"].shape[1]
    10
    """
    slices = name_slices(adatas)
    check_key(key_added)
    for role, adata in slices.items():
        if not copy:
            check_writable(adata, role)
        is_ours = basis_record(adata, key_added) is not None
        if key_added == "spatial" or (has_record(adata, key_added) and key_added != JOINT_KEY and not is_ours):
            raise ValueError(f"key_added={key_added!r} would overwrite {role}'s coordinates. Choose another name.")
    if library_key is not None and len(slices) > 1:
        raise ValueError("library_key is for one AnnData that holds many slices. Leave it out for a list or a dict.")
    expressions = read_expressions(slices, layer, gene_key)
    if library_key is not None:
        sections = read_sections(next(iter(slices.values())), library_key)
        expressions = [expressions[0].subset(rows, f"section {name!r}") for name, rows in sections.items()]
    with threads(n_jobs):
        basis = GeneBasis.fit(expressions, n_comps=n_comps, n_top_genes=n_top_genes)
        scores = project_all(basis, expressions, progress)
    if library_key is not None:
        merged = np.empty((sum(map(len, scores)), scores[0].shape[1]), dtype=np.float32)
        for rows in sections.values():
            merged[rows] = scores.pop(0)
        scores = [merged]
    options = zip(per_slice(layer, len(slices), "layer"), per_slice(gene_key, len(slices), "gene_key"), strict=True)
    slots = [
        Slots(obsm={key_added: own}, records={key_added: describe_basis(basis, *given)})
        for own, given in zip(scores, options, strict=True)
    ]
    return store(adatas, list(slices.values()), slots, copy=copy)


def project_all(basis: GeneBasis, expressions: Sequence[Expression], progress: bool | None) -> list[np.ndarray]:
    """The scores of each slice, under one progress bar."""
    lock = threading.Lock()
    with progress_bar(sum(expression.matrix.n_rows for expression in expressions), "Projecting cells", progress) as bar:

        def advance(n_cells: int) -> None:
            with lock:
                bar.update(n_cells)

        return [basis.project(expression, advance=advance) for expression in expressions]


def describe_basis(basis: GeneBasis, layer: str | None = None, gene_key: str | None = None) -> dict[str, Any]:
    """The record that says which basis a slice's scores are on."""
    return {
        "basis": basis.identity,
        "variance": basis.variance.copy(),
        "genes": np.array(basis.genes, dtype=object)[basis.used],
        "params": {"layer": layer, "gene_key": gene_key, "target_sum": basis.normalization.target_sum},
    }
