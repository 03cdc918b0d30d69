import json

import anndata as ad
import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
import tifffile
from shapely.geometry import mapping, shape
from warps import bent, folded, impose, similarity

import det
from det._cli import main
from det._cli.apply import movement, points
from det.io import _csv

BEND = bent(100, (128, 128), angle=30)
TURN = similarity(90, scale=2, shift=(150, 150), centre=(127.5, 127.5))
BOX = shapely.box(50, 100, 60, 110)
POINTS = np.array([[60.5, 70], [200, 90.25], [130, 180]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def store(transform, **params):
    adata = ad.AnnData(np.ones((100, 1)), obsm={"spatial": np.random.default_rng(0).uniform(20, 236, (100, 2))})
    impose(transform, adata)
    adata.uns["det"]["spatial_aligned"]["params"] |= params
    adata.write_h5ad("a.h5ad")


def apply(file, out, *options):
    return main(["apply", "a.h5ad", file, "--out", out, *options])


def moved_feature(feature, *options):
    with open("in.geojson", "w") as file:
        json.dump({"type": "Feature", "geometry": mapping(BOX)} | feature, file)
    assert apply("in.geojson", "out.geojson", *options) == 0
    with open("out.geojson") as file:
        return json.load(file)


def assert_same(found, expected, tolerance=1e-6):
    assert np.max(shapely.hausdorff_distance(found, expected)) < tolerance


QUPATH = {"properties": {"objectType": "annotation"}}


@pytest.mark.parametrize(
    ("transform", "feature", "options"),
    [
        (similarity(180, centre=(127.5, 127.5)), QUPATH, ""),
        (TURN, {"id": "PathAnnotationObject"}, ""),
        (TURN.inverse, {"properties": {"object_type": "cell"}}, "--inverse"),
        (similarity(90, centre=(128, 128)), {}, "--pixel-size 2 --output-pixel-size 2"),
        (TURN, QUPATH, "--origin -10 20 --output-origin 30 -40"),
        (TURN.inverse, {}, "--inverse --origin -10 20 --output-origin 30 -40"),
    ],
    ids=["half a turn", "QuPath 0.2", "back", "other outlines in pixels", "origins", "origins, back"],
)
def test_an_outline_stays_on_its_mask(transform, feature, options):
    store(det.Transform.from_matrix(transform.matrix))
    mask = np.zeros((256, 256), np.uint8)
    mask[100:110, 50:60] = 1
    tifffile.imwrite("mask.tif", mask)
    assert apply("mask.tif", "out.tif", *options.split()) == 0
    pixels = np.argwhere(tifffile.imread("out.tif"))[:, ::-1]
    outline = shape(moved_feature(feature, *options.split())["geometry"])
    assert_same(outline, shapely.box(*pixels.min(axis=0), *pixels.max(axis=0) + 1))


def test_outlines_in_the_cells_units_move_as_the_cells_do():
    store(TURN)
    assert_same(shape(moved_feature({})["geometry"]), shapely.transform(BOX, TURN))
    to_millimetres = similarity(90, scale=0.001)
    store(to_millimetres)
    assert_same(shape(moved_feature(QUPATH)["geometry"]), shapely.transform(BOX, lambda xy: to_millimetres(xy - 0.5)))
    store(TURN, target="image")
    back = shape(moved_feature(QUPATH, "--inverse")["geometry"])
    assert_same(back, shapely.transform(BOX, lambda corners: TURN.inverse(corners - 0.5)))


@pytest.mark.parametrize("params", [{}, {"target": "image"}], ids=["onto a slice", "onto an image"])
def test_qupaths_outline_has_the_pixel_size_of_the_image_that_was_aligned(params, monkeypatch):
    monkeypatch.setattr(movement, "image_record", lambda adata: {"pixel_size": 2.0})
    store(TURN, **params)
    expected = shapely.transform(BOX, lambda corners: TURN((corners - 0.5) * 2) + 0.5)
    assert_same(shape(moved_feature(QUPATH)["geometry"]), expected)


def test_the_children_of_qupaths_objects_move_too():
    store(TURN)
    child = {"type": "Feature", "geometry": mapping(BOX), **QUPATH}
    parent = moved_feature({"properties": {"objectType": "annotation", "childObjects": [child]}})
    assert parent["properties"]["childObjects"][0]["geometry"] == parent["geometry"]
    assert not shape(parent["geometry"]).intersects(BOX)


def test_merscopes_outlines_stay_around_their_cells(shared):
    given = shared / "data/vendor/merscope/cell_boundaries.parquet"
    turn = similarity(140, centre=(6650, 1350))
    store(turn)
    assert apply(str(given), "out.parquet") == 0
    expected = shapely.transform(geopandas.read_parquet(given).geometry.to_numpy(), turn)
    assert_same(geopandas.read_parquet("out.parquet").geometry.to_numpy(), expected)
    assert pq.read_table("out.parquet").drop_columns("Geometry") == pq.read_table(given).drop_columns("Geometry")


@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_geoparquet_keeps_its_columns_and_tells_no_old_place(encoding, monkeypatch):
    monkeypatch.setattr(points, "_SHAPES", 2)
    store(BEND)
    areas = [shapely.box(40, 40, 220, 220).difference(BOX), None, shapely.MultiPolygon([BOX, shapely.box(1, 1, 9, 9)])]
    columns = {"parent": pd.array([2**62 + 1, None, 3], "Int64"), "center_x": POINTS[:, 0], "center_y": POINTS[:, 1]}
    table = geopandas.GeoDataFrame(columns, geometry=areas).assign(nucleus=geopandas.GeoSeries(shapely.points(POINTS)))
    table.to_parquet("in.parquet", geometry_encoding=encoding, write_covering_bbox=True)
    assert apply("in.parquet", "out.parquet") == 0
    moved = geopandas.read_parquet("out.parquet")
    expected = shapely.transform(shapely.segmentize(areas, 1), BEND)
    assert_same(moved.geometry.to_numpy()[::2], expected[::2], 0.6)
    assert moved.geometry[1] is None
    assert moved["parent"].equals(table["parent"])
    np.testing.assert_allclose(moved["nucleus"].get_coordinates(), BEND(POINTS))
    np.testing.assert_allclose(moved[["x_aligned", "y_aligned"]], BEND(POINTS))
    boxes = pq.read_table("out.parquet", columns=["bbox"]).flatten().to_pandas()
    np.testing.assert_array_equal(boxes, moved.bounds)
    assert "bbox" not in json.loads(pq.read_schema("out.parquet").metadata[b"geo"])["columns"]["geometry"]


def test_circles_grow_and_come_back():
    store(TURN)
    geopandas.GeoDataFrame({"radius": [1, 2, 3]}, geometry=shapely.points(POINTS)).to_parquet("in.parquet")
    assert apply("in.parquet", "out.parquet") == apply("out.parquet", "back.parquet", "--inverse") == 0
    np.testing.assert_allclose(geopandas.read_parquet("out.parquet")["radius"], [2, 4, 6])
    np.testing.assert_allclose(geopandas.read_parquet("back.parquet")["radius"], [1, 2, 3])


def test_shapes_that_cannot_be_written_or_read_are_named(capsys):
    store(TURN)
    geopandas.GeoDataFrame(geometry=[BOX]).to_parquet("in.parquet")
    assert apply("in.parquet", "out.csv") == 1
    assert "End --out in .parquet" in capsys.readouterr().err
    pq.write_table(pa.table([[b"\x01\x03"]], schema=pq.read_schema("in.parquet")), "cut.parquet")
    assert apply("cut.parquet", "out.parquet") == 1
    assert "column 'geometry' of cut.parquet cannot be read" in capsys.readouterr().err


def drawn(path):
    """As napari reads a layer: the columns that start with `axis-`, in their order."""
    return pd.read_csv(path, dtype=str, keep_default_na=False).filter(regex="^axis-").to_numpy().astype(float)


def layer(axes, **columns):
    return pd.DataFrame({"index": range(len(axes)), **columns}).join(pd.DataFrame(axes).add_prefix("axis-"))


@pytest.mark.parametrize("planes", [np.empty((3, 0)), np.array([[0.0, 4], [1, 5], [2, 6]])], ids=["flat", "t and z"])
def test_napari_draws_its_points_in_the_new_place(planes):
    store(BEND)
    axes = np.hstack([planes, POINTS[:, ::-1]])
    layer(axes).assign(label=["007", "a, b", ""]).to_csv("in.csv", index=False)
    assert apply("in.csv", "out.csv") == apply("out.csv", "back.csv", "--inverse", "--suffix", "back") == 0
    np.testing.assert_allclose(drawn("out.csv"), np.hstack([planes, BEND(POINTS)[:, ::-1]]))
    np.testing.assert_allclose(drawn("back.csv"), axes, atol=1e-3)
    table = pd.read_csv("out.csv", dtype={"label": str}, keep_default_na=False)
    assert table["label"].tolist() == ["007", "a, b", ""]
    np.testing.assert_array_equal(table[["x_unaligned", "y_unaligned"]], POINTS)


def test_napari_gets_a_third_axis_in_a_volume_and_its_own_dialect():
    lift = det.Transform.from_matrix([[1, 0, 0], [0, 0.6, 0], [0, 0.8, 5], [0, 0, 1]])
    store(lift)
    layer(POINTS[:, ::-1]).to_csv("in.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig")
    assert apply("in.csv", "out.csv") == apply("out.csv", "back.csv", "--inverse", "--suffix", "back") == 0
    np.testing.assert_allclose(drawn("out.csv"), lift(POINTS)[:, ::-1])
    np.testing.assert_allclose(drawn("back.csv"), POINTS[:, ::-1])


def test_napari_gets_the_pixels_of_an_image_with_an_origin():
    store(TURN)
    layer(POINTS[:, ::-1]).to_csv("in.csv", index=False)
    assert (
        apply("in.csv", "out.csv", "--origin", "5", "-7", "--output-origin", "30", "40", "--output-pixel-size", "2")
        == 0
    )
    np.testing.assert_allclose(drawn("out.csv")[:, ::-1], (TURN(POINTS + [5, -7]) - [30, 40]) / 2)


def test_napari_can_read_a_point_that_is_lost_in_a_fold():
    store(folded(100, (128, 128)))
    layer([[128, 128], [40, 40]]).to_csv("in.csv", index=False)
    assert apply("in.csv", "out.csv", "--inverse") == 0
    assert np.isnan(drawn("out.csv")).tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize(
    ("transform", "kinds"), [(TURN, ["rectangle", "ellipse", "line"]), (BEND, ["polygon", "polygon", "path"])]
)
def test_naparis_shapes_bend_with_the_tissue(transform, kinds, monkeypatch):
    monkeypatch.setattr(_csv, "_BLOCK_BYTES", 100)
    store(transform)
    corners = np.array([[40, 40], [40, 220], [220, 220], [220, 40]])
    vertices = np.vstack([corners, corners, corners[::2]])
    columns = {"index": np.repeat([0, 1, 2], [4, 4, 2]), "vertex-index": [0, 1, 2, 3, 0, 1, 2, 3, 0, 1]}
    columns["shape-type"] = np.array(["rectangle", "ellipse", "line"])[columns["index"]]
    layer(np.column_stack([np.full(10, 7), vertices[:, ::-1]]), **columns).to_csv("in.csv", index=False)
    assert apply("in.csv", "out.csv") == 0
    table = pd.read_csv("out.csv")
    assert table.groupby("index")["shape-type"].first().tolist() == kinds
    assert table["vertex-index"].equals(table.groupby("index").cumcount())
    assert set(table["axis-0"]) == {7}
    if transform is TURN:
        np.testing.assert_allclose(table[["axis-2", "axis-1"]], TURN(vertices))
        return
    truths = [
        shapely.LinearRing(corners),
        shapely.Point(130, 130).buffer(90).exterior,
        shapely.LineString(corners[::2]),
    ]
    for (_, rows), truth in zip(table.groupby("index"), truths, strict=True):
        found = type(truth)(rows[["axis-2", "axis-1"]].to_numpy())
        assert_same(found, shapely.transform(shapely.segmentize(truth, 1), BEND), 0.6)
