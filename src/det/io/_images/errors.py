"""Why a file gives no image: it is damaged, it is sound but of a kind that is not read, or its reader is missing."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CONVERT = "Convert it to OME-TIFF, as with QuPath's File > Export images, or with Bio-Formats' bfconvert."


class ImageError(ValueError):
    """A refusal that names its cause and its fix already."""


def unsupported(path: Path, feature: str, fix: str = CONVERT) -> ImageError:
    """For a sound file."""
    return ImageError(f"{str(path)!r} has {feature}, which det does not read. {fix}")


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Blame the file for whatever its decoder raises."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError, ImageError):
        raise
    except Exception as error:  # each codec has errors of its own
        raise ImageError(
            f"{str(path)!r} cannot be read as an image ({error}). The file is damaged, cut short, or not what its "
            "suffix says. Copy or export it again."
        ) from error


@contextmanager
def limits() -> Iterator[None]:
    """Around checks of size, whose errors `naming` must not take for a decoder's."""
    try:
        yield
    except ValueError as error:
        raise ImageError(str(error)) from None


@contextmanager
def needing(extra: str, path: Path) -> Iterator[None]:
    """Around the import of an optional reader."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"Reading {path.suffix} files needs a further package: pip install 'domain-elastic-transform[{extra}]'"
        ) from error
