"""Read the labels that a slice gives in a transfer, and put them in a form that the other can store."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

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


def transferred_name(key: str) -> str:
    """The name under which `key` arrives."""
    return f"{without_slash(key)}_transferred"


def without_slash(key: str) -> str:
    """A name that h5ad and zarr can store."""
    name = key.replace("/", "_").replace("\\", "_")
    if name != key:
        logger.warning("%r arrives as %r, since h5ad and zarr cannot store a name with a slash.", key, name)
    return name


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
