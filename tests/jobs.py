"""Every `align*` function behind one face, so that one suite of checks can be run on them all.

Each job moves a `source`, whose true places are in obsm["truth"], and takes the hints of `det.tl.align`.
"""

import warnings
from functools import cache

import numpy as np
from atlases import cut, make_atlas
from slides import cells_and_nuclei, he
from splits import radius

import det


@cache
def _slices():
    source, target = det.datasets.synthetic(900, n_genes=40, rotation=0, warp=0.02)
    source.obsm["truth"] = source.obsm.pop("spatial_true")
    source.obsm["spatial"] += source.obsm["truth"].mean(0) - source.obsm["spatial"].mean(0)
    other = det.datasets.synthetic(1000, n_genes=40, rng=1)[1]
    return source, target, other


@cache
def _slide():
    cells, truth, nuclei, cytoplasm = cells_and_nuclei(500, 400)
    cells.obsm["truth"], cells.obsm["spatial"] = truth, truth + 3
    return cells, he(nuclei, cytoplasm)


class Pair:
    function = "align"
    key = "spatial_aligned"

    def __init__(self):
        self.source, *self.others = (each.copy() for each in _slices()[:2])

    def align(self, **hints):
        """Returns the messages of the warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self._run(**hints)
        return [str(each.message) for each in caught if issubclass(each.category, det.AlignmentWarning)]

    def _run(self, **hints):
        det.tl.align(self.source, *self.others, **hints)

    def to_target(self, points):
        """Where points of the source have gone, in the target's own coordinates."""
        return det.get.transform(self.result, key=self.key)(points)

    def error(self, truth=None):
        """The mean distance from the true places, or from others, in radii."""
        truth = self.source.obsm["truth"] if truth is None else truth
        return np.linalg.norm(self.to_target(self.source.obsm["spatial"]) - truth, axis=1).mean() / radius(truth)

    def linear(self):
        """The closest matrix to the source's map."""
        points = self.source.obsm["spatial"]
        return np.linalg.lstsq(points - points.mean(0), self.to_target(points))[0].T

    def stretch(self, factors):
        """The source, about its centre."""
        self.source.obsm["spatial"] = about_centre(self.source.obsm["spatial"], factors)

    def landmarks(self, truth=None):
        """Four cells far apart, where they lie and where they belong."""
        truth = self.source.obsm["truth"] if truth is None else truth
        rows = [np.argsort(truth[:, axis])[round(share * len(truth))] for axis in (0, 1) for share in (0.05, 0.95)]
        return self.source.obsm["spatial"][rows], truth[rows]

    @property
    def result(self):
        return self.source

    @property
    def verdict(self):
        return det.get.verdict(self.result, key=self.key)

    @property
    def all_verdicts(self):
        return [self.verdict]

    @property
    def record(self):
        return self.result.uns["det"][self.key]


class Tables(Pair):
    function = "align_spatialdata"

    def _run(self, **hints):
        from spatialdata import SpatialData
        from spatialdata.models import TableModel

        sides = (SpatialData(tables={"table": TableModel.parse(each.copy())}) for each in (self.source, *self.others))
        self.moved = det.tl.align_spatialdata(*sides, **hints)["table"]

    @property
    def result(self):
        return getattr(self, "moved", self.source)


class Histology(Pair):
    function = "align_image"

    def __init__(self):
        self.source, self.others = _slide()[0].copy(), []

    def _run(self, **hints):
        det.tl.align_image(self.source, _slide()[1], pixel_size=1, nuclei=False, **hints)


class Stack(Pair):
    function = "align_stack"

    def __init__(self):
        self.source, *self.others = (each.copy() for each in _slices())

    def _run(self, *, landmarks=None, pose=None, **hints):
        hints |= {"landmarks": landmarks and {("c", "b"): landmarks}, "pose": pose and {"c": pose}}
        getattr(det.tl, self.function)({"a": self.others[1], "b": self.others[0], "c": self.source}, **hints)

    def to_target(self, points):
        return det.get.transform(self.others[0]).inverse(super().to_target(points))

    @property
    def all_verdicts(self):
        return [det.get.verdict(each) for each in (self.source, *self.others)]


class Cohort(Stack):
    function = "align_samples"


class Plane(Pair):
    function = "align_atlas"
    key = "spatial_atlas"

    def __init__(self):
        self.atlas = make_atlas(symmetric=False)
        self.source, self.others = cut(self.atlas, n_cells=1500), []

    def _run(self):
        det.tl.align_atlas(self.source, self.atlas, orientation="coronal")


def about_centre(points, factors):
    return (points - points.mean(0)) * factors + points.mean(0)


STEERED = [Pair, Tables, Histology, Stack, Cohort]
ALL = [*STEERED, Plane]
