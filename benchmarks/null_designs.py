"""Count the runs in which `det.tl.compare` calls anything, where the groups do not differ.

    python benchmarks/null_designs.py [--runs 40] [--tissues brain breast ovary] [--designs paired ...] [--effect 0.25]
    python benchmarks/null_designs.py --splits

Animals are dealt from the cells of one real section. Each has its own level of every gene, overall and from place to
place, and lies about 0.5% of the radius off, as after an alignment. For local size they are bent by more, and aligned.
With --effect, ten genes of the treated group are
multiplied by it within a disc, and the table has the number of those that are found.

--splits divides the eight real sections of `brain_st` into two fours in all 35 ways, and lists what is called.
"""

import argparse
import logging
import os
from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.cluster.vq import kmeans2
from scipy.sparse.linalg import svds

import det

SECTIONS = Path(os.environ.get("DET_SHARED", "../shared")) / "data/sections"
TISSUES = {"brain": "xenium_mouse_brain/ctx_hp", "breast": "breast_xenium_visium/xenium", "ovary": "slideseq_ovary/*"}


@dataclass(frozen=True)
class Design:
    """How the animals differ, and what is compared."""

    sizes: tuple[int, int] = (4, 4)  # treated, control
    cuts: tuple[float, float] = (0, 1)  # the treated lack the cells below one quantile, the controls those above
    same_side: bool = False  # or the controls, too, lack those below
    lesion: float = 0  # the share of the first animal in which 20 genes are ten times as high
    spread: float = 1  # how much more the treated animals vary
    spread_genes: float = 1  # in this share of the genes
    paired: bool = False
    batch: bool = False  # three of the treated and one control are of a batch with its own levels
    squares: float | None = None  # their side, in radii; by default det's own
    regions: bool = False
    values: str = "genes"


DESIGNS = {
    "equal cover": Design(),
    "unequal cover": Design(cuts=(0.3, 0.7)),
    "unequal cover, large squares": Design(cuts=(0.3, 0.7), squares=0.5),
    "unequal cover, regions": Design(cuts=(0.3, 0.7), regions=True),
    "unequal cover, cell types": Design(cuts=(0.3, 0.7), squares=0.5, values="composition"),
    "unequal cover, local size": Design(cuts=(0.3, 0.7), values="size"),
    "nearly equal cover": Design(cuts=(0.3, 0.32), same_side=True),
    "one outlier, in a disc": Design((3, 3), lesion=0.08),
    "one outlier, throughout": Design((2, 6), lesion=1),
    "unequal variances": Design((2, 8), spread=3),
    "unequal variances, in some genes": Design((3, 7), spread=3, spread_genes=0.1),
    "paired": Design(paired=True),
    "a batch": Design(batch=True),
}


@cache
def tissue(name: str) -> ad.AnnData:
    """With coordinates in radii, and with regions and types by k-means of the positions and of the expression."""
    cells = ad.read_h5ad(next(SECTIONS.glob(f"{TISSUES[name]}.h5ad")))
    counts = sp.csr_matrix(cells.X, dtype=np.float32)
    points = np.asarray(cells.obsm["spatial"], float)[:, :2]
    points = (points - points.mean(0)) / np.sqrt(points.var(0).sum())
    vectors, lengths, _ = svds(counts.log1p(), 10, random_state=0)
    clusters = {"region": points, "type": vectors * lengths}
    obs = {key: pd.Categorical(kmeans2(table, 8, minit="++", seed=0)[1]) for key, table in clusters.items()}
    return ad.AnnData(counts, pd.DataFrame(obs, cells.obs_names), cells.var[[]], obsm={"spatial": points})


def waves(points: np.ndarray, n_columns: int, rng: np.random.Generator) -> np.ndarray:
    """Smooth fields of about unit variance."""
    return np.sin(points @ rng.normal(0, 2, (2, 8)) + rng.uniform(0, 7, 8)) @ rng.normal(0, 0.5, (8, n_columns))


def disc(points: np.ndarray, centre: np.ndarray, share: float) -> np.ndarray:
    distances = np.linalg.norm(points - centre, axis=1)
    return distances <= np.quantile(distances, share)


def cohort(cells: ad.AnnData, design: Design, seed: int, effect: float) -> tuple[dict[str, ad.AnnData], np.ndarray]:
    """The samples, and the genes that the effect is on."""
    rng = np.random.default_rng(seed)
    points = cells.obsm["spatial"]
    heading = rng.normal(size=2)
    ranks = (points @ heading).argsort().argsort() / len(points)
    in_disc = disc(points, points[rng.choice(np.flatnonzero(np.abs(ranks - 0.5) < 0.1))], 0.08)
    by_abundance = np.argsort(-np.ravel(cells.X[in_disc].sum(0)))
    changed = rng.choice(by_abundance[:60], 10, replace=False)
    in_lesion = disc(points, points[rng.integers(len(points))], design.lesion)
    lesion_genes = rng.choice(by_abundance[:200], 20, replace=False)
    usual = rng.lognormal(0, 0.3, cells.n_vars)
    wider = np.where(rng.random(cells.n_vars) < design.spread_genes, design.spread, 1)
    n_treated, n_samples = design.sizes[0], sum(design.sizes)
    of_pair = rng.normal(0, 0.4, (n_treated, cells.n_vars))
    of_batch = rng.normal(0, 0.3, cells.n_vars)
    dealt = rng.integers(n_samples, size=cells.n_obs)
    samples = {}
    for k in range(n_samples):
        is_treated = k < n_treated
        low, high = design.cuts
        is_kept = ranks >= low if is_treated else ranks >= high if design.same_side else ranks <= high
        rows = np.flatnonzero((dealt == k) & is_kept)
        obs = cells.obs.iloc[rows].assign(condition="treated" if is_treated else "control")
        logs = 0.12 * rng.normal(size=cells.n_vars) + 0.1 * waves(points[rows], cells.n_vars, rng)
        logs *= usual * (wider if is_treated else 1)
        if design.paired:
            obs["animal"] = f"mouse{k % n_treated}"
            logs += of_pair[k % n_treated]
        if design.batch:
            obs["batch"] = "late" if 1 <= k <= n_treated else "early"
            logs += of_batch * (1 <= k <= n_treated)
        rates = np.minimum(rng.uniform(0.25, 0.5) * np.exp(logs), 1)
        rates[np.ix_(in_disc[rows] & is_treated, changed)] *= effect
        counts = cells.X[rows].tocoo()
        counts.data = rng.binomial(counts.data.astype(int), rates[counts.row, counts.col]).astype(np.float32)
        if k == 0 and design.lesion:
            counts.data[in_lesion[rows][counts.row] & np.isin(counts.col, lesion_genes)] *= 10
        placed = points[rows] + (0.02 if design.values == "size" else 0.004) * waves(points[rows], 2, rng)
        samples[f"s{k}"] = ad.AnnData(counts.tocsr(), obs, cells.var, obsm={"spatial": placed})
    return samples, changed


def places_of(samples: dict[str, ad.AnnData], design: Design) -> ad.AnnData:
    where = {"region_key": "region"} if design.regions else {"size": design.squares}
    if design.values == "size":
        det.tl.align_samples(samples, prealigned=True, progress=False)
    key = "spatial_aligned" if design.values == "size" else "spatial"
    return det.tl.by_place(samples, key=key, label_key="type", **where)


def calls(places: ad.AnnData, design: Design) -> np.ndarray:
    options = {"covariates": ["batch"]} if design.batch else {}
    result = det.tl.compare(places, groupby="condition", values=design.values, **options)
    return result.var["q_value"].to_numpy() < 0.05


def measure(name: str, design: Design, n_runs: int, effect: float) -> str:
    scores = []
    for seed in range(n_runs):
        samples, changed = cohort(tissue(name), design, seed, effect)
        is_called = calls(places_of(samples, design), design)
        scores.append(is_called.any() if effect == 1 else is_called[changed].sum())
    return str(sum(scores)) if effect == 1 else f"{np.mean(scores):.1f}"


def splits() -> None:
    sections = {path.stem: ad.read_h5ad(path) for path in sorted(SECTIONS.glob("brain_st/*.h5ad"))}
    det.tl.align_samples(sections, progress=False)
    places = det.tl.by_place(sections)
    first, *others = places.obs["sample"].cat.categories
    called: Counter[str] = Counter()
    for chosen in combinations(others, 3):
        places.obs["split"] = places.obs["sample"].isin([first, *chosen])
        hits = det.tl.compare(places, groupby="split").var.query("q_value < 0.05").sort_values("p_value")
        called.update(hits.index)
        if len(hits):
            print(first, *chosen, f"{len(hits)} genes:", *(f"{g} ({p})" for g, p in hits["place"].head(8).items()))
    print(f"{len(others) + 1} sections. Called most often:", called.most_common(10))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--tissues", nargs="+", choices=TISSUES, default=list(TISSUES))
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--effect", type=float, default=1)
    parser.add_argument("--splits", action="store_true")
    arguments = parser.parse_args()
    logging.getLogger("det").setLevel(logging.ERROR)
    if arguments.splits:
        return splits()
    print("| design |", " | ".join(arguments.tissues), "|")
    print("| --- " * (1 + len(arguments.tissues)) + "|")
    for title in arguments.designs:
        if arguments.effect == 1 or DESIGNS[title].values == "genes":
            row = [measure(name, DESIGNS[title], arguments.runs, arguments.effect) for name in arguments.tissues]
            print(f"| {title} |", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
