"""The inverse of a transform, and the maps that are composed with one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np

if TYPE_CHECKING:
    from . import Transform


@dataclass(frozen=True, eq=False)
class ChainLink:
    """A transform, and whether points go through it `backwards`."""

    transform: Transform
    backwards: bool = False

    @property
    def spaces(self) -> tuple[int, int]:
        """The number of coordinates of a point, before and after."""
        spaces = (self.transform.n_dims, self.transform.n_dims_out)
        return spaces[::-1] if self.backwards else spaces

    @property
    def matrix(self) -> np.ndarray:
        """Of the closest linear map. From a volume, it projects onto the section."""
        matrix = self.transform.matrix
        if not self.backwards:
            return matrix
        self.transform._require_inverse()
        linear = np.linalg.pinv(matrix[:-1, :-1])
        return np.block([[linear, -linear @ matrix[:-1, -1:]], [np.eye(len(matrix))[-1]]])

    def forwards(self) -> ChainLink:
        """The same map as a transform of its own, where that is exact."""
        if self.backwards and self.transform.is_linear and len(set(self.spaces)) == 1:
            return ChainLink(self.transform.from_matrix(self.matrix))
        return self


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """Transforms in turn, some of them backwards. It is called, inverted and composed as a transform is.

    The inverse of a bend has no closed form, so a chain has no stored form either: store its transforms.
    """

    links: tuple[ChainLink, ...]

    @property
    def n_dims(self) -> int:
        """The number of coordinates of a point that it takes."""
        return self.links[0].spaces[0]

    @property
    def n_dims_out(self) -> int:
        """The number of coordinates of a moved point."""
        return self.links[-1].spaces[1]

    @cached_property
    def matrix(self) -> np.ndarray:
        """The product of the links' homogeneous matrices."""
        matrix = np.eye(self.n_dims + 1)
        for link in self.links:
            matrix = link.matrix @ matrix
        matrix.flags.writeable = False
        return matrix

    @property
    def inverse(self) -> Chain:
        """The way back."""
        return Chain(tuple(ChainLink(link.transform, not link.backwards) for link in reversed(self.links)))

    def __call__(self, points: Any, *, quiet: bool = False, out: np.ndarray | None = None) -> np.ndarray:
        """Move points. Those without an inverse become NaN, with a warning unless `quiet`."""
        for place, link in enumerate(self.links, start=1):
            into = out if place == len(self.links) else None
            if link.backwards:
                points = type(link.transform).inverse(link.transform, points, quiet=quiet, out=into)
            else:
                points = link.transform(points, out=into)
        return points

    def then(self, other: Transform | Chain) -> Transform | Chain:
        """The map that applies this one, then `other`: a `Transform`, if only linear maps are inverted."""
        check_follows(self, other)
        links: list[ChainLink] = []
        for link in (*self.links, *(other.links if isinstance(other, Chain) else [ChainLink(other)])):
            if link.backwards:
                link.transform._require_inverse()
            link = link.forwards()
            if links and not (links[-1].backwards or link.backwards):
                link = ChainLink(links.pop().transform.then(link.transform))
            links.append(link)
        return links[0].transform if len(links) == 1 and not links[0].backwards else Chain(tuple(links))

    def warp_image(self, image: Any, output_shape: Any = None, **options: Any) -> Any:
        """Resample an image in the frame that this map leads to, with the options of `Transform.warp_image`."""
        from det.core.warp.image import warp_image

        for link in self.links:
            link.transform._require_one_space("resample an image")
        return warp_image(self, image, output_shape, **options)

    def __repr__(self) -> str:
        first, *others = (f"{link.transform!r}{'.inverse' * link.backwards}" for link in self.links)
        return first + "".join(f".then({each})" for each in others)


def check_follows(first: Transform | Chain, other: object) -> None:
    """Refuse to compose what is no map, or one of other points than `first` gives."""
    from . import Transform

    if not isinstance(other, Transform | Chain):
        raise TypeError(f"then takes a Transform, not {type(other).__name__}. See Transform.from_matrix.")
    if other.n_dims != first.n_dims_out:
        raise ValueError(
            f"A {first.n_dims_out}-D transform cannot be followed by a {other.n_dims}-D one. Use padded on the smaller."
        )


class InverseMethod:
    """Makes a transform's method `inverse` a `Chain`. On the class it stays the function, with its documentation."""

    def __init__(self, function: Callable[..., np.ndarray]) -> None:
        self.function = function

    @overload
    def __get__(self, transform: None, owner: type) -> Callable[..., np.ndarray]: ...

    @overload
    def __get__(self, transform: Transform, owner: type) -> Chain: ...

    def __get__(self, transform: Transform | None, owner: type) -> Callable[..., np.ndarray] | Chain:
        return self.function if transform is None else Chain((ChainLink(transform, backwards=True),))
