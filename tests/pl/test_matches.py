import drawn
import numpy as np
import pytest
from matplotlib import pyplot
from warps import impose, similarity

import det
from det.pl._colors import MISSING_COLOR


def test_lines_and_colours_follow_the_likeliest_matches(pair):
    src, tgt = pair
    tgt = tgt[tgt.obsm["spatial"][:, 0] < np.median(tgt.obsm["spatial"][:, 0])]
    probabilities = det.get.matches(src, tgt).toarray()
    best, matched = probabilities.argmax(axis=1), probabilities.any(axis=1)
    ax = pyplot.subplots()[1]
    assert det.pl.matches(src, tgt, n_lines=25, ax=ax) is ax

    target, source = drawn.scatters(ax)
    np.testing.assert_array_equal(drawn.dots(target), tgt.obsm["spatial"])
    assert drawn.dots(source)[:, 0].max() < drawn.dots(target)[:, 0].min()
    assert 100 < matched.sum() < 300
    assert drawn.colors(source) == list(np.where(matched, np.array(drawn.colors(target))[best], MISSING_COLOR))
    assert len(drawn.lines(ax)) == 25
    for start, end in drawn.lines(ax):
        (cell,) = np.flatnonzero((drawn.dots(source) == start).all(axis=1))
        assert matched[cell] and (end == tgt.obsm["spatial"][best[cell]]).all()


def test_slices_that_do_not_meet_have_no_lines(pair):
    src, tgt = pair
    impose(det.get.transform(src).then(similarity(shift=(1e4, 1e4))), src)
    ax = det.pl.matches(src, tgt)
    assert len(ax.collections) == 2 and "0 of 400" in drawn.notes(ax)


def test_a_bad_number_of_lines_is_named(pair):
    with pytest.raises(ValueError, match="n_lines"):
        det.pl.matches(*pair, n_lines=-1)
