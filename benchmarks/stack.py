"""Measure stacks: their cost against their length, their error against a truth, and how often a fault is named.

    python benchmarks/stack.py scale [--sections 10 30 100] [--cells 100000] [--workers N] [--folder FOLDER]
    python benchmarks/stack.py truths [--seeds 3] [--only xenium bdtnp]
    python benchmarks/stack.py hardships [--seeds 3]
    python benchmarks/stack.py tears [--seeds 3]
    python benchmarks/stack.py folds [--seeds 3]
    python benchmarks/stack.py order [--seeds 3]

scale      align generated sections from files to files, each length in a new process. Memory is the peak of the
           resident sizes of that process and all its children, summed. With --workers, on a local Dask cluster.
           Inputs and results each take about 45 MB for 100,000 cells, in a temporary folder within --folder.
truths     cut real volumes and split a real section, disturb each part, and put them back jointly and by chaining
hardships  split real sections, and let the stack taper, make one section poor, or make some arrays in other units
tears      tear one section of split and of real series, whole and cropped, and count the stacks that name it
folds      fold one section of split series, or only warp all strongly, and count the stacks that name one
order      give cut volumes and a real series in right and wrong orders, and count the stacks that are warned of
"""

import argparse
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import ExitStack, suppress
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import anndata as ad
import h5py
import numpy as np
import psutil

import det

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import stacks  # noqa: E402  (the truths are those of the tests)

N_PARTS = 12
VOLUMES = ("bdtnp_fly_3d/stage5", "stereoseq_fly_3d/E7-9h", "stereoseq_fly_3d/E9-10h")
SPLIT = (
    "xenium_mouse_brain/ctx_hp",
    "merfish_hypothalamus/animal1_bregma_-0.09",
    "seqfish_embryo/embryo1_z2",
    "mosta_midbrain/E16_E1S3",
    "slideseq_ovary/1h",
)
ARRAYS = {
    "rescanned arrays": range(N_PARTS),
    "arrays between cells": range(1, N_PARTS, 2),
    "cells, then arrays": range(N_PARTS // 2, N_PARTS),
}
HARDSHIPS = ("none", "ellipsoid", "ellipsoid, no warp", "cone", "shrunken", "shrunken end", "rescanned")
HARDSHIPS += ("few cells", "noisy cells", "few genes", "cells, then sparser cells", *ARRAYS)
MISTAKES = ("none", "two neighbours swapped", "one moved by 3 or more", "alphabetical", "shuffled")
LARGE = ("xenium_mouse_brain/ctx_hp", "slideseq_ovary/1h")
SERIES = {
    "her2st_A": ("A1", "A2", "A3", "A4", "A5", "A6"),
    "her2st_H": ("H1", "H2", "H3"),
    "st_breast": ("slice1", "slice2", "slice3", "slice4"),
    "stereoseq_fly_sections": ("E14-16h_a_S01", "E14-16h_a_S02", "E14-16h_a_S03"),
}
SECTIONS = Path(os.environ.get("DET_SHARED", ROOT.parent / "shared")) / "data" / "sections"


def read_series(name: str) -> list[ad.AnnData]:
    return [ad.read_h5ad(SECTIONS / name / f"{section}.h5ad") for section in SERIES[name]]


def split_series(count: int) -> list[list[ad.AnnData]]:
    return [stacks.deal(ad.read_h5ad(SECTIONS / f"{name}.h5ad"), count) for name in SPLIT]


def write_section(path: Path, n_cells: int, seed: int) -> None:
    rotation = np.random.default_rng(seed).uniform(0, 360)
    det.datasets.synthetic(n_cells, rotation=rotation, rng=seed)[0].write_h5ad(path)


def align_files(paths: list[Path], folder: Path, n_workers: int) -> float:
    """The seconds that it takes, without starting the cluster and loading compiled code."""
    with ExitStack() as stack:
        client = None
        if n_workers:
            from distributed import Client, LocalCluster

            loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
            cluster = LocalCluster(n_workers=n_workers, threads_per_worker=1, dashboard_address=None, **loopback)
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        det.tl.align_stack(stacks.generated(3), client=client, progress=False)
        start = time.perf_counter()
        det.tl.align_stack(paths, out_dir=folder, client=client, progress=False)
        return time.perf_counter() - start


def with_peak_memory(*arguments: object) -> tuple[float, int]:
    """Run `align_files` in a new process, and watch it from this one."""
    peak = 0
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        future = pool.submit(align_files, *arguments)
        while not wait([future], timeout=0.05).done:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(child.memory_info().rss for child in psutil.Process().children(recursive=True)))
    return future.result(), peak


def some_cells(path: Path) -> SimpleNamespace:
    with h5py.File(path) as file:
        aligned, truth = (file["obsm"][key][:2000] for key in ("spatial_aligned", "spatial_true"))
    return SimpleNamespace(n_obs=len(truth), obsm={"spatial_aligned": aligned, "truth": truth})


def scale(arguments: argparse.Namespace) -> None:
    with TemporaryDirectory(dir=arguments.folder) as inputs:
        paths = [Path(inputs) / f"S{k}.h5ad" for k in range(max(arguments.sections))]
        for seed, path in enumerate(paths):
            write_section(path, arguments.cells, seed)
        print("| sections | cells | seconds | seconds a section | peak memory, MB | worst section's error |")
        print("| --- " * 6 + "|")
        for count in arguments.sections:
            with TemporaryDirectory(dir=arguments.folder) as results:
                seconds, peak = with_peak_memory(paths[:count], Path(results), arguments.workers)
                error = stacks.errors([some_cells(Path(results) / path.name) for path in paths[:count]]).max()
            figures = f"{seconds:.0f} | {seconds / count:.2f} | {peak / 1e6:,.0f} | {error:.1%}"
            print(f"| {count} | {count * arguments.cells:,} | {figures} |", flush=True)


def put_back(parts: list[ad.AnnData], seed: int) -> list[float]:
    sections, unwarped = (stacks.disturb([part.copy() for part in parts], warp=warp, rng=seed) for warp in (0.05, 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", det.AlignmentWarning)
        det.tl.align_stack(sections, progress=False)
        det.tl.align_stack(sections[::-1], key_added="reversed", progress=False)
        det.tl.align_stack(unwarped, progress=False)
        stacks.chain(sections, progress=False)
    for section in sections:
        section.obsm["centred"] = section.obsm["truth"] - section.obsm["truth"].mean(0)
    keys = "spatial_aligned", "reversed", "chained", "centred"
    joint, backwards, chained, centred = (stacks.errors(sections, key) for key in keys)
    thirds = [part.mean() for errors in (joint, backwards) for part in np.array_split(errors, 3)]
    others = chained.mean(), centred.mean(), stacks.errors_of_shape(sections).mean()
    areas = [np.abs(stacks.area_changes(sections, key)).max() for key in ("spatial", "spatial_aligned", "chained")]
    n_doubtful = stacks.table(sections[0], "sections")["doubtful"].sum()
    return [joint.mean(), *thirds, *others, *areas, np.abs(stacks.area_changes(unwarped)).max(), n_doubtful]


def truths(arguments: argparse.Namespace) -> None:
    errors = "joint | by thirds | in reverse | chained | slant | without shifts"
    print(f"| stack | {errors} | area: input, joint, chained | area with no warp | sections in a warning |")
    print("| --- " * 10 + "|")
    for path in (SECTIONS / f"{name}.h5ad" for name in (SPLIT[0], *VOLUMES) if name.startswith(tuple(arguments.only))):
        whole = ad.read_h5ad(path)
        cuts = {f"across {name}": partial(stacks.cut, axis=axis) for axis, name in enumerate("xyz")}
        for how, divide in ({"split": stacks.deal} if whole.obsm["spatial"].shape[1] == 2 else cuts).items():
            runs = [put_back(divide(whole, N_PARTS), seed) for seed in range(arguments.seeds)]
            *shares, n_doubtful = np.mean(runs, axis=0)
            parts = np.split(np.array(shares), [1, 4, 7, 8, 9, 10, 13])
            columns = " | ".join(", ".join(f"{100 * each:.1f}" for each in part) for part in parts)
            print(f"| {path.parent.name}/{path.stem}, {how} | {columns} | {n_doubtful:.1f} |", flush=True)


def under_hardship(whole: ad.AnnData, hardship: str, seed: int) -> list[float]:
    """The sound sections' mean error, and their largest change of area before and after."""
    rng, poor = np.random.default_rng(seed), None
    sections = stacks.deal(whole[rng.permutation(whole.n_obs)], N_PARTS)
    if hardship.startswith("ellipsoid"):
        sections = stacks.resized(sections, stacks.ellipsoid(N_PARTS))
    elif hardship == "cone":
        sections = stacks.resized(sections, np.linspace(1, 0.4, N_PARTS))
    elif hardship.startswith(("few", "noisy")):
        poor = rng.integers(N_PARTS)
    stacks.disturb(sections, warp=0 if hardship.endswith("no warp") else 0.05, rng=rng)
    if hardship == "shrunken":
        sections[rng.integers(1, N_PARTS - 1)].obsm["spatial"] *= 0.8
    elif hardship == "shrunken end":
        sections[rng.choice([0, -1])].obsm["spatial"] *= 0.8
    elif hardship == "rescanned":
        for section in sections[rng.integers(2, N_PARTS - 1) :]:
            section.obsm["spatial"] *= 1.2
    elif hardship == "cells, then sparser cells":
        factor = rng.choice([0.7, 1.5])
        for k in range(N_PARTS // 2, N_PARTS):
            sections[k] = sections[k][::3].copy()
            sections[k].obsm["spatial"] *= factor
    elif hardship in ARRAYS:
        side = stacks.radius(whole.obsm["spatial"]) / 6
        factors = np.exp(np.r_[0, rng.uniform(-0.5, 0.5, N_PARTS - 1)])
        for k in ARRAYS[hardship]:
            sections[k] = stacks.as_array(sections[k], side)
            sections[k].obsm["spatial"] *= factors[k if hardship == "rescanned arrays" else 1]
    elif hardship == "few cells":
        sections[poor] = sections[poor][:100].copy()
    elif hardship == "noisy cells":
        stacks.scrambled(sections[poor], 0.8)
    elif hardship == "few genes":
        sections[poor] = sections[poor][:, rng.permutation(whole.n_vars)[:10]].copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", det.AlignmentWarning)
        det.tl.align_stack(sections, progress=False)
    sound = [section for k, section in enumerate(sections) if k != poor]
    areas = [np.abs(stacks.area_changes(sound, key)).max() for key in ("spatial", "spatial_aligned")]
    return [stacks.errors(sound).mean(), *areas]


def hardships(arguments: argparse.Namespace) -> None:
    wholes = [ad.read_h5ad(SECTIONS / f"{name}.h5ad") for name in LARGE]
    print("| hardship | error | area: input, joint | stacks within 5% of the area |")
    print("| --- " * 4 + "|")
    for hardship in HARDSHIPS:
        cases = enumerate(wholes * arguments.seeds)
        runs = np.array([under_hardship(whole, hardship, seed) for seed, whole in cases])
        error, before, after = 100 * runs.mean(0)
        within = f"{(runs[:, 2] < 0.05).sum()} of {len(runs)}"
        print(f"| {hardship} | {error:.1f} | {before:.1f}, {after:.1f} | {within} |", flush=True)


def codes_of(sections: list[ad.AnnData]) -> list[set[str]]:
    """Each section's doubts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", det.AlignmentWarning)
        det.tl.align_stack(sections, progress=False)
    return [set(det.get.verdict(section).codes) for section in sections]


def outcome(sections: list[ad.AnnData], damaged: set[int]) -> tuple[bool, bool, float]:
    """Whether a damaged section is named as such, whether another is, and the others' mean error."""
    named = {k for k, codes in enumerate(codes_of(sections)) if codes & {"torn", "reassembled"}}
    sound = [section for k, section in enumerate(sections) if k not in damaged]
    return bool(named & damaged), bool(named - damaged), stacks.errors(sound).mean()


def tears(arguments: argparse.Namespace) -> None:
    kinds = {"split": split_series(5), "real": [read_series(name) for name in SERIES]}
    rng = np.random.default_rng(0)
    print("| sections | series | torn section | stacks | it is named | another is named | the others' error |")
    print("| --- " * 7 + "|")
    for extent, (kind, series), where in product(("whole", "cropped"), kinds.items(), ("none", "inner", "end")):
        runs = []
        for parts, seed in product(series, range(arguments.seeds)):
            # Real series are distorted already.
            sections = stacks.disturb([part.copy() for part in parts], warp=0.05 * (kind == "split"), rng=seed)
            if extent == "cropped":
                sections = [stacks.cropped(section, *rng.uniform([0.05, 0], [0.25, 2 * np.pi])) for section in sections]
            places = {"none": [], "inner": range(1, len(parts) - 1), "end": [0, len(parts) - 1]}[where]
            torn = set(rng.permutation(places)[:1].tolist())
            for k in torn:
                width, share, heading = rng.uniform([0.2, 0.2, 0], [0.8, 0.5, 2 * np.pi])
                stacks.tear(sections[k], width, share=share, heading=heading)
            runs.append(outcome(sections, torn))
        n_right, n_wrong, _ = np.sum(runs, axis=0).astype(int)
        error = f"{100 * np.mean(runs, axis=0)[2]:.1f}" if kind == "split" else ""  # real series have no truth
        print(f"| {extent} | {kind} | {where} | {len(runs)} | {n_right} | {n_wrong} | {error} |", flush=True)


def folds(arguments: argparse.Namespace) -> None:
    series, rng = split_series(4), np.random.default_rng(0)
    print("| warp | width | detected | stacks | it is named | another is named | its error | the others' error |")
    print("| --- " * 8 + "|")
    cases = [(0.05, 0, 1), (0.1, 0, 1), *product([0.05], (0.05, 0.1, 0.2), (1, 0.5))]
    for warp, width, detected in cases:
        runs = []
        for parts in series * arguments.seeds:
            sections, k = stacks.disturb([part.copy() for part in parts], warp=warp, rng=rng), rng.integers(len(parts))
            if width:
                share, heading = rng.uniform([0.25, 0], [0.5, 2 * np.pi])
                sections[k] = stacks.folded(sections[k], width, share=share, heading=heading, detected=detected)
            runs.append((*outcome(sections, {k} if width else set()), stacks.errors(sections)[k]))
        (n_right, n_wrong), (others, own) = np.sum(runs, axis=0)[:2], 100 * np.mean(runs, axis=0)[2:]
        figures = f"{len(runs)} | {n_right:.0f} | {n_wrong:.0f} | {own:.1f} | {others:.1f}"
        print(f"| {warp} | {width} | {detected} | {figures} |", flush=True)


def mistaken(count: int, mistake: str, rng: np.random.Generator) -> list[int]:
    places = list(range(count))
    if mistake == "two neighbours swapped":
        k = rng.integers(count - 1)
        places.insert(k + 1, places.pop(k))
    elif mistake == "one moved by 3 or more":
        start, end = rng.choice([(a, b) for a, b in product(places, places) if abs(a - b) >= 3])
        places.insert(end, places.pop(start))
    elif mistake == "alphabetical":
        places.sort(key=lambda k: f"S{k + 1}")
    elif mistake == "shuffled":
        rng.shuffle(places)
    return places


def order(arguments: argparse.Namespace) -> None:
    wholes = [ad.read_h5ad(SECTIONS / f"{name}.h5ad") for name in VOLUMES]
    kinds = {
        "flies": [stacks.cut(whole, N_PARTS, axis) for whole in wholes for axis in range(3)],
        "her2st_A": [read_series("her2st_A")] * 4,
        "split": split_series(8),
    }
    rng = np.random.default_rng(0)
    print("| series | mistake | stacks | out of order | only other warnings | no warning |")
    print("| --- " * 6 + "|")
    for (kind, series), mistake in product(kinds.items(), MISTAKES):
        # Dealt sections have no order to mistake, and fewer than ten sort rightly by name.
        if (kind == "split" and mistake != "none") or (kind == "her2st_A" and mistake == "alphabetical"):
            continue
        counts = [0, 0, 0]
        for parts in series * arguments.seeds:
            sections = stacks.disturb([part.copy() for part in parts], warp=0.05 * (kind != "her2st_A"), rng=rng)
            codes = set().union(*codes_of([sections[k] for k in mistaken(len(sections), mistake, rng)]))
            counts[0 if "out_of_order" in codes else 1 if codes else 2] += 1
        print(f"| {kind} | {mistake} | {sum(counts)} | {' | '.join(map(str, counts))} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = {"scale": scale, "truths": truths, "hardships": hardships, "tears": tears, "folds": folds, "order": order}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--sections", type=int, nargs="+", default=[10, 30, 100])
    parser.add_argument("--cells", type=int, default=100_000)
    parser.add_argument("--workers", type=int, default=0)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="for truths: how tissues' names begin")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
