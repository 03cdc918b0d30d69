"""Time what follows an alignment against the alignment itself, on a generated pair. `speed.py` runs this."""

import argparse
from collections.abc import Callable

from measure import in_turns

import det
from det.core.geometry.neighbours import MANY_POINTS


def _calls(n_cells: int) -> dict[str, Callable[[], object]]:
    src, tgt = det.datasets.synthetic(n_cells)
    genes = list(src.var_names[:2])

    def align() -> None:
        src.obsm.pop("X_joint_pca", None)  # which a second call would reuse
        det.tl.align(src, tgt, progress=False)

    return {
        "tl.align": align,
        "tl.transfer_labels": lambda: det.tl.transfer_labels(src, tgt, "label"),
        "tl.transfer_features": lambda: det.tl.transfer_features(src, tgt, genes, method="impute"),
        "  by position": lambda: det.tl.transfer_features(src, tgt, genes, method="position"),
        "metrics.evaluate": lambda: det.metrics.evaluate(src, tgt, label_key="label"),
    }


def after(args: argparse.Namespace) -> None:
    for call in _calls(MANY_POINTS).values():  # loads the kernels
        call()
    seconds = in_turns(_calls(args.cells), 3)
    print(f"{args.cells:,} cells a slice, as the median of 3 rounds")
    for name, own in seconds.items():
        print(f"{name:22} {own:6.1f} s   {own / seconds['tl.align']:.2f} × tl.align", flush=True)
