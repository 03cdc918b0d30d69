import anndata as ad
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import spatialdata as sd
from scipy.ndimage import map_coordinates
from spatialdata.models import Image2DModel, Labels2DModel, Labels3DModel, PointsModel, ShapesModel, TableModel
from spatialdata.transformations import Affine, Identity, Scale, Sequence, Translation, get_transformation
from warps import bent, folded, impose, similarity

import det

XY = ("x", "y")
TRANSFORM = bent(250, (1200, 1200), angle=40, scale=1.5, shift=(-3000, 200))


@pytest.fixture(scope="module")
def outlines(shared):
    """The real cell polygons of three platforms."""
    vendor = shared / "data" / "vendor"

    def polygons(frame, cell, columns):
        return np.array([shapely.Polygon(rows[columns].to_numpy()) for _, rows in frame.groupby(cell)])

    xenium = pd.read_parquet(vendor / "xenium" / "cell_boundaries.parquet")
    cosmx = pd.read_csv(vendor / "cosmx" / "Run5642_S3_Quarter-polygons.csv")
    return {
        "xenium": polygons(xenium, "cell_id", ["vertex_x", "vertex_y"]),
        "cosmx": polygons(cosmx, ["fov", "cellID"], ["x_global_px", "y_global_px"]),
        "merscope": np.asarray(geopandas.read_parquet(vendor / "merscope" / "cell_boundaries.parquet").geometry),
    }


def shapes(geometry, to=None, **columns):
    return ShapesModel.parse(geopandas.GeoDataFrame({"geometry": geometry, **columns}), transformations=to)


def table_of(points, region):
    obs = pd.DataFrame({"region": pd.Categorical([region] * len(points)), "cell": np.arange(len(points))})
    adata = ad.AnnData(np.ones((len(points), 2)), obs=obs.rename(index=str), obsm={"spatial": points})
    return TableModel.parse(adata, region=region, region_key="region", instance_key="cell")


def centres_of(geometry):
    return shapely.get_coordinates(shapely.centroid(np.asarray(geometry)))


def read_raster(raster, points, order, system="global"):
    """The values at `points`, by the raster's own transformation, with pixel centres at half indices."""
    matrix = get_transformation(raster, system).inverse().to_affine_matrix(XY, XY)
    places = (points @ matrix[:2, :2].T + matrix[:2, 2] - 0.5)[:, ::-1].T
    planes = raster.to_numpy().reshape(-1, *raster.shape[-2:])
    return np.stack([map_coordinates(plane, places, order=order) for plane in planes], axis=1)


@pytest.fixture(scope="module")
def slide(outlines):
    """Xenium's cells in microns, with elements that each reach that frame by a transformation of their own."""
    cells = outlines["xenium"]
    centres = centres_of(cells)
    rows, columns = np.indices((250, 301)) + 0.5
    image = np.stack([950 + 1.6 * columns, 960 + 2 * rows]).astype(np.float32)  # each pixel holds its own place
    image_to = Sequence([Scale([1.6, 2], XY), Translation([950, 960], XY)])
    rows, columns = np.indices((500, 480)) + 0.5
    inside, cell = shapely.STRtree(cells).query(shapely.points(1440 - rows.ravel(), 960 + columns.ravel()), "within")
    mask = np.zeros(rows.shape, np.uint32)
    mask.ravel()[inside] = 10 * cell + 10
    mask_to = Affine([[0, -1, 1440], [1, 0, 960], [0, 0, 1]], XY, XY)
    transcripts = pd.DataFrame(centres * 4, columns=list(XY), dtype=np.float32).assign(z=3.0, qv=np.arange(len(cells)))
    transcripts["gene"] = pd.Categorical(np.resize(["Gfap", "Sst", "Vip"], len(cells)))
    quarter = Scale([0.25, 0.25], XY)
    picture = {"c_coords": ["x", "y"], "transformations": {"global": image_to}}
    return sd.SpatialData(
        images={
            "image": Image2DModel.parse(image, chunks=(1, 100, 100), **picture),
            "pyramid": Image2DModel.parse(image, scale_factors=[2, 2], **picture),
        },
        labels={
            "mask": Labels2DModel.parse(mask, transformations={"global": mask_to}),
            "masks": Labels2DModel.parse(mask, scale_factors=[2], transformations={"global": mask_to}),
        },
        points={
            "transcripts": PointsModel.parse(
                transcripts, feature_key="gene", npartitions=3, transformations={"global": quarter}
            )
        },
        shapes={
            "cells": shapes(cells),
            "circles": shapes(shapely.points(centres * 4), {"global": quarter}, radius=20.0),
        },
        tables={"table": table_of(centres, "cells")},
        attrs={"platform": "xenium"},
    )


@pytest.fixture(scope="module", params=["in memory", "read back"])
def moved(request, slide, tmp_path_factory):
    result = det.tl.warp_spatialdata(slide, TRANSFORM)
    if request.param == "read back":
        path = tmp_path_factory.mktemp("moved") / "moved.zarr"
        result.write(path)
        result = sd.read_zarr(path)
    return result


@pytest.fixture(scope="module")
def centres(outlines):
    return centres_of(outlines["xenium"])


def test_images_show_the_same_places_at_every_scale(moved, centres):
    scales = [moved["image"], *(moved["pyramid"][f"scale{index}"]["image"] for index in range(3))]
    for scale, tolerance in zip(scales, (0.02, 0.02, 2, 5), strict=True):
        assert np.abs(read_raster(scale, TRANSFORM(centres), 1) - centres).max() < tolerance
        assert scale.dtype == np.float32 and list(scale.c.to_numpy()) == ["x", "y"]
    assert scales[1].shape[1] / scales[3].shape[1] == pytest.approx(4, rel=0.02)


def test_labels_stay_under_their_cells(moved, slide, centres):
    for mask in (moved["mask"], moved["masks"]["scale0"]["image"], moved["masks"]["scale1"]["image"]):
        assert set(np.unique(mask)) <= set(np.unique(slide["mask"]))
        assert np.mean(read_raster(mask, TRANSFORM(centres), 0)[:, 0] == 10 * np.arange(len(centres)) + 10) > 0.98
    assert set(np.unique(moved["mask"])) == set(np.unique(slide["mask"]))


def test_points_keep_z_and_their_columns(moved, slide, centres):
    points = moved["transcripts"].compute()
    np.testing.assert_allclose(points[list(XY)], TRANSFORM(centres), atol=1e-3)
    assert (points["z"] == 3).all() and list(points["qv"]) == list(range(len(centres)))
    assert list(points["gene"]) == list(slide["transcripts"]["gene"].compute())
    assert moved["transcripts"].attrs["spatialdata_attrs"]["feature_key"] == "gene"
    assert get_transformation(moved["transcripts"]) == Identity()


def test_circles_grow_as_their_outlines_do(moved, centres):
    np.testing.assert_allclose(shapely.get_coordinates(moved["circles"].geometry), TRANSFORM(centres))
    discs = shapely.transform(shapely.buffer(shapely.points(centres), 5, quad_segs=32), TRANSFORM)
    np.testing.assert_allclose(np.pi * moved["circles"]["radius"] ** 2, shapely.area(discs), rtol=0.005)


def test_tables_move_and_the_input_stays(moved, slide, centres):
    np.testing.assert_allclose(moved["table"].obsm["spatial"], TRANSFORM(centres))
    assert moved["table"].uns["spatialdata_attrs"]["region"] == "cells" and moved.attrs["platform"] == "xenium"
    np.testing.assert_array_equal(slide["table"].obsm["spatial"], centres)
    np.testing.assert_array_equal(centres_of(slide["cells"].geometry), centres)
    for name in ("transcripts", "circles"):
        assert get_transformation(slide[name]) == Scale([0.25, 0.25], XY)


@pytest.mark.parametrize("platform", ["xenium", "merscope", "cosmx"])
def test_real_polygons_stay_valid_even_in_a_fold(outlines, platform):
    cells = outlines[platform]
    centres = centres_of(cells)
    sdata, radius = sd.SpatialData(shapes={"cells": shapes(cells)}), np.ptp(centres, axis=0).max() / 2
    transform = bent(radius, centres.mean(axis=0), angle=100)
    result = det.tl.warp_spatialdata(sdata, transform)["cells"]
    assert result.is_valid.all()
    np.testing.assert_allclose(result.area, shapely.area(cells) * transform.area_ratio(centres), rtol=0.03)

    crease = folded(radius, centres[0])
    result = det.tl.warp_spatialdata(sdata, crease)["cells"]
    assert result.is_valid.all() and not result.is_empty.any()
    assert set(result.geom_type) <= {"Polygon", "MultiPolygon"}


def test_long_edges_bend_and_holes_stay():
    region = shapely.box(950, 950, 1450, 1450).difference(shapely.box(1100, 1100, 1300, 1300))
    small = shapely.box(1000, 1000, 1004, 1004)
    result = det.tl.warp_spatialdata(sd.SpatialData(shapes={"regions": shapes([region, small])}), TRANSFORM)["regions"]
    truth = shapely.transform(shapely.segmentize(region, 1), TRANSFORM)
    assert shapely.hausdorff_distance(result.geometry[0], truth) < 2.5
    assert shapely.hausdorff_distance(shapely.transform(region, TRANSFORM), truth) > 10
    assert len(result.geometry[0].interiors) == 1
    assert result.geometry[1] == shapely.transform(small, TRANSFORM)


def test_a_table_in_microns_with_a_global_system_in_pixels(outlines, centres):
    """This is how Xenium is read."""
    cells = shapes(outlines["xenium"], {"global": Scale([1 / 0.2125] * 2, XY)})
    sdata = sd.SpatialData(shapes={"cells": cells}, tables={"table": table_of(centres, "cells")})

    def check(result, expected):
        np.testing.assert_allclose(result["table"].obsm["spatial"], expected)
        assert np.linalg.norm(centres_of(result["cells"].geometry) - expected, axis=1).max() < 1

    with pytest.warns(det.AlignmentWarning, match="coordinate_system='cells'"):
        check(det.tl.warp_spatialdata(sdata, TRANSFORM), TRANSFORM(centres / 0.2125))
    check(det.tl.warp_spatialdata(sdata, TRANSFORM, coordinate_system="cells"), TRANSFORM(centres))
    impose(TRANSFORM, sdata["table"])
    check(det.tl.warp_spatialdata(sdata, det.get.transform(sdata["table"])), TRANSFORM(centres))


def test_coordinate_systems_are_chosen_and_followed():
    point, shift = shapely.points([[1.0, 2.0]]), Translation([10, 0], XY)
    linked = {
        "a": shapes(point, {"A": Identity(), "B": shift}, radius=1.0),
        "b": shapes(point, {"B": Identity()}, radius=1.0),
    }
    sdata, double = sd.SpatialData(shapes=linked), similarity(scale=2)
    with pytest.raises(ValueError, match=r"\['A', 'B'\].*coordinate_system"):
        det.tl.warp_spatialdata(sdata, double)
    with pytest.raises(KeyError, match="'C' is not in sdata"):
        det.tl.warp_spatialdata(sdata, double, coordinate_system="C")
    result = det.tl.warp_spatialdata(sdata, double, coordinate_system="A", target_coordinate_system="atlas")
    assert result.coordinate_systems == ["atlas"]
    assert [result[name].geometry[0].coords[0] for name in "ab"] == [(2, 4), (-18, 4)]
    sdata["c"] = shapes(point, {"C": Identity()}, radius=1.0)
    with pytest.raises(ValueError, match=r"sdata\['c'\].*filter_by_coordinate_system"):
        det.tl.warp_spatialdata(sdata, double, coordinate_system="A")


def test_a_volume_keeps_its_planes():
    volume = np.arange(1, 61, dtype=np.uint8).reshape(3, 4, 5)
    to = {"global": Scale([1, 1, 7], ("x", "y", "z"))}
    sdata = sd.SpatialData(labels={"cells": Labels3DModel.parse(volume, transformations=to)})
    result = det.tl.warp_spatialdata(sdata, similarity(angle=-90))["cells"]
    np.testing.assert_array_equal(result, np.rot90(volume, axes=(1, 2)))
    extent = sd.get_extent(result)
    np.testing.assert_allclose([extent[axis] for axis in "xyz"], [(0, 4), (-5, 0), (0, 21)], atol=1e-9)


def test_bad_input_is_named(slide):
    with pytest.raises(TypeError, match="not a SpatialData"):
        det.tl.warp_spatialdata(slide["table"], TRANSFORM)
    with pytest.raises(TypeError, match="det.get.transform"):
        det.tl.warp_spatialdata(slide, np.eye(3))
    with pytest.raises(ValueError, match=r"sdata\['image'\].*3 dimensions"):
        det.tl.warp_spatialdata(slide, det.Transform.from_matrix(np.eye(4)[[2, 1, 0, 3]]))
