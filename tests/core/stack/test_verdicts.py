"""Each section's confidence, from those of the pairs."""

import numpy as np
import pytest

from det.core.stack.doubts import find_doubts
from det.core.stack.graph import Agreement
from det.core.stack.pairs import PairFit
from det.core.stack.solve import Solution
from det.core.stack.verdicts import section_verdicts

CHAIN = {(1, 0): 0.9, (2, 1): 0.3, (3, 2): 0.95, (4, 3): 0.99}


def verdicts(confidences, reference=None, torn=(), **found):
    names = list("abcde")
    fits = {edge: PairFit(np.zeros((0, 2)), np.zeros(0), {"confidence": own}, "") for edge, own in confidences.items()}
    agreement = Agreement(np.zeros(0), dict.fromkeys(fits, 0), **found)
    solution = Solution([], 0, agreement, np.zeros(5, bool), {}, torn=torn)
    return section_verdicts(names, fits, solution, find_doubts(names, fits, solution), reference)


@pytest.mark.parametrize(
    ("confidences", "options", "expected"),
    [
        (CHAIN, {}, [0.3, 0.3, 0.95, 0.99, 0.99]),
        (CHAIN, {"reference": 0}, [0.9, 0.9, 0.3, 0.3, 0.3]),
        (CHAIN | {(2, 0): 0.8}, {}, [0.8, 0.8, 0.95, 0.99, 0.99]),
        (CHAIN | {(2, 1): 0.9}, {"undecided": [(1, 0)], "torn": [3]}, [0.5, 0.9, 0.95, 0.5, 0.99]),
        (dict.fromkeys(CHAIN, np.nan), {"guessed": [(1, 0)]}, [0, *[np.nan] * 4]),
    ],
)
def test_a_section_is_as_sure_as_the_weakest_pair_on_its_surest_path(confidences, options, expected):
    np.testing.assert_array_equal([each.confidence for each in verdicts(confidences, **options)], expected)


def test_a_section_has_the_doubts_that_name_it():
    found = verdicts(CHAIN, torn=[1], undecided=[(2, 1), (3, 2)])
    assert [each.codes for each in found] == [(), ("torn", "undecided"), ("undecided",), ("undecided",), ()]
    assert "between 'b' and 'c'; 'c' and 'd':" in found[2].doubts[0].message
