"""What the paper's experiments share: the command line, pairs of sections, random poses, scores and tables."""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy.stats import special_ortho_group
from sections import NEIGHBOURS

import det
from det.core.level import PRESETS

N_COMPS = 50


@dataclass(frozen=True)
class Pair:
    """Two sections, with scores on one basis of up to 100 components, and their labels if both have some."""

    series: str
    name: str
    source: np.ndarray
    target: np.ndarray
    scores: tuple[np.ndarray, np.ndarray]
    labels: tuple[np.ndarray, np.ndarray] | None

    def features(self, n_comps: int = N_COMPS) -> list[np.ndarray]:
        """The leading components of both sections."""
        return [scores[:, :n_comps] for scores in self.scores]

    def posed(self, rng: np.random.Generator) -> "Pair":
        """The source turned by any angle, and shifted by up to its own extent."""
        centre, n_dims = self.source.mean(0), self.source.shape[1]
        turned = (self.source - centre) @ special_ortho_group.rvs(n_dims, random_state=rng)
        return replace(self, source=turned + centre + rng.uniform(-1, 1, n_dims) * np.ptp(self.source, axis=0))


@dataclass(frozen=True)
class Variant:
    """Levels to run, and on how many components."""

    levels: tuple[det.Level, ...] = PRESETS["merfish"]
    n_comps: int = N_COMPS

    def first(self, **options: object) -> "Variant":
        """With these options on the first level."""
        return replace(self, levels=(replace(self.levels[0], **options), *self.levels[1:]))

    def last(self, **options: object) -> "Variant":
        """With these options on the last level."""
        return replace(self, levels=(*self.levels[:-1], replace(self.levels[-1], **options)))

    def both(self, **options: object) -> "Variant":
        """With these options on both levels."""
        return self.first(**options).last(**options)


def command_line(description: str | None, sections: list[str] = NEIGHBOURS) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="holds SERIES/NAME.h5ad for each section")
    parser.add_argument("--sections", nargs="+", default=sections, metavar="SERIES/NAME", help="default: sections.py")
    parser.add_argument("--pairs", type=_positive, help="the most pairs to take from one series (default: all)")
    parser.add_argument("--trials", type=_positive, default=3, help="runs of each pair (default: 3)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--spatial-key", default="spatial")
    parser.add_argument("--label-key", default="label", help="the obs column for label scores (default: label)")
    parser.add_argument("--n-jobs", type=int, help="threads (default: all cores)")
    parser.add_argument("--csv", type=Path, help="also write each run's scores here")
    return parser


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def read_pairs(args: argparse.Namespace) -> Iterator[Pair]:
    """Each named section with the next of its series."""
    files = [args.folder / f"{name}.h5ad" for name in args.sections]
    if missing := [file for file in files if not file.is_file()]:
        raise SystemExit(f"There is no {missing[0]}. Name your own files with --sections SERIES/NAME ...")
    pairs = [pair for _, own in groupby(files, lambda file: file.parent) for pair in list(pairwise(own))[: args.pairs]]
    if not pairs:
        raise SystemExit("No series has two sections. Name neighbours one after the other in --sections.")
    for paths in pairs:
        slices, name = [ad.read_h5ad(path) for path in paths], " → ".join(path.stem for path in paths)
        for path, adata in zip(paths, slices, strict=True):
            if args.spatial_key not in adata.obsm:
                raise SystemExit(
                    f"{path} has no obsm[{args.spatial_key!r}]. Pass one of {[*adata.obsm]} as --spatial-key."
                )
        det.pp.joint_pca(slices, n_comps=100, n_jobs=args.n_jobs, progress=False)
        labels = None
        if all(args.label_key in adata.obs for adata in slices):
            labels = tuple(adata.obs[args.label_key].to_numpy(object) for adata in slices)
            if all(set(own[pd.notna(own)]) <= set(adata.var_names) for own, adata in zip(labels, slices, strict=True)):
                print(f"{name}: the features are the labels, so its label scores are circular.\n")
        points = (np.asarray(adata.obsm[args.spatial_key], dtype=float) for adata in slices)
        yield Pair(paths[0].parent.name, name, *points, tuple(adata.obsm["X_joint_pca"] for adata in slices), labels)


class Trial:
    """One pair under one seed. Variants that begin with the same levels share those levels' result."""

    def __init__(self, pair: Pair, number: int, args: argparse.Namespace, *, posed: bool) -> None:
        self.seed, self.n_jobs = [args.seed, zlib.crc32(pair.name.encode()), number], args.n_jobs
        self.pair = pair.posed(np.random.default_rng(self.seed)) if posed else pair
        self.done: dict[Variant, det.Transform] = {}

    def transform(self, variant: Variant) -> det.Transform:
        """The map after the variant's levels."""
        if not variant.levels:
            return det.Transform.from_matrix(np.eye(self.pair.source.shape[1] + 1))
        if variant not in self.done:
            before, depth = self.transform(replace(variant, levels=variant.levels[:-1])), len(variant.levels)
            with warnings.catch_warnings(action="ignore", category=det.AlignmentWarning):  # the scores show failures
                fit = det.register(
                    *(before(self.pair.source), self.pair.target, *self.pair.features(variant.n_comps)),
                    levels=variant.levels[-1:],
                    prealigned=depth > 1,
                    rng=np.random.default_rng([*self.seed, depth]),
                    n_jobs=self.n_jobs,
                    progress=False,
                )
            self.done[variant] = before.then(fit.transform)
        return self.done[variant]


def merfish_scores(pair: Pair, aligned: np.ndarray) -> dict[str, float]:
    return {
        "Jaccard": det.metrics.jaccard(aligned, pair.target),
        "topology": det.metrics.topology(pair.source, aligned),
        "PCC": det.metrics.smoothed_pcc(aligned, pair.target, *pair.features()),
        "ARI": det.metrics.label_ari(aligned, pair.target, *pair.labels) if pair.labels else np.nan,
    }


def run(
    args: argparse.Namespace,
    variants: Callable[[Pair], Mapping[str, Variant]],
    score: Callable[[Pair, np.ndarray], dict[str, float]] = merfish_scores,
    *,
    posed: bool = True,
) -> pd.DataFrame:
    """A row of scores for each pair, trial and variant. A run that is refused has none."""
    rows = []
    for pair in read_pairs(args):
        for number in range(args.trials):
            trial = Trial(pair, number, args, posed=posed)
            for name, variant in variants(pair).items():
                row = {"series": pair.series, "pair": pair.name, "trial": number, "variant": name}
                try:
                    transform = trial.transform(variant)
                except ValueError as error:
                    rows.append(row | {"error": str(error)})
                else:
                    rows.append(row | {"error": ""} | score(trial.pair, transform(trial.pair.source)))
    results = pd.DataFrame(rows)
    if args.csv:
        results.to_csv(args.csv, index=False)
    if (results["error"] != "").all():
        raise SystemExit(f"Every run was refused: {results['error'][0]}")
    return results


def summary(results: pd.DataFrame, by: Sequence[str] = ("variant",)) -> pd.DataFrame:
    """Mean ± s.d. of each score, and in how many cases PCC is clearly above and below the first variant's."""
    first = results.groupby(["series", "pair", "trial"])["PCC"].transform(lambda scores: scores.iloc[0])
    groups = results.assign(gain=results["PCC"] - first).groupby(list(by), sort=False)
    table = {"finished": groups["error"].agg(lambda errors: f"{(errors == '').sum()}/{len(errors)}")}
    for name in results.loc[:, "error":].columns[1:]:
        table[name] = groups[name].agg(lambda own: f"{own.mean():.3f} ± {own.std(ddof=0):.3f}" if own.count() else "–")
    table["PCC up / down by 0.01"] = groups["gain"].agg(lambda gain: f"{(gain > 0.01).sum()} / {(gain < -0.01).sum()}")
    return pd.DataFrame(table).reset_index()


def print_table(table: pd.DataFrame) -> None:
    """As Markdown."""
    for row in [table.columns, ["---"] * table.shape[1], *table.to_numpy()]:
        print("|", " | ".join(map(str, row)), "|")
    print()
