"""BrainGlobe's atlases, from a folder that is written here in its format. Nothing reaches its server."""

import json
import sys

import ngff_zarr
import numpy as np
import pandas as pd
import pytest
from atlases import CENTRE, ROOT, cut, error, make_atlas
from brainglobe_atlasapi import BrainGlobeAtlas, bg_atlas, config

import det
from det.io._brainglobe import read_atlas

NAME = "made_up_100um"


class Server:
    """Stands for BrainGlobe's bucket, which has no atlas and serves nothing."""

    def __init__(self, **_):
        pass

    def exists(self, _):
        return False


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path, folder):
    monkeypatch.setattr("s3fs.S3FileSystem", Server)
    monkeypatch.setattr(bg_atlas, "check_s3_status", lambda **_: False)
    monkeypatch.setattr(bg_atlas, "check_internet_connection", unreachable)
    monkeypatch.setattr(config, "CONFIG_PATH", tmp_path / "bg_config.conf")
    config.CONFIG_PATH.write_text(f"[default_dirs]\nbrainglobe_dir = {folder}\n")


def unreachable(**_):
    raise ConnectionError("No internet connection")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The made-up organ, with axes that start anterior, superior and right, and voxels half as long on the first."""
    folder, atlas = tmp_path_factory.mktemp("brainglobe"), make_atlas()
    root, labels = folder / "brainglobe-atlasapi", atlas.labels.transpose(1, 2, 0)[..., ::-1].repeat(2, axis=0)
    volumes = {
        "annotation-sets/a/1_0/annotations_compressed.ome.zarr": labels,
        "templates/t/1_0/template.ome.zarr": (labels * 37 % 101).astype(np.uint16),
    }
    for path, voxels in volumes.items():
        image = ngff_zarr.to_ngff_image(voxels, dims="zyx", scale={"z": 0.05, "y": 0.1, "x": 0.1})  # in mm
        ngff_zarr.to_ngff_zarr(root / path, ngff_zarr.to_multiscales(image, scale_factors=[]), version="0.5")
    terms = [
        {
            "identifier": region,
            "parent_identifier": atlas.parents.get(region, ""),
            "name": name,
            "abbreviation": "root" if region == ROOT else f"R{region}",
            "color_hex_triplet": "#" + bytes(map(int, atlas.colors[region])).hex(),
            "root_identifier_path": str(atlas.lineage(region)),
        }
        for region, name in atlas.names.items()
    ]
    manifest = {
        "name": "made_up",
        "version": "1.0",
        "symmetric": True,
        "resolution": [50, 100, 100],
        "shape": labels.shape,
        "terminology": {"location": "/terminologies/n/1_0"},
        "annotation_set": {"location": "/annotation-sets/a/1_0", "template": {"location": "/templates/t/1_0"}},
    }
    for path in ("terminologies/n/1_0", f"atlases/{NAME}/1_0"):
        (root / path).mkdir(parents=True)
    pd.DataFrame(terms).to_csv(root / "terminologies/n/1_0/terminology.csv", index=False)
    (root / f"atlases/{NAME}/1_0/manifest.json").write_text(json.dumps(manifest))
    return folder


def test_regions_units_and_hierarchy_are_brainglobes():
    theirs, ours = BrainGlobeAtlas(NAME, check_latest=False), read_atlas(NAME)
    points = np.random.default_rng(0).integers(15, 30, (40, 3)) * (150, 100, 100)
    for level in (None, 0, 1):
        ids = [theirs.structure_from_coords(point, microns=True, hierarchy_lev=level) for point in points]
        assert ours.names_at(points, region_level=level).tolist() == [theirs.structures[each]["name"] for each in ids]
    assert ours.colors == make_atlas().colors
    assert np.array_equal(ours.template, theirs.template)


@pytest.mark.parametrize("hemisphere", ["left", "right"])
def test_a_section_lands_in_the_hemisphere_that_brainglobe_names(hemisphere):
    theirs, section = BrainGlobeAtlas(NAME, check_latest=False), cut(make_atlas(), keep=lambda at: at[:, 0] < 2300)
    det.tl.align_atlas(section, NAME if hemisphere == "left" else theirs, orientation="coronal", hemisphere=hemisphere)
    placed = section.obsm["spatial_atlas"]
    assert theirs.hemisphere_from_coords(placed.mean(0), microns=True, as_string=True) == hemisphere
    section.obsm["spatial_atlas"] = np.column_stack([2 * CENTRE[0] - placed[:, 2], placed[:, 0] - 25, placed[:, 1]])
    assert error(section) < 80


@pytest.mark.parametrize("is_online", [False, True])
def test_an_unknown_name_is_refused_with_a_suggestion(monkeypatch, is_online):
    monkeypatch.setattr(bg_atlas, "check_s3_status", lambda **_: is_online)
    with pytest.raises(ValueError, match="knows no atlas named 'alen_mouse_25um'.*'allen_mouse_25um'"):
        det.tl.align_atlas(cut(make_atlas()), "alen_mouse_25um")


def test_a_known_name_that_cannot_be_downloaded_is_not_blamed():
    with pytest.raises(ConnectionError, match="brainglobe install -a allen_mouse_25um"):
        read_atlas("allen_mouse_25um")


def test_without_brainglobe_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "brainglobe_atlasapi", None)
    with pytest.raises(ImportError, match="pip install brainglobe-atlasapi"):
        read_atlas(NAME)
