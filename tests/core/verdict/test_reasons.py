"""A low confidence has the doubt of its weakest sign, and hints act only on the rivals."""

from dataclasses import replace

import pytest
from doubts import raises_doubt

from det.core.verdict import catalogue
from det.core.verdict.conclusion import warn_of
from det.core.verdict.confidence import confidence, factors
from det.core.verdict.reasons import reasons
from det.core.verdict.signs import Signs

SOUND = Signs("shared", evidence=30, lead=0.6, detail=0.7, noise=0.05, coverage=0.95, edge=0.05)
WEAK = replace(SOUND, evidence=6, lead=0.05, detail=0.1, noise=0.2)
TIE = catalogue.UNDECIDED(aspect="the rotation")


def test_sound_signs_have_no_doubt():
    assert confidence(SOUND) > 0.95
    assert reasons(SOUND, tie=TIE) == []


def test_a_tie_is_even_until_the_user_excludes_the_rival():
    tied = replace(SOUND, margin=0, rigid_margin=0)
    assert confidence(tied) == pytest.approx(confidence(SOUND) / 2, abs=0.01)
    assert reasons(tied, tie=TIE) == [TIE]


@pytest.mark.parametrize("start", ["prealigned", "landmarks"])
def test_a_hint_alone_does_not_make_slices_match(start):
    assert factors(replace(WEAK, start=start))[0] == factors(WEAK)[0]


def test_the_doubt_names_the_weakest_sign():
    with raises_doubt("low_confidence"):
        warn_of(reasons(WEAK, tie=TIE))
    with raises_doubt("small_overlap", "only 20%"):
        warn_of(reasons(replace(WEAK, coverage=0.2)))
    with raises_doubt("mirrored"):
        warn_of(reasons(replace(WEAK, chose_mirror=True)))
