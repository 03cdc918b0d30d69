"""A slice's expression: its matrix, wherever that is, and the names of its genes."""

import hashlib
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from det.core.runtime.limits import check_limit

from .coordinates import require_anndata
from .genes import Naming, NoSharedExpression, best_naming, read_namings, shared_genes
from .matrix import Matrix, select_columns, without_missing

logger = logging.getLogger("det")

PerSlice = str | None | Sequence[str | None]

_PILOT_RUNS = 8
_PILOT_RUN_LENGTH = 64


@dataclass(frozen=True)
class Expression:
    """A handle on `X` or a layer. Nothing is read until it is asked for."""

    matrix: Matrix
    namings: list[Naming]
    role: str
    log_base: float | None

    @classmethod
    def from_anndata(
        cls, adata: AnnData, *, layer: str | None = None, gene_key: str | None = None, role: str = "adata"
    ) -> "Expression":
        """The expression of a slice, which messages call `role`."""
        require_anndata(adata, role)
        if adata.n_obs == 0:
            raise ValueError(f"{role} has no cells. Check the filter that made it.")
        noted = adata.uns.get("log1p")
        base = noted.get("base") if isinstance(noted, Mapping) else None
        return cls(_find_matrix(adata, layer, role), read_namings(adata, gene_key, role=role), role, base)

    def subset(self, rows: np.ndarray, role: str) -> "Expression":
        """Some rows, in ascending order: one section of an AnnData that holds many."""
        name = self.matrix.name if role == self.role else f"{self.matrix.name} of {role}"
        return replace(self, matrix=Matrix(self.matrix.stored, name, rows), role=role)

    def loaded(self) -> "Expression":
        """A sparse copy in memory, which can be sent to another process and keeps no file or object open."""
        values = self.matrix.with_missing().take(np.arange(self.matrix.n_rows))
        return replace(self, matrix=Matrix(values, self.matrix.name))

    @cached_property
    def pilot_with_missing(self) -> sp.csr_array:
        """A few runs of rows from all over the matrix: cheap in any storage, and enough to tell what it holds."""
        n_rows = self.matrix.n_rows
        starts = np.linspace(0, max(n_rows - _PILOT_RUN_LENGTH, 0), _PILOT_RUNS).astype(int)
        return self.matrix.with_missing().take(np.unique(starts[:, None] + np.arange(min(_PILOT_RUN_LENGTH, n_rows))))

    @cached_property
    def pilot(self) -> sp.csr_array:
        """The same rows, with zero for NaN."""
        return without_missing(self.pilot_with_missing)

    @cached_property
    def n_known_in_pilot(self) -> np.ndarray:
        """For each column, how many of those rows have a value."""
        rows = self.pilot_with_missing
        return rows.shape[0] - np.bincount(rows.indices[np.isnan(rows.data)], minlength=rows.shape[1])

    def fingerprint(self) -> str:
        """A hash of the shape, the genes' names and a spread of values, which any usual processing changes."""
        digest = hashlib.sha256(repr((self.matrix.n_rows, [naming.names for naming in self.namings])).encode())
        digest.update(self.pilot.data.tobytes() + self.pilot.indices.astype(np.int32).tobytes() + self.matrix.probe())
        return digest.hexdigest()[:16]


def read_genes(
    adata: AnnData, names: Sequence[str], *, layer: str | None = None, gene_key: str | None = None, role: str = "adata"
) -> sp.csr_array:
    """The stored values of some genes, as a float32 CSR array with a column for each name. NaN stays NaN."""
    expression = Expression.from_anndata(adata, layer=layer, gene_key=gene_key, role=role)
    genes = list(dict.fromkeys(names))
    # A control that is asked for by name is given.
    namings = [*expression.namings, *([Naming("var_names", tuple(adata.var_names))] if gene_key is None else [])]
    naming = best_naming(namings, genes)
    found = set(naming.among(genes))
    if missing := [gene for gene in genes if gene not in found]:
        raise KeyError(f"{role} has no gene {missing[:5]}. Its {naming.origin} look like {naming.genes[:5]}.")
    destination = naming.locate(genes)
    parts = expression.matrix.with_missing().map(lambda _, chunk: select_columns(chunk, destination, len(genes)))
    values = sp.vstack(parts, format="csr")
    values.sort_indices()
    return values if len(genes) == len(names) else values[:, pd.Index(genes).get_indexer(names)]


def measured_in_both(
    giver: AnnData, receiver: AnnData, genes: Sequence[str], layer: str | None, gene_key: str | None
) -> np.ndarray:
    """For each of the giver's `genes`, whether the receiver has it, under any of its names.

    A column of nothing but zeros or NaN does not count: an outer concat fills in a panel's gaps so.
    """
    try:
        expression = Expression.from_anndata(receiver, layer=layer if layer in receiver.layers else None)
    except NoSharedExpression:
        return np.zeros(len(genes), bool)
    namings = read_namings(giver, gene_key)
    asked = best_naming(namings, genes).locate(genes)
    namings = [*namings, *read_namings(giver)]
    shared = shared_genes([namings, expression.namings])
    given = best_naming(namings, shared).locate(shared)
    received = best_naming(expression.namings, shared).locate(shared)
    is_detected = ~np.isin(received, given[(asked >= 0) & (given >= 0)])  # those that nobody asks for need no search
    is_detected[expression.pilot.indices] = True
    if not is_detected.all():
        is_detected[np.concatenate(expression.matrix.map(lambda _, chunk: np.unique(chunk.indices)))] = True
    return np.isin(np.arange(len(genes)), asked[np.isin(given, received[is_detected & (received >= 0)])])


def name_slices(adatas: AnnData | Iterable[AnnData] | Mapping[Any, AnnData]) -> dict[str, AnnData]:
    """One slice, a list or a dict of them, by what messages call each."""
    if isinstance(adatas, Mapping):
        slices = {f"adatas[{name!r}]": adata for name, adata in adatas.items()}
    elif isinstance(adatas, AnnData | str) or not isinstance(adatas, Iterable):
        slices = {"adata": adatas}
    else:
        slices = {f"adatas[{index}]": adata for index, adata in enumerate(adatas)}
    if not slices:
        raise ValueError("adatas is empty. Pass a list of AnnData objects.")
    check_limit("sections", len(slices), "adatas")
    for role, adata in slices.items():
        require_anndata(adata, role)
    return slices


def per_slice(value: PerSlice, n_slices: int, option: str) -> list[str | None]:
    """An option that is one name for all slices, or a name for each."""
    if value is None or isinstance(value, str):
        return [value] * n_slices
    if not isinstance(value, tuple | list) or not all(name is None or isinstance(name, str) for name in value):
        raise TypeError(f"{option} must be a name, or a tuple with a name for each slice, not {value!r}.")
    if len(value) != n_slices:
        raise ValueError(f"{option}={value!r} has {len(value)} names for {n_slices} slices. Give one, or one for each.")
    return list(value)


def gene_keys(slices: Mapping[str, AnnData], gene_key: PerSlice) -> list[str | None]:
    """Each slice's `gene_key`. One name may be missing from some slices, whose `var_names` then serve."""
    if isinstance(gene_key, str) and any(gene_key in adata.var.columns for adata in slices.values()):
        return [gene_key if gene_key in adata.var.columns else None for adata in slices.values()]
    return per_slice(gene_key, len(slices), "gene_key")


def read_expressions(slices: Mapping[str, AnnData], layer: PerSlice, gene_key: PerSlice) -> list[Expression]:
    """The expression of each named slice."""
    options = zip(slices.items(), per_slice(layer, len(slices), "layer"), gene_keys(slices, gene_key), strict=True)
    return [
        Expression.from_anndata(adata, layer=layer, gene_key=key, role=role) for (role, adata), layer, key in options
    ]


def read_sections(adata: AnnData, library_key: str) -> dict[str, np.ndarray]:
    """The rows of each section of one AnnData, by name."""
    if library_key not in adata.obs.columns:
        raise KeyError(f"obs has no column {library_key!r}. Pass as library_key one of {list(adata.obs.columns)}.")
    codes, names = pd.factorize(adata.obs[library_key], sort=True)
    if n_missing := int((codes < 0).sum()):
        raise ValueError(f"obs[{library_key!r}] is missing for {n_missing} cells. Name their section, or remove them.")
    check_limit("sections", len(names), f"obs[{library_key!r}]")
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return dict(zip(map(str, names), rows, strict=False))


def _find_matrix(adata: AnnData, layer: str | None, role: str) -> Matrix:
    layers = [name for name in adata.layers if name is not None]
    if layer is not None and layer not in layers:
        raise KeyError(
            f"{role} has no layer {layer!r}; it has {layers}. Pass one of those, or None for X. "
            f"A tuple gives each slice its own, as in layer=({layer!r}, None)."
        )
    if layer is None:
        try:
            stored = adata.X
        except KeyError:  # a backed file without X
            stored = None
        if stored is not None:
            return Matrix(stored, f"{role}.X")
        if "counts" not in layers and len(layers) != 1:
            fix = f"Pass as layer one of {layers}." if layers else "Pass use_rep or guide_key to det.tl.align."
            raise NoSharedExpression(f"{role}.X is None. {fix}")
        layer = "counts" if "counts" in layers else layers[0]
        logger.info("%s.X is None: reading layers[%r].", role, layer)
    return Matrix(adata.layers[layer], f"{role}.layers[{layer!r}]")
