"""What plots colour cells by: columns of `obs`, genes, and the colours that `uns` holds for them."""

from difflib import get_close_matches

import numpy as np
import pandas as pd
from anndata import AnnData

from .expression import read_genes


def read_annotation(adata: AnnData, key: str, *, layer: str | None = None) -> pd.Categorical | np.ndarray | None:
    """A column or a gene as labels or as floats; `None` if the slice has neither."""
    if key in adata.obs.columns:
        column = adata.obs[key]
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
            return column.to_numpy(np.float64, na_value=np.nan)
        return read_labels(adata, key)
    if key in adata.var_names:
        return read_genes(adata, [key], layer=layer).toarray().ravel().astype(np.float64)
    return None


def read_labels(adata: AnnData, key: str) -> pd.Categorical | None:
    """A column as labels, named by strings so that 1 on one slice is "1" on the other; `None` if there is none."""
    if key not in adata.obs.columns:
        return None
    labels = pd.Categorical(adata.obs[key])
    codes, names = pd.factorize(np.array([label_name(category) for category in labels.categories], dtype=object))
    return pd.Categorical.from_codes(np.append(codes, -1)[labels.codes], names)


def read_colors(adata: AnnData, key: str) -> dict[str, object]:
    """The colour of each label of a column, as scanpy stores them; nothing if they do not fit its categories."""
    if key not in adata.obs.columns or f"{key}_colors" not in adata.uns:
        return {}
    colors = adata.uns[f"{key}_colors"]
    categories = pd.Categorical(adata.obs[key]).categories
    if isinstance(colors, dict):
        return {label_name(category): color for category, color in colors.items()}
    return dict(zip(map(label_name, categories), colors, strict=False)) if len(colors) >= len(categories) else {}


def transferred_keys(adata: AnnData) -> list[str]:
    """The names of the labels that this slice has received."""
    suffix = "_transferred_confidence"
    names = [column.removesuffix(suffix) for column in map(str, adata.obs.columns) if column.endswith(suffix)]
    return [name for name in names if f"{name}_transferred" in adata.obs.columns]


def similar_keys(adata: AnnData, key: str) -> list[str]:
    """The columns and genes that `key` may have been meant for."""
    names = {str(name).lower(): str(name) for name in (*adata.var_names, *adata.obs.columns)}
    return [names[name] for name in get_close_matches(key.lower(), names)]


def label_name(category: object) -> str:
    """Integer labels become floats when one is missing; they keep their names."""
    return str(int(category)) if isinstance(category, float) and category.is_integer() else str(category)
