import gzip
import json

import anndata as ad
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
import tifffile
from PIL import Image
from scipy.ndimage import map_coordinates
from shapely.geometry import mapping, shape
from warps import bent, folded, impose

import det
from det._cli import main
from det.io import _csv

WARP = bent(500, (1000, 1000), angle=30, shift=(200, 100))
CELLS = np.random.default_rng(0).uniform(500, 1500, (200, 2))
POINTS = np.array([[1234.5, 600], [700.25, 1400], [900, 1000.125]])
PLAIN = 'id,x,y,note\n007,1234.5,600,"a, ""b"""\n008,700.25,1400,=1\n009,900,1000.125,\n'


def store(transform, path="a.h5ad"):
    adata = ad.AnnData(np.ones((len(CELLS), 1)), obsm={"spatial": CELLS})
    impose(transform, adata)
    adata.write_h5ad(path) if path.endswith(".h5ad") else adata.write_zarr(path)


@pytest.fixture(autouse=True)
def aligned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store(WARP)


def apply(file, out, *options):
    return main(["apply", "a.h5ad", file, "--out", out, "--strict", *options])


def moved(table):
    return table.filter(like="_aligned").to_numpy(float)


@pytest.mark.parametrize(
    ("text", "encoding", "reading"),
    [
        (PLAIN, "utf-8", {}),
        (PLAIN.replace("\n", "\r\n").replace("=1", "µ\n2").replace("µ\n2", '"µ\n2"'), "utf-8-sig", {}),
        ("id;X;Y;note\n007;1234,5;600;Größe\n008;700,25;1400;\n009;900;1000,125;a,b\n", "utf-8", {"sep": ";"}),
        ("sep=;\nid;x;y\n7;1.234,5;600\n8;700,25;1.400\n9;900;1.000,125\n", "utf-8", {"sep": ";", "skiprows": 1}),
        ("名前,x,y\n表,1234.5,600\nソ,700.25,1400\n十,900,1000.125\n", "utf-8", {}),
        ("id\tx\ty\né\t1234,5\t600\nb\t700,25\t1400\nc\t900\t1000,125\n", "utf-8", {"sep": "\t"}),
        ('x,y\n"1234,5",600\n"700,25",1400\n900,"1000,125"\n', "utf-8", {}),
    ],
    ids=["plain", "Windows", "German", "thousands", "Japanese", "tabs", "quoted commas"],
)
def test_a_csv_keeps_its_cells_and_its_dialect(text, encoding, reading, tmp_path):
    (tmp_path / "in.csv").write_bytes(text.encode(encoding))
    assert apply("in.csv", "out.csv") == 0
    before, after = (pd.read_csv(name, encoding=encoding, dtype=str, **reading) for name in ("in.csv", "out.csv"))
    assert list(after.columns[-2:]) == ["x_aligned", "y_aligned"]
    pd.testing.assert_frame_equal(after.iloc[:, :-2], before)
    assert ("," in after["x_aligned"][0]) == ("234,5" in text)
    np.testing.assert_allclose(moved(after.replace(",", ".", regex=True)), WARP(POINTS))


@pytest.mark.parametrize(
    "header",
    [
        "x_location,y_location,z_location,qv",
        "X_CENTROID,Y_CENTROID,max,may",
        "global_x,global_y,x,y",
        "CenterX_global_px,CenterY_global_px,CenterX_local_px,CenterY_local_px",
        "center_x,center_y,min_x,min_y",
        "Centroid X µm,Centroid Y µm,Area,Index",
        "pxl_col_in_fullres,pxl_row_in_fullres,array_col,array_row",
        "imagecol,imagerow,col,row",
        "axis-1,axis-0,index,size",
    ],
)
def test_the_usual_names_are_found(header):
    pd.DataFrame(np.hstack([POINTS, POINTS / 7]), columns=header.split(",")).iloc[:, ::-1].to_csv("in.csv")
    assert apply("in.csv", "out.csv") == 0
    np.testing.assert_allclose(moved(pd.read_csv("out.csv")), WARP(POINTS))


def test_many_blocks_with_gaps_go_there_and_back(tmp_path, monkeypatch):
    monkeypatch.setattr(_csv, "_BLOCK_BYTES", 500)
    table = pd.DataFrame(CELLS.copy(), columns=["x", "y"])
    table.loc[150, "x"] = np.nan
    table.to_csv("in.csv.gz", index=False, na_rep="NA")
    assert apply("in.csv.gz", "out.tsv.gz") == 0
    assert gzip.decompress((tmp_path / "out.tsv.gz").read_bytes()).splitlines()[151].endswith(b"\t\t")
    assert apply("out.tsv.gz", "back.csv", "--inverse", "--columns", "x_aligned", "y_aligned", "--suffix", "back") == 0
    back = pd.read_csv("back.csv")[["x_back", "y_back"]]
    np.testing.assert_allclose(back, table.where(table["x"].notna(), axis=0), atol=1e-3)


def test_parquet_keeps_its_types_and_converts_both_ways(tmp_path):
    columns = {"x": pa.array(POINTS[:, 0], pa.float32()), "y": POINTS[:, 1], "cell": [2**62 + 1, None, -3]}
    table = pa.table({**columns, "gene": pa.array([b"=a", b"b,c", None]).dictionary_encode()}, metadata={"a": "b"})
    pq.write_table(table, "in.parquet")
    assert apply("in.parquet", "out.parquet") == apply("in.parquet", "out.csv") == 0
    result = pq.read_table("out.parquet")
    assert result.select(range(4)).equals(pq.read_table("in.parquet"), check_metadata=True)
    np.testing.assert_allclose(moved(result.to_pandas()), WARP(POINTS))
    as_text = pd.read_csv("out.csv", dtype=str, keep_default_na=False)
    assert as_text[["cell", "gene"]].to_numpy().tolist() == [[str(2**62 + 1), "'=a"], ["", "b,c"], ["-3", ""]]

    (tmp_path / "in.csv").write_text("id;x;y;n;qv\n007;1234,5;600;1;2\n8;700,25;1400;;2,5\n9;900;1000,125;3;\n")
    assert apply("in.csv", "new.parquet") == 0
    result = pq.read_table("new.parquet")
    assert result.select(["id", "n", "qv"]).to_pydict() == {
        "id": ["007", "8", "9"],
        "n": [1, None, 3],
        "qv": [2, 2.5, None],
    }
    np.testing.assert_allclose(moved(result.to_pandas()), WARP(POINTS))


def test_a_columns_name_is_no_formula(tmp_path):
    names = ["=1+1", "+a", "-log10 p", "@SUM(A1)", "\tb", " =c", "a=b"]
    pd.DataFrame(POINTS, columns=["x", "y"]).assign(**dict.fromkeys(names, 1)).to_parquet("in.parquet")
    assert apply("in.parquet", "out.csv") == apply("in.parquet", "out.parquet") == 0
    assert list(pd.read_csv("out.csv").columns[2:-2]) == [*(f"'{name}" for name in names[:-1]), "a=b"]
    assert pq.read_schema("out.parquet").names[2:-2] == names
    (tmp_path / "in.csv").write_text("x,y, =1+1,'=2\n700,800,a,b\n")
    assert apply("in.csv", "out.csv") == 0
    assert (tmp_path / "out.csv").read_text().startswith("x,y, =1+1,'=2,x_aligned")


def test_a_section_in_a_volume_gains_z_and_a_flat_z_is_left_alone():
    pd.DataFrame(POINTS, columns=["x", "y"]).assign(z=7).to_csv("in.csv", index=False)
    lift = det.Transform.from_matrix([[1, 0, 0], [0, 0.6, 0], [0, 0.8, 5], [0, 0, 1]])
    store(lift, "b.zarr")
    assert main(["apply", "b.zarr", "in.csv", "--out", "out.csv"]) == apply("in.csv", "flat.csv") == 0
    np.testing.assert_allclose(moved(pd.read_csv("out.csv")), lift(POINTS))
    np.testing.assert_allclose(moved(pd.read_csv("flat.csv")), WARP(POINTS))


@pytest.mark.parametrize(
    ("text", "message", "fix"),
    [
        ("x,y,x_centroid,y_centroid\n700,800,1,2\n", "ambiguous: they may be 'x' 'y' or 'x_c", "--columns X Y"),
        ("x_local_px,y_local_px\n700,800\n", "ambiguous", "--columns x_local_px y_local_px"),
        ("u;v\n700;800\n", "has the columns ['u', 'v']", "--columns u v"),
        ("x\ty\n1.234\t800\n", "'1.234' may be 1.234 or 1234", "--decimal ,"),
        ("a,x,y,b;x;y\n1,700,800,2;900;1000\n", "separator", "--separator ;"),
        ("x,y,x_aligned\n700,800,1\n", "'x_aligned' already", "--suffix new"),
        ("x,y\n7000,8000\n", "--pixel-size", "--pixel-size 0.1"),
        ("x,y\n700,5,800,5\n", "has 4 cells", None),
        ("x,y\n700,800\nTotal,800\n", "'Total'", None),
        ("x,y,y\n700,800,900\n", "ambiguous", None),
        ("", "is empty", None),
        ("x\ty\n700\t800\n".encode("utf-16-le").decode(), "save it as CSV UTF-8", None),
    ],
)
def test_an_unclear_table_names_the_cause_and_the_fix(text, message, fix, tmp_path, capsys):
    (tmp_path / "in.csv").write_text(text)
    assert apply("in.csv", "out.csv") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path.name for path in tmp_path.iterdir()} == {"a.h5ad", "in.csv"}
    assert fix is None or apply("in.csv", "out.csv", *fix.split()) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.h5ad in.csv --out in.csv", "overwrite the input"),
        ("a.h5ad in.csv --out out.png", "End --out in one of .csv"),
        ("a.h5ad a.h5ad --out out.h5ad", "not of a kind"),
        ("in.csv a.h5ad --out out.csv", "not of a kind"),
        ("a.h5ad in.csv --out out.csv --key other", "registrations under ['spatial_aligned']"),
        ("a.h5ad in.csv --out .", "is a folder"),
    ],
)
def test_wrong_arguments_are_named(arguments, message, tmp_path, capsys):
    (tmp_path / "in.csv").write_text(PLAIN)
    assert main(["apply", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
    assert (tmp_path / "in.csv").read_text() == PLAIN


def test_points_in_a_fold_are_empty_and_warned_of(capsys):
    store(folded(500, (1000, 1000)))
    pd.DataFrame({"x": [1000, 600], "y": [1000, 600]}).to_csv("in.csv")
    assert main(["apply", "a.h5ad", "in.csv", "--out", "out.csv", "--inverse"]) == 0
    assert "1 points of in.csv have no single place" in capsys.readouterr().err
    assert np.isnan(moved(pd.read_csv("out.csv"))[:, 0]).tolist() == [True, False]


@pytest.mark.parametrize("as_collection", [True, False])
def test_qupaths_objects_keep_their_properties_and_bend(as_collection, tmp_path):
    region = shapely.box(1200, 1200, 2800, 2800).difference(shapely.box(1800, 1800, 2000, 2000))
    cell, points = shapely.box(1400, 1400, 1410, 1410), shapely.multipoints(POINTS * 2)
    properties = {"objectType": "annotation", "classification": {"name": "Größe", "color": [200, 0, 0]}}
    features = [
        {"type": "Feature", "id": "a", "geometry": mapping(region) | {"isEllipse": True}, "properties": properties},
        {"type": "Feature", "geometry": mapping(cell) | {"plane": {"z": 2}}, "nucleusGeometry": mapping(cell)},
        {"type": "Feature", "geometry": mapping(points), "bbox": [0, 0, 1, 1]},
        {"type": "Feature", "geometry": None},
    ]
    content = {"type": "FeatureCollection", "features": features} if as_collection else features
    (tmp_path / "in.geojson").write_text(json.dumps(content, ensure_ascii=False), encoding="utf-8-sig")
    assert apply("in.geojson", "out.geojson", "--pixel-size", "0.5") == 0
    assert apply("out.geojson", "back.geojson", "--inverse", "--output-pixel-size", "0.5") == 0
    out, back = (json.loads((tmp_path / name).read_text()) for name in ("out.geojson", "back.geojson"))
    out, back = (each["features"] if as_collection else each for each in (out, back))
    truth = shapely.transform(shapely.segmentize(region, 5), lambda corners: WARP((corners - 0.5) / 2) + 0.5)
    assert shapely.hausdorff_distance(shape(out[0]["geometry"]), truth) < 3
    assert (out[0]["id"], out[0]["properties"], out[1]["geometry"]["plane"]) == ("a", properties, {"z": 2})
    assert "isEllipse" not in out[0]["geometry"] and "bbox" not in out[2] and out[3]["geometry"] is None
    np.testing.assert_allclose(out[2]["geometry"]["coordinates"], WARP(POINTS - 0.25) + 0.5)
    assert shapely.hausdorff_distance(shape(back[1]["nucleusGeometry"]), cell) < 0.01


def read_at(image, points):
    return np.stack([map_coordinates(plane.astype(float), points.T[::-1], order=1) for plane in image], axis=1)


def test_an_image_lies_under_the_moved_cells_and_comes_back(tmp_path):
    places = np.indices((400, 420), np.float32)[::-1] * 4  # each pixel holds its own place
    tifffile.imwrite("in.ome.tif", places, metadata={"axes": "CYX", "Channel": {"Name": ["x", "y"]}})
    assert apply("in.ome.tif", "out.ome.tif", "--pixel-size", "4", "--output-pixel-size", "1.5") == 0
    with tifffile.TiffFile("out.ome.tif") as file:
        assert 'Name="y"' in file.ome_metadata
        np.testing.assert_allclose(read_at(file.asarray(), WARP(CELLS) / 1.5), CELLS, atol=0.3)
    sizes = "--pixel-size", "1.5", "--output-pixel-size", "4"
    assert apply("out.ome.tif", "back.tif", "--inverse", "--like", "in.ome.tif", *sizes) == 0
    assert tifffile.imread("back.tif").shape == places.shape
    np.testing.assert_allclose(read_at(tifffile.imread("back.tif"), CELLS / 4), CELLS, atol=0.3)


@pytest.mark.parametrize("out", ["out.png", "out.tif"])
@pytest.mark.parametrize("is_mask", [True, False])
def test_a_mask_gets_no_new_labels_and_a_picture_stays_in_colour(is_mask, out):
    labels = (np.indices((200, 200)) // 25 * np.array([1000, 8000])[:, None, None]).sum(axis=0).astype(np.uint16)
    pixels = labels if is_mask else np.dstack([labels // 250, labels * 0 + 9, labels * 0 + 200]).astype(np.uint8)
    Image.fromarray(pixels).save("in.png")
    assert apply("in.png", out, "--pixel-size", "8", "--output-pixel-size", "8") == 0
    result = np.asarray(Image.open(out))
    inside = WARP(np.array([[900.0, 1100]]))[0][::-1] / 8
    np.testing.assert_array_equal(result[tuple(inside.round().astype(int))], pixels[137, 112])
    assert not is_mask or set(np.unique(result)) <= set(np.unique(labels))


def test_an_image_in_other_units_is_warned_of(capsys):
    Image.new("L", (100, 100), 9).save("in.png")
    assert apply("in.png", "out.png") == 1
    assert "--pixel-size" in capsys.readouterr().err
