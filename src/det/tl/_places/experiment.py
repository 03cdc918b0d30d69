"""Who is compared with whom: the groups, the replicates, and what is adjusted for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from det.core.runtime.warnings import warn
from det.core.stats.design import ROUNDING, Design
from det.core.stats.sums import summing

from .columns import individuals_column, is_empty, names_individuals, users_column
from .conditions import check_spelling, read_groups

logger = logging.getLogger("det")


@dataclass(frozen=True, eq=False)
class Experiment:
    """The design of a comparison. A replicate is an individual, or in a paired design an individual in one group.

    Attributes
    ----------
    replicates
        For each sample the number of its replicate, or -1 if it is in a third group.
    terms
        Samples × terms, as in `Design.columns`.
    n_replicates
        Those of each group that the difference rests on.
    remarks
        What the user did not say, and should know.
    """

    groups: list[str]
    replicate_key: str
    covariates: list[str]
    is_paired: bool
    left_out: list[str]
    replicates: np.ndarray
    terms: np.ndarray
    n_replicates: np.ndarray
    remarks: list[str]

    @classmethod
    def from_samples(
        cls, samples: pd.DataFrame, groupby: str, groups: Any, replicate_key: str | None, covariates: Sequence[str]
    ) -> "Experiment":
        """`samples` has a row for each, under its name, which is also its column `sample`."""
        conditions = samples[users_column(samples, groupby)]
        names, group = read_groups(conditions, groups, f"The column {groupby!r}")
        is_compared = group >= 0
        left_out = sorted(set(conditions[~is_compared].astype(str)))
        remarks = []
        if left_out:
            remarks.append(f"The samples {list(samples.index[~is_compared])} are left out: they are of {left_out}.")
        in_first = group[is_compared] == 0
        samples = samples[is_compared]

        replicate_key, individuals = _individuals(samples, replicate_key, remarks)
        own = pd.factorize(pd.factorize(individuals)[0] * 2 + in_first)[0]
        blocks = {name: _terms(_filled(samples, users_column(samples, name))) for name in covariates}
        if pairs := set(individuals[in_first]) & set(individuals[~in_first]):
            # The pairs come first, where the fit skips their zeros.
            blocks.pop(replicate_key, None)
            blocks = {replicate_key: _terms(individuals)} | blocks
            singles = sorted(set(individuals) - pairs)
            note = f" {singles} are in one group only, and do not count." if singles else ""
            remarks.append(f"The design is paired by {replicate_key!r}.{note}")
        design = _design(list(blocks.values()), in_first, own)
        _check_design(design, blocks, in_first, own, groupby)

        replicates = np.full(len(group), -1)
        replicates[is_compared] = own
        terms = np.zeros((len(group), design.columns.shape[2]))
        terms[is_compared] = _columns(list(blocks.values()), in_first)
        is_paired = bool(pairs) or any(map(names_individuals, covariates))
        counts = design.n_replicates()[:, 0]
        return cls(names, replicate_key, list(blocks), is_paired, left_out, replicates, terms, counts, remarks)

    def to_dict(self) -> dict[str, Any]:
        """What the result records of it."""
        names = {key: np.array(getattr(self, key), dtype=object) for key in ("groups", "covariates", "left_out")}
        return names | {"n_samples": self.n_replicates, "replicate_key": self.replicate_key, "paired": self.is_paired}

    def announce(self) -> None:
        """Log the remarks, and warn if there is no test."""
        for remark in self.remarks:
            logger.warning("%s", remark)
        if self.n_replicates.min() < 2:
            counted = "sample" if self.replicate_key == "sample" else f"{self.replicate_key!r}"
            warn(
                f"The group {self.groups[int(self.n_replicates.argmin())]!r} has one {counted} that counts, so there "
                "are fold changes but no p-values. The cells and sections of one individual are no replicates: a test "
                "needs at least two individuals in each group, or two pairs."
            )


def _individuals(samples: pd.DataFrame, replicate_key: str | None, remarks: list[str]) -> tuple[str, pd.Series]:
    """The column that names them, and its values as text."""
    if replicate_key is not None:
        return replicate_key, _filled(samples, users_column(samples, replicate_key)).astype(str)
    if (found := individuals_column(samples)) is not None:
        remarks.append(
            f"The column {found!r} groups the samples, so it names the replicates. If it does not name individuals, "
            "pass replicate_key= (--replicate-key): their column, or 'sample'."
        )
    return found or "sample", _filled(samples, found or "sample").astype(str)


def _filled(samples: pd.DataFrame, name: str) -> pd.Series:
    column = samples[name]
    is_missing = is_empty(column) | column.isin([np.inf, -np.inf])
    if is_missing.any():
        raise ValueError(
            f"The column {name!r} is empty for {list(column.index[is_missing])}. Fill it in for each sample."
        )
    if name != "sample":
        check_spelling(column, f"The column {name!r}")
    return column


def _terms(column: pd.Series) -> np.ndarray:
    """A slope for numbers, and a level for each value of anything else."""
    # Whole numbers that recur are codes, such as the batches 1, 2 and 3. If they are ages, levels adjust for them too.
    is_code = pd.api.types.is_integer_dtype(column) and 2 * column.nunique() <= len(column)
    if is_code or names_individuals(column.name) or not pd.api.types.is_numeric_dtype(column):
        return pd.get_dummies(column.astype(str)).to_numpy(float)
    values = column.to_numpy(float)
    return (values - values.mean())[:, None] / (np.ptp(values) or 1)


def _columns(blocks: list[np.ndarray], in_first: np.ndarray) -> np.ndarray:
    return np.column_stack([*blocks, np.ones(len(in_first)), in_first])


def _design(blocks: list[np.ndarray], in_first: np.ndarray, replicates: np.ndarray) -> Design:
    """A replicate whose sections differ in a covariate, such as their slide, has their mean."""
    means = summing(replicates, replicates.max() + 1) @ _columns(blocks, in_first) / np.bincount(replicates)[:, None]
    return Design.from_columns(means[None], np.ones((1, len(means)), bool))


def _check_design(
    design: Design, blocks: dict[str, np.ndarray], in_first: np.ndarray, replicates: np.ndarray, groupby: str
) -> None:
    def is_confounded(names: list[str]) -> bool:
        return not _design([blocks[name] for name in names], in_first, replicates).n_replicates().any()

    culprits = list(blocks)
    if is_confounded(culprits):
        for name in blocks:
            if is_confounded(others := [each for each in culprits if each != name]):
                culprits = others
        raise ValueError(
            f"{groupby!r} cannot be told from {' with '.join(map(repr, culprits))}: no two replicates differ in the "
            f"first and are alike in the other, so any difference may be due to either. Add such samples, or drop "
            f"{culprits[-1]!r} from the covariates if you know that it has no effect."
        )
    if design.n_replicates().min() > 1 and (design.influences * design.freedoms).sum() < ROUNDING:
        raise ValueError(
            f"The covariates {list(blocks)} explain all {design.factors.size} replicates, and nothing is left to show "
            "how much they vary. Pass fewer covariates."
        )
