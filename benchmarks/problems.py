"""The cost of all but plain pairs: separate features, pieces, images, cohorts and atlases. `speed.py` runs these."""

import argparse
import logging
import resource
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import numpy as np
import tifffile
from measure import Cost, in_new_process, in_turns, measured

import det

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import slides  # the generated images are those of the tests

Call = Callable[[], object]
_TILE = 1024


def _quietly() -> None:
    warnings.simplefilter("ignore", det.AlignmentWarning)
    logging.getLogger("det").setLevel(logging.ERROR)


def _aligning(source: ad.AnnData, target: ad.AnnData, **options: object) -> Call:
    return partial(det.tl.align, source, target, copy=True, progress=False, **options)


def _halves() -> tuple[ad.AnnData, ad.AnnData]:
    section = det.datasets.xenium_mouse_brain()
    first = np.random.default_rng(0).random(section.n_obs) < 0.5
    return section[first].copy(), section[~first].copy()


def _in_six(section: ad.AnnData) -> ad.AnnData:
    """Cut into three columns and two rows, which are moved apart and each rotated."""
    section, rng = section.copy(), np.random.default_rng(0)
    points = section.obsm["spatial"]
    column = np.digitize(points[:, 0], np.quantile(points[:, 0], [1 / 3, 2 / 3]))
    row = points[:, 1] > np.array([np.median(points[column == k, 1]) for k in range(3)])[column]
    for piece in range(6):
        own, angle = 2 * column + row == piece, rng.uniform(0, 2 * np.pi)
        rotation = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        points[own] = (points[own] - points[own].mean(0)) @ rotation + 3500 * np.array(divmod(piece, 2))
    return section


def options(_: argparse.Namespace) -> None:
    _quietly()
    source, target = _halves()
    calls = {
        "the default": _aligning(source, target),
        "pieces=False": _aligning(source, target, pieces=False),
        "separate features": _aligning(source[:, ::2].copy(), target[:, 1::2].copy(), features="separate"),
        "six pieces": _aligning(_in_six(source), target),
    }
    assert calls["six pieces"]()[0].obs["spatial_aligned_piece"].nunique() == 6
    seconds = in_turns(calls, 5)
    for name, own in seconds.items():
        print(f"{name:20} {own:6.2f} s   {own / seconds['the default']:.1f} × the default", flush=True)


def _separate(factor: float) -> Call:
    source, target = det.datasets.synthetic(int(20_000 * factor))
    return _aligning(source[:, ::2].copy(), target[:, 1::2].copy(), features="separate")


def _image(factor: float) -> Call:
    cells, _, nuclei, cytoplasm = slides.cells_and_nuclei(int(10_000 * factor), int(1800 * factor**0.5))
    return partial(det.tl.align_image, cells, slides.he(nuclei, cytoplasm), progress=False)


def _cohort(factor: float) -> Call:
    samples = [det.datasets.synthetic(int(10_000 * factor), rotation=45 * k, rng=k)[0] for k in range(8)]
    return partial(det.tl.align_samples, samples, progress=False)


def _atlas(factor: float) -> Call:
    section, rng = det.datasets.xenium_mouse_brain(), np.random.default_rng(0)
    rows = np.resize(rng.permutation(section.n_obs), int(section.n_obs * factor))
    points = section.obsm["spatial"][rows] + rng.normal(0, 5, (len(rows), 2))
    section = ad.AnnData(section.X[rows], obsm={"spatial": points})
    return partial(det.tl.align_atlas, section, det.datasets.allen_mouse_brain(), progress=False)


def _cost_of(problem: Callable[[float], Call], factor: float) -> Cost:
    _quietly()
    problem(0.3)()  # loads the kernels
    return measured(problem(factor))[1]


def growth(_: argparse.Namespace) -> None:
    problems = {
        "separate features, 20,000 cells": _separate,
        "an image, 10,000 cells": _image,
        "a cohort, 8 × 10,000 cells": _cohort,
        "an atlas, 37,000 cells": _atlas,
    }
    for name, problem in problems.items():
        usual, large = (in_new_process(_cost_of, problem, factor) for factor in (1, 10))
        figures = (f"{cost.seconds:5.1f} s {cost.megabytes:5.0f} MB" for cost in (usual, large))
        print(f"{name:32}", "   at ten times the size: ".join(figures), flush=True)


def _write_slide(folder: Path, side: int) -> None:
    """A generated H&E, enlarged tile by tile, with a pyramid and without."""
    cells, truth, nuclei, cytoplasm = slides.cells_and_nuclei(20_000, 2500)
    image = slides.he(nuclei, cytoplasm)
    cells.obsm["spatial_true"] = (truth + 0.5) * side / len(image) - 0.5
    cells.write_h5ad(folder / "cells.h5ad")

    def tiles(length: int) -> Iterator[np.ndarray]:
        taken = (np.arange(length + _TILE) * len(image) // length).clip(max=len(image) - 1)
        for top in range(0, length, _TILE):
            band = image[taken[top : top + _TILE]]
            yield from (band.take(taken[left : left + _TILE], axis=1) for left in range(0, length, _TILE))

    layout = {"tile": (_TILE, _TILE), "dtype": np.uint8, "photometric": "rgb", "compression": "jpeg"}
    for name, n_levels in (("pyramid.ome.tif", 4), ("flat.tif", 1)):
        with tifffile.TiffWriter(folder / name, bigtiff=True) as file:
            for level in range(n_levels):
                length, role = side // 4**level, {"subfiletype": 1} if level else {"subifds": n_levels - 1}
                file.write(tiles(length), shape=(length, length, 3), **layout, **role)


def _onto_slide(folder: Path, name: str) -> str:
    cells = ad.read_h5ad(folder / "cells.h5ad")
    cost = measured(lambda: det.tl.align_image(cells, folder / name, progress=False))[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    error = slides.in_spacings(cells.obsm["spatial_aligned"], cells.obsm["spatial_true"])
    return f"{cost.seconds:5.1f} s, the whole process {peak:.0f} MB, error {error:.2f} spacings between cells"


def slide(args: argparse.Namespace) -> None:
    with TemporaryDirectory() as folder:
        in_new_process(_write_slide, Path(folder), args.pixels)
        for name in ("pyramid.ome.tif", "flat.tif"):
            print(f"{args.pixels:,}² pixels, {name:16}", in_new_process(_onto_slide, Path(folder), name), flush=True)
