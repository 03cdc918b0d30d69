"""Learn, with no label of the query, how much less its expression tells than the reference's.

Expression and position err independently, so how often they agree shows how well expression does. The spread of the
features does not show it: with few counts, the types also move closer together.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .cross_validation import CrossValidation
from .discriminant import CrossFitted
from .stand_ins import StandIns, label_shares

_N_NEAR = 16
# The noise that is tried, in standard deviations of the cells of one label.
_NOISE_LEVELS = np.array([0, 0.5, 1, 1.5, 2, 3, 5, 8])


@dataclass(frozen=True, eq=False)
class Adaptation:
    """How the query's features depart from the reference's, and discriminants that allow for it.

    Attributes
    ----------
    shift
        What to subtract from the query's features.
    noise
        Their covariance is greater by `noise.T @ noise`.
    """

    discriminants: CrossFitted
    shift: np.ndarray
    noise: np.ndarray

    @classmethod
    def fit(
        cls,
        pair: CrossValidation,
        labels: np.ndarray,
        discriminants: CrossFitted,
        sampled: np.ndarray,
        rng: np.random.Generator,
    ) -> "Adaptation":
        """From the reference's `labels` and their `discriminants`, and some `sampled` cells of the query."""
        shares = np.bincount(labels) / len(labels)
        near = pair.near(pair.query.points[sampled], _N_NEAR)
        features = pair.query_features[sampled]
        prior = 0.7 * label_shares(labels[near], len(shares)) + 0.3 * shares
        shift, noise = discriminants.whole.batch_effect(features, prior)
        discriminants = discriminants.with_noise(noise)

        # The reference is judged where the query lies, since labels are more intermixed in some places. It gets the
        # whole error of position, or expression would take the blame for the rest.
        beneath = StandIns.from_cells(pair, labels, near[:, 0], rng, n_near=_N_NEAR, error_share=1)
        beneath = beneath.with_noise(noise, rng)
        within_label = np.linalg.inv(discriminants.whole.whitening)
        drawn = rng.normal(size=beneath.features.shape) @ within_label

        def agreement_at(level: float) -> float:
            odds = discriminants.held_out_odds(beneath.cells, beneath.features + level * drawn)
            return _agreement(odds, labels[beneath.near])

        in_query = _agreement(discriminants.whole.odds(features - shift), labels[near])
        further = _level_that_explains(in_query, agreement_at) * within_label
        return cls(discriminants.with_noise(further), shift, np.vstack([noise, further]))


def _agreement(odds: np.ndarray, voters: np.ndarray) -> float:
    """How often a cell's best label by expression is that of a voter nearby. Rows of `voters` are labels."""
    return float((voters == odds.argmax(1)[:, None]).mean())


def _level_that_explains(in_query: float, agreement_at: Callable[[float], float]) -> float:
    """The level of noise at which the stand-ins' agreement falls to the query's."""
    agreements = [agreement_at(0)]
    while len(agreements) < len(_NOISE_LEVELS) and agreements[-1] > in_query:
        agreements.append(agreement_at(_NOISE_LEVELS[len(agreements)]))
    return float(np.interp(-in_query, np.maximum.accumulate(-np.array(agreements)), _NOISE_LEVELS[: len(agreements)]))
