"""A stack's cache is keyed on `PAIR_REVISION`, so that must rise whenever the pairs' results change.

If this test fails, add 1 to it in `det/core/stack/pairs.py`, and run this file to record the new results.
"""

import json
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

import det
from det.core.stack.pairs import PAIR_REVISION

RECORD = Path(__file__).with_name("pair_revision.json")
pytestmark = pytest.mark.slow


def results(jitter=0.0):
    """What the cache holds of an easy pair, for each kind of features. Places are in radii."""
    found = {}
    for features in ("shared", "separate"):
        source, target = det.datasets.synthetic(1000, n_genes=60, rng=0)
        source.X = source.X * (1 + jitter)
        source.obsm["spatial"] *= 1 + jitter
        with TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", det.AlignmentWarning)
            det.tl.align_stack([target, source], features=features, cache_dir=folder)
            (fit,) = (json.loads(path.read_text())["fit"] for path in Path(folder).iterdir())
        sites, radius = np.array(fit["sites"]), np.sqrt(target.obsm["spatial"].var(0).sum())
        # Smooth averages, which do not hang on which sites lie just inside the overlap.
        probes = source.obsm["spatial"][::100]
        weights = np.exp(-((probes[:, None] - sites) ** 2).sum(2) / (0.3**2 * sites.var(0).sum()))
        design = np.c_[sites, np.ones(len(sites))]
        places = [
            np.r_[probe, 1] @ np.linalg.lstsq(design * own[:, None], fit["matches"][0] * own[:, None])[0]
            for probe, own in zip(probes, weights, strict=True)
        ]
        found[features] = {
            "fields": sorted(fit),
            "scores": fit["scores"],
            "places": np.round(places / radius, 5).tolist(),
        }
    return found


def differences(now, recorded):
    """The names of the results that differ by more than a processor's rounding explains."""
    found = []
    for features, old in recorded.items():
        new = now[features]
        if (new["fields"], sorted(new["scores"])) != (old["fields"], sorted(old["scores"])):
            return ["fields"]
        if not np.allclose(new["places"], old["places"], rtol=0, atol=0.002):
            found.append(f"{features} places")
        for name, value in old["scores"].items():
            if not np.isclose(new["scores"][name], value, rtol=0.05, atol=0.01, equal_nan=True):
                found.append(f"{features} {name}")
    return found


def test_the_pairs_results_are_those_of_their_revision():
    recorded = json.loads(RECORD.read_text())
    assert recorded["revision"] == PAIR_REVISION, f"Record the new revision: python {__file__}"
    changed = differences(results(), recorded["results"])
    assert not changed, f"{changed} changed. Add 1 to PAIR_REVISION, and run: python {__file__}"


if __name__ == "__main__":
    if RECORD.exists() and json.loads(RECORD.read_text())["revision"] >= PAIR_REVISION:
        sys.exit(f"Revision {PAIR_REVISION} is recorded already. Add 1 to PAIR_REVISION in det/core/stack/pairs.py.")
    RECORD.write_text(json.dumps({"revision": PAIR_REVISION, "results": results()}, indent=1) + "\n")
