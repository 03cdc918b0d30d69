"""The options of one run of Algorithm 1, and the paper's presets."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from det.core.runtime.checks import check_choice, check_count, check_number


@dataclass(frozen=True, kw_only=True)
class Level:
    """One run of the paper's Algorithm 1. A list of levels is its hierarchy.

    Lengths are in normalised units, in which the target's pooled standard deviation is 1.

    Parameters
    ----------
    linear
        The pose (s, R, t): `"rigid"`, `"similarity"` or `"affine"`.
    nonrigid
        Whether to fit the displacement field v.
    stiffness
        λ. The field's expected length is √(D/λ).
    smoothness
        β, the distance over which points move together.
    geodesic_weight
        τ, the share of the coherence kernel that measures distance through the tissue. Needs a `rank`.
    geodesic_neighbors, geodesic_feature_weight
        The neighbours of each point in the graph that geodesics follow (`None` is 8 in the plane and 12 in space),
        and the length that a typical feature vector has beside the coordinates when neighbours are chosen.
    feature_weight
        η. The feature likelihood is raised to ζ = η·D/D′. With 0, or with no features, this is BCPD.
    outlier_rate
        ω, the prior share of target points with no match.
    outlier_model, outlier_threshold
        p_out over the features: `"uniform"` on their bounding box, or `"adaptive"`, which is
        a Gaussian instead where there are more than D₀ = `outlier_threshold` features.
    spread
        γ, which multiplies σ and every π_d at the start. Small values trust the starting pose.
    min_sigma
        A floor under σ. On a lattice, half the pitch keeps spots from snapping to spots.
    concentration
        κ of the mixing weights' Dirichlet prior. `None` is infinity: equal weights.
    covariance
        The form of Π: `"diagonal"`, `"isotropic"` or `"full"`.
    posterior_variance
        Whether the field's posterior variance σ_m² enters the matching, the pose and σ.
        It starts at 1, so give it a `spread` of 0.2 or more.
    n_samples
        M′ and N′: one number, a pair (source, target), or `None` for every point.
    sampling
        `"uniform"`, `"vgis"` (variance-guided importance sampling), or `"pooled"` (means over patches).
    vgis_floor, vgis_boundary_weight, vgis_voxel_size
        ε, λ_g and the voxel's side. `None` chooses voxels that hold about 16 points.
    rank
        K, the most that the rank of the coherence matrix G may be. `None` is exact.
    matching_rank
        J, the rank of a Nyström approximation of P, used while σ ≥ 0.35 and the approximation passes
        a spot check. `None` is exact, and usually faster.
    max_iter, tol
        After at least 30 iterations the run stops when σ changes by less than `tol`. `tol=0` runs all `max_iter`.

    Examples
    --------
    >>> import det
    >>> coarse = det.Level(nonrigid=False, spread=30, feature_weight=5, n_samples=2000)
    >>> levels = [coarse, det.Level(stiffness=100, spread=0.1)]
    >>> levels[1].smoothness
    1.0
    """

    linear: Literal["rigid", "similarity", "affine"] = "similarity"
    nonrigid: bool = True
    stiffness: float = 10.0
    smoothness: float = 1.0
    geodesic_weight: float = 0.0
    geodesic_neighbors: int | None = None
    geodesic_feature_weight: float = 0.1
    feature_weight: float = 1.0
    outlier_rate: float = 0.1
    outlier_model: Literal["adaptive", "uniform"] = "adaptive"
    outlier_threshold: int = 10
    spread: float = 1.0
    min_sigma: float = 1e-5
    concentration: float | None = None
    covariance: Literal["diagonal", "isotropic", "full"] = "diagonal"
    posterior_variance: bool = False
    n_samples: int | tuple[int | None, int | None] | None = 5000
    sampling: Literal["uniform", "vgis", "pooled"] = "uniform"
    vgis_floor: float = 0.1
    vgis_boundary_weight: float = 1.0
    vgis_voxel_size: float | None = None
    rank: int | None = 100
    matching_rank: int | None = None
    max_iter: int = 500
    tol: float = 1e-4

    def __post_init__(self) -> None:
        check_choice("linear", self.linear, ("rigid", "similarity", "affine"))
        check_choice("outlier_model", self.outlier_model, ("adaptive", "uniform"))
        check_choice("covariance", self.covariance, ("diagonal", "isotropic", "full"))
        check_choice("sampling", self.sampling, ("uniform", "vgis", "pooled"))
        for name in ("nonrigid", "posterior_variance"):
            check_choice(name, getattr(self, name), (True, False))
        for name in ("stiffness", "smoothness", "spread", "min_sigma", "vgis_floor"):
            check_number(name, getattr(self, name), above=0)
        for name in ("feature_weight", "geodesic_feature_weight", "vgis_boundary_weight", "tol"):
            check_number(name, getattr(self, name), at_least=0)
        if self.concentration == np.inf:
            object.__setattr__(self, "concentration", None)
        for name in ("concentration", "vgis_voxel_size"):
            check_number(name, getattr(self, name), above=0, optional=True)
        check_number("outlier_rate", self.outlier_rate, at_least=0, below=1)
        check_number("geodesic_weight", self.geodesic_weight, at_least=0, at_most=1)
        check_count("outlier_threshold", self.outlier_threshold, at_least=0)
        check_count("max_iter", self.max_iter)
        for name in ("rank", "matching_rank", "geodesic_neighbors"):
            check_count(name, getattr(self, name), optional=True)
        if isinstance(self.n_samples, list | tuple | np.ndarray):
            if len(self.n_samples) != 2:
                raise ValueError(f"n_samples={self.n_samples!r} must be one number, a pair (source, target) or None.")
            object.__setattr__(self, "n_samples", tuple(self.n_samples))
        for count in self.sample_sizes:
            check_count("n_samples", count, at_least=4, optional=True)
        if self.geodesic_weight > 0 and self.rank is None:
            raise ValueError(
                "geodesic_weight needs a rank: the geodesic kernel is indefinite until it is cut to a low rank. "
                "Pass rank=100, or geodesic_weight=0."
            )

    @property
    def sample_sizes(self) -> tuple[int | None, int | None]:
        """M′ and N′."""
        return self.n_samples if isinstance(self.n_samples, tuple) else (self.n_samples, self.n_samples)

    def to_dict(self) -> dict[str, Any]:
        """The options, as values that `uns` can hold. A pair of sample sizes is an array, with 0 for `None`."""
        options = asdict(self)
        if isinstance(self.n_samples, tuple):
            options["n_samples"] = np.array([count or 0 for count in self.n_samples])
        return options


PRESETS = {
    "merfish": (
        Level(nonrigid=False, outlier_rate=0.01, spread=30, feature_weight=5, n_samples=2000),
        Level(stiffness=10, outlier_rate=0.1, spread=0.1, feature_weight=2, n_samples=5000, rank=100),
    ),
    "mosta": (
        Level(nonrigid=False, outlier_rate=0.2, spread=1, feature_weight=1, n_samples=2000),
        Level(stiffness=1, outlier_rate=0.1, spread=0.1, feature_weight=1, n_samples=10000, sampling="vgis", rank=150),
    ),
}
