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

from det.core.verdict.confidence import WEIGHTS, match_terms, rival_terms
from det.core.verdict.reasons import least_confidence
from det.core.verdict.signs import Signs

TABLE = Path(__file__).with_suffix(".csv")
RIDGE, RIDGE_OF_KINDS = 0.3, 4.0  # a kind's own weights rest on fewer cases


def terms_of(cases: pd.DataFrame) -> pd.DataFrame:
    """A column for each factor and weight."""
    signs = [Signs.from_dict(case) for case in cases.to_dict("records")]
    tables = {"match": pd.DataFrame(map(match_terms, signs)), "rivals": pd.DataFrame(map(rival_terms, signs))}
    return pd.concat(tables, axis=1).astype(float).fillna(0)


def factors(weights: pd.Series, terms: pd.DataFrame) -> list[np.ndarray]:
    return [expit(terms[factor] @ weights[factor][terms[factor].columns]).to_numpy() for factor in ("match", "rivals")]


def fitted(terms: pd.DataFrame, right: np.ndarray) -> pd.Series:
    """The weights of the greatest likelihood, with a weak Gaussian prior."""
    first, second = terms["match"].to_numpy(), terms["rivals"].to_numpy()
    ridge = np.array([RIDGE_OF_KINDS if "," in name else RIDGE for _, name in terms.columns])

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        matches, beats_rivals = expit(first @ weights[: first.shape[1]]), expit(second @ weights[first.shape[1] :])
        both = np.clip(matches * beats_rivals, 1e-12, 1 - 1e-12)
        slope = np.where(right, -1, both / (1 - both))
        gradient = np.r_[(slope * (1 - matches)) @ first, (slope * (1 - beats_rivals)) @ second]
        return ridge @ weights**2 / 2 - np.log(np.where(right, both, 1 - both)).sum(), gradient + ridge * weights

    start = terms.columns == ("rivals", "margin")
    return pd.Series(minimize(loss, start.astype(float), jac=True, method="L-BFGS-B").x, terms.columns)


def summary(cases: pd.DataFrame) -> pd.Series:
    right, sure = cases["right"], cases["confidence"] > 0.9
    doubted = cases["confidence"] < [least_confidence(Signs.from_dict(case)) for case in cases.to_dict("records")]
    shares = {"right": right, "said": cases["confidence"], "right, of the sure": right[sure]}
    shares |= {"wrong, not doubted": ~right & ~doubted, "right, doubted": right & doubted}
    return pd.Series({"cases": len(cases)} | {name: share.mean() for name, share in shares.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--write", action="store_true")
    should_write, cases = parser.parse_args().write, pd.read_csv(TABLE)
    terms, right = terms_of(cases), cases["right"].to_numpy()
    for tissue in cases["tissue"].unique():
        own = (cases["tissue"] == tissue).to_numpy()
        cases.loc[own, "confidence"] = np.prod(factors(fitted(terms[~own], right[~own]), terms[own]), axis=0)
    print(cases.groupby("kind", sort=False).apply(summary, include_groups=False).round(3).to_string())
    bins = cases.groupby(pd.cut(cases["confidence"], [-1, 0.2, 0.5, 0.8, 0.9, 0.99, 1]), observed=True)
    print(f"\n{bins.agg(cases=('right', 'size'), said=('confidence', 'mean'), right=('right', 'mean')).round(3)}")
    print(f"\nlog loss: {-np.log(np.where(right, cases['confidence'], 1 - cases['confidence']) + 1e-6).mean():.4f}")
    weights = fitted(terms, right).round(3)
    stored = {factor: weights[factor].to_dict() for factor in ("match", "rivals")}
    print(f"\n{stored}")
    if should_write:
        WEIGHTS.write_text(json.dumps(stored, indent=2) + "\n")


if __name__ == "__main__":
    main()
