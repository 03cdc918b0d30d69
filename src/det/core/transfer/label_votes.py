"""Give each query cell a label, and the probability that it is right.

Several voters each give log odds for every label: the reference's nearest cells at four scales, its cells
of most similar expression, and a linear discriminant. Their weights are those that best predict the
reference's own labels in cross-validation, so that they range from position alone to expression alone.
Cross-validation knows only those labels, so the probability is then lowered for cells that are like none of them.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_softmax, logit, softmax

from det.core.runtime.parallel import chunks, parallel_map

from .adaptation import Adaptation
from .cell_votes import batch_size
from .cross_validation import N_NEAR, CrossValidation
from .discriminant import CrossFitted
from .novelty import Novelty
from .stand_ins import StandIns, label_shares

_SCALES = (1, 4, 16, N_NEAR)
# The share of each vote that goes to the labels at large, so that no voter has a veto.
_SMOOTHING = 0.05
_N_ALIKE = 15
_N_SEARCHED = 4000
_N_TRAINED = 20_000
_N_JUDGED = 2000
_LEAST_PER_LABEL = 50
_MAX_ENTRIES = 1_000_000  # of one table of cells by labels
# The log odds at which confidence is corrected, and the precision of the prior that no correction is needed.
_KNOTS = np.array([-12.0, -2, 0, 2, 4, 12])
_PRIOR_PRECISION = 10.0


def vote(pair: CrossValidation, labels: np.ndarray, *, nearest: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The query's labels and their probabilities.

    Parameters
    ----------
    pair
        The two slices.
    labels
        An integer for each of the reference's cells.
    nearest
        Give the nearest cell's label, and its probability, in place of the most probable one.
    """
    names, labels = np.unique(labels, return_inverse=True)
    if len(names) == 1:
        return np.full(len(pair.query), names[0]), np.ones(len(pair.query), np.float32)
    labels = labels.astype(np.int16)  # of a million cells, these stay in the cache
    rng = np.random.default_rng(0)
    shares = (np.bincount(labels) / len(labels)).astype(np.float32)
    n_rows = max(1, _MAX_ENTRIES // len(names))

    def odds_among(voters: np.ndarray) -> np.ndarray:
        return np.log(label_shares(labels[voters], len(names)) * ((1 - _SMOOTHING) / shares) + _SMOOTHING)

    def odds_by_position(near: np.ndarray) -> list[np.ndarray]:
        return [np.broadcast_to(np.log(shares), (len(near), len(names))), *(odds_among(near[:, :n]) for n in _SCALES)]

    held_out = StandIns.from_cells(pair, labels, pair.held_out[:n_rows], rng)
    validation = odds_by_position(held_out.near)
    if pair.has_features:
        trained = _sample_by_label(labels, _N_TRAINED, rng)
        fitted = CrossFitted.fit(pair.reference_features[trained], labels, trained, rng)
        adapted = Adaptation.fit(pair, labels, fitted, pair.sampled[:n_rows], rng)
        features = held_out.with_noise(adapted.noise, rng).features
        alike = pair.search(_N_ALIKE, _N_SEARCHED, cosine=True)
        validation += [
            adapted.discriminants.held_out_odds(held_out.cells, features),
            odds_among(alike(features, held_out.cells)),
        ]
        # Cells beyond the overlap are judged too, and are the likeliest to be of another kind.
        judged = rng.permutation(len(pair.query))[:_N_JUDGED]
        known = pair.reference_features[_sample_by_label(labels, _N_JUDGED, rng)]
        novelty = Novelty.from_samples(known, pair.query_features[judged] - adapted.shift, len(pair.query))
    weights = _fit_weights(np.array(validation), held_out.labels)

    def choose(odds: list[np.ndarray], near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A label for each cell, and the log odds that it is right."""
        probability = softmax(np.tensordot(weights, odds, 1), axis=1)
        chosen = labels[near[:, 0]] if nearest else probability.argmax(1)
        return chosen, logit(np.clip(probability[np.arange(len(near)), chosen], 1e-5, 1 - 1e-5))

    chosen, certainty = choose(validation, held_out.near)
    calibration = _fit_calibration(certainty, chosen == held_out.labels)
    given = np.empty(len(pair.query), np.intp)
    confidence = np.empty(len(pair.query), np.float32)

    # A voter with no weight is not asked.
    n_near = max((n for n, weight in zip(_SCALES, weights[1:], strict=False) if weight > 0), default=1)

    def decide(batch: np.ndarray) -> None:
        received = pair.query_features[batch] - adapted.shift if pair.has_features else pair.query_features[batch]
        similar = alike(received) if pair.has_features and weights[-1] > 0 else np.zeros((len(batch), 1), np.intp)

        def decide_part(part: slice) -> None:
            rows = batch[part]
            near = pair.near(pair.query.points[rows], n_near)
            odds = odds_by_position(near)
            if pair.has_features:
                odds += [adapted.discriminants.whole.odds(received[part]), odds_among(similar[part])]
            given[rows], certainty = choose(odds, near)
            confidence[rows] = expit(np.interp(certainty, _KNOTS, calibration))

        parallel_map(decide_part, chunks(len(batch), min(n_rows, 2000)))
        if pair.has_features:
            confidence[batch] *= novelty.known_share(received)

    parallel_map(decide, pair.query.batches(batch_size(len(pair.query))))
    return names[given], confidence


def _sample_by_label(labels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """About `count` cells, and more than their share of the rare labels."""
    rates = np.maximum(count / len(labels), min(_LEAST_PER_LABEL, count / (labels.max() + 1)) / np.bincount(labels))
    return np.flatnonzero(rng.random(len(labels)) < rates[labels])


def _fit_weights(odds: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The voters' weights, none negative, of greatest likelihood. `odds` is voters by cells by labels."""
    cells = np.arange(len(truth))
    ridge = 2 / max(len(truth), 100)
    odds = np.ascontiguousarray(odds.transpose(0, 2, 1), np.float64)  # sums over labels are faster this way round
    for_truth = odds[:, truth, cells].mean(1)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        log_probability = log_softmax(np.tensordot(weights, odds, 1), axis=0)
        slope = np.tensordot(odds, np.exp(log_probability), 2) / len(truth) - for_truth
        return ridge * weights @ weights / 2 - log_probability[truth, cells].mean(), slope + ridge * weights

    start = np.full(len(odds), 0.3)
    bounds = [(0, None)] * len(odds)
    return minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-6).x.astype(np.float32)


def _fit_calibration(certainty: np.ndarray, is_right: np.ndarray) -> np.ndarray:
    """The true log odds at each of `_KNOTS`. With few cells to go by, they stay near the claimed ones."""
    basis = np.array([np.interp(certainty, _KNOTS, knot) for knot in np.eye(len(_KNOTS))]).T
    change = np.zeros(len(_KNOTS))
    for _ in range(10):  # Newton's method on a logistic regression
        expected = expit(basis @ (_KNOTS + change))
        curvature = (basis.T * (expected * (1 - expected))) @ basis + _PRIOR_PRECISION * np.eye(len(_KNOTS))
        change += np.linalg.solve(curvature, basis.T @ (is_right - expected) - _PRIOR_PRECISION * change).clip(-1, 1)
    return np.maximum.accumulate(_KNOTS + change)
