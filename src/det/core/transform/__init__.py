"""The map from the source's frame to the target's, as a value that is called, inverted, composed and stored."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, overload

import numpy as np

from det.core.geometry.pose import describe
from det.core.geometry.small_matrices import determinants
from det.core.runtime.parallel import chunks, parallel_map
from det.core.runtime.warnings import warn

from .chain import Chain, ChainLink, InverseMethod, check_follows
from .split import Split
from .stage import Stage
from .stored import check_spaces, decode, encode, encode_split

_CHUNK = 8192


@dataclass(frozen=True, eq=False, repr=False)
class Transform:
    """A map from the source's frame to the target's: smooth, or smooth on each of its :attr:`pieces`.

    It comes from :func:`det.register` or :func:`det.get.transform`, and applies to any points of the
    source's frame: transcripts, outlines, pixels. Far from the tissue it tends to its linear part.
    Points are arrays whose last axis holds the coordinates. Rows with NaN stay NaN. Large arrays,
    memory maps too, go through in chunks.

    Attributes
    ----------
    stages
        The maps that are applied in turn, each a displacement field and a linear map. Of several pieces,
        the largest one's.
    support
        A sample of the source's points, over which :attr:`matrix` is fitted.
    split
        What sends each point to its piece; `None` for a source in one piece.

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
    split: Split | None = None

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
        """The linear map with this homogeneous (D + 1) × (D + 1) matrix. One of 4 × 3 lays a plane in a volume."""
        matrix = np.array(matrix, dtype=np.float64)
        fits = matrix.ndim == 2 and (len(matrix) == matrix.shape[1] > 1 or matrix.shape == (4, 3))
        if not (fits and np.isfinite(matrix).all() and np.allclose(matrix[-1], np.eye(matrix.shape[1])[-1])):
            raise ValueError(
                f"This array of shape {matrix.shape} is no homogeneous matrix. "
                "Pass a finite square matrix whose last row is 0, …, 0, 1."
            )
        return cls((Stage(matrix[:-1, :-1].copy(), matrix[:-1, -1].copy()),), np.empty((0, matrix.shape[1] - 1)))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Transform":
        """Rebuild a transform from :meth:`to_dict`'s values, also after a trip through `.h5ad` or zarr."""
        stages, support, parts = decode(stored)
        if parts is None:
            return cls(stages, support)
        before, sites, labels, branches = parts
        entry = None if before is None else cls.from_dict(before)
        split = Split(entry, sites, labels, tuple(map(cls.from_dict, branches)))
        check_spaces(split)
        return cls._of_split(split)

    @classmethod
    def from_pieces(cls, pieces: Sequence["Transform"], sites: Any, labels: Any) -> "Transform":
        """The map that moves a point by `pieces[labels[i]]`, where `sites[i]` is the site nearest to it.

        The first piece stands for the whole in :attr:`matrix` and `stages`, so make it the largest.
        """
        sites = np.array(sites, np.float64)
        labels = np.array(labels, np.intp)
        spaces = {(piece.n_dims, piece.n_dims_out) for piece in pieces}
        if len(spaces) != 1 or sites.shape != (len(labels), pieces[0].n_dims) or not np.isfinite(sites).all():
            raise ValueError("Pass pieces of one dimension, and a finite site of that dimension for each label.")
        if not np.array_equal(np.unique(labels), np.arange(len(pieces))):
            raise ValueError(f"The labels must be the numbers 0 to {len(pieces) - 1}, with a site for each piece.")
        return pieces[0] if len(pieces) == 1 else cls._of_split(Split(None, sites, labels, tuple(pieces)))

    @classmethod
    def _of_split(cls, split: Split) -> "Transform":
        supports = [piece.support for piece in split.pieces]
        return cls(split.pieces[0].stages, np.vstack(supports), split)

    def to_dict(self) -> dict[str, Any]:
        """Arrays, numbers and strings in nested dicts, which `uns` can hold."""
        return encode(self.stages, self.support) if self.split is None else encode_split(self.split)

    @property
    def pieces(self) -> tuple["Transform", ...]:
        """The smooth map of each piece of the source, the largest first. A whole slice has one: this map."""
        return (self,) if self.split is None else self.split.pieces

    def piece_of(self, points: Any) -> np.ndarray:
        """For each point of the source's frame, the place in :attr:`pieces` of the nearest piece; −1 for NaN."""

        def numbers(chunk: np.ndarray) -> np.ndarray:
            return np.zeros(len(chunk)) if self.split is None else self.split.locate(chunk)[1]

        return np.nan_to_num(self._by_chunks(numbers, points, self.n_dims, ())[0], nan=-1).astype(np.intp)

    @property
    def n_dims(self) -> int:
        """The number of coordinates of a point of the source."""
        return self.stages[0].linear.shape[1]

    @property
    def n_dims_out(self) -> int:
        """The number of coordinates of a moved point: `n_dims`, except for a section that lies in a volume."""
        return len(self.stages[-1].offset)

    @property
    def is_linear(self) -> bool:
        """Whether :attr:`matrix` is the whole map."""
        return self.split is None and all(stage.field is None for stage in self.stages)

    @cached_property
    def matrix(self) -> np.ndarray:
        """The homogeneous matrix of the linear map that is closest over the tissue, or over its largest piece."""
        if self.split is not None:
            return self.pieces[0].matrix
        matrix = np.eye(self.n_dims + 1)
        for stage in self.stages:
            matrix = np.block([[stage.linear, stage.offset[:, None]], [np.eye(len(matrix))[-1]]]) @ matrix
        if not self.is_linear and len(self.support):
            # Fitting only what the fields add keeps the linear part along axes on which the tissue is flat.
            added = self(self.support) - self.support @ matrix[:-1, :-1].T - matrix[:-1, -1]
            centre = self.support.mean(0)
            slopes = np.linalg.lstsq(self.support - centre, added - added.mean(0), rcond=1e-6)[0].T
            matrix[:-1] += np.column_stack([slopes, added.mean(0) - slopes @ centre])
        matrix.flags.writeable = False
        return matrix

    def __call__(self, points: Any, *, out: np.ndarray | None = None) -> np.ndarray:
        """Move points from the source's frame to the target's.

        `out` takes the result: a float array of the points' shape, such as a memory map or `points` itself.
        """
        return self._by_chunks(self._forward, points, self.n_dims, (self.n_dims_out,), out)[0]

    @InverseMethod
    def inverse(self, points: Any, *, quiet: bool = False, out: np.ndarray | None = None) -> np.ndarray:
        """Move points from the target's frame to the source's.

        Where the map folds, a point has several sources: it becomes NaN,
        with an :class:`det.AlignmentWarning` unless `quiet`. `out` is as in a call.
        A geodesic field may fold the empty gap of a tear over the tissue; the source on the tissue is then returned.
        From a volume, points are projected onto the section. A point on which no piece lands becomes NaN too.

        The inverse is itself a map: `transform.inverse.warp_image` resamples an image of the target in the source's
        frame, `transform.inverse.then` composes, and :meth:`then` takes it.
        """
        self._require_inverse()
        out, n_lost = self._by_chunks(self._backward, points, self.n_dims_out, (self.n_dims,), out)
        if n_lost and not quiet and self.split is not None:
            warn(
                f"No piece of the source lands on {n_lost:,} of the points, which are NaN. "
                "To go back by one piece alone, use transform.pieces[k].inverse."
            )
        elif n_lost and not quiet:
            warn(
                f"The transform folds, so {n_lost:,} points have no single inverse and are NaN. "
                "Align with a larger stiffness or smoothness, or with levels='auto'."
            )
        return out

    def jacobian(self, points: Any) -> np.ndarray:
        """The derivative at each point, n × D × D: entry (i, j) is that of output i along input j."""
        return self._by_chunks(self._jacobian, points, self.n_dims, (self.n_dims_out, self.n_dims))[0]

    def area_ratio(self, points: Any) -> np.ndarray:
        """By how much area (or volume) grows at each point: the size of the Jacobian's determinant."""
        return self._by_chunks(lambda chunk: _growth(self._jacobian(chunk)), points, self.n_dims, ())[0]

    @overload
    def then(self, other: "Transform") -> "Transform": ...

    @overload
    def then(self, other: Chain) -> "Transform | Chain": ...

    def then(self, other: "Transform | Chain") -> "Transform | Chain":
        """The map that applies this one, then `other`, which may be an :meth:`inverse`."""
        check_follows(self, other)
        if isinstance(other, Chain):
            return Chain((ChainLink(self),)).then(other)
        if self.split is not None:
            return self._with_branches(lambda branch: branch.then(other))
        if other.split is not None:
            before = self if other.split.before is None else self.then(other.split.before)
            # With no support of its own, it leaves each piece the support that the piece had.
            return self._of_split(replace(other.split, before=Transform(before.stages, before.support[:0].copy())))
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
        self._require_one_space("carry further coordinates along")
        if self.split is not None:
            return self._with_branches(lambda branch: branch.padded(n_dims), also_before=True)
        stages = []
        for stage in self.stages:
            linear = np.eye(n_dims)
            linear[: self.n_dims, : self.n_dims] = stage.linear
            stages.append(Stage(linear, np.pad(stage.offset, (0, extra)), stage.field))
        return Transform(tuple(stages), np.pad(self.support, [(0, 0), (0, extra)]))

    def trimmed(self, n_dims: int) -> "Transform":
        """Undo :meth:`padded`: the map of the first `n_dims` coordinates, which must not depend on the others."""
        self._require_one_space("be cut to fewer coordinates")
        if self.split is not None and self.split.sites.shape[1] <= n_dims:
            return self._with_branches(lambda branch: branch.trimmed(n_dims), also_before=True)
        for stage in self.stages:
            bends_others = stage.field and stage.field.centres.shape[1] > n_dims
            if self.split is not None or bends_others or stage.linear[:n_dims, n_dims:].any():
                raise ValueError(
                    f"This transform mixes its first {n_dims} coordinates with the others. Pass all of them."
                )
        stages = (Stage(stage.linear[:n_dims, :n_dims], stage.offset[:n_dims], stage.field) for stage in self.stages)
        return Transform(tuple(stages), self.support[:, :n_dims])

    def warp_image(self, image: Any, output_shape: Any = None, **options: Any) -> Any:
        """Resample an image of the source in the target's frame."""
        from det.core.warp.image import warp_image

        self._require_one_space("resample an image")
        return warp_image(self, image, output_shape, **options)

    def __repr__(self) -> str:
        kind = "linear" if self.pieces[0].is_linear else "non-rigid"
        kind += "" if self.split is None else f", the largest of {len(self.pieces)} pieces"
        if self.n_dims_out != self.n_dims:
            scale = _growth(self.matrix[None, :-1, :-1])[0] ** (1 / self.n_dims)
            return f"Transform({self.n_dims}-D to {self.n_dims_out}-D, scale {scale:.4g}, {kind})"
        pose = describe(self.matrix[:-1, :-1])
        parts = [f"{self.n_dims}-D", f"rotation {pose['rotation']:.1f}°", f"scale {pose['scale']:.4g}"]
        parts += ["mirrored"] * bool(pose["mirrored"]) + [kind]
        return f"Transform({', '.join(parts)})"

    def _with_branches(self, change: Callable[["Transform"], "Transform"], *, also_before: bool = False) -> "Transform":
        assert self.split is not None
        before = change(self.split.before) if also_before and self.split.before is not None else self.split.before
        return self._of_split(replace(self.split, before=before, branches=tuple(map(change, self.split.branches))))

    def _require_inverse(self) -> None:
        if self._flattens:
            raise ValueError("This transform flattens space, so it has no inverse. Align with model='similarity'.")

    def _require_one_space(self, action: str) -> None:
        if self.n_dims_out != self.n_dims:
            raise ValueError(
                f"This transform lays a section in a volume, so it cannot {action}. Call it on the section's points."
            )

    @cached_property
    def _flattens(self) -> bool:
        return any(np.linalg.matrix_rank(stage.linear) < stage.linear.shape[1] for stage in self.stages)

    def _forward(self, points: np.ndarray) -> np.ndarray:
        if self.split is not None:
            return self.split.forward(points)
        for stage in self.stages:
            points = stage(points)
        return points

    def _backward(self, points: np.ndarray) -> np.ndarray:
        if self.split is not None:
            return self.split.backward(points)
        for stage in reversed(self.stages):
            known = np.isfinite(points[:, 0])
            points, found = np.full((len(points), stage.linear.shape[1]), np.nan), stage.inverse(points[known])
            points[known] = found
        return points

    def _jacobian(self, points: np.ndarray) -> np.ndarray:
        if self.split is not None:
            return self.split.jacobian(points)
        points, jacobian = self.stages[0].with_jacobian(points)
        for stage in self.stages[1:]:
            points, further = stage.with_jacobian(points)
            jacobian = further @ jacobian
        return jacobian

    def _by_chunks(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        points: Any,
        n_dims: int,
        shape: tuple[int, ...],
        out: np.ndarray | None = None,
    ) -> tuple[np.ndarray, int]:
        """`function` of the finite points, which gives `shape` for each, and the number that it turned into NaN."""
        points = np.asarray(points)
        if points.dtype.kind not in "biufO":
            raise TypeError(f"The points have dtype {points.dtype}. Pass an array of real numbers, a row for each.")
        if n_dims == 1 and points.ndim == 1:
            points = points[:, None]
        if points.ndim == 0 or points.shape[-1] != n_dims:
            raise ValueError(
                f"This transform is {n_dims}-D, but the points have shape {points.shape}. Pass {n_dims} "
                "columns, or use transform.padded(n_columns) to carry further columns along."
            )
        out = _output(out, (*points.shape[:-1], *shape))
        flat = points.reshape(-1, n_dims)
        flat_out = out.reshape(-1, *shape)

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


def _growth(jacobians: np.ndarray) -> np.ndarray:
    if jacobians.shape[1] == jacobians.shape[2]:
        return np.abs(determinants(jacobians))
    return np.sqrt(np.abs(determinants(jacobians.mT @ jacobians)))


def _output(out: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """The array for a result: a new one, or the caller's if writing to its rows reaches it."""
    if out is None:
        return np.empty(shape)
    fits = isinstance(out, np.ndarray) and out.shape == shape and out.dtype.kind == "f" and out.flags.writeable
    if not (fits and (out.ndim == 2 or out.flags.c_contiguous)):
        raise ValueError(f"out cannot hold the result. Pass a writable, contiguous float array of shape {shape}.")
    return out
