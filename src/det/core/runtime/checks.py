"""Checks of options and arrays, with errors that name the cause and the fix."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from .parallel import chunks

Seed = int | np.random.Generator | np.random.RandomState | None


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name}={value!r} is not an option. Pass one of {', '.join(map(repr, choices))}.")


def check_number(
    name: str,
    value: Any,
    *,
    above: float = -np.inf,
    at_least: float = -np.inf,
    below: float = np.inf,
    at_most: float = np.inf,
    optional: bool = False,
) -> None:
    """Refuse what is not a finite number within the bounds."""
    if value is None and optional:
        return
    if isinstance(value, Real) and above < float(value) < below and at_least <= float(value) <= at_most:
        return
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    wanted = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if np.isfinite(bound))
    raise ValueError(f"{name}={value!r} is out of range. Pass a finite number {wanted}{', or None' * optional}.")


def check_count(name: str, value: Any, *, at_least: int = 1, optional: bool = False) -> None:
    """Refuse what is not a whole number of `at_least`."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise ValueError(
            f"{name}={value!r} is out of range. Pass a whole number of at least {at_least}{', or None' * optional}."
        )


def as_generator(rng: Any) -> np.random.Generator:
    """The generator for an `rng` option. A `RandomState` seeds a new one, since its own cannot spawn others."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**32, size=4, dtype=np.uint32)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng={rng!r} is no seed. Pass a whole number of 0 or more, a Generator or a RandomState."
        ) from None
    if generator.bit_generator.seed_seq is None:  # one that wraps a RandomState, as scanpy makes them
        return np.random.default_rng(generator.integers(2**32, size=4))
    return generator


def as_table(name: str, values: Any, *, keep_float32: bool = False) -> np.ndarray:
    """A finite float array with a row for each point. A vector becomes one column."""
    if sp.issparse(values):
        raise TypeError(f"{name} is a sparse matrix. Pass a dense array of a few dozen columns, such as PCA scores.")
    try:
        table = np.asarray(values)
        if table.dtype.kind == "c":
            raise TypeError("complex numbers")
        table = table if keep_float32 and table.dtype == np.float32 else table.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} is not an array of real numbers ({error}). Pass one row for each point.") from None
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2:
        raise ValueError(f"{name} has shape {table.shape}. Pass a 2-D array with one row for each point.")
    if not all(np.isfinite(table[rows]).all() for rows in chunks(len(table), 1 + 2**19 // max(table.shape[1], 1))):
        rows = np.flatnonzero(~np.isfinite(table).all(1))
        raise ValueError(
            f"{name} has NaN or infinite values in {len(rows)} of {len(table)} rows (the first is row {rows[0]}). "
            "Drop those rows, or fill them in."
        )
    return table
