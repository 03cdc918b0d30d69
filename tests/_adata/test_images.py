import numpy as np
import pytest

from det._adata.images import Library, warped_library


def library(factors, name="hires"):
    return Library("slide", {"images": {name: np.zeros((4, 4))}, "scalefactors": factors})


@pytest.mark.parametrize("key", ["tissue_hires_scalef", "hires", "hires_factor"])
@pytest.mark.parametrize("form", [float, str, np.float64, np.array, np.atleast_1d, np.atleast_2d, lambda x: [x]])
def test_a_scale_factor_is_read_under_any_key_with_the_images_name(key, form):
    slide = library({"lowres": 0.01, key: form(0.05), "spot_diameter_fullres": form(50.0)})
    assert slide.pictures()["hires"].factor == 0.05
    warped = warped_library(slide, "spatial_aligned", slide.pictures(), 2)
    assert warped.entry["scalefactors"] == {"spot_diameter_fullres": 100, "tissue_hires_scalef": 0.05}


def test_a_diameter_is_no_scale_factor():
    assert library({"spot_diameter_fullres": 50.0}, "fullres").pictures()["fullres"].factor == 1


@pytest.mark.parametrize("value", [[0.1, 0.2], "big", None, -1.0, []])
def test_a_scale_factor_that_is_no_positive_number_is_named(value):
    with pytest.raises(ValueError, match="'hires' of library 'slide'.*positive number"):
        library({"hires": value}).pictures()
