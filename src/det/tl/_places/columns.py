"""The columns of a table of places: det's own, and beside them what the user knows of each sample."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

OWN = {"sample", "place", "n_cells", "depth", "local_size", "n_labelled", "place_size", "spatial_frame", "ground"}
OWN |= {"psbulk_cells", "psbulk_counts"}
_INDIVIDUALS = "animal|mouse|rat|fish|embryo|donor|patient|subject|participant|individual|bio(logical)?rep(licate)?"


def is_empty(column: pd.Series) -> pd.Series:
    """Also as R and spreadsheets write it."""
    return column.isna() | column.astype(str).str.strip().isin(["", "NA", "N/A", "n/a", "#N/A", "nan", "NaN"])


def constants_of(cells: pd.DataFrame) -> tuple[pd.DataFrame, set[Any]]:
    """One row of the columns that are constant in a sample's `obs`, and the names of the others."""
    is_constant = [
        column.iloc[:100].nunique(dropna=False) == 1 and column.nunique(dropna=False) == 1
        for _, column in cells.items()
    ]
    constants = cells.iloc[:1].loc[:, is_constant]
    return constants, set(cells) - set(constants)


def sample_table(constants: Sequence[tuple[pd.DataFrame, set[Any]]]) -> pd.DataFrame:
    """A row for each sample, with the columns that vary within none."""
    table = pd.concat([row for row, _ in constants], ignore_index=True)
    return table.drop(columns=list(set().union(*(varying for _, varying in constants))), errors="ignore")


def names_individuals(name: Any) -> bool:
    """Whether a column is called `animal`, `Mouse ID`, `donor_id` or the like."""
    return bool(re.fullmatch(f"({_INDIVIDUALS})(id|name|no|nr|num|number)?", re.sub(r"[\W_]", "", str(name).lower())))


def individuals_column(samples: pd.DataFrame) -> str | None:
    """The column that says which samples are of one individual, if any are."""
    columns = {name: samples[name][~is_empty(samples[name])] for name in samples if names_individuals(name)}
    counts = {name: column.nunique() for name, column in columns.items()}
    grouping = [name for name, column in columns.items() if counts[name] < len(column)]
    # Beside `mouse_id`, a column `animal` with one value is the species.
    is_told_apart = max(counts.values(), default=0) > 1
    return min(
        (name for name in grouping if counts[name] > 1 or not is_told_apart), key=counts.__getitem__, default=None
    )


def chosen(samples: pd.DataFrame, wanted: str | Sequence[str] | None) -> pd.DataFrame:
    """Only the `wanted` columns. Individuals that those drop are numbered, or sections would be replicates."""
    if wanted is None:
        return samples
    wanted = [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted))
    if missing := [name for name in wanted if name not in samples]:
        raise KeyError(
            f"The samples have no column {missing[0]!r} in obs that is constant within each of them. "
            f"Name some of {list(samples.columns)}."
        )
    if (name := individuals_column(samples)) is None or name in wanted:
        return samples[wanted]
    numbers = pd.Categorical(pd.Series(pd.factorize(samples[name])[0] + 1, samples.index).mask(is_empty(samples[name])))
    return samples[wanted].assign(individual_number=numbers.rename_categories(lambda number: f"{number:.0f}"))


def with_samples(obs: pd.DataFrame, samples: pd.DataFrame) -> pd.DataFrame:
    """Add the columns of `samples`, which is indexed by their names. One named as ours gets the ending `_original`."""
    obs = obs.copy()
    for name, column in samples.loc[obs["sample"].astype(str)].set_axis(obs.index).items():
        if name in OWN and name in obs and column.astype(str).equals(obs[name].astype(str)):
            continue
        is_text = not pd.api.types.is_numeric_dtype(column)
        values = column.astype("category").cat.remove_unused_categories() if is_text else column
        obs[f"{name}_original" if name in OWN else name] = values
    return obs


def users_column(table: pd.DataFrame, name: str) -> str:
    """Where the user's column of this name is, if det has one of that name too."""
    original = f"{name}_original"
    return original if name in OWN and original in table and table[original].nunique() > 1 else name
