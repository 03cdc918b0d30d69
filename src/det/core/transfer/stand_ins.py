"""Make cells of the reference resemble the query's, so that what holds for them in cross-validation holds there."""

from dataclasses import dataclass, replace

import numpy as np

from .cross_validation import N_NEAR, SIMULATED_SHARE, CrossValidation

# A type's share of a spot's molecules is not its share of the cells: they differ by a factor of about e to this power.
_CONTENT_SPREAD = 1.0


@dataclass(frozen=True, eq=False)
class StandIns:
    """Held-out cells of the reference, or spots that are made of them if the query has spots.

    Attributes
    ----------
    cells
        The reference's cell at the centre of each.
    labels, features
        Its true label, which for a spot is the commonest, and its features.
    near
        The reference's cells that may vote for it by position, nearest first.
    """

    cells: np.ndarray
    labels: np.ndarray
    features: np.ndarray
    near: np.ndarray

    @classmethod
    def from_cells(
        cls,
        pair: CrossValidation,
        labels: np.ndarray,
        cells: np.ndarray,
        rng: np.random.Generator,
        *,
        n_near: int = N_NEAR,
        error_share: float = SIMULATED_SHARE,
    ) -> "StandIns":
        """Stand-ins at some of the reference's `cells`. `labels` has a code for every cell of the reference."""
        points, left_out = pair.moved(cells, rng, error_share)
        if pair.cells_per_spot == 1:
            return cls(cells, labels[cells], pair.reference_features[cells], pair.near(points, n_near, left_out))
        # Every other cell stays out of the spot, or there would be no voters at its place.
        members = pair.near(pair.reference.points[cells], pair.cells_per_spot)[:, ::2]
        near = pair.near(points, n_near + members.shape[1])
        is_member = (near[:, :, None] == members[:, None]).any(2)
        voters = np.argsort(is_member, axis=1, kind="stable")[:, : max(1, near.shape[1] - members.shape[1])]
        shares = label_shares(labels[members], int(labels.max()) + 1)
        commonest = (shares + 1e-3 * rng.random(shares.shape)).argmax(1)
        content = np.take_along_axis(rng.lognormal(0, _CONTENT_SPREAD, shares.shape), labels[members], 1)
        content /= content.sum(1, keepdims=True)
        features = np.einsum("sm,smf->sf", content.astype(np.float32), pair.reference_features[members])
        return cls(cells, commonest, features, np.take_along_axis(near, voters, 1))

    def with_noise(self, noise: np.ndarray, rng: np.random.Generator) -> "StandIns":
        """With Gaussian noise of the covariance `noise.T @ noise` in the features."""
        drawn = rng.normal(size=(len(self.cells), len(noise))) @ noise
        return replace(self, features=self.features + drawn.astype(np.float32))


def label_shares(voters: np.ndarray, n_labels: int) -> np.ndarray:
    """The share of each label in each row of voters' labels."""
    entries = (np.arange(len(voters))[:, None] * n_labels + voters).ravel()
    counts = np.bincount(entries, minlength=len(voters) * n_labels).reshape(len(voters), -1)
    return np.divide(counts, voters.shape[1], dtype=np.float32)
