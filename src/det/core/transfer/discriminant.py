"""A linear discriminant of labels by features, and how another batch of cells departs from it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

# Chance alone spreads a new batch about this much wider than the fitted one, along its widest axis.
_CHANCE_VARIANCE = 2.0


@dataclass(frozen=True, eq=False)
class Discriminant:
    """Each label as a Gaussian in feature space, all with one covariance.

    Attributes
    ----------
    whitening
        Takes features to the space in which that covariance is the identity.
    centres
        Each label's mean in that space.
    seen
        Whether a label had any cells.
    """

    whitening: np.ndarray
    centres: np.ndarray
    seen: np.ndarray

    @classmethod
    def fit(
        cls, features: np.ndarray, labels: np.ndarray, n_labels: int, noise: np.ndarray | None = None
    ) -> "Discriminant":
        """Fit to labelled cells, for use on cells whose covariance is greater by `noise.T @ noise`."""
        counts = np.bincount(labels, minlength=n_labels)
        members = sp.csr_array((1 / counts[labels], (labels, np.arange(len(labels)))), (n_labels, len(labels)))
        means = members @ features
        residuals = features - means[labels]
        covariance = residuals.T @ residuals / len(labels)
        variances, axes = np.linalg.eigh(covariance if noise is None else covariance + noise.T @ noise)
        # The second term is for features that a label fixes exactly, as when they are its one-hot code.
        floor = 0.05 * variances.mean() + 1e-3 * features.var(0).mean() or 1.0
        whitening = axes / np.sqrt(variances + floor)
        return cls(whitening, means @ whitening, counts > 0)

    def odds(self, features: np.ndarray) -> np.ndarray:
        """Log odds against the best label, with heavy tails: real cells stray further than Gaussian ones."""
        likelihood = features @ (self.whitening @ self.centres.T) - (self.centres**2).sum(1) / 2
        likelihood[:, ~self.seen] = -np.inf
        return -4 * np.log1p(np.minimum(likelihood.max(1, keepdims=True) - likelihood, 200) / 4, dtype=np.float32)

    def batch_effect(self, features: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the added noise (as :meth:`fit` takes it) of unlabelled cells, by a few steps of EM.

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
