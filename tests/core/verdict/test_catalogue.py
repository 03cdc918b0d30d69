"""One catalogue has every doubt: for the tests, the manual, and each interface's words."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import det
from det._cli.remedies import in_flags
from det.core.verdict import catalogue
from det.pl._report.remedies import on_the_page

ROOT = Path(__file__).parents[3]
TIE = catalogue.undecided(rotation=0.0, scale=1.0, mirrored=True, shift=np.zeros(2), pose=2)


def test_each_code_has_a_test_that_raises_it():
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    raised = re.findall(r'raises_doubt\(\s*"(\w+)"', tests) + re.findall(r'assumption\(.*, "(\w+)"\)', tests)
    # These two are not raised as doubts: one is a plain warning, and the other is only read from files.
    assert set(raised) == set(catalogue.ENTRIES) - {"inputs", "other"}


def test_the_manuals_tables_are_those_of_the_catalogue():
    script = runpy.run_path(str(ROOT / "docs" / "doubt_tables.py"))
    tables = script["PAGE"].read_text(encoding="utf-8").partition(script["START"])[2]
    assert tables == script["tables"](), "Run: python docs/doubt_tables.py"


def test_each_interface_words_a_remedy_in_its_own_terms():
    assert [each.options for each in TIE.remedies if each.action == "set"][:2] == [{"mirror": True}, {"mirror": False}]
    for text, words in [
        (TIE.message, ("pass mirror=True.", "det.pl.poses", "pass pose=2.")),
        (TIE.worded(in_flags), ("pass --mirror yes.", "report.html", "pass --pose 2.")),
        (TIE.worded(on_the_page), ("“mirror” set to yes.", "poses below", "click landmarks")),
    ]:
        assert text.startswith(TIE.cause)
        assert all(each in text for each in words)


def test_a_samples_name_stays_text_in_a_remedy():
    doubt = catalogue.of_samples(TIE, ["a {0} $(b)"])
    assert "pass pose={'a {0} $(b)': 2}." in doubt.message
    assert "pass '--pose=a {0} $(b)=2'." in doubt.worded(in_flags)


@pytest.mark.parametrize("entry", catalogue.ENTRIES.values(), ids=catalogue.ENTRIES)
def test_only_pythons_terms_have_python_in_them(entry):
    for terms in (in_flags, on_the_page):
        text = " ".join([entry.meaning, re.sub(r"{.*?}", "", entry.sentence)])
        assert not re.search(r"det\.\w|\w=", " ".join([text, *(remedy.worded(terms) for remedy in entry.remedies)]))


def test_a_low_confidence_of_an_older_file_gets_its_doubt():
    verdict = det.Verdict.from_dict({"confidence": 3e-7, "doubts": {}, "warnings": ""})
    assert (verdict.ok, verdict.codes) == (False, ("low_confidence",))
    assert det.Verdict.from_dict({"confidence": 0.85, "doubts": {}}).ok
    assert det.Verdict.from_dict({"warnings": "Words of another time."}).codes == ("other",)
