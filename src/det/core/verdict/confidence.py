"""The probability that a pose is right: that the slices match there at all, and that no rival is the match instead.

Each factor is a logistic model of a registration's signs. The first is the same with and without hints, so no hint
lowers the bar: only landmarks that meet, nuclei and a stack's other pairs add evidence of their own. The second has no
constant, so two poses that score the same are even, until the user excludes one.

benchmarks/confidence.py fits the weights to damaged real slices, and judges them on tissues that were left out.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit

from .signs import Signs

WEIGHTS = Path(__file__).with_name("confidence.json")


def match_terms(signs: Signs) -> dict[str, float]:
    """What each weight of the first factor multiplies, in units of about its usual range.

    Separate features and pieces add a weight of their own to each shared one, under a name with a comma.
    """
    shared = {"constant": 1.0, "lead": 4 * np.clip(signs.lead, -0.1, 0.7), "mirror": signs.chose_mirror}
    if signs.features == "none":
        shared |= {"outline": np.log(signs.outline / 20 + 1e-3)}
    else:
        shared |= {
            "evidence": np.arcsinh(signs.evidence / 3) - 1.5,
            "detail": 4 * (signs.detail - 0.5),
            "coverage": 2 * (signs.coverage - 0.7),
            "edge": np.log(signs.edge + 0.1) + 1,
        }
    kinds = [signs.features] * (signs.features != "shared") + ["piece"] * (signs.start == "piece")
    found = shared | {f"{name}, {kind}": value for kind in kinds for name, value in shared.items()}
    deficit = 10 * min(signs.deficit, 0.5)
    return found | {
        "bend": 20 * np.clip(signs.bend - 0.04, 0, 0.3),  # any section bends a little
        "beyond outline": (np.clip(signs.beyond_outline, 0, 3) - 3) * (signs.features == "separate"),
        "deficit": deficit * (signs.start == "search"),
        "deficit, placed": deficit * (signs.start != "search"),  # users place a source where the scores mislead
        "landmarks": np.log(max(signs.n_landmarks, 1)),
        "landmarks, none": np.log(max(signs.n_landmarks, 1)) * (signs.features == "none"),
        **_of_other_evidence(signs),
    }


def rival_terms(signs: Signs) -> dict[str, float]:
    """The same for the second factor."""
    margins = {
        "margin": max(signs.margin, -1) / (np.clip(signs.noise, 0, 2) + 0.1),
        "rigid margin": 10 * np.clip(signs.rigid_margin, -0.3, 1),
    }
    of_piece = {f"{name}, piece": value for name, value in margins.items() if signs.start == "piece"}
    return margins | of_piece | _of_other_evidence(signs)


def factors(signs: Signs) -> tuple[float, float]:
    """The probabilities that the slices match, and that the pose beats its rivals."""
    matches, beats_rivals = (
        float(expit(sum(_weights()[factor].get(name, 0) * value for name, value in terms.items())))
        for factor, terms in (("match", match_terms(signs)), ("rivals", rival_terms(signs)))
    )
    return matches, beats_rivals


def confidence(signs: Signs) -> float:
    """The probability that the pose is right."""
    return float(np.prod(factors(signs)))


def _of_other_evidence(signs: Signs) -> dict[str, float]:
    return {
        "nuclei": 2 * np.arcsinh(signs.nuclei / 3),
        "support": 2 * signs.support,
    }


@cache
def _weights() -> dict[str, dict[str, float]]:
    return json.loads(WEIGHTS.read_text())
