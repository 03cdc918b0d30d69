"""Read what a slice gives in a transfer, and put it in the form in which the other can store it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from .annotations import similar_keys
from .coordinates import read_numbers
from .expression import read_genes
from .slots import check_key, read_records

logger = logging.getLogger("det")

_FILL_COLOR = "#d3d3d3"


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of labels as codes (-1 where missing), with categories that h5ad and zarr can store."""

    codes: np.ndarray
    dtype: pd.CategoricalDtype
    colors: np.ndarray | None

    @classmethod
    def read(cls, adata: AnnData, key: str, role: str) -> "Labels":
        """The labels in `obs[key]`, and their colours in `uns`."""
        if not isinstance(key, str):
            raise TypeError(f"The key of the labels must be the name of an obs column, not {key!r}.")
        if key not in adata.obs.columns:
            raise KeyError(f"{role}.obs has no column {key!r}. Pass one of {list(adata.obs.columns)}.")
        column = adata.obs[key]
        place = f"{role}.obs[{key!r}]"
        if column.isna().all():
            raise ValueError(f"{place} is missing for every cell. Pass a column that holds labels.")
        if pd.api.types.is_float_dtype(column) and (column.dropna() % 1 != 0).any():
            raise TypeError(
                f"{place} holds measurements, not labels. Use det.tl.transfer_features, or make it categorical."
            )
        try:
            labels = pd.Categorical(column)
        except TypeError as error:
            raise TypeError(f"{place} does not hold labels ({error}). Convert it with astype(str).") from None
        colors = _read_colors(adata.uns.get(f"{key}_colors"), labels.categories)
        codes, categories = pd.factorize(_storable(labels.categories))  # 1 and "1" become one label
        if colors is not None:
            colors = colors[np.unique(codes, return_index=True)[1]]
        return cls(np.append(codes, -1)[labels.codes], pd.CategoricalDtype(categories, labels.ordered), colors)

    def given(self, codes: np.ndarray, fill_value: str | None) -> tuple[pd.Categorical, np.ndarray | None]:
        """`codes` as a column with these categories, and its colours."""
        column = pd.Categorical.from_codes(codes, dtype=self.dtype)
        colors = self.colors
        if fill_value is None:
            return column, colors
        column = column.rename_categories([str(category) for category in column.categories])
        if fill_value not in column.categories:
            column = column.add_categories([fill_value])
            colors = None if colors is None else np.append(colors, _FILL_COLOR)
        return column.fillna(fill_value), colors


def has_labels(adata: AnnData, key: str, role: str, rows: np.ndarray | None = None) -> bool:
    """Whether a slice can give the labels `key`. A column that is all missing, as after an outer concat, cannot.

    One that holds something else is refused here, before the alignment.
    """
    if not isinstance(key, str):
        raise TypeError(f"label_key must be the name of an obs column, not {key!r}.")
    if key not in adata.obs.columns or adata.obs[key].iloc[slice(None) if rows is None else rows].isna().all():
        return False
    Labels.read(adata, key, role)
    return True


@dataclass(frozen=True, eq=False)
class Measurements:
    """Numbers to transfer: an `obsm` entry called `block`, or columns that each stand alone."""

    values: np.ndarray | sp.csr_array
    names: Sequence[Any] | None
    block: str | None = None

    def given(self, values: np.ndarray, receiver: AnnData) -> np.ndarray | pd.DataFrame:
        """`values` as an entry of the receiver's `obsm`, with the columns' names if they have any."""
        return values if self.names is None else pd.DataFrame(values, receiver.obs_names, self.names, copy=False)


def read_measurements(
    adata: AnnData, keys: str | Sequence[str], *, layer: str | None, gene_key: str | None, role: str
) -> list[Measurements]:
    """Each key as a column of `obs`, else as an entry of `obsm`, else as a gene."""
    names = list(dict.fromkeys(keys)) if pd.api.types.is_list_like(keys) else [keys]
    if not names:
        raise ValueError("keys is empty. Pass genes, numeric obs columns or obsm keys.")
    found = []
    genes = []
    columns: dict[str, np.ndarray] = {}
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"keys must be names of genes, numeric obs columns or obsm entries, not {name!r}.")
        if name in adata.obs.columns:
            if not pd.api.types.is_numeric_dtype(adata.obs[name]):
                raise TypeError(f"{role}.obs[{name!r}] is not numeric. For labels, use det.tl.transfer_labels.")
            columns[name] = adata.obs[name].to_numpy(np.float64, na_value=np.nan)
        elif name in adata.obsm:
            found.append(_read_block(adata.obsm[name], name, f"{role}.obsm[{name!r}]"))
        else:
            genes.append(name)
    found += [Measurements(values[:, None], [name]) for name, values in columns.items()]
    if genes:
        try:
            found.append(Measurements(read_genes(adata, genes, layer=layer, gene_key=gene_key, role=role), genes))
        except KeyError as error:
            unknown = [gene for gene in genes if gene not in adata.var_names][:1]
            close = [name for gene in unknown for name in similar_keys(adata, gene)]
            hint = f" Did you mean one of {close}?" if close else ""
            raise KeyError(f"{error.args[0]} Keys may also name obs columns or obsm entries.{hint}") from None
    return found


def check_table_key(receiver: AnnData, key: str, aligned_key: str) -> None:
    """Refuse a key that cannot be stored, or whose `obsm` entry is not an earlier transfer's."""
    check_key(key)
    if key in receiver.obsm and key not in read_records(receiver).get(f"{aligned_key}_derived", {}).get("obsm", ()):
        raise ValueError(f"key_added={key!r} would overwrite adata_to.obsm[{key!r}]. Choose another key_added.")


def as_table(columns: dict[str, np.ndarray], order: Sequence[str], receiver: AnnData) -> pd.DataFrame:
    """The columns as an entry of the receiver's `obsm`, in the order in which they were asked for."""
    return pd.DataFrame({_without_slash(name): columns[name] for name in order if name in columns}, receiver.obs_names)


def transferred_name(key: str) -> str:
    """The name under which `key` arrives."""
    return f"{_without_slash(key)}_transferred"


def _without_slash(key: str) -> str:
    name = key.replace("/", "_").replace("\\", "_")
    if name != key:
        logger.warning("%r arrives as %r, since h5ad and zarr cannot store a name with a slash.", key, name)
    return name


def _read_block(entry: Any, key: str, place: str) -> Measurements:
    if sp.issparse(entry):
        values = sp.csr_array(entry, dtype=np.float32)
        if not np.isfinite(values.data).all():
            raise ValueError(f"{place} is sparse and has NaN or infinite values. Fill them in, or make it dense.")
        return Measurements(values, None, key)
    dense = read_numbers(entry, place, np.float32 if getattr(entry, "dtype", None) == np.float32 else np.float64)
    return Measurements(dense, list(entry.columns) if isinstance(entry, pd.DataFrame) else None, key)


def _storable(categories: pd.Index) -> pd.Index:
    """Numbers and booleans in plain NumPy types; anything else as text."""
    plain = pd.Index(categories.tolist())
    if plain.dtype.kind not in "biuf":
        return pd.Index([str(category) for category in categories])
    return categories if isinstance(categories.dtype, np.dtype) and categories.dtype.kind != "O" else plain


def _read_colors(stored: Any, categories: pd.Index) -> np.ndarray | None:
    if isinstance(stored, dict):
        stored = [stored.get(category, stored.get(str(category), _FILL_COLOR)) for category in categories]
    if not pd.api.types.is_list_like(stored) or len(stored) < len(categories):
        return None
    colors = list(stored)[: len(categories)]
    if not all(isinstance(color, str) for color in colors):
        from matplotlib.colors import to_hex

        colors = [to_hex(color) for color in colors]
    return np.array([str(color) for color in colors], dtype=object)
