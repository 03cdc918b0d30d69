"""An annotation that two slices share, as features."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd
from anndata import AnnData

from det.core.verdict import catalogue
from det.core.verdict.doubt import Doubt

_MAX_COLUMNS = 50
# The check against expression looks at this many cells, and at the largest classes that have enough of them.
_N_CHECKED = 50_000
_N_CLASSES = 200
_LEAST_CELLS = 5
# The mean cosine that classes gain by another partner: real annotations gave up to 0.18, and offset codes from 0.36.
_LEAST_GAIN = 0.2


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
    if (scores := _continuous(columns)) is not None:
        return [np.where(np.isfinite(values), values, 0).astype(np.float32)[:, None] for values in scores]
    return _classes(columns, [f"{role}.obs[{key!r}]" for role, key in zip(slices, keys, strict=True)])


def guide_doubts(columns: Sequence[pd.Series], scores: Sequence[np.ndarray]) -> list[Doubt]:
    """A doubt if, by two slices' `scores` on one basis, the guide's classes match far better under other names."""
    steps = [1 + len(column) // _N_CHECKED for column in columns]
    columns = [column.iloc[::step] for column, step in zip(columns, steps, strict=True)]
    if (numbers := _continuous(columns)) is not None:
        columns = [pd.Series(np.where(own > 0, "high", "low"), dtype=object).where(np.isfinite(own)) for own in numbers]
    profiles = [_profiles(column, own[::step]) for column, own, step in zip(columns, scores, steps, strict=True)]
    (first, sizes), (second, other_sizes) = profiles
    shared = first.index.intersection(second.index)
    if len(shared) < 2:
        return []
    # Centred on the same classes, so that neither a batch effect nor another mix of classes counts.
    centred = [(table - table.loc[shared].mean()).to_numpy() for table in (first, second)]
    one, other = (own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-30) for own in centred)
    weights = np.sqrt(np.minimum.outer(sizes / sizes.sum(), other_sizes / other_sizes.sum()))
    likeness = one @ other.T
    rows = first.index.get_indexer(shared)
    namesakes = second.index.get_indexer(shared)
    gains = likeness[rows].max(1) - likeness[rows, namesakes]
    if np.average(gains, weights=weights[rows, namesakes]) < _LEAST_GAIN:
        return []
    worst = rows[np.argmax(gains * weights[rows, namesakes])]
    return [catalogue.GUIDE(label=first.index[worst], resembles=second.index[likeness[worst].argmax()])]


def _profiles(column: pd.Series, scores: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """The mean scores and the size of each class; of none if expression does not tell the classes apart."""
    codes, values = pd.factorize(column)
    names = np.array([*map(_class_name, values), None], dtype=object)[codes]
    groups = pd.DataFrame(scores).groupby(names)
    sizes = groups.size()[lambda sizes: sizes >= _LEAST_CELLS].nlargest(_N_CLASSES)
    means = groups.mean().loc[sizes.index]
    between = sizes @ ((means - scores.mean(0)) ** 2).sum(axis=1)
    is_telling = between > 2 * len(sizes) * scores.var(0).sum()  # twice what shuffled labels give
    return means.iloc[: len(means) * int(is_telling)], sizes.to_numpy()


def _continuous(columns: Sequence[pd.Series]) -> list[np.ndarray] | None:
    """Columns of numbers that are not all whole, standardised together."""
    if not all(column.dtype.kind in "iuf" for column in columns):
        return None
    numbers = [column.to_numpy(dtype=np.float64, na_value=np.nan) for column in columns]
    known = np.concatenate([values[np.isfinite(values)] for values in numbers])
    if (known == np.rint(known)).all() or known.std() == 0:
        return None
    return [(values - known.mean()) / known.std() for values in numbers]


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
