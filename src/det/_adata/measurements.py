"""Read the numbers that a slice gives in a transfer, and put them in a form that the other can store."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .annotations import similar_keys
from .coordinates import read_numbers
from .expression import measured_in_both, read_genes
from .labels import Labels, without_slash
from .slots import check_key, read_records


@dataclass(frozen=True, eq=False)
class Measurements:
    """Numbers to transfer.

    Attributes
    ----------
    kind
        Where they come from. A `"label"` is an `obs` column, as a column of 0 and 1 for each category.
    names
        Of the columns, if they have any.
    block
        The key of an `obsm` entry or a label, whose columns arrive together; `None` if each stands alone.
    """

    kind: Literal["obs", "obsm", "genes", "label"]
    values: np.ndarray | sp.csr_array
    names: Sequence[Any] | None
    block: str | None = None

    def given(self, values: np.ndarray, receiver: AnnData) -> np.ndarray | pd.DataFrame:
        """`values` as an entry of the receiver's `obsm`, with the columns' names if they have any."""
        return values if self.names is None else pd.DataFrame(values, receiver.obs_names, self.names, copy=False)

    def split_by_receiver(
        self, giver: AnnData, receiver: AnnData, layer: str | None, gene_key: str | None
    ) -> list[tuple["Measurements", bool]]:
        """The columns that the receiver lacks and those that it has, each with whether it lacks them."""
        if self.kind == "obsm":
            return [(self, self.block not in receiver.obsm)]
        names = list(self.names or ())
        if self.kind == "obs":
            return [(self, names[0] not in receiver.obs.columns or bool(receiver.obs[names[0]].isna().all()))]
        is_lacking = ~measured_in_both(giver, receiver, names, layer, gene_key)
        groups = {lacks: np.flatnonzero(is_lacking == lacks) for lacks in (True, False)}
        return [
            (replace(self, values=self.values[:, columns], names=[names[k] for k in columns]), lacks)
            for lacks, columns in groups.items()
            if len(columns)
        ]


def read_measurements(
    adata: AnnData, keys: str | Sequence[str], *, layer: str | None, gene_key: str | None, role: str, with_labels: bool
) -> list[Measurements]:
    """Each key as a column of `obs`, else as an entry of `obsm`, else as a gene."""
    names = list(dict.fromkeys(keys)) if pd.api.types.is_list_like(keys) else [keys]
    if not names:
        raise ValueError("keys is empty. Pass genes, numeric obs columns or obsm keys.")
    found = []
    genes = []
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"keys must be names of genes, numeric obs columns or obsm entries, not {name!r}.")
        if name in adata.obs.columns:
            found.append(_read_column(adata, name, role, with_labels))
        elif name in adata.obsm:
            found.append(_read_block(adata.obsm[name], name, f"{role}.obsm[{name!r}]"))
        else:
            genes.append(name)
    if genes:
        try:
            values = read_genes(adata, genes, layer=layer, gene_key=gene_key, role=role)
        except KeyError as error:
            unknown = [gene for gene in genes if gene not in adata.var_names][:1]
            close = [name for gene in unknown for name in similar_keys(adata, gene)]
            hint = f" Did you mean one of {close}?" if close else ""
            raise KeyError(f"{error.args[0]} Keys may also name obs columns or obsm entries.{hint}") from None
        found.append(Measurements("genes", values, genes))
    return found


def check_table_key(receiver: AnnData, key: str, aligned_key: str) -> None:
    """Refuse a key that cannot be stored, or whose `obsm` entry is not an earlier transfer's."""
    check_key(key)
    if key in receiver.obsm and key not in read_records(receiver).get(f"{aligned_key}_derived", {}).get("obsm", ()):
        raise ValueError(f"key_added={key!r} would overwrite adata_to.obsm[{key!r}]. Choose another key_added.")


def as_table(columns: dict[str, np.ndarray], order: Sequence[str], receiver: AnnData) -> pd.DataFrame:
    """The columns as an entry of the receiver's `obsm`, in the order in which they were asked for."""
    return pd.DataFrame({without_slash(name): columns[name] for name in order if name in columns}, receiver.obs_names)


def _read_column(adata: AnnData, key: str, role: str, with_labels: bool) -> Measurements:
    if pd.api.types.is_numeric_dtype(adata.obs[key]):
        return Measurements("obs", adata.obs[key].to_numpy(np.float64, na_value=np.nan)[:, None], [key])
    if not with_labels:
        raise TypeError(
            f"{role}.obs[{key!r}] is not numeric. For labels, use det.tl.transfer_labels, "
            "or pass method='sum' to count them in each spot."
        )
    labels = Labels.read(adata, key, role)
    names = [without_slash(str(category)) for category in labels.dtype.categories]
    if repeated := [name for name, is_repeat in zip(names, pd.Index(names).duplicated(), strict=True) if is_repeat]:
        raise ValueError(f"Two labels of {role}.obs[{key!r}] would both be stored as {repeated[0]!r}. Rename one.")
    cells = np.flatnonzero(labels.codes >= 0)
    one_hot = sp.csr_array((np.ones(len(cells), np.float32), (cells, labels.codes[cells])), (adata.n_obs, len(names)))
    return Measurements("label", one_hot, names, key)


def _read_block(entry: Any, key: str, place: str) -> Measurements:
    if sp.issparse(entry):
        return Measurements("obsm", sp.csr_array(entry, dtype=np.float32), None, key)
    dense = read_numbers(entry, place, np.float32 if getattr(entry, "dtype", None) == np.float32 else np.float64)
    return Measurements("obsm", dense, list(entry.columns) if isinstance(entry, pd.DataFrame) else None, key)
