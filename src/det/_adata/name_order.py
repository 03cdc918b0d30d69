"""The order of slices' names, by the numbers in them: `S2` before `S10`, and `z-0.5` before `z0.25`."""

import logging
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from det.core.verdict import catalogue
from det.core.verdict.conclusion import assume

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
# A dash after a digit is no sign (2024-01-05), and a number with two points is no decimal (1.2.3).
_NUMBER = re.compile(r"((?<!\d)[+−-])?((?<!\d\.)\d+\.\d+(?!\.?\d)|\d+)")
_PADDED_FRACTION = re.compile(r"\.\d+0$")


def sort_names(names: Sequence[str]) -> list[int]:
    """The places of the names, from first to last."""
    if all(map(_PLAIN_NUMBER.fullmatch, names)):
        return _argsort([float(name) for name in names])
    return _argsort(_keys(names, *_reading(names)))


def is_sorted_as_text(names: Sequence[str]) -> bool:
    """Whether names with decimals or signs are in an order that ignores those, as pandas and anndata sort them."""
    as_counts = _keys(names, set(), False)
    signed = _reading(names)[0]
    has_decimals = any("." in key for key in as_counts)
    return bool(signed or has_decimals) and (list(names) == sorted(names) or as_counts == sorted(as_counts))


def counts_up_and_down(names: Sequence[str]) -> bool:
    """Whether the names differ in one number only, which neither rises nor falls throughout."""
    keys = _keys(names, *_reading(names))
    if len({tuple(key[::2]) for key in keys}) > 1:
        return False
    steps = np.diff(np.array([key[1::2] for key in keys], dtype=float), axis=0)
    return bool(steps.any(0).sum() == 1 and steps.min() < 0 < steps.max())


def report_reading(names: Sequence[str]) -> None:
    """Note how the names were read, if another reading would give another order."""
    if all(map(_PLAIN_NUMBER.fullmatch, names)):
        return
    signed, has_decimals = _reading(names)
    order = sort_names(names)
    found = [number for name in names for number in _NUMBER.finditer(name)]
    has_points = any("." in number[2] for number in found)
    hyphenated = {_before(number) for number in found if number[1] == "-" and _before(number)[-1:].isalpha()}
    notes = []
    if _argsort(_keys(names, signed ^ hyphenated, has_decimals)) != order:
        notes.append(
            "'-' is read as a minus sign" if signed & hyphenated else "'-' is read as a hyphen, not as a minus"
        )
    if not signed and _argsort(_keys(names, signed, not has_decimals)) != order:
        notes.append("'.' is read as a decimal point" if has_decimals else "'.' is read as a separator of two numbers")
    if notes:
        is_usual = not has_points and not signed  # S-1, S-2
        listed = ", ".join(repr(names[k]) for k in order[:20]) + ", …" * (len(names) > 20)
        reading = f"In the sections' names, {' and '.join(notes)}, which gives the order {listed}."
        assume(catalogue.NAME_ORDER(reading=reading), logging.INFO if is_usual else logging.WARNING)


def _reading(names: Sequence[str]) -> tuple[set[str], bool]:
    """The beginnings of names after which a dash is a minus sign, and whether a point is a decimal point."""
    found = [number for name in names for number in _NUMBER.finditer(name)]
    # In S-1 and S-2 every name has the dash, straight after a letter. In z-1 and z1, or z_-1, it must be a sign.
    signed = {_before(number) for number in found if number[1] != "-" or not _before(number)[-1:].isalpha()}
    signed &= {_before(number) for number in found if number[1]}
    # Decimals are all padded with zeros or none is, so beside S1.9, S1.10 is a count.
    fractions = [number[2] for number in found if "." in number[2]]
    is_uneven = len({len(each.partition(".")[2]) for each in fractions}) > 1
    is_count = is_uneven and not signed and any(map(_PADDED_FRACTION.search, fractions))
    return signed, not is_count or any(each.startswith("0.") for each in fractions)


def _before(number: re.Match[str]) -> str:
    return _NUMBER.sub("0", number.string[: number.start()]).casefold()


def _keys(names: Sequence[str], signed: set[str], has_decimals: bool) -> list[list[Any]]:
    """Each name as text and numbers in turn."""
    keys = []
    for name in names:
        key: list[Any] = []
        end = 0
        for number in _NUMBER.finditer(name):
            is_signed = _before(number) in signed
            key.append(name[end : number.start(0 if is_signed else 2)].casefold())
            sign = -1 if is_signed and number[1] in ("-", "−") else 1
            (whole, point, fraction) = number[2].partition(".")
            key += [sign * float(number[2])] if point and has_decimals else [sign * int(whole)]
            key += [".", int(fraction)] if point and not has_decimals else []
            end = number.end()
        keys.append([*key, name[end:].casefold()])
    return keys


def _argsort(keys: Sequence[Any]) -> list[int]:
    return sorted(range(len(keys)), key=keys.__getitem__)


def category_names(column: pd.Series) -> list[str] | None:
    """The categories that a column uses, in their order; `None` if it is not categorical."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return list(map(str, column.cat.remove_unused_categories().cat.categories)) if is_categorical else None


def has_chosen_order(column: pd.Series) -> bool:
    """Whether its categories give the order. Writing a file makes categories of text, and sorts 0.5 before 0.25."""
    if (names := category_names(column)) is None:
        return False
    runs_backwards = sort_names(names)[::-1] == list(range(len(names))) and names == list(map(str, column.unique()))
    return column.cat.ordered or runs_backwards or not is_sorted_as_text(names)
