import drawn
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import det
from det.pl._colors import MISSING_COLOR


@pytest.fixture
def transferred(pair):
    src, tgt = pair
    tgt.uns["layer_colors"] = ["#110000", "#220000", "#330000", "#440000", "#550000", "#660000"]
    src.obs["layer_transferred"] = src.obs.pop("layer").where(np.arange(src.n_obs) >= 5)
    src.obs["layer_transferred_confidence"] = np.linspace(0.2, 0.9, src.n_obs)
    return src, tgt


def test_given_transferred_and_confidence(transferred):
    src, tgt = transferred
    axes = det.pl.labels(src, tgt)
    given, received, confidence = (drawn.scatters(ax)[0] for ax in axes)
    palette = dict(zip(tgt.obs["layer"].cat.categories, tgt.uns["layer_colors"], strict=True))
    np.testing.assert_array_equal(drawn.dots(given), tgt.obsm["spatial"])
    np.testing.assert_array_equal(drawn.dots(received), src.obsm["spatial_aligned"])
    assert drawn.colors(given) == [palette[name] for name in tgt.obs["layer"]]
    expected = [MISSING_COLOR if pd.isna(name) else palette[name] for name in src.obs["layer_transferred"]]
    assert drawn.colors(received) == expected
    assert drawn.legend(axes[1]) == palette | {"no label": MISSING_COLOR}
    np.testing.assert_array_equal(confidence.get_array(), src.obs["layer_transferred_confidence"])
    assert confidence.get_clim() == (0, 1)
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes}) == 1


def test_the_receiver_is_found_in_either_place(transferred):
    src, tgt = transferred
    np.testing.assert_array_equal(
        drawn.dots(drawn.scatters(det.pl.labels(tgt, src, "layer")[1])[0]), src.obsm["spatial_aligned"]
    )
    assert [ax.get_title() for ax in det.pl.labels(src)] == ["Transferred", "Confidence"]
    ax = pyplot.subplots()[1]
    assert det.pl.labels(src, tgt, ax=ax) is ax and ax.get_title() == "Transferred"


def test_labels_that_were_not_transferred_are_named(transferred):
    src, tgt = transferred
    with pytest.raises(KeyError, match=r"'label'.*transfer_labels.*\['layer'\]"):
        det.pl.labels(src, tgt, "label")
    src.obs["label_transferred"], src.obs["label_transferred_confidence"] = src.obs["label"], 1.0
    with pytest.raises(ValueError, match="label_key"):
        det.pl.labels(src, tgt)
