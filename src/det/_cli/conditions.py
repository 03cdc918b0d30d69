"""What is known of a cohort's samples, from the sheet and from their `obs`, checked before they are aligned."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from det.io._anndata import read_without_expression
from det.io._sheet import Sheet, find_column
from det.io._slices import list_slices
from det.tl._places.columns import chosen, constants_of, individuals_column, sample_table, with_samples
from det.tl._places.experiment import Experiment

from .series import Series


@dataclass(frozen=True, eq=False)
class Conditions:
    """A row for each sample, and the `options` of `det.tl.compare` that name its columns."""

    samples: pd.DataFrame
    options: dict[str, Any]

    @classmethod
    def from_arguments(
        cls, arguments: argparse.Namespace, sheet: Sheet | None, cohort: Series, files: list[Path]
    ) -> "Conditions":
        """Refuse now what could not be compared after the alignment."""
        groupby = arguments.groupby
        replicate_key = arguments.replicate_key
        covariates = arguments.covariates
        in_obs = sample_table([constants_of(obs) for obs in _each_obs(cohort, arguments)]).set_axis(cohort.names)
        rows = pd.DataFrame(index=cohort.names)
        if sheet is not None:
            groupby = _groupby(sheet, groupby, in_obs)
            replicate_key = replicate_key and (find_column(sheet.table, replicate_key) or replicate_key)
            if replicate_key is None and individuals_column(sheet.table) is None and individuals_column(in_obs) is None:
                replicate_key = sheet.shared_names()
            covariates = [find_column(sheet.table, name) or name for name in covariates]
            by_file: list[Any] = files if arguments.library_key is None else [None] * len(cohort.names)
            numbers = [name for name in covariates if name not in (groupby, replicate_key)]
            rows = sheet.with_numbers(numbers).rows_of(cohort.names, by_file, keep=[replicate_key, *covariates])
        named = [name for name in (groupby, replicate_key, *covariates) if name is not None and name not in rows]
        if unknown := [name for name in named if name not in in_obs and name != "sample"]:
            raise ValueError(
                f"There is no column {unknown[0]!r} in the sheet, nor one in obs that is constant within each sample. "
                f"Name one of {[*rows.columns, *in_obs.columns]}."
            )
        # The table of places is passed on, so it has no column of obs that the user did not name.
        in_obs = chosen(in_obs.drop(columns=rows.columns, errors="ignore"), [name for name in named if name in in_obs])
        samples = in_obs.join(rows.mask(rows == "")).rename(columns=_storable)
        options = {"groupby": _storable(groupby), "groups": arguments.groups}
        options |= {"replicate_key": replicate_key and _storable(replicate_key)}
        options |= {"covariates": list(map(_storable, covariates))}
        Experiment.from_samples(with_samples(pd.DataFrame({"sample": cohort.names}, cohort.names), samples), **options)
        return cls(samples, options)


def _groupby(sheet: Sheet, given: str | None, in_obs: pd.DataFrame) -> str:
    if (found := find_column(sheet.table, given or "condition")) is not None:
        return found
    if given is not None and given in in_obs:
        return given
    others = list(sheet.table.columns.drop(sheet.keys))
    if given is not None or len(others) != 1:
        raise ValueError(f"{sheet.path} has the columns {others}. Name that of the conditions as --groupby.")
    return others[0]


def _each_obs(cohort: Series, arguments: argparse.Namespace) -> Iterator[pd.DataFrame]:
    if arguments.library_key is None:
        return (read_without_expression(Path(path)).obs for path in cohort.given)
    cells = read_without_expression(Path(cohort.given))
    return (each.own(cells.obs) for each in list_slices(cells, arguments.library_key))


def _storable(name: Any) -> str:
    """An .h5ad file has no slash in a column's name."""
    return str(name).replace("/", "_")
