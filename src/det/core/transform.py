"""The map from the source's frame to the target's, as a value that is called, inverted, composed and stored."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .parallel import chunks, parallel_map
from .pose import describe, fit_pose, homogeneous
from .small_matrices import determinants
from .stage import Stage
from .transform_format import decode, encode
from .warnings import warn

_CHUNK = 8192


@dataclass(frozen=True, eq=False, repr=False)
class Transform:
    """A smooth map from the source's frame to the target's.

    It comes from :func:`det.register` or :func:`det.get.transform`, and applies to any points of the
    source's frame: transcripts, outlines, pixels. Far from the tissue it tends to its linear part.
    Points are arrays whose last axis holds the coordinates. Rows with NaN stay NaN. Large arrays,
    memory maps too, go through in chunks.

    Attributes
    ----------
    stages
        The maps that are applied in turn, each a displacement field and a linear map.
    support
        A sample of the source's points, over which :attr:`matrix` is fitted.

    Examples
    --------
    >>> import det
    >>> turn = det.Transform.from_matrix([[0, -1, 10], [1, 0, 0], [0, 0, 1]])
    >>> turn([[1, 2]])
    array([[8., 1.]])
    >>> det.Transform.from_dict(turn.to_dict()).inverse([[8, 1]])
    array([[1., 2.]])
    """

    stages: tuple[Stage, ...]
    support: np.ndarray

    def __post_init__(self) -> None:
        self.support.flags.writeable = False
        for stage in self.stages:
            for value in [stage.linear, stage.offset, *(vars(stage.field).values() if stage.field else ())]:
                if isinstance(value, np.ndarray):
                    value.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the stored form, a copy is read-only too and leaves the search trees behind.
        return self.from_dict, (self.to_dict(),)

    @classmethod
    def from_matrix(cls, matrix: Any) -> "Transform":
        """The linear map with this homogeneous (D + 1) × (D + 1) matrix."""
        matrix = np.array(matrix, dtype=np.float64)
        square = matrix.ndim == 2 and len(matrix) == matrix.shape[1] > 1
        if not (square and np.isfinite(matrix).all() and np.allclose(matrix[-1], np.eye(len(matrix))[-1])):
            raise ValueError(
                f"This array of shape {matrix.shape} is no homogeneous matrix. "
                "Pass a finite square matrix whose last row is 0, …, 0, 1."
            )
        return cls((Stage(matrix[:-1, :-1].copy(), matrix[:-1, -1].copy()),), np.empty((0, len(matrix) - 1)))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Transform":
        """Rebuild a transform from :meth:`to_dict`'s values, also after a trip through `.h5ad` or zarr."""
        return cls(*decode(stored))

    def to_dict(self) -> dict[str, Any]:
        """Arrays, numbers and strings in nested dicts, which `uns` can hold."""
        return encode(self.stages, self.support)

    @property
    def n_dims(self) -> int:
        """The number of coordinates of a point."""
        return len(self.stages[0].offset)

    @property
    def is_linear(self) -> bool:
        """Whether :attr:`matrix` is the whole map."""
        return all(stage.field is None for stage in self.stages)

    @cached_property
    def matrix(self) -> np.ndarray:
        """The homogeneous matrix of the linear map that is closest over the tissue."""
        matrix = np.eye(self.n_dims + 1)
        for stage in self.stages:
            matrix = homogeneous(stage.linear, stage.offset) @ matrix
        if not self.is_linear and len(self.support):
            # Fitting only what the fields add keeps the linear part along axes on which the tissue is flat.
            added = self(self.support) - self.support @ matrix[:-1, :-1].T - matrix[:-1, -1]
            correction = fit_pose(self.support, self.support + added, kind="affine")
            matrix += homogeneous(*correction) - np.eye(self.n_dims + 1)
        matrix.flags.writeable = False
        return matrix

    def __call__(self, points: Any, *, out: np.ndarray | None = None) -> np.ndarray:
        """Move points from the source's frame to the target's.

        `out` takes the result: a float array of the points' shape, such as a memory map or `points` itself.
        """
        return self._by_chunks(self._forward, points, (self.n_dims,), out)[0]

    def inverse(self, points: Any, *, quiet: bool = False, out: np.ndarray | None = None) -> np.ndarray:
        """Move points from the target's frame to the source's.

        Where the map folds, a point has several sources: it becomes NaN,
        with an :class:`det.AlignmentWarning` unless `quiet`. `out` is as in a call.
        A geodesic field may fold the empty gap of a tear over the tissue; the source on the tissue is then returned.
        """
        if self._flattens:
            raise ValueError("This transform flattens space, so it has no inverse. Align with model='similarity'.")
        out, n_lost = self._by_chunks(self._backward, points, (self.n_dims,), out)
        if n_lost and not quiet:
            warn(
                f"The transform folds, so {n_lost:,} points have no single inverse and are NaN. "
                "Align with a larger stiffness or smoothness, or with levels='auto'."
            )
        return out

    def jacobian(self, points: Any) -> np.ndarray:
        """The derivative at each point, n × D × D: entry (i, j) is that of output i along input j."""
        return self._by_chunks(self._jacobian, points, (self.n_dims, self.n_dims))[0]

    def area_ratio(self, points: Any) -> np.ndarray:
        """By how much area (or volume) grows at each point: the size of the Jacobian's determinant."""
        return self._by_chunks(lambda chunk: np.abs(determinants(self._jacobian(chunk))), points, ())[0]

    def then(self, other: "Transform") -> "Transform":
        """The map that applies this one, then `other`."""
        if not isinstance(other, Transform):
            raise TypeError(f"then takes a Transform, not {type(other).__name__}. See Transform.from_matrix.")
        if other.n_dims != self.n_dims:
            raise ValueError(
                f"A {self.n_dims}-D transform cannot be followed by a {other.n_dims}-D one. Use padded on the smaller."
            )
        stages = list(self.stages)
        for stage in other.stages:
            if stage.field is None:
                last = stages.pop()
                stage = Stage(stage.linear @ last.linear, stage.linear @ last.offset + stage.offset, last.field)
            stages.append(stage)
        support = self.support
        if not len(support) and len(other.support) and not self._flattens:
            support = self.inverse(other.support, quiet=True)
            support = support[np.isfinite(support[:, 0])]
        return Transform(tuple(stages), support)

    def padded(self, n_dims: int) -> "Transform":
        """The same map on points with `n_dims` coordinates, of which the further ones are kept as they are."""
        extra = n_dims - self.n_dims
        if extra < 0:
            raise ValueError(
                f"A {self.n_dims}-D transform cannot act on {n_dims} coordinates. Pass {self.n_dims} or more."
            )
        stages = []
        for stage in self.stages:
            linear = np.eye(n_dims)
            linear[: self.n_dims, : self.n_dims] = stage.linear
            stages.append(Stage(linear, np.pad(stage.offset, (0, extra)), stage.field))
        return Transform(tuple(stages), np.pad(self.support, [(0, 0), (0, extra)]))

    def trimmed(self, n_dims: int) -> "Transform":
        """Undo :meth:`padded`: the map of the first `n_dims` coordinates, which must not depend on the others."""
        for stage in self.stages:
            if stage.linear[:n_dims, n_dims:].any() or (stage.field and stage.field.centres.shape[1] > n_dims):
                raise ValueError(
                    f"This transform mixes its first {n_dims} coordinates with the others. Pass all of them."
                )
        stages = (Stage(stage.linear[:n_dims, :n_dims], stage.offset[:n_dims], stage.field) for stage in self.stages)
        return Transform(tuple(stages), self.support[:, :n_dims])

    def warp_image(self, image: Any, output_shape: Any = None, **options: Any) -> Any:
        """Resample an image of the source in the target's frame."""
        from .image import warp_image

        return warp_image(self, image, output_shape, **options)

    def __repr__(self) -> str:
        pose = describe(self.matrix[:-1, :-1])
        parts = [f"{self.n_dims}-D", f"rotation {pose['rotation']:.1f}°", f"scale {pose['scale']:.4g}"]
        parts += ["mirrored"] * bool(pose["mirrored"]) + ["linear" if self.is_linear else "non-rigid"]
        return f"Transform({', '.join(parts)})"

    @cached_property
    def _flattens(self) -> bool:
        return any(np.linalg.matrix_rank(stage.linear) < self.n_dims for stage in self.stages)

    def _forward(self, points: np.ndarray) -> np.ndarray:
        for stage in self.stages:
            points = stage(points)
        return points

    def _backward(self, points: np.ndarray) -> np.ndarray:
        for stage in reversed(self.stages):
            known = np.isfinite(points[:, 0])
            points[known] = stage.inverse(points[known])
        return points

    def _jacobian(self, points: np.ndarray) -> np.ndarray:
        points, jacobian = self.stages[0].with_jacobian(points)
        for stage in self.stages[1:]:
            points, further = stage.with_jacobian(points)
            jacobian = further @ jacobian
        return jacobian

    def _by_chunks(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        points: Any,
        shape: tuple[int, ...],
        out: np.ndarray | None = None,
    ) -> tuple[np.ndarray, int]:
        """`function` of the finite points, which gives `shape` for each, and the number that it turned into NaN."""
        points = np.asarray(points)
        if points.dtype.kind not in "biufO":
            raise TypeError(f"The points have dtype {points.dtype}. Pass an array of real numbers, a row for each.")
        if self.n_dims == 1 and points.ndim == 1:
            points = points[:, None]
        if points.ndim == 0 or points.shape[-1] != self.n_dims:
            raise ValueError(
                f"This transform is {self.n_dims}-D, but the points have shape {points.shape}. Pass {self.n_dims} "
                "columns, or use transform.padded(n_columns) to carry further columns along."
            )
        out = _output(out, (*points.shape[:-1], *shape))
        flat, flat_out = points.reshape(-1, self.n_dims), out.reshape(-1, *shape)

        def apply(rows: slice) -> int:
            chunk = np.array(flat[rows], dtype=np.float64, order="C")
            if np.isfinite(chunk).all():
                result = flat_out[rows] = function(chunk)
            else:
                finite = np.isfinite(chunk).all(1)
                flat_out[rows] = np.nan
                result = flat_out[rows][finite] = function(chunk[finite])
            return int(np.count_nonzero(np.isnan(result))) // int(np.prod(shape))

        return out, sum(parallel_map(apply, chunks(len(flat), _CHUNK)))


def _output(out: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """The array for a result: a new one, or the caller's if writing to its rows reaches it."""
    if out is None:
        return np.empty(shape)
    fits = isinstance(out, np.ndarray) and out.shape == shape and out.dtype.kind == "f" and out.flags.writeable
    if not (fits and (out.ndim == 2 or out.flags.c_contiguous)):
        raise ValueError(f"out cannot hold the result. Pass a writable, contiguous float array of shape {shape}.")
    return out
