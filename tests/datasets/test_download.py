"""Every address in these tests is a port of 127.0.0.1 that the test itself holds."""

import csv
import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import anndata as ad
import numpy as np
import pooch
import pytest

from det import datasets
from det.datasets import _download
from det.datasets._download import read_manifest

SETS = ["st_breast", "stereoseq_fly", "mosta_midbrain", "xenium_mouse_brain", "st_olfactory_bulb", "allen_mouse_brain"]


@pytest.fixture
def upstream(shared):
    return shared / "data" / "upstream"


@pytest.fixture(autouse=True)
def point_at(monkeypatch, tmp_path):
    """Start with no network and an empty cache; `point_at(port)` moves every address to that port."""

    def point_at(port):
        manifest = read_manifest()
        for entry in (entry for dataset in manifest.values() for entry in dataset["files"]):
            entry["url"] = f"http://127.0.0.1:{port}/{entry['file']}"
        monkeypatch.setattr(_download, "read_manifest", lambda: manifest)

    monkeypatch.delenv("DET_DATA_DIR", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # held, and never listening
        point_at(closed.getsockname()[1])
        yield point_at


@pytest.fixture
def server(upstream, point_at):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            body = (upstream / self.path.lstrip("/")).read_bytes()
            self.send_response(404 if server.fault == "gone" else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write({"altered": body[::-1], "cut": body[:1000], "gone": b""}.get(server.fault, body))

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.fault, server.requests = None, 0
        point_at(server.server_port)
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def cached(tmp_path):
    return [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_the_manifest_lists_the_published_files(upstream):
    manifest = read_manifest()
    assert list(manifest) == SETS
    assert all({"study", "platform", "shape", "credit", "licence"} <= set(dataset) for dataset in manifest.values())
    listed = [entry | {"bytes": str(entry["bytes"])} for dataset in manifest.values() for entry in dataset["files"]]
    tables = [(upstream / name).read_text().splitlines() for name in ("files.tsv", "more_files.tsv")]
    assert listed == [row for lines in tables for row in csv.DictReader(lines, delimiter="\t")]


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("st_breast", "st_breast/slice1"),
        ("stereoseq_fly", "stereoseq_fly_sections/E14-16h_a_S01"),
        ("mosta_midbrain", "mosta_midbrain/E12_E1S3"),
        ("xenium_mouse_brain", "xenium_mouse_brain/ctx_hp"),
    ],
)
def test_each_set_downloads_ready_to_use(name, first, server, section, tmp_path):
    result = getattr(datasets, name)()
    sections = result if isinstance(result, list) else [result]
    assert {adata.obs["section"].iloc[0]: list(adata.shape) for adata in sections} == read_manifest()[name]["shape"]
    ours, known = sections[0], section(first)
    np.testing.assert_allclose(ours.obsm["spatial"], known.obsm["spatial"])
    assert abs(ours[:, known.var_names].X - known.X).max() == 0
    assert list(ours.obs.get("label", [])) == list(known.obs.get("label", []))
    ours.write_h5ad(tmp_path / "section.h5ad")


def test_the_bulb_comes_with_its_images(server, shared, tmp_path):
    sections = datasets.st_olfactory_bulb()
    shapes = {adata.obs["section"].iloc[0]: list(adata.shape) for adata in sections}
    assert shapes == read_manifest()["st_olfactory_bulb"]["shape"]
    known = ad.read_h5ad(shared / "data" / "images" / "bulb_1.h5ad")
    ours = sections[0][known.obs_names, known.var_names]
    np.testing.assert_allclose(ours.obsm["spatial"], known.obsm["spatial"])
    assert abs(ours.X - known.X).max() == 0
    assert ours.uns["spatial"]["MOB1"]["images"]["hires"].shape == (1905, 1905, 3)
    sections[0].write_h5ad(tmp_path / "section.h5ad")


def test_the_atlas_has_the_axes_that_it_says(server, shared):
    atlas = datasets.allen_mouse_brain()
    assert list(atlas.labels.shape) == read_manifest()["allen_mouse_brain"]["shape"]["voxels"]
    (known,) = (each for each in np.load(shared / "data" / "atlas" / "annotation_50um.npz").values() if each.ndim == 3)
    assert (atlas.labels[::8, ::8, ::8] == known[::4, ::4, ::4]).mean() > 0.9
    assert atlas.names[997] == "root" and atlas.axes == "lpi"


def test_a_file_is_downloaded_once_unless_it_is_damaged(server, tmp_path):
    for _ in range(2):
        (path,) = _download.fetch("mosta_midbrain").values()
    assert server.requests == 1 and cached(tmp_path) == [path]
    path.write_text("damaged")
    _download.fetch("mosta_midbrain")
    assert hashlib.sha256(path.read_bytes()).hexdigest() == read_manifest()["mosta_midbrain"]["files"][0]["sha256"]


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [("altered", ValueError, "wrong SHA-256"), ("cut", ConnectionError, "try again"), ("gone", ConnectionError, "404")],
)
def test_a_bad_download_is_named_and_not_kept(fault, error, message, server, tmp_path):
    server.fault = fault
    with pytest.raises(error, match=message):
        datasets.mosta_midbrain()
    assert cached(tmp_path) == []


def test_no_network_points_to_the_local_folder_and_drops_a_damaged_file(tmp_path):
    damaged = tmp_path / "cache" / "mosta_midbrain" / "original_data.csv"
    damaged.parent.mkdir(parents=True)
    damaged.write_text("damaged")
    with pytest.raises(ConnectionError, match="DET_DATA_DIR"):
        datasets.mosta_midbrain()
    assert cached(tmp_path) == []


def test_a_local_folder_takes_the_place_of_the_network(upstream, monkeypatch, tmp_path):
    monkeypatch.setenv("DET_DATA_DIR", str(upstream))
    assert len(datasets.mosta_midbrain()) == 5
    assert cached(tmp_path) == []


def test_a_local_folder_is_checked_and_never_changed(monkeypatch, tmp_path):
    monkeypatch.setenv("DET_DATA_DIR", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="original_data.csv does not exist"):
        datasets.mosta_midbrain()
    path = tmp_path / "mosta_midbrain" / "original_data.csv"
    path.parent.mkdir()
    path.write_text("mine")
    with pytest.raises(ValueError, match="wrong SHA-256"):
        datasets.mosta_midbrain()
    assert path.read_text() == "mine"
