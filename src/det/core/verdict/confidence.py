"""The probability that a pose is right: that the slices match at all, and that no rival is the match instead.

The first is a logistic model of a registration's signs. The second is a logistic of its margin alone, with no constant:
two poses that score the same are even, however well each fits.

benchmarks/confidence.py fits its weights to damaged real pairs, and judges it on tissues that were left out.
"""

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

WEIGHTS = Path(__file__).with_name("confidence.json")


def terms(signs: Mapping[str, Any]) -> dict[str, float]:
    """What each weight multiplies. All kinds of registration share most, and each kind has a few of its own."""
    is_searched = signs["start"] in ("search", "piece")
    kind = f"{'search' if is_searched else signs['start']}, {signs['features']}"
    found = {
        "constant": 1.0,
        kind: 1.0,
        "piece": signs["start"] == "piece",  # the other pieces have taken most of the wrong places
        "lead": 4 * np.clip(signs["lead"], -0.1, 0.7) * is_searched,
        "bend": 20 * np.clip(signs["bend"] - 0.04, 0, 0.3),  # any section bends a little
    }
    if signs["features"] == "none":
        return found | {"outline": np.log(signs["outline"] / 20), "mirror, by outline": signs["chose_mirror"]}
    evidence, detail = np.arcsinh(signs["evidence"] / 3) - 1.5, 4 * (signs["detail"] - 0.5)
    return found | {
        "evidence": evidence * is_searched,
        f"evidence: {kind}": evidence * (signs["start"] != "landmarks"),
        "detail": detail,
        f"detail: {kind}": detail,
        "coverage": np.log(signs["coverage"] + 0.05),
        "mirror": signs["chose_mirror"],
    }


def confidence(signs: Mapping[str, Any]) -> float:
    """The probability that the pose is right. A kind that was not among the cases has only the shared weights."""
    weights = _weights()
    log_odds = sum(weights.get(name, 0) * value for name, value in terms(signs).items())
    return float(expit(log_odds) * expit(weights["margin"] * signs["margin"]))


@cache
def _weights() -> dict[str, float]:
    return json.loads(WEIGHTS.read_text())
