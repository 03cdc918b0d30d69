import numpy as np
import pytest
from atlases import cut, make_atlas
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import det


@pytest.fixture(scope="module")
def placed():
    section = cut(make_atlas())
    det.tl.align_atlas(section, make_atlas(), orientation="coronal", depth_range=(3700, 4200), model="affine")
    return section


def borders(ax):
    return np.array(next(each for each in ax.collections if isinstance(each, LineCollection)).get_segments()).mean(1)


@pytest.mark.parametrize("level", [None, 1])
def test_the_lines_lie_where_the_region_changes(placed, level):
    ax = det.pl.atlas(placed, level and make_atlas(), region_level=level, color="a0", ax=Figure().subplots())
    around = borders(ax)[:, None] + 20 * np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    names = make_atlas().names_at(det.get.transform(placed, key="spatial_atlas")(around), region_level=level)
    assert (names != names[:, :1]).any(1).mean() > 0.9


def test_the_second_panel_shows_the_section_at_its_depth(placed):
    section, place = det.pl.atlas(placed, ax=Figure().subplots(1, 2))
    assert section.get_title().startswith("Coronal at depth 39")
    assert np.asarray(place.collections[0].get_offsets()).mean(0) == pytest.approx(
        placed.obsm["truth"].mean(0)[1:], abs=80
    )
    assert (place.get_xlabel(), place.get_ylabel()) == ("axis 1", "axis 2")


def test_a_level_needs_the_atlas(placed):
    with pytest.raises(ValueError, match="needs the atlas"):
        det.pl.atlas(placed, region_level=1)
