"""The paper's MOSTA study: sections of successive stages, similarity against non-rigid and uniform against VGIS."""

from functools import partial

import numpy as np
from protocol import Pair, Variant, command_line, merfish_scores, print_table, run
from sections import STAGES

from det import metrics
from det.core.level import PRESETS

LABEL_SCORES = {
    "common accuracy": partial(metrics.label_accuracy, common=True),
    "common macro-F1": partial(metrics.label_macro_f1, common=True),
    "common ARI": partial(metrics.label_ari, common=True),
    "boundary F1": metrics.boundary_f1,
    "boundary Jaccard": metrics.boundary_jaccard,
    "boundary Chamfer ↓": metrics.boundary_chamfer,
    "domain Chamfer ↓": metrics.domain_chamfer,
    "centroid error ↓": metrics.centroid_error,
}


def variants(pair: Pair) -> dict[str, Variant]:
    paper = Variant(PRESETS["mosta"])
    # A section with fewer cells than the preset's 10,000 would not be sampled at all.
    third = tuple(min(10_000, max(4, len(points) // 3)) for points in (pair.source, pair.target))
    return {
        "initial": Variant(()),
        "similarity": Variant(paper.levels[:1]),
        "non-rigid, uniform": paper.last(n_samples=third, sampling="uniform"),
        "non-rigid, VGIS": paper.last(n_samples=third, sampling="vgis"),
    }


def score(pair: Pair, aligned: np.ndarray) -> dict[str, float]:
    if pair.labels is None:
        raise SystemExit(f"{pair.name}: this study needs labels on both sections. Name their column with --label-key.")
    scores = {name: value for name, value in merfish_scores(pair, aligned).items() if name != "ARI"}
    return scores | {name: metric(aligned, pair.target, *pair.labels) for name, metric in LABEL_SCORES.items()}


if __name__ == "__main__":
    results = run(command_line(__doc__, STAGES).parse_args(), variants, score, posed=False)
    for (_, name), rows in results.groupby(["series", "pair"], sort=False):
        groups = rows.drop(columns="trial").groupby("variant", sort=False)
        means, spreads = groups.mean(numeric_only=True), groups.std(ddof=0, numeric_only=True)
        cells = means.map("{:.3f}".format) + spreads.map(" ± {:.3f}".format)
        print_table(cells.T.reset_index(names=name))
        if refused := (rows["error"] != "").sum():
            print(f"{refused} runs were refused, and are left out.\n")
