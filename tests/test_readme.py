"""The pages that a new user reads first work as they are written."""

import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from slices import distance

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.filterwarnings("error::det.AlignmentWarning")
@pytest.mark.parametrize("page", ["README.md", "docs/index.md", "docs/getting-started.md"])
def test_the_snippets_align_the_slices(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    session = {}
    for snippet in re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.M | re.S):
        exec(compile(snippet, page, "exec"), session)
    assert pyplot.get_fignums()
    pyplot.close("all")
    source = session["src"]
    assert distance(source.obsm["spatial_aligned"], source.obsm["spatial_true"]) < 0.03
    assert np.mean(source.obs["layer_transferred"] == source.obs["layer"]) > 0.8


def test_the_readme_links_to_files_that_exist():
    links = re.findall(r"\]\((?!https?:)([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []
