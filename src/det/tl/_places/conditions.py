"""Which of two groups each sample is in. No sample leaves the comparison by a slip of the hand."""

import re
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from .columns import is_empty


def read_groups(conditions: pd.Series, groups: Any, where: str) -> tuple[list[str], np.ndarray]:
    """The two groups' names, and for each sample 0, 1, or -1 if it is in a third. `where` names the column."""
    is_missing = is_empty(conditions) & ~conditions.isin(np.ravel(np.array([] if groups is None else groups, object)))
    if is_missing.any():
        raise ValueError(f"{where} is empty for {list(conditions.index[is_missing])}. Fill it in, or leave those out.")
    labels = pd.Categorical(conditions).remove_unused_categories()
    known = list(labels.categories)
    if groups is None:
        check_spelling(conditions, where)
    if groups is None and len(known) == 2:
        groups = known[::-1]
    if groups is None or isinstance(groups, str) or not hasattr(groups, "__len__") or len(groups) != 2:
        _check_slips(conditions, known, where)
        raise ValueError(f"{where} has {known}. Pass two values as groups= (--groups), the control last.")
    codes = []
    for name in groups:
        matching = [code for code, value in enumerate(known) if value == name or str(value) == str(name)]
        if not matching:
            raise KeyError(f"{where} has no {name!r}, but {known}. Pass two of those as groups= (--groups).")
        codes.append(matching[0])
    if codes[0] == codes[1]:
        raise ValueError(f"groups names {known[codes[0]]!r} twice. Pass two of {known}.")
    names = [str(known[code]) for code in codes]
    if _plain(names[0]) != _plain(names[1]):  # the genotypes AA and aa are two groups if the user says so
        _check_slips(conditions, names, where)
    return names, np.select([labels.codes == code for code in codes], [0, 1], -1)


def check_spelling(column: pd.Series, where: str) -> None:
    """Refuse values such as `F` and `f`, which would count as two."""
    texts = column.astype(str)
    first = texts.groupby(texts.map(_plain).to_numpy()).transform("first")
    if (differs := texts != first).any():
        raise _misspelt(texts, texts[differs].iloc[0], first[differs].iloc[0], where)


def _check_slips(conditions: pd.Series, names: list[Any], where: str) -> None:
    texts = conditions.astype(str)
    named = list(map(str, names))
    for text, count in texts.value_counts().items():
        for name in named:
            is_alone = count == 1 and text not in named
            if text != name and (_plain(text) == _plain(name) or (is_alone and _is_slip(text, name))):
                raise _misspelt(texts, text, name, where)


def _misspelt(texts: pd.Series, text: str, name: str, where: str) -> ValueError:
    return ValueError(
        f"{where} has {text!r} for {list(texts.index[texts == text])} and {name!r} for others, which differ only in "
        "their spelling. Make them the same, or if they are not, name them more unlike."
    )


def _plain(text: str) -> str:
    """Without case, spaces and stray marks. Signs and decimal points stay: +/- is not -/-, nor 1.5 mg 15 mg."""
    return re.sub(r"['\"`;:!?*]|(?<!\d)[\s_]|[\s_](?!\d)|(?<=[^\W\d])-(?=[^\W\d])|[.,](?!\d)", "", text.casefold())


def _is_slip(text: str, name: str) -> bool:
    """Whether a letter was dropped, added or changed. Another number is another dose or day."""
    numbers = [re.findall(r"\d+", each) for each in (text, name)]
    if all(numbers) and numbers[0] != numbers[1]:
        return False
    text, name = _plain(text), _plain(name)
    return abs(len(text) - len(name)) <= 1 and SequenceMatcher(None, text, name).ratio() >= 0.5
