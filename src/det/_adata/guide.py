"""An annotation that two slices share, as features."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
from anndata import AnnData

_MAX_COLUMNS = 50


def read_guide(slices: Mapping[str, AnnData], keys: list[str]) -> list[np.ndarray]:
    """Each slice's annotation as centred float32 features on one basis.

    Classes that both have are equally far apart. A missing value or a class of one slice alone says nothing, so it
    lies at the centre. Numbers that are not whole, such as a depth, are used as they are.
    """
    columns = []
    for (role, adata), key in zip(slices.items(), keys, strict=True):
        if key not in adata.obs.columns:
            raise KeyError(
                f"{role}.obs has no column {key!r}; it has {list(adata.obs.columns)}. "
                "guide_key must name an annotation of both slices, or be a pair of names."
            )
        columns.append(adata.obs[key])
    if all(column.dtype.kind in "iuf" for column in columns):
        numbers = [column.to_numpy(dtype=np.float64, na_value=np.nan) for column in columns]
        known = np.concatenate([values[np.isfinite(values)] for values in numbers])
        if (known != np.rint(known)).any() and known.std() > 0:
            scores = [(values - known.mean()) / known.std() for values in numbers]
            return [np.where(np.isfinite(values), values, 0).astype(np.float32)[:, None] for values in scores]
    return _classes(columns, [f"{role}.obs[{key!r}]" for role, key in zip(slices, keys, strict=True)])


def _classes(columns: list[pd.Series], places: list[str]) -> list[np.ndarray]:
    factors = [pd.factorize(column) for column in columns]
    names = [[_class_name(value) for value in values] for _, values in factors]
    shared = pd.Index(sorted(set(names[0]).intersection(*names[1:])))
    if len(shared) < 2:
        examples = "; ".join(f"{place} has {sorted(own)[:5]}" for place, own in zip(places, names, strict=True))
        raise ValueError(
            f"guide_key needs at least two classes that both slices have, and finds {len(shared)}: {examples}. "
            "Give the classes the same names on both."
        )
    # The appended entries answer for the code -1.
    codes = [np.append(shared.get_indexer(own), -1)[factor[0]] for own, factor in zip(names, factors, strict=True)]
    if len(shared) <= _MAX_COLUMNS + 1:
        from scipy.linalg import helmert

        corners = helmert(len(shared)).T  # a regular simplex: one-hot, without its redundant column
    else:
        corners = np.random.default_rng(0).choice([-1.0, 1.0], (len(shared), _MAX_COLUMNS))
    sizes = sum(np.bincount(own[own >= 0], minlength=len(shared)) for own in codes)
    table = np.vstack([corners - np.average(corners, axis=0, weights=sizes), np.zeros(corners.shape[1])])
    return [table.astype(np.float32)[own] for own in codes]


def _class_name(value: object) -> str:
    """3, 3.0 and '3' are one class: a missing value turns a column of integers into floats."""
    is_whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    return str(int(float(str(value)))) if is_whole else str(value)
