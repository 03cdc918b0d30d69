"""Colours that mean the same on every slice, and the legends and colour bars that explain them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData

from det._adata.annotations import read_annotation, read_colors, read_labels, similar_keys

from ._canvas import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize

# Okabe and Ito's colours, which stay apart with every common kind of colour blindness.
SAFE_COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
TARGET_COLOR = "#0072b2"
SOURCE_COLOR = "#e69f00"
MISSING_COLOR = "#d3d3d3"
INK = "#222222"
_MAX_LEGEND_ENTRIES = 60
_LEGEND_ROWS = 20
_MAX_DISTINCT_COLORS = 256


@dataclass(frozen=True)
class LabelScale:
    """A colour for each label."""

    title: str
    palette: Mapping[str, Any]
    missing: str | None = None

    @classmethod
    def from_columns(cls, title: str, columns: Iterable[tuple[AnnData, str]], missing: str = "missing") -> LabelScale:
        """One palette for `(adata, key)` columns. Colours in `uns` are kept; where they disagree, the first wins."""
        from matplotlib.colors import is_color_like, to_hex

        palette: dict[str, Any] = {}
        used: set[str] = set()
        any_missing = False
        for adata, key in columns:
            if (labels := read_labels(adata, key)) is None:
                continue
            any_missing |= bool((labels.codes < 0).any())
            used.update(labels.remove_unused_categories().categories)
            stored: dict[str, Any] = read_colors(adata, key)
            taken = set(palette.values())
            for name in labels.categories:
                color = to_hex(stored[name]) if name in stored and is_color_like(stored[name]) else None
                # Slices that were coloured apart give the same colours to different labels.
                palette[name] = palette.get(name) or (None if color in taken else color)
        blank = [name for name, color in palette.items() if color is None]
        palette.update(zip(blank, distinct_colors(len(blank), filter(None, palette.values())), strict=True))
        return cls(title, {name: palette[name] for name in palette if name in used}, missing if any_missing else None)

    @property
    def inches(self) -> float:
        """About how wide the legend is."""
        n_columns = -(-(min(len(self.palette), _MAX_LEGEND_ENTRIES) + 3) // _LEGEND_ROWS)
        return n_columns * (0.5 + 0.07 * max(map(len, [self.title, "missing", *self.palette])))

    def style(self, labels: Any) -> dict[str, Any]:
        """The arguments of `scatter` that colour `labels`."""
        from matplotlib.colors import to_rgba_array

        colors = [self.palette.get(name, MISSING_COLOR) for name in labels.categories]
        return {"c": to_rgba_array([*colors, MISSING_COLOR])[labels.codes]}

    def explain(self, ax: Axes, extra: Sequence[tuple[str, dict[str, Any]]] = ()) -> None:
        """Add the legend, with `extra` entries at its end."""
        entries = [(name, {"color": color}) for name, color in self.palette.items()]
        if len(entries) > _MAX_LEGEND_ENTRIES:
            rest = f"and {len(entries) - _MAX_LEGEND_ENTRIES + 1:,} more"
            entries[_MAX_LEGEND_ENTRIES - 1 :] = [(rest, {"color": "none"})]
        if self.missing is not None:
            entries.append((self.missing, {"color": MISSING_COLOR}))
        legend(ax, [*entries, *extra], self.title)


@dataclass(frozen=True)
class NumberScale:
    """A colour for each number."""

    title: str
    norm: Normalize
    cmap: str = "viridis"
    extend: str = "neither"
    ticks: Sequence[float] = ()
    inches: ClassVar[float] = 1.2

    @classmethod
    def from_columns(cls, title: str, columns: Iterable[np.ndarray]) -> NumberScale:
        """One range for all `columns`, which a few extreme cells do not stretch."""
        from matplotlib.colors import Normalize

        values = np.concatenate(list(columns))
        values = values[np.isfinite(values)]
        low, most, high = np.quantile(values, [0, 0.995, 1]) if len(values) else (0, 1, 1)
        top = most if most > low else high if high > low else low + 1
        return cls(title, Normalize(low, top), extend="max" if top < high else "neither")

    def style(self, values: Any) -> dict[str, Any]:
        """The arguments of `scatter` that colour `values`."""
        from matplotlib import colormaps

        cmap = colormaps[self.cmap].with_extremes(bad=MISSING_COLOR)
        return {"c": values, "cmap": cmap, "norm": self.norm, "plotnonfinite": True}

    def explain(
        self, ax: Axes, extra: Sequence[tuple[str, dict[str, Any]]] = (), span: tuple[float, float] | None = None
    ) -> None:
        """Add the colour bar, and a legend of `extra` entries. `span` is the bar's bottom and height, from 0 to 1."""
        from matplotlib.cm import ScalarMappable

        bottom, height = span or (0.0 if extra else 0.15, 0.7)
        place = ax.inset_axes((1.12 if ax.name == "3d" else 1.03, bottom, 0.03, height))
        bar = ax.figure.colorbar(ScalarMappable(self.norm, self.cmap), cax=place, extend=self.extend)
        if self.ticks:
            bar.set_ticks(self.ticks, labels=[f"{tick:.3g}" for tick in self.ticks])
        bar.minorticks_off()
        bar.outline.set_visible(False)
        place.tick_params(labelsize="small", length=2)
        as_text(place.set_ylabel(self.title))
        if extra:
            legend(ax, extra)


def color_scale(
    adatas: Sequence[AnnData], color: str, layer: str | None = None
) -> tuple[LabelScale | NumberScale, list[Any]]:
    """One scale for a column or a gene on all `adatas`, and each one's values: missing where it has none."""
    if not isinstance(color, str):
        raise TypeError(f"color must be the name of one obs column or one gene, not {color!r}.")
    columns = [read_annotation(adata, color, layer=layer) for adata in adatas]
    if all(column is None for column in columns):
        similar = list(dict.fromkeys(name for adata in adatas for name in similar_keys(adata, color)))
        fix = f"Did you mean one of {similar}?" if similar else "Pass the name of one."
        raise KeyError(f"color={color!r} is neither a column of obs nor a gene of these slices. {fix}")
    if any(isinstance(column, pd.Categorical) for column in columns):
        labels = [read_labels(adata, color) for adata in adatas]
        scale = LabelScale.from_columns(color, [(adata, color) for adata in adatas])
        if any(column is None for column in labels):
            scale = LabelScale(color, scale.palette, "missing")
        return scale, [
            pd.Categorical.from_codes(np.full(adata.n_obs, -1), []) if column is None else column
            for adata, column in zip(adatas, labels, strict=True)
        ]
    numbers = [
        np.full(adata.n_obs, np.nan) if column is None else column
        for adata, column in zip(adatas, columns, strict=True)
    ]
    return NumberScale.from_columns(color, numbers), numbers


def legend(ax: Axes, entries: Sequence[tuple[str, dict[str, Any]]], title: str | None = None) -> None:
    """A legend to the right of `ax`. Each entry is a name and the options of its marker."""
    from matplotlib.lines import Line2D

    marker: dict[str, Any] = {"marker": "o", "markersize": 7, "markeredgewidth": 0, "linestyle": "none"}
    box = ax.legend(
        [Line2D([], [], **marker | options) for _, options in entries],
        ["-"] * len(entries),  # the names come after, since matplotlib may hide those that start with "_"
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.1 if ax.name == "3d" else 1.0, 1.0),
        ncols=max(-(-len(entries) // _LEGEND_ROWS), 1),
        fontsize="small",
        alignment="left",
        frameon=False,
        handletextpad=0.2,
        labelspacing=0.3,
        columnspacing=0.6,
        borderaxespad=0.4,
    )
    for text, (name, _) in zip(box.get_texts(), entries, strict=True):
        text.set_text(name)
        as_text(text)
    as_text(box.get_title())


def distinct_colors(count: int, taken: Iterable[str] = ()) -> list[str]:
    """Safe colours first, then each as far as can be from those before, for normal and for red-green blind eyes."""
    from matplotlib.colors import to_hex, to_rgba_array

    taken = list(taken)
    colors = [color for color in SAFE_COLORS if color not in taken][:count]
    if len(colors) < count:
        candidates = np.indices((9, 9, 9)).reshape(3, -1).T / 10 + 0.1
        looks = _appearance(candidates)
        gap = np.full(len(candidates), np.inf)
        newest = _appearance(to_rgba_array([*taken, *colors, MISSING_COLOR, "white", "black"])[:, :3])
        while len(colors) < min(count, _MAX_DISTINCT_COLORS):
            normal, blind = np.linalg.norm(looks[:, :, None] - newest[:, None], axis=-1)
            gap = np.minimum(gap, (normal + 2 * blind).min(axis=1))
            colors.append(to_hex(candidates[gap.argmax()]))
            newest = looks[:, [gap.argmax()]]
    return [colors[index % len(colors)] for index in range(count)]


def _appearance(rgb: np.ndarray) -> np.ndarray:
    """Rough lightness, red-green and yellow-blue of each colour: as most see it, and without the red-green."""
    red, green, blue = (rgb**2.2).T
    lightness = np.cbrt(0.21 * red + 0.72 * green + 0.07 * blue)
    red_green = np.cbrt(0.7 * red + 0.3 * green) - np.cbrt(0.2 * red + 0.8 * green)
    yellow_blue = 0.4 * (np.cbrt(0.3 * red + 0.7 * green) - np.cbrt(0.1 * green + 0.9 * blue))
    return np.stack([np.c_[lightness, red_green, yellow_blue], np.c_[lightness, 0 * red_green, yellow_blue]])
