"""Each section's confidence and doubts, from those of the pairs."""

import numpy as np
import pytest
from doubts import assumption, raises_doubt

from det.core.hints import Hints
from det.core.series_hints import SeriesHints
from det.core.stack import verdicts as module
from det.core.stack.graph import PoseGraph
from det.core.stack.pairs import PairFit
from det.core.stack.solve import Solution
from det.core.verdict.conclusion import warn_of
from det.core.verdict.signs import Signs

CHAIN = {(1, 0): 0.9, (2, 1): 0.3, (3, 2): 0.95, (4, 3): 0.99}
SURE = CHAIN | {(2, 1): 0.9}


@pytest.fixture(autouse=True)
def detail_as_confidence(monkeypatch):
    monkeypatch.setattr(module, "confidence", lambda signs: signs.detail)


def fits_of(confidences):
    signs = {edge: Signs("shared", detail=own).to_dict() for edge, own in confidences.items() if not np.isnan(own)}
    return {edge: PairFit(np.zeros((0, 2)), np.zeros(0), {}, "", signs=signs.get(edge)) for edge in confidences}


def verdicts(confidences, reference=None, solved=None, **found):
    fits = fits_of(confidences)
    graph = PoseGraph(np.zeros(0), dict.fromkeys(fits, 0), **found)
    solution = Solution([], 0, graph, np.zeros(5, bool), {}, **solved or {})
    return module.judge_stack(list("abcde"), fits, solution, SeriesHints(Hints()), reference)


@pytest.mark.parametrize(
    ("confidences", "options", "expected"),
    [
        (CHAIN, {}, [0.3, 0.3, 0.95, 0.99, 0.99]),
        (CHAIN, {"reference": 0}, [0.9, 0.9, 0.3, 0.3, 0.3]),
        (CHAIN | {(2, 0): 0.8}, {}, [0.8, 0.8, 0.95, 0.99, 0.99]),
        (SURE, {"solved": {"torn": [3]}}, [0.9, 0.9, 0.95, 0.495, 0.99]),
        (dict.fromkeys(CHAIN, np.nan), {"guessed": [(1, 0)]}, [np.nan] * 5),
    ],
)
def test_a_section_is_as_sure_as_the_weakest_pair_on_its_surest_path(confidences, options, expected):
    np.testing.assert_array_equal([each.confidence for each in verdicts(confidences, **options)], expected)


def test_a_pair_is_supported_by_the_surest_detour_through_a_third_section():
    fits = fits_of(CHAIN | {(2, 0): 0.8, (3, 1): 0.5})
    signs = module.join_signs(fits, PoseGraph(np.zeros(0), dict.fromkeys(fits, 0)))
    assert (signs[2, 1].support, signs[4, 3].support) == (0.8, 0)


def test_a_section_has_the_doubts_that_name_it():
    found = verdicts(SURE, solved={"torn": [4]}, undecided=[(2, 1), (3, 2)])
    assert [each.codes for each in found] == [(), ("undecided",), ("undecided",), ("undecided",), ("torn",)]
    assert "between 'b' and 'c'; 'c' and 'd':" in found[2].doubts[0].message


def test_the_rival_poses_of_a_torn_section_say_nothing_against_its_neighbours():
    found = verdicts(SURE, solved={"torn": [1]}, undecided=[(1, 0), (2, 1)])
    assert [each.codes for each in found] == [(), ("torn",), (), (), ()]


def test_a_weak_join_is_named_and_so_is_each_section_beyond_it():
    found = verdicts(CHAIN, reference=0)
    assert [each.codes for each in found] == [(), (), ("unconfirmed",), ("beyond_join",), ("beyond_join",)]
    with raises_doubt("unconfirmed", "between 'b' and 'c'"):
        warn_of(found[2].doubts)
    with raises_doubt("beyond_join", "'d', 'e' hangs on the doubtful join between 'b' and 'c'"):
        warn_of(found[4].doubts)


def test_guesses_about_sizes_are_assumptions_of_their_sections():
    found = verdicts(SURE, solved={"unclear_units": [(1, 0)], "converted_units": {(4, 3): 2.0}})
    assert all(each.ok for each in found)
    assert "between 'a' and 'b'" in assumption(found[0], "growth").message
    assert "between 'd' and 'e'" in assumption(found[3], "units").message
    assert not found[2].assumptions


def test_pairs_across_an_even_vote_neither_lead_nor_support_each_other():
    fits = fits_of(SURE | {(2, 0): 0.9})
    graph = PoseGraph(np.zeros(0), dict.fromkeys(fits, 0), tied={(1, 0): (1, 0), (2, 0): (1, 0)})
    signs = module.join_signs(fits, graph)
    assert [(signs[edge].margin, signs[edge].support) for edge in [(1, 0), (2, 0), (2, 1)]] == [
        (0, 0),
        (0, 0),
        (1, 0.9),
    ]
