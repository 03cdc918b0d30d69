import pickle

import numpy as np
import pandas as pd
import pytest
from atlases import CENTRE, make_atlas

import det
from det.core.atlas.anatomy import Anatomy
from det.core.atlas.regions import Regions

HALVES = np.repeat([1, 2], 500).reshape(10, 10, 10)


def test_a_voxel_is_centred_at_its_index_times_its_size():
    atlas = det.Atlas(np.arange(1, 28).reshape(3, 3, 3), voxel_size=(10, 20, 30))
    points = [(4, 29, 74), (6, 31, -14), (-6, 0, 0), (0, 0, 76), (np.nan, 0, 0)]
    assert atlas.ids_at(points).tolist() == [6, 16, 0, 0, 0]
    assert atlas.names_at(points).tolist() == ["6", "16", None, None, None]


def test_tables_are_read_as_users_have_them():
    table = pd.DataFrame({"name": ["A", None, "All"], "parent": [9, 9, None], "r": 1, "g": 2, "b": 3}, [1, 2, 9])
    atlas = det.Atlas(
        np.asfortranarray(HALVES, float), names=table[["name"]], colors=table[[*"rgb"]], parents=table["parent"]
    )
    assert (atlas.names, atlas.parents, atlas.colors[9]) == ({1: "A", 9: "All"}, {1: 9, 2: 9}, (1, 2, 3))
    assert atlas.ids.tolist() == [1, 2]
    assert det.Atlas(HALVES, names={"1": "A"}, parents={"1": -1, "2": 2}).names == {1: "A"}  # as from JSON
    assert pickle.loads(pickle.dumps(atlas)).lineage(2) == [9, 2]


def test_a_region_that_is_not_divided_so_far_stands_for_itself():
    atlas = det.Atlas(HALVES, parents={1: 5, 5: 9, 2: 9})
    named = [atlas.names_at([(0, 0, 0), (9, 0, 0)], region_level=level).tolist() for level in range(4)]
    assert named == [["9", "9"], ["5", "2"], ["1", "2"], ["1", "2"]]


@pytest.mark.parametrize(
    ("labels", "options", "cause"),
    [
        (0 * HALVES, {}, "is empty"),
        (HALVES[:0], {}, "is empty"),
        (HALVES[0], {}, "is flat"),
        (HALVES * (np.arange(10) == 4), {}, "is flat.*axis 2"),
        (HALVES / 3, {}, "not whole numbers"),
        (HALVES, {"voxel_size": (1, 1)}, "voxel_size"),
        (HALVES, {"voxel_size": 0}, "voxel_size"),
        (HALVES, {"names": {"cortex": 1}}, "no region id"),
        (HALVES, {"colors": {1: "#ff0000"}}, "red, green and blue"),
        (HALVES, {"parents": {1: 2, 2: 1}}, "part of itself"),
        (HALVES, {"template": HALVES[1:]}, "one grid"),
        (HALVES, {"axes": "aps"}, "axes="),
    ],
)
def test_a_bad_atlas_is_refused(labels, options, cause):
    with pytest.raises(ValueError, match=cause):
        det.Atlas(labels, **options)


def test_the_axes_are_found_in_any_order_and_with_ids_for_each_side():
    labels = make_atlas().labels.copy()
    labels[:25] += 500 * (labels[:25] > 0).astype(labels.dtype)
    anatomy = Anatomy.from_atlas(det.Atlas(np.pad(labels.transpose(1, 2, 0), [(0, 0), (0, 0), (7, 0)]), voxel_size=100))
    assert anatomy.normals == {"coronal": 0, "horizontal": 1, "sagittal": 2}
    assert (anatomy.is_symmetric, anatomy.midline) == (True, CENTRE[0] + 700)
    assert not Anatomy.from_atlas(make_atlas(symmetric=False)).is_symmetric


def test_confidence_is_the_chance_of_being_on_this_side_of_a_border():
    regions = Regions.from_atlas(det.Atlas(HALVES), None)
    points = np.column_stack([4.5 - np.array([0.01, 0.5, 2, 9]), np.full((4, 2), 4.5)])
    assert regions.confidence(points, 0.5) == pytest.approx([0.5, 0.84, 1, 0], abs=0.06)
