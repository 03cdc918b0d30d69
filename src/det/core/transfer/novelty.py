"""Notice the query's cells that are like nothing in the reference, such as those of a type that it lacks."""

from dataclasses import dataclass

import numpy as np

from .expression_search import ExpressionSearch, unit_rows

# One cell is mostly noise, and far from all others. The mean of this many that are alike shows its type.
_N_AVERAGED = 15
_N_COMPARED = 3
# Between profiles of length 1. It is for features without noise, such as a one-hot code.
_LEAST_DISTANCE = 0.05
# In units of the usual gap. On real pairs, about 5% of the rightly labelled cells lie further from the reference.
_WIDEST_KNOWN_GAP = 1.3
_STEEPNESS = 2.5


@dataclass(frozen=True, eq=False)
class Novelty:
    """How far a sample of the query's cells lie from the reference in expression.

    Attributes
    ----------
    search
        Finds the sampled cells that are most like any cell.
    log_gaps
        For each, from its denoised profile to the reference's nearest, in units of the noise around it. The median
        is taken off, since a batch effect widens every gap.
    """

    search: ExpressionSearch
    log_gaps: np.ndarray

    @classmethod
    def from_samples(cls, reference: np.ndarray, query: np.ndarray, n_queries: int) -> "Novelty":
        """From the features of some cells of each slice. `n_queries` is the number of cells that will be judged."""
        reference = unit_rows(reference)
        query = unit_rows(query)
        known = reference[_search(reference, _N_AVERAGED)(reference)].mean(1)
        alike = _search(query, _N_AVERAGED)(query)
        denoised = query[alike].mean(1)
        gaps = _mean_distance(denoised, known[_search(known, _N_COMPARED)(denoised)])
        log_gaps = np.log(gaps / _mean_distance(query, query[alike]))
        return cls(_search(query, _N_AVERAGED, n_queries), log_gaps - np.median(log_gaps[alike].mean(1)))

    def known_share(self, features: np.ndarray) -> np.ndarray:
        """For each of the query's cells, the probability that the reference has cells of its kind."""
        log_gaps = self.log_gaps[self.search(unit_rows(features))].mean(1)
        return np.exp(-_STEEPNESS * np.maximum(log_gaps - np.log(_WIDEST_KNOWN_GAP), 0))


def _search(cells: np.ndarray, count: int, n_queries: int = 0) -> ExpressionSearch:
    return ExpressionSearch(cells, np.arange(len(cells)), count, cosine=False, n_queries=n_queries)


def _mean_distance(cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(others - cells[:, None], axis=2).mean(1) + _LEAST_DISTANCE
