"""What a report holds, whatever was aligned, and how it becomes one file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from det.io._landmarks import COLUMNS
from det.pl._colors import MISSING_COLOR, SOURCE_COLOR, TARGET_COLOR

from .remedies import on_the_page
from .wording import Call, Judgement, readable


@dataclass(frozen=True)
class Request:
    """The options of `pl.report` that every kind of page heeds."""

    key: str
    colors: list[str] | None
    layer: str | None


@dataclass
class Slide:
    """A slice or an image, `given` and `aligned`, with its cells' `values` in the page's scales, all packed.

    `placement` is the factor and the shift that bring it within sight as it was given.
    """

    name: str
    aligned: dict[str, Any]
    given: dict[str, Any] | None = None
    is_image: bool = False
    placement: tuple[float, np.ndarray] = (1.0, np.zeros(2))
    values: dict[str, Any] = field(default_factory=dict)


@dataclass
class PageStep:
    """One comparison, of the slide at the place `source` with those at `targets`, and what captions call both.

    Landmarks go on the first of the targets, which has the name `partner` if there are several.
    """

    source: int
    targets: list[int]
    names: Mapping[str, str]
    judgement: Judgement
    poses: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Illustration:
    """A static plot as a data URL, which is shown at one `step` or at all."""

    title: str
    note: str
    source: str
    step: int | None = None


@dataclass
class Page:
    """Everything that the template shows.

    `unit` is what a step is called, if there are several. Of the `scales`, the reader colours by the `choices`, and
    the `maps` have a picture each. `rerun` is the call that takes landmarks, if they can be clicked.
    """

    title: str
    summary: str
    judgement: Judgement
    call: Call
    instruction: str
    heading: str = "Before and after"
    mode: str = "side-by-side"
    unit: str | None = None
    rerun: str | None = None
    slides: list[Slide] = field(default_factory=list)
    steps: list[PageStep] = field(default_factory=list)
    scales: dict[str, dict[str, Any]] = field(default_factory=dict)
    choices: list[str] = field(default_factory=list)
    maps: list[str] = field(default_factory=list)
    figures: list[Illustration] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def render(self, title: str | None) -> str:
        """The HTML, with its style, scripts and data inside."""
        from jinja2 import Environment, PackageLoader, StrictUndefined

        environment = Environment(
            loader=PackageLoader(__package__, "static"),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["readable"] = readable
        environment.filters["worded"] = lambda doubt: doubt.worded(on_the_page)
        environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
        return environment.get_template("report.html").render(page=self, title=title or self.title, data=self._data())

    def _data(self) -> dict[str, Any]:
        slides = []
        for slide in self.slides:
            factor, shift = slide.placement
            slides.append(vars(slide) | {"placement": [float(each) for each in (factor, 0, 0, factor, *shift[:2])]})
        worst_first = ("bad", "doubtful")
        marked = [place for tone in worst_first for place, step in enumerate(self.steps) if step.judgement.tone == tone]
        return {
            "slides": slides,
            "steps": [
                {name: value for name, value in vars(step).items() if name != "judgement"} for step in self.steps
            ],
            "first_step": marked[0] if marked else 0,
            "scales": self.scales,
            "colors": {"source": SOURCE_COLOR, "target": TARGET_COLOR, "missing": MISSING_COLOR},
            "is_series": self.unit is not None,
            "landmark_columns": COLUMNS,
        }
