import inspect

import numpy as np
import pytest
import spatialdata as sd
import spatialdata_io
import vendors
from slices import contents, pair
from spatialdata.models import Image2DModel, Labels2DModel, PointsModel, ShapesModel, TableModel
from spatialdata.transformations import Affine, Scale, get_transformation, set_transformation
from warps import bent, impose, similarity

import det
from det.tl._spatialdata.units import levels

XY = ("x", "y")
READERS = {
    "xenium": (spatialdata_io.xenium, similarity(70, centre=(1200, 1200), shift=(-300, 0))),
    "merscope": (spatialdata_io.merscope, similarity(70, centre=(6650, 1350))),
    "cosmx": (spatialdata_io.cosmx, similarity(70, centre=(6650, 1350), shift=(900, 0))),
    "visium": (lambda folder: spatialdata_io.visium(folder, dataset_id=folder.name), similarity(shift=(900, 0))),
}
pytestmark = pytest.mark.filterwarnings("error::det.AlignmentWarning")


@pytest.fixture(scope="module")
def folders(shared, tmp_path_factory):
    """Each vendor's folder twice: with its cells moved, and as it is."""
    root = tmp_path_factory.mktemp("vendors")
    return {
        name: [
            getattr(vendors, name)(shared, root / f"{name}_{role}", *move) for role, move in (("a", [moved]), ("b", []))
        ]
        for name, (_, moved) in READERS.items()
    }


def placed(element, points, system="global"):
    matrix = get_transformation(element, system).to_affine_matrix((*XY, "z"), (*XY, "z"))
    return np.asarray(points) @ matrix[:2, :2].T + matrix[:2, 3]


def transcripts(sdata, system="global"):
    """There is one at each cell's centre. They are in the order of the cells, but for CosMx."""
    return np.concatenate([placed(each, each.compute()[list(XY)], system) for each in sdata.points.values()])


def share_on(raster, points, system="global"):
    """The share of the points that lie on a pixel which is not 0."""
    matrix = get_transformation(raster, system).inverse().to_affine_matrix(XY, XY)
    x, y = np.floor(points @ matrix[:2, :2].T + matrix[:2, 2]).astype(int).T
    pixels = levels(raster)[0].to_numpy()
    pixels = pixels.reshape(-1, *pixels.shape[-2:])[0]
    inside = (x >= 0) & (y >= 0) & (x < pixels.shape[1]) & (y < pixels.shape[0])
    return np.count_nonzero(pixels[y[inside], x[inside]]) / len(points)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vendor", "model"),
    [("xenium", "similarity"), ("xenium", "nonrigid"), ("merscope", "rigid"), ("cosmx", "nonrigid")],
)
def test_a_vendors_object_lies_on_another_also_after_writing(vendor, model, folders, tmp_path):
    source, target = map(READERS[vendor][0], folders[vendor])
    before = transcripts(source), contents(source["table"]), contents(target["table"])
    moved = det.tl.align_spatialdata(source, target, model=model)
    np.testing.assert_equal((transcripts(source), contents(source["table"]), contents(target["table"])), before)
    if model != "nonrigid":
        for name, image in source.images.items():
            assert levels(moved[name])[0].data.name == levels(image)[0].data.name
            assert isinstance(get_transformation(moved[name]), Affine)
    kept = (
        [name for name in moved.images if "mip" not in name],
        [name for name in moved.labels if "nucleus" not in name],
    )
    moved.subset([*kept[0], *kept[1], *moved.points, *moved.shapes, "table"]).write(tmp_path / "moved.zarr")
    moved = sd.read_zarr(tmp_path / "moved.zarr")

    truth, table = transcripts(target), moved["table"]
    assert {"global"} <= set(moved.coordinate_systems) <= set(target.coordinate_systems)
    assert np.abs(np.sort(transcripts(moved), axis=0) - np.sort(truth, axis=0)).max() < 1
    for rasters in filter(None, (moved.images, moved.labels)):
        assert sum(share_on(raster, truth) for raster in rasters.values()) > 0.97
    own = target["table"].obsm["global" if vendor == "cosmx" else "spatial"]
    assert np.abs(table.obsm["spatial_aligned"] - own).max() < 1
    aligned = table.obsm[table.uns["det"]["spatial_aligned"]["params"]["source_spatial_key"]]
    np.testing.assert_allclose(det.get.transform(table)(aligned), table.obsm["spatial_aligned"])


def test_visium_gets_each_of_the_targets_systems(folders):
    source, target = map(READERS["visium"][0], folders["visium"])
    spots = [each["table"].obsm["spatial"] for each in (source, target)]
    moved = det.tl.align_spatialdata(source, target, features="none", model="rigid", landmarks=spots)
    assert sorted(moved.coordinate_systems) == sorted(target.coordinate_systems)
    for system in target.coordinate_systems:
        expected = placed(target["visium_b"], spots[1], system)
        np.testing.assert_allclose(placed(moved["visium_a"], spots[0], system), expected, rtol=1e-3)


@pytest.mark.parametrize("kept", ["labels points", "labels", "points", "shapes points"])
def test_xeniums_microns_are_found_from_whatever_was_read(kept, folders):
    whole = spatialdata_io.xenium(folders["xenium"][1])
    sdata = sd.SpatialData(**{kind: dict(getattr(whole, kind)) for kind in (*kept.split(), "tables")})
    transform = bent(200, (1200, 1200), angle=30, scale=0.5)
    impose(transform, sdata["table"])
    moved = det.tl.warp_spatialdata(sdata, transform)
    cells = moved["table"].obsm["spatial"]
    np.testing.assert_allclose(cells, sdata["table"].obsm["spatial_aligned"])
    if moved.points:
        np.testing.assert_allclose(transcripts(moved), cells)
    if moved.labels:
        assert share_on(moved["cell_labels"], cells) > 0.98


def circles(adata, pixel=1.0, **tables):
    adata.obs["region"], adata.obs["cell"] = "cells", np.arange(adata.n_obs)
    adata.obs["region"] = adata.obs["region"].astype("category")
    cells = ShapesModel.parse(
        adata.obsm["spatial"], geometry=0, radius=1.0, transformations={"global": Scale([1 / pixel] * 2, XY)}
    )
    table = TableModel.parse(adata, region="cells", region_key="region", instance_key="cell")
    return sd.SpatialData(shapes={"cells": cells}, tables={"table": table, **tables})


def centres(sdata):
    return placed(sdata["cells"], sdata["cells"].get_coordinates())


@pytest.fixture(scope="module")
def expected():
    return det.tl.align(*pair(), model="rigid", copy=True)[0].obsm["spatial_aligned"]


def test_a_rigid_fit_is_in_the_tables_units_and_a_moved_object_can_be_a_target(expected):
    source, target = (circles(adata, pixel) for adata, pixel in zip(pair(), (0.2, 0.5), strict=True))
    moved = det.tl.align_spatialdata(source, target, model="rigid", label_key="cell_type")
    np.testing.assert_allclose(centres(moved), expected / 0.5)
    assert "cell_type_transferred" in moved["table"].obs
    again = det.tl.align_spatialdata(source, moved, model="rigid")
    assert np.abs(centres(again) - centres(moved)).max() < 0.01 * expected.std()


@pytest.mark.parametrize("kind", ["shapes", "labels"])
def test_a_table_without_coordinates_takes_its_cells_centres(kind):
    source, target = pair()
    pixels = np.rint((source.obsm["spatial"] - source.obsm["spatial"].min()) * 900 / np.ptp(source.obsm["spatial"]))
    source.obsm["spatial"] = pixels + 0.5
    sdata = circles(source[np.sort(np.unique(pixels, axis=0, return_index=True)[1])][::-1].copy())
    points = sdata["table"].obsm.pop("spatial")
    if kind == "labels":
        mask = np.zeros((901, 901), np.uint16)
        mask[tuple(points.astype(int).T[::-1])] = sdata["table"].obs["cell"] = np.arange(1, len(points) + 1)
        sdata = sd.SpatialData(labels={"cells": Labels2DModel.parse(mask, dims=("y", "x"))}, tables=dict(sdata.tables))
    moved = det.tl.align_spatialdata(sdata, circles(target), model="similarity")
    np.testing.assert_allclose(moved["table"].obsm["spatial_unaligned"], points)
    np.testing.assert_allclose(placed(moved["cells"], points), moved["table"].obsm["spatial_aligned"])


def test_prealigned_starts_from_where_the_objects_are_drawn(expected):
    source, target = pair()
    away = similarity(150, shift=(5000, 0))
    source.obsm["spatial"] = away(expected)
    source, target = circles(source), circles(target)
    set_transformation(source["cells"], Affine(np.linalg.inv(away.matrix), XY, XY))
    moved = det.tl.align_spatialdata(source, target, model="rigid", prealigned=True)
    assert np.abs(centres(moved) - expected).max() < 0.1 * expected.std()


def test_units_that_cannot_be_found_are_warned_of():
    source, target = pair()
    far = PointsModel.parse(source.obsm["spatial"] + 1e6, transformations={"global": Scale([4, 4], XY)})
    sdata = sd.SpatialData(points={"far": far}, tables={"table": TableModel.parse(source)})
    target = circles(target)
    with pytest.warns(det.AlignmentWarning, match="units .* are unknown.*'far'"):
        det.tl.align_spatialdata(sdata, target, model="rigid")
    moved = det.tl.align_spatialdata(sdata, target, model="rigid", coordinate_system=("far", None))
    np.testing.assert_allclose(transcripts(moved), det.get.transform(moved["table"])(source.obsm["spatial"] + 1e6))


def test_what_is_unclear_is_asked_for(expected):
    source, target = circles(pair()[0], other=TableModel.parse(pair()[1])), circles(pair()[1])
    with pytest.raises(ValueError, match=r"sdata_src has the tables \['table', 'other'\].*table_name"):
        det.tl.align_spatialdata(source, target)
    with pytest.raises(KeyError, match="sdata_tgt has no table 'other'"):
        det.tl.align_spatialdata(source, target, table_name="other")
    with pytest.raises(ValueError, match="sdata_src has no table"):
        det.tl.align_spatialdata(sd.SpatialData(), target)
    with pytest.raises(TypeError, match="not a SpatialData.*det.tl.align"):
        det.tl.align_spatialdata(*pair())
    moved = det.tl.align_spatialdata(source, target, table_name=("table", None), model="rigid")
    np.testing.assert_allclose(centres(moved), expected)


def test_every_option_of_align_is_taken_with_its_default():
    own, others = (inspect.signature(each).parameters for each in (det.tl.align_spatialdata, det.tl.align))
    options = {name: each.default for name, each in others.items() if each.kind is each.KEYWORD_ONLY and name != "copy"}
    assert {name: own[name].default for name in options} == options


@pytest.mark.slow
@pytest.mark.parametrize("model", ["affine", "nonrigid"])
def test_cells_land_on_the_nuclei_of_a_target_that_is_only_an_image(model):
    cells, stain = vendors.on_nuclei()
    to_system = {"slide": Affine([[0, 2, 50], [2, 0, -10], [0, 0, 1]], XY, XY)}
    images = {name: Image2DModel.parse(stain[None], dims=("c", "y", "x"), transformations=to_system) for name in "ab"}
    target = sd.SpatialData(images=images)
    truth = placed(images["a"], cells.obsm["spatial"] + 0.5, "slide")
    cells.obsm["spatial"] = (truth + [3, -2]) / 4
    source = circles(cells, 0.25)
    with pytest.raises(ValueError, match=r"images \['a', 'b'\].*image_name"):
        det.tl.align_spatialdata(source, target)
    with pytest.raises(ValueError, match="an image, to which guide_key does not apply"):
        det.tl.align_spatialdata(source, target, image_name="a", guide_key="label")
    moved = det.tl.align_spatialdata(source, target, image_name="a", prealigned=True, model=model)
    misses = placed(moved["cells"], moved["cells"].get_coordinates(), "slide") - truth
    assert np.abs(misses.mean(axis=0)).max() < 0.4  # half a pixel would be 1
