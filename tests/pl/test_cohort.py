import numpy as np
import pytest
from cohorts import KEY, aligned, simulated_places
from matplotlib import pyplot
from matplotlib.collections import LineCollection

import det


def result_with(places):
    change = np.ones((30, 200))
    change[places, 0] = 40
    result = det.tl.compare(simulated_places(depth=1e6, change=change), groupby="condition")
    result.var_names = ["$bad^$", *result.var_names[1:]]
    return result


@pytest.mark.parametrize("color", [None, "layer", "gene_0"])
def test_each_sample_is_drawn_on_the_template(color):
    samples = aligned()
    template, *panels = det.pl.samples(samples, color=color)
    assert [panel.get_title() for panel in panels] == list(samples)
    assert sum(len(dots.get_offsets()) for dots in template.collections) == 4 * 700
    for panel, sample in zip(panels, samples.values(), strict=True):
        np.testing.assert_allclose(panel.collections[-1].get_offsets(), sample.obsm[KEY])
    template.figure.canvas.draw()


def test_an_unmatched_sample_is_marked_and_is_not_in_the_template():
    samples = aligned()
    verdict = det.Verdict(0.0, (det.Doubt("unmatched", "No match."),))
    samples["b"].uns["det"][KEY]["diagnostics"] |= {"bridged": True, **verdict.to_dict()}
    template, _, panel, *_ = det.pl.samples(samples, color="layer")
    assert (template.get_title(), panel.get_title()) == ("Template of 3 samples", "b (unmatched)")


def test_the_significant_places_have_one_outline():
    result = result_with([7, 8])
    result.layers["q_value"][np.setdiff1d(range(30), [7, 8]), 0] = 1
    axes = det.pl.comparison(result, "$bad^$")
    for panel, layer in zip(axes, ("mean_first", "mean_second", "log2_fold_change"), strict=True):
        np.testing.assert_allclose(panel.collections[0].get_array(), result.layers[layer][:, 0])
    (outline,) = (each for each in axes[2].collections if isinstance(each, LineCollection))
    edges = np.array(outline.get_segments())
    assert len(edges) == 6
    assert (edges.min((0, 1)).tolist(), edges.max((0, 1)).tolist()) == ([1, 1], [2, 3])
    axes[0].figure.canvas.draw()


def test_the_replicates_that_a_place_rests_on_are_shown():
    places = simulated_places()
    is_lost = places.obs["sample"].isin(["s0", "s1"]) & places.obs["place"].isin(["p000", "p007"])
    result = det.tl.compare(places[~is_lost], groupby="condition")
    treated, control, _ = det.pl.comparison(result, "g0")
    assert (treated.get_title(), control.get_title()) == ("g0: treated (n = 2 to 4)", "g0: control (n = 4)")
    centres = [path.get_extents().get_points().mean(0) for path in treated.collections[-1].get_paths()]
    np.testing.assert_allclose(centres, result.obsm["spatial"][[0, 7]], atol=0.01)
    result.uns["det"]["compare"]["size"] = None
    assert [text.get_text() for text in det.pl.comparison(result, "g0")[0].texts[:2]] == ["n = 2", "n = 4"]


def test_regions_are_bars():
    result = result_with([7])
    result.uns["det"]["compare"]["size"] = None
    axes = det.pl.comparison(result, ["$bad^$", "g1"])
    assert axes.shape == (2, 3)
    np.testing.assert_allclose([bar.get_width() for bar in axes[0, 2].patches], result.X[:, 0])
    assert axes[0, 2].patches[7].get_linewidth() > 0
    axes[0, 0].figure.canvas.draw()


def test_bad_arguments_are_refused():
    result = result_with([7])
    with pytest.raises(KeyError, match="such as.*g10"):
        det.pl.comparison(result, "G10")
    with pytest.raises(ValueError, match="three"):
        det.pl.comparison(result, "g1", ax=pyplot.gca())
    with pytest.raises(ValueError, match="det.tl.compare"):
        det.pl.comparison(simulated_places(), "g1")
