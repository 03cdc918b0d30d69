"""Measure what a cohort costs, from files to files, against as many pairs.

    python benchmarks/cohort.py [--samples 8 50] [--cells 10000 100000] [--folder FOLDER]

Each row runs in a new process, once the compiled code is loaded. A pair is read, aligned by `det.tl.align`, and its
source is written; its cost is the mean of four. Memory is the peak resident size of the whole process, while the cohort
is aligned, summed and compared. The error is the worst sample's mean distance from where the others put its tissue.
Inputs and results each take about 45 MB for 100,000 cells, in a temporary folder within --folder.
"""

import argparse
import sys
import time
from collections.abc import Callable
from itertools import pairwise, product
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import numpy as np
import psutil
from measure import in_new_process, measured
from stack import some_cells, write_section

import det

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import cohorts  # the truth is that of the tests

N_PAIRS = 4


def align_pairs(paths: list[Path], folder: Path) -> None:
    for source_path, target_path in pairwise(paths):
        source = ad.read_h5ad(source_path)
        det.tl.align(source, ad.read_h5ad(target_path), progress=False)
        source.write_h5ad(folder / "pair.h5ad")


def compare(paths: list[Path]) -> None:
    places = det.tl.by_place(paths)
    places.obs["condition"] = places.obs["sample"].cat.codes % 2
    det.tl.compare(places, groupby="condition")


def cost(call: Callable[[], None]) -> np.ndarray:
    """Seconds on the clock, seconds of CPU, and the process's peak in bytes."""
    held, start = psutil.Process().memory_info().rss, time.process_time()
    _, spent = measured(call)
    return np.array([spent.seconds, time.process_time() - start, held + 1e6 * spent.megabytes])


def measure(paths: list[Path], folder: Path) -> str:
    det.tl.align_samples(cohorts.animals(), progress=False)
    det.tl.align(*cohorts.animals()[:2], progress=False)
    results, some = [folder / path.name for path in paths], paths[: N_PAIRS + 1]
    aligning = cost(lambda: det.tl.align_samples(paths, out_dir=folder, progress=False))
    comparing = cost(lambda: compare(results))
    ratios = aligning / (cost(lambda: align_pairs(some, folder)) / (len(some) - 1) * len(paths))
    error = cohorts.disagreement([some_cells(path) for path in results]).max()
    figures = f"{aligning[0]:.1f} | {ratios[0]:.1f} | {ratios[1]:.1f} | {comparing[0]:.1f}"
    return f"{figures} | {max(aligning[2], comparing[2]) / 1e6:,.0f} | {error:.2%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, nargs="+", default=[8])
    parser.add_argument("--cells", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--folder", type=Path)
    arguments = parser.parse_args()
    times = "aligning, s | times as many pairs | the same by CPU time | summing and comparing, s"
    print(f"| samples | cells each | {times} | peak memory, MB | error |")
    print("| --- " * 8 + "|")
    for n_cells, count in product(arguments.cells, arguments.samples):
        with TemporaryDirectory(dir=arguments.folder) as folder:
            paths, results = [Path(folder) / f"S{k}.h5ad" for k in range(count)], Path(folder) / "aligned"
            for seed, path in enumerate(paths):
                write_section(path, n_cells, seed)
            print(f"| {count} | {n_cells:,} | {in_new_process(measure, paths, results)} |", flush=True)


if __name__ == "__main__":
    main()
