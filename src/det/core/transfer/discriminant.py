"""A linear discriminant of labels by features, and how another batch of cells departs from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

# Chance alone spreads a new batch about this much wider than the fitted one, along its widest axis.
_CHANCE_VARIANCE = 2.0
_N_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Discriminant:
    """Each label as a Gaussian in feature space, all with one covariance.

    Attributes
    ----------
    means, covariance
        Of the labels, and within them.
    variance
        Of a feature over all the cells, on average.
    seen
        Whether a label had any cells.
    """

    means: np.ndarray
    covariance: np.ndarray
    variance: float
    seen: np.ndarray

    @classmethod
    def fit(cls, features: np.ndarray, labels: np.ndarray, n_labels: int) -> "Discriminant":
        """Fit to labelled cells."""
        counts = np.bincount(labels, minlength=n_labels)
        members = sp.csr_array((1 / counts[labels], (labels, np.arange(len(labels)))), (n_labels, len(labels)))
        means = members @ features
        residuals = features - means[labels]
        return cls(means, residuals.T @ residuals / len(labels), features.var(0).mean(), counts > 0)

    def with_noise(self, noise: np.ndarray) -> "Discriminant":
        """For use on cells whose covariance is greater by `noise.T @ noise`."""
        return replace(self, covariance=self.covariance + noise.T @ noise)

    @cached_property
    def whitening(self) -> np.ndarray:
        """Takes features to the space in which the covariance is the identity."""
        variances, axes = np.linalg.eigh(self.covariance)
        # The second term is for features that a label fixes exactly, as when they are its one-hot code.
        floor = 0.05 * variances.mean() + 1e-3 * self.variance or 1.0
        return axes / np.sqrt(variances + floor)

    @cached_property
    def centres(self) -> np.ndarray:
        """Each label's mean in that space."""
        return self.means @ self.whitening

    def odds(self, features: np.ndarray) -> np.ndarray:
        """Log odds against the best label, with heavy tails: real cells stray further than Gaussian ones."""
        likelihood = features @ (self.whitening @ self.centres.T) - (self.centres**2).sum(1) / 2
        likelihood[:, ~self.seen] = -np.inf
        return -4 * np.log1p(np.minimum(likelihood.max(1, keepdims=True) - likelihood, 200) / 4, dtype=np.float32)

    def batch_effect(self, features: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the added noise (as :meth:`with_noise` takes it) of unlabelled cells, by a few steps of EM.

        Centring each batch would mistake a difference in their mix of labels for a shift.
        `prior` holds each cell's probabilities of the labels before its features are seen.
        """
        cells = features @ self.whitening
        mean = cells.mean(0)
        shift = np.zeros(cells.shape[1])
        precision = np.eye(cells.shape[1])
        for _ in range(3):
            weighted = self.centres @ precision
            membership = softmax(
                (cells - shift) @ weighted.T - (weighted * self.centres).sum(1) / 2 + np.log(prior), axis=1
            )
            shares = membership.mean(0)
            shift = mean - shares @ self.centres
            centres = self.centres - shares @ self.centres
            explained = (cells - mean).T @ (membership @ centres)
            scatter = ((cells - mean).T @ (cells - mean) - explained - explained.T) / len(cells)
            variances, axes = np.linalg.eigh(scatter + (centres.T * shares) @ centres)
            excess = np.maximum(variances - _CHANCE_VARIANCE, 0)
            precision = (axes / (1 + excess)) @ axes.T
        back = np.linalg.inv(self.whitening)
        return (shift @ back).astype(np.float32), (axes * np.sqrt(excess)).T @ back


@dataclass(frozen=True, eq=False)
class CrossFitted:
    """A discriminant of the reference's cells, and one without each fold of them.

    Attributes
    ----------
    whole
        Fitted on all folds.
    without
        For each fold, fitted on the others.
    folds
        The fold of each of the reference's cells.
    """

    whole: Discriminant
    without: list[Discriminant]
    folds: np.ndarray

    @classmethod
    def fit(
        cls, features: np.ndarray, labels: np.ndarray, trained: np.ndarray, rng: np.random.Generator
    ) -> "CrossFitted":
        """From the `labels` of all cells, and the `features` of those that are `trained` on."""
        n_labels = int(labels.max()) + 1
        folds = rng.permutation(len(labels)) % _N_FOLDS
        kept = [folds[trained] != fold for fold in range(_N_FOLDS)]
        without = [Discriminant.fit(features[rows], labels[trained[rows]], n_labels) for rows in kept]
        return cls(Discriminant.fit(features, labels[trained], n_labels), without, folds)

    def with_noise(self, noise: np.ndarray) -> "CrossFitted":
        """See :meth:`Discriminant.with_noise`."""
        return CrossFitted(self.whole.with_noise(noise), [each.with_noise(noise) for each in self.without], self.folds)

    def held_out_odds(self, cells: np.ndarray, features: np.ndarray) -> np.ndarray:
        """The odds of some of the reference's `cells`, each by a discriminant that has not seen it."""
        odds = np.empty((len(cells), len(self.whole.means)), np.float32)
        for fold, discriminant in enumerate(self.without):
            tested = self.folds[cells] == fold
            odds[tested] = discriminant.odds(features[tested])
        return odds
