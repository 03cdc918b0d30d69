"""Put FILES of many individuals in one frame and, with a sheet of their conditions, find where two groups differ."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

import det

from .options import check_paths, positive
from .series import Series, add_series_options, series, write_cells_and_verdict

if TYPE_CHECKING:
    from .conditions import Conditions

logger = logging.getLogger("det")

_REPORTS = ["samples.png", "places.h5ad", "comparison.h5ad", "genes.csv", "composition.csv", "comparison.png"]
_OF_A_COMPARISON = "groups", "size", "region_key", "replicate_key", "covariates"
_GENES_DRAWN = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the subcommand."""
    add_series_options(parser, "sample", nargs="*")
    group = parser.add_argument_group("comparison")
    group.add_argument("--sheet", type=Path, metavar="CSV", help="a column `sample` or `file`, and the conditions")
    group.add_argument("--groupby", metavar="COLUMN", help="of the sheet or of obs (default: the sheet's `condition`)")
    group.add_argument("--groups", nargs=2, metavar=("TREATED", "CONTROL"), help="the two conditions to compare")
    meaning = "names the individuals, if some have several samples (default: a column such as `animal` or `donor`)"
    group.add_argument("--replicate-key", metavar="COLUMN", help=meaning)
    meaning = "to adjust for, such as the sex or the batch"
    group.add_argument("--covariates", nargs="+", action="extend", default=[], metavar="COLUMN", help=meaning)
    group.add_argument("--size", type=positive, metavar="SIDE", help="of the places, in the coordinates' units")
    group.add_argument("--region-key", metavar="KEY", help="an obs column of regions, to use as the places")


def run(arguments: argparse.Namespace) -> None:
    """Check the sheet first, so that a typing error does not cost an alignment."""
    from det.io._sheet import Sheet

    from .conditions import Conditions
    from .outputs import save_plot

    sheet = None
    if arguments.sheet is not None:
        check_paths([arguments.sheet], arguments.out, [*_REPORTS, "pairs.csv", "sections.csv", "cells.csv"])
        sheet = Sheet.read(arguments.sheet, arguments.library_key)
    elif not arguments.files:
        raise ValueError("Pass the samples' files, or a --sheet that lists them in a column `file`.")
    elif arguments.groupby is None and any(getattr(arguments, name) for name in _OF_A_COMPARISON):
        raise ValueError("The samples' conditions are needed to compare them. Pass --sheet or --groupby.")
    files = arguments.files or (sheet.files() if sheet else [])
    with series(arguments, files, _REPORTS) as cohort:
        is_compared = sheet is not None or arguments.groupby is not None
        conditions = Conditions.from_arguments(arguments, sheet, cohort, files) if is_compared else None
        det.tl.align_samples(cohort.given, **cohort.options)
        save_plot(det.pl.samples(cohort.written, key=arguments.key_added), cohort.drafts / "samples.png")
        if conditions is not None:
            _compare(cohort, conditions, arguments)
        det.pl.report(cohort.written, path=cohort.drafts / "report.html", key=arguments.key_added)
        write_cells_and_verdict(cohort.names, cohort.written, arguments)


def _compare(cohort: Series, conditions: "Conditions", arguments: argparse.Namespace) -> None:
    import pandas as pd

    from det.io._anndata import write_slice
    from det.io._csv_writing import write_csv
    from det.tl._places.columns import with_samples

    from .outputs import save_plot

    taken = {name: value for name, value in cohort.options.items() if name in ("layer", "gene_key", "n_jobs")}
    shared = {"size": arguments.size, "region_key": arguments.region_key, "label_key": arguments.label_key}
    places = det.tl.by_place(
        dict(zip(cohort.names, cohort.written, strict=True)), key=arguments.key_added, obs_keys=[], **shared, **taken
    )
    places.obs = with_samples(places.obs, conditions.samples)
    options = conditions.options | {"n_jobs": arguments.n_jobs}
    results = {"genes": det.tl.compare(places, **options)}
    if "composition" in places.obsm:
        results["composition"] = det.tl.compare(places, values="composition", **options)
    first, second = results["genes"].uns["det"]["compare"]["groups"]
    if arguments.groups is None:
        logger.warning("Fold changes are of %r over %r. To change that, pass --groups.", str(first), str(second))

    write_slice(places, cohort.drafts / "places.h5ad")
    write_slice(results["genes"], cohort.drafts / "comparison.h5ad")
    tables = {}
    for kind, result in results.items():
        table = result.var.rename_axis("gene" if kind == "genes" else "label").assign(first=first, second=second)
        table[["x", "y"]] = (
            pd.DataFrame(result.obsm["spatial"][:, :2], result.obs_names).reindex(table["place"]).to_numpy()
        )
        table[["n_first", "n_second"]] = result.obs.loc[table["place"], ["n_first", "n_second"]].to_numpy()
        tables[kind] = table.sort_values("p_value", kind="stable")
        write_csv(tables[kind], cohort.drafts / f"{kind}.csv")
    best = list(tables["genes"].index[:_GENES_DRAWN])
    save_plot(det.pl.comparison(results["genes"], best), cohort.drafts / "comparison.png")
