"""Find the files that the manifest lists: in `DET_DATA_DIR`, in the cache, or on the network."""

import os
from pathlib import Path
from typing import Any

_MANIFEST = "data_manifest.yaml"
_TIMEOUT_SECONDS = 30


def read_manifest() -> dict[str, Any]:
    """The list of example data: beside this file in a wheel, at the top of the project in a checkout."""
    import yaml

    path = Path(__file__).resolve().with_name(_MANIFEST)
    if not path.is_file():
        path = path.parents[3] / _MANIFEST
    return yaml.safe_load(path.read_text(encoding="utf-8"))


def fetch(dataset: str) -> dict[str, Path]:
    """Where each file of a set is, by name, once its hash has been checked."""
    folder = os.environ.get("DET_DATA_DIR")
    return {
        Path(entry["file"]).name: _local(entry, Path(folder).expanduser()) if folder else _downloaded(entry)
        for entry in read_manifest()[dataset]["files"]
    }


def _local(entry: dict[str, Any], folder: Path) -> Path:
    import pooch

    path = folder / entry["file"]
    fix = f"Save {entry['url']} there, or unset DET_DATA_DIR to download it."
    if not path.is_file():
        raise FileNotFoundError(f"DET_DATA_DIR is set, but {path} does not exist. {fix}")
    if pooch.file_hash(str(path)) != entry["sha256"]:
        raise ValueError(f"{path} has the wrong SHA-256 hash, so it is damaged or another file. {fix}")
    return path


def _downloaded(entry: dict[str, Any]) -> Path:
    import pooch

    path = Path(pooch.os_cache("det")) / entry["file"]
    url = entry["url"]
    by_hand = f"save the file as {entry['file']} in a folder, and set DET_DATA_DIR to that folder"
    if path.is_file():
        if pooch.file_hash(str(path)) == entry["sha256"]:
            return path
        path.unlink(missing_ok=True)  # pooch would keep a damaged file if the new download failed

    def download(url: str, output: str, _: object) -> None:
        try:
            pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS, chunk_size=2**16)(url, output, None)
        except OSError as error:  # as are all the errors of requests
            raise ConnectionError(
                f"Could not download {url} ({error}). Check the network and try again. Offline, {by_hand}."
            ) from error

    try:
        return Path(pooch.retrieve(url, f"sha256:{entry['sha256']}", path.name, path.parent, downloader=download))
    except ValueError as error:
        raise ValueError(
            f"The download of {url} has the wrong SHA-256 hash and was deleted: it was cut short, or something else "
            f"answered. Try again, or {by_hand}."
        ) from error
    except PermissionError as error:
        raise PermissionError(
            f"Cannot write to the cache folder {path.parent}. Make it writable, or {by_hand}."
        ) from error
