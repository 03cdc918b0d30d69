"""What an Axes shows."""

import numpy as np
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_hex


def scatters(ax):
    return [collection for collection in ax.collections if isinstance(collection, PathCollection)]


def dots(collection):
    return np.asarray(collection.get_offsets())


def colors(collection):
    return [to_hex(color) for color in collection.get_facecolors()]


def lines(ax):
    (collection,) = (collection for collection in ax.collections if isinstance(collection, LineCollection))
    return collection.get_segments()


def legend(ax):
    box = ax.get_legend()
    return {
        text.get_text(): to_hex(handle.get_color())
        for text, handle in zip(box.get_texts(), box.legend_handles, strict=True)
    }


def notes(ax):
    return "\n".join(text.get_text() for text in ax.texts)


def pixels(ax, points):
    """The rendered RGB at `points`, from 0 to 1."""
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    columns, rows = ax.transData.transform(points).astype(int).T
    return image[rows, columns]
