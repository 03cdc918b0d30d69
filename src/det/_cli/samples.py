"""Put FILES of many individuals in one frame and, with a sheet of their conditions, find where two groups differ."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

import det

from .options import check_paths, positive
from .series import Series, add_series_options, series, write_cells_and_verdict

if TYPE_CHECKING:
    import pandas as pd

    from det.io._sheet import Sheet

logger = logging.getLogger("det")

_REPORTS = ["samples.png", "places.h5ad", "comparison.h5ad", "genes.csv", "composition.csv", "comparison.png"]
_GENES_DRAWN = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the subcommand."""
    add_series_options(parser, "sample", nargs="*")
    group = parser.add_argument_group("comparison")
    group.add_argument("--sheet", type=Path, metavar="CSV", help="a column `sample` or `file`, and the conditions")
    group.add_argument("--groupby", metavar="COLUMN", help="of the sheet or of obs (default: the sheet's `condition`)")
    group.add_argument("--groups", nargs=2, metavar=("TREATED", "CONTROL"), help="the two conditions to compare")
    group.add_argument("--replicate-key", metavar="COLUMN", help="names the individuals, if some have several samples")
    group.add_argument("--size", type=positive, metavar="SIDE", help="of the places, in the coordinates' units")
    group.add_argument("--region-key", metavar="KEY", help="an obs column of regions, to use as the places")


def run(arguments: argparse.Namespace) -> None:
    """Check the sheet first, so that a typing error does not cost an alignment."""
    from det.io._sheet import Sheet

    from .outputs import save_plot

    sheet = None
    if arguments.sheet is not None:
        check_paths([arguments.sheet], arguments.out, [*_REPORTS, "pairs.csv", "sections.csv", "cells.csv"])
        sheet = Sheet.read(arguments.sheet, arguments.library_key)
    elif not arguments.files:
        raise ValueError("Pass the samples' files, or a --sheet that lists them in a column `file`.")
    elif arguments.groupby is None and any((arguments.groups, arguments.size, arguments.region_key)):
        raise ValueError("The samples' conditions are needed to compare them. Pass --sheet or --groupby.")
    files = arguments.files or (sheet.files() if sheet else [])
    with series(arguments, files, _REPORTS) as cohort:
        rows = None if sheet is None else _conditions(sheet, cohort, files, arguments)
        det.tl.align_samples(cohort.given, **cohort.options)
        save_plot(det.pl.samples(cohort.written, key=arguments.key_added), cohort.drafts / "samples.png")
        if arguments.groupby is not None:
            _compare(cohort, rows, arguments)
        det.pl.report(cohort.written, path=cohort.drafts / "report.html", key=arguments.key_added)
        write_cells_and_verdict(cohort.names, cohort.written, arguments)


def _conditions(sheet: "Sheet", cohort: Series, files: list[Path], arguments: argparse.Namespace) -> "pd.DataFrame":
    """The sheet's rows by sample. The names of its columns in `arguments` become those that it has."""
    from det.io._sheet import check_conditions, find_column

    rows = sheet.rows_of(cohort.names, files if arguments.library_key is None else [None] * len(cohort.names))
    groupby = find_column(rows, arguments.groupby or "condition")
    if groupby is None and (arguments.groupby is not None or len(rows.columns) != 1):
        raise ValueError(
            f"{sheet.path} has the columns {list(rows.columns)}. Name that of the conditions as --groupby."
        )
    arguments.groupby = groupby or rows.columns[0]
    arguments.replicate_key = find_column(rows, arguments.replicate_key or "") or arguments.replicate_key
    check_conditions(rows[arguments.groupby], arguments.groups, sheet.path)
    return rows


def _compare(cohort: Series, rows: "pd.DataFrame | None", arguments: argparse.Namespace) -> None:
    import pandas as pd

    from det.io._anndata import write_slice
    from det.io._csv_writing import write_csv

    from .outputs import save_plot

    taken = {name: value for name, value in cohort.options.items() if name in ("layer", "gene_key", "n_jobs")}
    shared = {"size": arguments.size, "region_key": arguments.region_key, "label_key": arguments.label_key}
    # The table is passed on, so it has no column of obs that the user did not name.
    from_elsewhere = [None, "sample", *([] if rows is None else rows.columns)]
    shared["obs_keys"] = [name for name in (arguments.groupby, arguments.replicate_key) if name not in from_elsewhere]
    places = det.tl.by_place(
        dict(zip(cohort.names, cohort.written, strict=True)), key=arguments.key_added, **shared, **taken
    )
    for name, column in () if rows is None else rows.items():
        values = places.obs["sample"].astype(str).map(column.mask(column == ""))
        places.obs[str(name).replace("/", "_")] = pd.Categorical(values)  # h5ad has no slash in a column's name
    options = {"groupby": arguments.groupby.replace("/", "_"), "groups": arguments.groups, "n_jobs": arguments.n_jobs}
    options["replicate_key"] = arguments.replicate_key or "sample"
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
        tables[kind] = table.sort_values("p_value", kind="stable")
        write_csv(tables[kind], cohort.drafts / f"{kind}.csv")
    best = list(tables["genes"].index[:_GENES_DRAWN])
    save_plot(det.pl.comparison(results["genes"], best), cohort.drafts / "comparison.png")
