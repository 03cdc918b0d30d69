"""Which of the scans in one file is the image."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path

from .errors import ImageError

SceneKey = int | str | None

# As scanners and Bio-Formats name them. QuPath puts the file's name in front.
_ASSOCIATED = re.compile(r"(.* - )?(slide[ _]?)?(label|macro|overview|thumbnail|preview|map)([ _]?image)?", re.I)
_MOST_LISTED = 20


@dataclass(frozen=True)
class Scene:
    """One scan, of `shape` rows and columns. It `is_reduced` if it is known as a small copy of another."""

    name: str
    shape: tuple[int, int]
    is_reduced: bool = False


def choose_scene(path: Path, scenes: Sequence[Scene], key: SceneKey) -> int:
    """The place in `scenes` of the one that `key` names or numbers. A label, overview or thumbnail is none."""
    places = [k for k, scene in enumerate(scenes) if not (scene.is_reduced or _ASSOCIATED.fullmatch(scene.name))]
    places = places or list(range(len(scenes)))  # a mask that is called "label" is the image of its file
    if not places:
        raise ImageError(f"{str(path)!r} cannot be read as an image: it holds none. Copy or export it again.")
    if key is None:
        found = places
    elif isinstance(key, Integral) and not isinstance(key, bool):
        found = [place for number, place in enumerate(places) if number == key]
    else:
        found = [place for place in places if scenes[place].name == key]
    if len(found) == 1:
        return found[0]
    listed = [_listed(number, scenes[place]) for number, place in enumerate(places[:_MOST_LISTED])]
    if len(places) > _MOST_LISTED:
        listed.append(f"and so on to {len(places) - 1}")
    problem = f"{len(places)} scenes" if key is None else f"{len(found) or 'no'} scenes {key!r}"
    raise ImageError(
        f"The image {path.name!r} has {problem}. Pass the number or the name of one as scene= (--scene on the "
        f"command line): {', '.join(listed)}."
    )


def _listed(number: int, scene: Scene) -> str:
    name = f" {scene.name!r}" if scene.name else ""
    return f"{number}{name} ({scene.shape[1]:,} × {scene.shape[0]:,} pixels)"
