"""Expect a doubt by its code. `tests/core/verdict/test_catalogue.py` checks that each code is expected somewhere."""

from contextlib import contextmanager

import pytest

import det


@contextmanager
def raises_doubt(code, match=None):
    """As `pytest.warns`, for the warning of a doubt with this code."""
    with pytest.warns(det.AlignmentWarning, match=match) as caught:
        yield caught
    assert code in [doubt.code for each in caught if (doubt := getattr(each.message, "doubt", None))]


def assumption(verdict, code):
    """The verdict's one assumption with this code."""
    (found,) = (each for each in verdict.assumptions if each.code == code)
    return found
