"""Fit the confidence to the recorded cases, and judge it on tissues that the fit has not seen.

    python benchmarks/confidence.py [--write]

The cases are in benchmarks/confidence.csv, which benchmarks/confidence_cases.py records. `--write` stores the weights
in the package. Every figure comes from fits that leave the case's whole tissue out.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

from det.core.pair.doubts import of_low_confidence
from det.core.verdict.confidence import WEIGHTS, terms

TABLE = Path(__file__).with_suffix(".csv")
RIDGE, MARGIN_UNIT = 0.3, 0.05


def predicted(weights: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both factors of the confidence. The last column is the margin."""
    return expit(table[:, :-1] @ weights[:-1]), expit(table[:, -1] * weights[-1])


def fitted(table: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The weights of the greatest likelihood, with a weak Gaussian prior."""

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        first, second = predicted(weights, table)
        both = np.clip(first * second, 1e-12, 1 - 1e-12)
        slope = np.where(right, -1, both / (1 - both))
        gradient = np.r_[(slope * (1 - first)) @ table[:, :-1], (slope * (1 - second)) @ table[:, -1]]
        return RIDGE * weights @ weights / 2 - np.log(np.where(right, both, 1 - both)).sum(), gradient + RIDGE * weights

    return minimize(loss, np.eye(table.shape[1])[-1], jac=True, method="L-BFGS-B").x


def summary(cases: pd.DataFrame) -> pd.Series:
    right, sure = cases["right"], cases["confidence"] > 0.9
    doubted = cases.apply(lambda case: bool(of_low_confidence(case, case["confidence"])), axis=1)
    shares = {"right": right, "right, of the sure": right[sure], "sure, of the right": sure[right]}
    shares |= {"wrong, not doubted": ~right & ~doubted, "right, doubted": right & doubted}
    return pd.Series({"cases": len(cases)} | {name: share.mean() for name, share in shares.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--write", action="store_true")
    should_write, cases = parser.parse_args().write, pd.read_csv(TABLE)
    table = pd.DataFrame(map(terms, cases.to_dict("records"))).fillna(0)
    table["margin"] = cases["margin"].clip(-1) / MARGIN_UNIT
    values, right = table.to_numpy(float), cases["right"].to_numpy()
    for tissue in cases["tissue"].unique():
        own = (cases["tissue"] == tissue).to_numpy()
        cases.loc[own, "confidence"] = np.prod(predicted(fitted(values[~own], right[~own]), values[own]), axis=0)
    print(cases.groupby(["kind", "truth"], sort=False).apply(summary, include_groups=False).round(3).to_string())
    for start, own in cases.groupby(cases["start"].isin(["search", "piece"])):
        bins = own.groupby(pd.cut(own["confidence"], [0, 0.2, 0.5, 0.8, 0.9, 0.99, 1]), observed=True)
        calibration = bins.agg(cases=("right", "size"), said=("confidence", "mean"), right=("right", "mean"))
        print(f"\n{'searched' if start else 'placed by the user'}\n{calibration.round(3)}")
    weights = dict(zip(table.columns, fitted(values, right).tolist(), strict=True))
    weights["margin"] /= MARGIN_UNIT
    weights = {name: round(weight, 3) for name, weight in weights.items()}
    print(f"\n{weights}")
    if should_write:
        WEIGHTS.write_text(json.dumps(weights, indent=2) + "\n")


if __name__ == "__main__":
    main()
