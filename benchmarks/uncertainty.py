"""Measure how often `tl.uncertainty` covers the true error, on the yardstick's cases with a known answer."""

import argparse
import sys
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

import det


def calibration(case: Any, seed: int) -> dict[str, Any]:
    det.tl.align(case.source, case.target, rng=seed, progress=False)
    det.tl.uncertainty(case.source, case.target)
    radii = case.source.obs["spatial_aligned_uncertainty"].to_numpy()
    errors = np.linalg.norm(case.source.obsm["spatial_aligned"] - case.truth, axis=1)
    inside, median = case.scored, np.median(radii[case.scored])
    return {
        "case": case.name,
        "covered": (errors < radii)[inside].mean(),
        "radius / error": median / np.median(errors[inside]),
        "outside / inside": np.nan if inside.all() else np.median(radii[~inside]) / median,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("yardstick", help="the folder that holds cases.py")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    sys.path.insert(0, args.yardstick)
    cases = import_module("cases")
    rows = [calibration(cases.build(name, seed), seed) for name in cases.SPLITS for seed in range(args.seeds)]
    by_case = pd.DataFrame(rows).groupby("case", sort=False)
    table = by_case.mean().assign(least=by_case["covered"].min(), most=by_case["covered"].max())
    print(table.round(2).to_string(na_rep=""))


if __name__ == "__main__":
    main()
