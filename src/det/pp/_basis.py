"""One PCA basis for any number of slices: fitted on a bounded sample of their cells, then applied in chunks."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from det._adata.expression import Expression
from det._adata.genes import Naming, NoSharedExpression, best_naming, describe_mismatch, loose_name, shared_genes
from det._adata.matrix import Matrix
from det.core.runtime.checks import check_count
from det.core.runtime.parallel import parallel_map, threads
from det.core.runtime.warnings import warn
from det.core.similarity import pca

from ._missing import FilledMatrix
from ._scale import Normalization, Scale

logger = logging.getLogger("det")

N_COMPS = 50
N_TOP_GENES = 2000
# The sample that all slices share. Fifty axes are well settled long before these sizes.
_SAMPLE_CELLS = 80_000
_SAMPLE_VALUES = 20_000_000
_LEAST_CELLS = 200
_FEW_GENES = 20


@dataclass(frozen=True, eq=False)
class GeneBasis:
    """A small, picklable value that projects any slice with these genes.

    Attributes
    ----------
    genes
        The shared genes, over which totals are taken.
    used
        The places in `genes` of those that the axes are made of.
    normalization
        What is done to a slice's values first.
    mean, axes, variance
        The centre, the axes (used genes x components) and the variance along each.
    """

    genes: list[str]
    used: np.ndarray
    normalization: Normalization
    mean: np.ndarray
    axes: np.ndarray
    variance: np.ndarray

    @classmethod
    def fit(
        cls,
        slices: Iterable[Expression],
        *,
        n_comps: int = N_COMPS,
        n_top_genes: int | None = N_TOP_GENES,
        warn_if_few: bool = True,
    ) -> "GeneBasis":
        """Fit to slices that are visited once, one at a time: a generator may open and close a file for each."""
        check_count("n_comps", n_comps)
        check_count("n_top_genes", n_top_genes, optional=True)
        with threads():
            return cls.from_samples(
                draw_samples(slices), n_comps=n_comps, n_top_genes=n_top_genes, warn_if_few=warn_if_few
            )

    @classmethod
    def from_samples(
        cls,
        samples: list["Sample"],
        *,
        n_comps: int = N_COMPS,
        n_top_genes: int | None = N_TOP_GENES,
        warn_if_few: bool = True,
    ) -> "GeneBasis":
        """Fit to samples, which are used up."""
        with threads():
            genes = _comparable_genes(samples, warn_if_few)
            places = [best_naming(sample.namings, genes).locate(genes) for sample in samples]
            normalization = Normalization.fit(
                [(sample.rows, sample.scale, place >= 0) for sample, place in zip(samples, places, strict=True)]
            )
            blocks, normalization = _normalized_blocks(samples, places, normalization, len(genes))
            used = np.arange(len(genes))
            if n_top_genes is not None and n_top_genes < len(genes):
                used = np.sort(np.argsort(-pca.moments(blocks)[1], kind="stable")[:n_top_genes])
                blocks = parallel_map(lambda block: block[:, used], blocks)
                if normalization.mean is not None and normalization.deviation is not None:
                    mean = normalization.mean[used]
                    deviation = normalization.deviation[used]
                    normalization = replace(normalization, mean=mean, deviation=deviation)
            mean, axes, variance = pca.principal_axes(blocks, n_comps)
        if not len(variance):
            raise NoSharedExpression("Every cell has the same expression. Pass another layer, use_rep or guide_key.")
        logger.info("Joint PCA: %d components of %d of the %d shared genes.", len(variance), len(used), len(genes))
        return cls(genes, used, normalization, mean, axes, variance)

    def project(self, expression: Expression, *, advance: Callable[[int], Any] | None = None) -> np.ndarray:
        """The float32 scores of every cell. `advance` is told the number of cells of each finished chunk."""
        place = best_naming(expression.namings, self.genes).locate(self.genes)
        if n_missing := len(self.genes) - len(np.unique(place[place >= 0])):
            raise NoSharedExpression(f"{expression.role} lacks {n_missing} genes of the basis. Fit it on all slices.")
        among_used = np.full(len(self.genes) + 1, -1)  # the last entry answers for -1
        among_used[self.used] = np.arange(len(self.used))
        destination = among_used[place]
        counted = place >= 0
        scale = Scale.from_expression(expression)
        scores = np.empty((expression.matrix.n_rows, len(self.variance)), dtype=np.float32)

        def project_chunk(rows: slice, chunk: sp.csr_array) -> None:
            values = self.normalization.apply(chunk, scale, counted, destination, len(self.used))
            pca.project(values, self.axes, offset, scores[rows])
            if advance is not None:
                advance(chunk.shape[0])

        with threads():
            offset = (self.mean @ self.axes).astype(np.float32)
            FilledMatrix.from_expression(expression, scale).map(project_chunk)
        return scores

    @property
    def identity(self) -> str:
        """A hash that two bases share only if their scores can be compared."""
        return hashlib.sha256(repr(self.genes).encode() + self.mean.tobytes() + self.axes.tobytes()).hexdigest()[:16]


@dataclass
class Sample:
    """What is kept of a slice once it has been visited."""

    rows: sp.csr_array
    scale: Scale
    namings: list[Naming]
    role: str
    name: str


def draw_samples(slices: Iterable[Expression], n_slices: int = 2) -> list[Sample]:
    """Some cells of each slice, bounded in all. Given their true number, the draw does not depend on their order."""
    samples: list[Sample] = []
    shares = max(n_slices, 2)
    for expression in slices:
        if len(samples) == shares:  # the number of slices is not known ahead, so earlier samples make room
            shares *= 2
            for sample in samples:
                sample.rows = sample.rows[_sampled_rows(sample.rows.shape[0], sample.rows, shares)]
        scale = Scale.from_expression(expression)
        scale.report(expression)
        drawn = _sampled_rows(expression.matrix.n_rows, expression.pilot_with_missing, shares)
        rows = FilledMatrix.from_expression(expression, scale).take(drawn)
        namings = next((known.namings for known in samples if known.namings == expression.namings), expression.namings)
        samples.append(Sample(rows, scale, namings, expression.role, expression.matrix.name))
        del expression  # or it would keep its slice in memory while the next is read
    if not samples:
        raise ValueError("There are no slices to fit a basis to.")
    return samples


def _sampled_rows(n_rows: int, typical: sp.csr_array, shares: int) -> np.ndarray:
    affordable = _SAMPLE_VALUES * typical.shape[0] // max(typical.nnz, 1)
    count = max(min(_SAMPLE_CELLS, affordable) // shares, _LEAST_CELLS)
    if count >= n_rows:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, count, replace=False))


def _comparable_genes(samples: list[Sample], warn_if_few: bool) -> list[str]:
    """The shared genes, in an order that no slice decides, less those that only one slice measured."""
    namings = [sample.namings for sample in samples]
    roles = [sample.role for sample in samples]
    genes = sorted(shared_genes(namings), key=lambda gene: (loose_name(gene), gene))
    if not genes:
        raise NoSharedExpression(describe_mismatch(0, namings, roles))
    detections = np.zeros((len(samples), len(genes)))
    for sample, detected in zip(samples, detections, strict=True):
        naming = best_naming(sample.namings, genes)
        logger.info("%s: genes are matched by %s.", sample.role, naming.origin)
        place = naming.locate(genes)
        np.add.at(detected, place[place >= 0], np.bincount(sample.rows.indices, minlength=len(place))[place >= 0])
        if not sample.rows.nnz and len(samples) <= 2:  # a stack can bridge an empty section
            raise NoSharedExpression(f"{sample.name} is all zero or NaN. Pass the layer that has the counts.")
    if len(samples) > 1:
        # An outer concat gives a slice the other's genes as zeros or NaN. A rare gene may be absent by chance.
        sizes = np.array([sample.rows.shape[0] for sample in samples])
        if warn_if_few and all(map(str.isdecimal, genes)):
            _warn_if_unlike(detections / sizes[:, None], sizes, roles)
        own = sizes[detections.argmax(0)]
        expected_elsewhere = detections.max(0) / own * (sizes.sum() - own)
        one_sided = ((detections > 0).sum(0) == 1) & (expected_elsewhere >= 20)
        if one_sided.any():
            logger.info("%d genes that only one slice detects are left out.", one_sided.sum())
        genes = [gene for gene, dropped in zip(genes, one_sided, strict=True) if not dropped]
        if not ((detections > 0).sum(0) > 1).any():
            raise NoSharedExpression(f"No gene is detected in two slices. {describe_mismatch(0, namings, roles)}")
    if warn_if_few:
        warn_of_few_genes(len(genes), samples)
    return genes


def _warn_if_unlike(rates: np.ndarray, sizes: np.ndarray, roles: Sequence[str]) -> None:
    """Of genes that are named by bare numbers: a gene that is common in one slice should be so in the next."""
    chance = (rates * (1 - rates)).mean(1) / sizes
    telling = np.flatnonzero(rates.var(1) > 10 * chance + 1e-9).tolist() if rates.shape[1] >= _FEW_GENES else []
    for one, other in pairwise(telling):
        if (correlation := np.corrcoef(rates[one], rates[other])[0, 1]) < 0.4:
            warn(
                f"The genes of {roles[one]} and {roles[other]} are named by numbers, and those of one number do not "
                f"look like one gene: how often they are detected correlates by {correlation:.2f}. If these are row "
                "numbers, as converters from R leave them, put the symbols in var_names or in a column of var."
            )
            return


def warn_of_few_genes(n_shared: int, samples: Sequence[Sample]) -> None:
    """Warn if these slices share so few of their genes that the names may be at fault."""
    namings = [sample.namings for sample in samples]
    if n_shared < min(_FEW_GENES, 0.5 * min(len(naming[0].genes) for naming in namings)):
        warn(describe_mismatch(n_shared, namings, [sample.role for sample in samples]))


def _normalized_blocks(
    samples: list[Sample], places: list[np.ndarray], normalization: Normalization, n_genes: int
) -> tuple[list[Any], Normalization]:
    """Use up the samples. Scaled slices come last, since the others say how to turn them back."""

    def normalize(scaled: bool) -> list[Any]:
        blocks = []
        for sample, place in zip(samples, places, strict=True):
            if (sample.scale.kind == "scaled") == scaled:

                def apply(_: slice, chunk: sp.csr_array, scale: Scale = sample.scale, place: np.ndarray = place) -> Any:
                    return normalization.apply(chunk, scale, place >= 0, place, n_genes)

                blocks += Matrix(sample.rows, sample.name).map(apply)
                del sample.rows
        return blocks

    blocks = normalize(scaled=False)
    if blocks and any(sample.scale.kind == "scaled" for sample in samples):
        mean, variance = pca.moments(blocks)
        normalization = replace(normalization, mean=mean.astype("f4"), deviation=np.sqrt(variance).astype("f4"))
    return blocks + normalize(scaled=True), normalization
