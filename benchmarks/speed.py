"""Measure det's time and memory. Compare figures within one run only.

    python benchmarks/speed.py [PART ...] [--reference PATH]

real      the halves of the Xenium section: the paper's levels, the default, `tl.align` with its preprocessing,
          and with --reference the authors' program
cores     `register` on all threads against one, beside work that is wholly parallel
crowd     `tl.align` on 16 and 128 threads against the cores' own number, and the share of `register` that holds the
          GIL, which needs `pip install py-spy`
step      one dense matching step against the two float32 products of its size
scale     `register` on generated slices of each size
counts    `tl.align` from sparse counts against scanpy's preprocessing, the tools that follow it,
          and how soon each stops after Ctrl-C
storage   `tl.align` on 20,000 genes: in memory, backed on disk, and as a Dask array
after     transfers and scores against `tl.align`
options   separate features, and a source in six pieces, against the default
growth    separate features, an image, a cohort and an atlas, at their usual size and at ten times that
slide     cells onto a whole-slide image
first     importing det, and the first alignment with an empty cache

`atlas.py`, `cohort.py`, `stack.py scale` and `apply.py` measure those from files to files.
"""

import argparse
import io
import os
import shutil
import subprocess
import sys
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import numpy as np
from after import after
from measure import Cost, in_new_process, measured, median, stopping_time
from problems import growth, options, slide
from reference import run_reference

import det
from det.core.algorithm.matching import Matcher
from det.core.runtime.parallel import n_threads, parallel_map, threads

LEVELS = ("merfish", "auto")


def report(name: str, cost: Cost, *notes: str, memory: bool = True) -> None:
    figures = [f"{cost.seconds:7.2f} s", *[f"{cost.megabytes:5.0f} MB"] * memory, *notes]
    print(f"{name:36}", "   ".join(figures), f"  [{cost.by_stage()}]" if cost.stages else "", flush=True)


def error(aligned: np.ndarray, truth: np.ndarray) -> str:
    return f"error {np.linalg.norm(aligned - truth, axis=-1).mean() / np.sqrt(truth.var(0).sum()):6.2%}"


def arrays_of(source: ad.AnnData, target: ad.AnnData) -> list[np.ndarray]:
    """What `register` takes, with 50 joint components, and then the truth."""
    det.pp.joint_pca([source, target], progress=False)
    slots = [adata.obsm[key] for key in ("spatial", "X_joint_pca") for adata in (source, target)]
    return [*slots, source.obsm["spatial_true"]]


def warm_up() -> None:
    """Compile the kernels, or load them."""
    det.tl.align(*det.datasets.synthetic(1000), label_key="label", progress=False)


def xenium_halves(seed: int) -> tuple[ad.AnnData, ad.AnnData]:
    """The section's cells split at random into two slices. The first is bent by 6% of its radius, and rotated."""
    section, rng = det.datasets.xenium_mouse_brain(), np.random.default_rng(seed)
    first = rng.random(section.n_obs) < 0.5
    source, target = section[first].copy(), section[~first].copy()
    truth = source.obsm["spatial_true"] = source.obsm["spatial"]
    radius, angle = np.sqrt(truth.var(0).sum()), rng.uniform(0, 2 * np.pi)
    field = np.sin(truth / radius @ rng.normal(0, 1.5, (2, 12)) + rng.uniform(0, 7, 12)) @ rng.normal(size=(12, 2))
    rotation = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    source.obsm["spatial"] = (truth + 0.06 * radius * field / np.sqrt(field.var(0).sum())) @ rotation
    return source, target


def real(args: argparse.Namespace) -> None:
    warm_up()
    for seed in range(args.seeds):
        print(f"seed {seed}")
        *arrays, truth = arrays_of(*xenium_halves(seed))
        reference = None
        if args.reference:
            aligned, reference = run_reference(args.reference, *arrays)
            report("the authors' program", Cost(reference, 0, {}), error(aligned, truth), memory=False)
        for levels in LEVELS:
            runs = [measured(partial(det.register, *arrays, levels=levels, rng=turn)) for turn in range(7)]
            cost, notes = median([cost for _, cost in runs]), [error(np.array([fit.aligned for fit, _ in runs]), truth)]
            notes += [f"{reference / cost.seconds:.1f} × the authors'"] if reference else []
            report(f"register, {levels}", cost, *notes, memory=False)
        cost = measured(partial(det.tl.align, *xenium_halves(seed), copy=True, progress=False), 3)[1]
        report("tl.align, from counts", cost, memory=False)


def cores(_: argparse.Namespace) -> None:
    warm_up()
    matrix = np.ones((400, 400), np.float32)

    def products(n_jobs: int | None) -> None:
        with threads(n_jobs):
            parallel_map(lambda _: [(matrix @ matrix).shape for _ in range(10)], range(12 * n_threads()))

    def gain(call: Callable[..., object]) -> float:
        alone, together = (timeit.timeit(partial(call, n_jobs=count), number=1) for count in (1, None))
        return alone / together

    print("The gain from all threads: the median of 41 turns, and its quartiles")
    for n_cells in (None, 100_000, 1_000_000):
        slices = xenium_halves(0) if n_cells is None else det.datasets.synthetic(n_cells, n_genes=60, n_counts=40)
        register = partial(det.register, *arrays_of(*slices)[:4], progress=False)
        # The calls take turns, so that a busy machine slows all of them. Each turn has its own seed.
        turns = [
            [*(gain(partial(register, levels=levels, rng=turn)) for levels in LEVELS), gain(products)]
            for turn in range(41)
        ]
        quartiles = zip((*LEVELS, "bare products"), *np.percentile(turns, [25, 50, 75], axis=0), strict=True)
        figures = (f"{name} {middle:.2f} ({low:.2f} to {high:.2f})" for name, low, middle, high in quartiles)
        print(f"{slices[0].n_obs:>10,} cells:", ", ".join(figures), flush=True)


def _on_threads(n_cells: int, n_jobs: int | None) -> Cost:
    warm_up()
    slices = det.datasets.synthetic(n_cells)
    return measured(partial(det.tl.align, *slices, n_jobs=n_jobs, copy=True, progress=False), 5)[1]


def _samples_in_register(n_cells: int, *flags: str) -> int:
    """How often a sampling profiler finds one thread at work in ten registrations."""
    setup = f"import det, speed; speed.warm_up(); arrays = speed.arrays_of(*det.datasets.synthetic({n_cells}))[:4]"
    script = f"{setup}\ndef sampled(): det.register(*arrays, n_jobs=1, progress=False)\nfor _ in range(10): sampled()"
    with TemporaryDirectory() as folder:
        record = ["py-spy", "record", "--format", "raw", "--output", f"{folder}/stacks", *flags]
        subprocess.run([*record, "--", sys.executable, "-c", script], cwd=Path(__file__).parent, capture_output=True)
        stacks = Path(folder, "stacks").read_text().splitlines()
    return sum(int(line.rpartition(" ")[2]) for line in stacks if "sampled" in line)


def crowd(args: argparse.Namespace) -> None:
    for n_cells in (20_000, args.cells):
        costs = {count: in_new_process(_on_threads, n_cells, count) for count in (n_threads(), 16, 128)}
        for count, cost in costs.items():
            ratio = cost.seconds / costs[n_threads()].seconds
            report(f"{n_cells:>10,} cells, {count} threads", replace(cost, stages={}), f"{ratio:.2f} ×")
        if shutil.which("py-spy"):
            share = _samples_in_register(n_cells, "--gil") / _samples_in_register(n_cells)
            print(f"{n_cells:>10,} cells: {share:.0%} of register holds the GIL", flush=True)


def step(_: argparse.Namespace) -> None:
    rng, n_points, n_features = np.random.default_rng(0), 2000, 50
    (y, x), (f_y, f_x) = rng.normal(size=(2, n_points, 2)), rng.normal(size=(2, n_points, n_features))
    match = Matcher(x, f_y, f_x, det.Level(), rng)
    left, right = rng.normal(size=(2, n_points, n_features + 3)).astype(np.float32)
    weights, sums = np.empty((n_points, n_points), np.float32), np.empty_like(left)
    calls = (
        lambda: match(y, np.zeros(n_points), 3.0, np.ones(n_features)),  # so wide that no pair is pruned
        lambda: np.matmul(np.matmul(left, right.T, out=weights), right, out=sums),
    )
    with threads(1):
        ours, bare = np.min([[timeit.timeit(call, number=1) for call in calls] for _ in range(100)], axis=0)
    print(f"2,000 × 2,000 × 50 on one thread: {1e3 * ours:.1f} ms, {ours / bare:.2f} × the {1e3 * bare:.1f} ms of BLAS")


def _save_arrays(n_cells: int, file: Path) -> None:
    np.savez(file, *arrays_of(*det.datasets.synthetic(n_cells, n_genes=60, n_counts=40)))


def _register(file: Path, levels: str) -> tuple[Cost, str]:
    warm_up()
    *arrays, truth = np.load(file).values()
    fit, cost = measured(lambda: det.register(*arrays, levels=levels, progress=False), 3)
    return cost, error(fit.aligned, truth)


def scale(args: argparse.Namespace) -> None:
    for n_cells in args.sizes:
        with TemporaryDirectory() as folder:
            file = Path(folder) / "arrays.npz"
            in_new_process(_save_arrays, n_cells, file)
            for levels in LEVELS:
                report(f"{n_cells:>10,} cells, {levels}", *in_new_process(_register, file, levels))


def _save_slices(folder: Path, n_cells: int, n_genes: int, n_counts: int) -> float:
    """Returns the megabytes of their counts."""
    slices = det.datasets.synthetic(n_cells, n_genes=n_genes, n_counts=n_counts)
    for name, adata in zip(("source", "target"), slices, strict=True):
        adata.write_h5ad(folder / f"{name}.h5ad")
    return sum(adata.X.data.nbytes + adata.X.indices.nbytes for adata in slices) / 1e6


def _read_slices(folder: Path, storage: str = "in memory") -> list[ad.AnnData]:
    slices = [
        ad.read_h5ad(folder / f"{name}.h5ad", backed=storage != "in memory" and "r") for name in ("source", "target")
    ]
    if storage == "Dask":
        lazy = [ad.experimental.read_elem_lazy(adata.file["X"]) for adata in slices]
        return [
            ad.AnnData(x, obs=own.obs, var=own.var, obsm=dict(own.obsm)) for x, own in zip(lazy, slices, strict=True)
        ]
    return slices


def _scanpy(folder: Path) -> Cost:
    import scanpy as sc

    def preprocess(slices: list[ad.AnnData]) -> None:
        both = ad.concat(slices)
        sc.pp.normalize_total(both)
        sc.pp.log1p(both)
        sc.pp.pca(both, n_comps=50)

    preprocess(list(det.datasets.synthetic(1000)))
    slices = _read_slices(folder)
    return measured(lambda: preprocess(slices))[1]


def _align(folder: Path, storage: str = "in memory", *, and_more: bool = False) -> float:
    warm_up()
    source, target = _read_slices(folder, storage)
    cost = measured(lambda: det.tl.align(source, target, progress=False))[1]
    report(f"tl.align, {storage}", cost, error(source.obsm["spatial_aligned"], source.obsm["spatial_true"]))
    tools = {
        "tl.transfer_labels": lambda: det.tl.transfer_labels(source, target, "label"),
        "tl.uncertainty": lambda: det.tl.uncertainty(source, target),
        "metrics.evaluate": lambda: det.metrics.evaluate(source, target, label_key="label"),
        "pl.overlay, saved": lambda: np.ravel(det.pl.overlay(source, target))[0].figure.savefig(io.BytesIO()),
    }
    for name, tool in tools.items() if and_more else ():
        own = measured(tool)[1]
        report(name, own, f"stops within {stopping_time(tool, own.seconds):.2f} s")
    if and_more:
        again = partial(det.tl.align, source, target, progress=False)
        print(f"tl.align stops within {stopping_time(again, cost.seconds):.2f} s", flush=True)
    return cost.seconds


def counts(args: argparse.Namespace) -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        size = in_new_process(_save_slices, folder, args.cells, 300, 100)
        print(f"{args.cells:,} cells a slice × 300 genes: {size:.0f} MB of counts", flush=True)
        ours, theirs = in_new_process(partial(_align, and_more=True), folder), in_new_process(_scanpy, folder)
        report("scanpy's preprocessing alone", theirs, f"{theirs.seconds / ours:.1f} × tl.align's time")


def storage(args: argparse.Namespace) -> None:
    with TemporaryDirectory() as name:
        size = in_new_process(_save_slices, Path(name), args.bins, 20_000, 500)
        print(f"{args.bins:,} bins a slice × 20,000 genes: {size:.0f} MB of counts", flush=True)
        for kind in ("in memory", "backed", "Dask"):
            in_new_process(_align, Path(name), kind)


def first(_: argparse.Namespace) -> None:
    def seconds(statement: str, setup: str = "pass", **environment: str) -> float:
        """Of processor time, which a busy machine disturbs less."""
        script = f"import time, timeit; print(timeit.timeit({statement!r}, {setup!r}, time.process_time, 1))"
        return float(subprocess.check_output([sys.executable, "-Wignore", "-c", script], env=os.environ | environment))

    def turn() -> list[float]:
        imports = [seconds(f"import {names}") for names in ("anndata", "det", "scanpy, squidpy")]
        setup = "import det; slices = det.datasets.synthetic(2000); det.tl.align"
        with TemporaryDirectory() as cache:
            calls = [seconds("det.tl.align(*slices, progress=False)", setup, NUMBA_CACHE_DIR=cache) for _ in "12"]
        return [*imports, *calls, (calls[0] - calls[1]) / imports[-1]]

    # Taken in turns, the imports and the compiling meet the same load on the machine.
    anndata, own, others, empty, filled, ratio = np.median([turn() for _ in range(5)], axis=0)
    print(f"import anndata {anndata:.2f} s, det {own:.2f} s, scanpy and squidpy {others:.2f} s")
    print(f"first alignment: {empty:.1f} s with an empty cache, then {filled:.1f} s")
    print(f"compiling takes {ratio:.2f} × the import of scanpy and squidpy, as the median of 5 turns")


PARTS: dict[str, Callable[[argparse.Namespace], None]] = {
    part.__name__: part
    for part in (real, cores, crowd, step, scale, counts, storage, after, options, growth, slide, first)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--reference", type=Path, metavar="PATH", help="the authors' program, built with OpenMP")
    parser.add_argument("--seeds", type=int, default=3, help="splits of the real section")
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**k for k in range(4, 8)], help="cells, for scale")
    parser.add_argument("--cells", type=int, default=1_000_000, help="for crowd, counts and after")
    parser.add_argument("--pixels", type=int, default=40_000, help="the side of the image, for slide")
    parser.add_argument("--bins", type=int, default=200_000, help="for storage")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    if args.reference and not os.access(args.reference, os.X_OK):
        parser.error(f"{args.reference} is not a program. Pass the path of the built bcpd.")
    print(f"det {det.__version__} on {n_threads()} threads")
    for name in args.parts or PARTS:
        print(f"\n{name}", flush=True)
        PARTS[name](args)


if __name__ == "__main__":
    main()
