"""Which column of one slice is which gene of another."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

# The probes and codewords by which MERSCOPE, Xenium and CosMx measure their background.
_CONTROL = re.compile(
    r"blank($|[-_. \d])|neg_?(control|prb|probe)|negative[-_ ]?\d|systemcontrol|falsecode"
    r"|(unassigned|deprecated)_?codeword|genomic_?control|intergenic_region|antisense_",
    re.IGNORECASE,
)
# Only accessions have versions: AC004556.1 and AC004556.3 are the symbols of two genes.
_VERSIONED = re.compile(r"^(ENS[A-Z]*\d{6,}|[NX][MR]_\d+)\.\d+$", re.IGNORECASE)
# Cell Ranger puts the genome first if its reference has several: mm10___Gfap, GRCh38_GFAP. Seurat makes dashes of _.
_GENOME = re.compile(
    r"^(?:(?:GRC[a-z]\d+|(?:hg|mm|rn|dm|ce|danRer)\d+)(?:-\d{4}-A)?[-_]+|[A-Za-z][\w.-]*?(?:__+|---+))(?=.)"
)


class NoSharedExpression(ValueError):
    """The slices have no expression that can be compared."""


@dataclass(frozen=True)
class Naming:
    """One way to call a slice's genes: by `var_names` or by a column of `var`. A control or a gap is named ''."""

    origin: str
    names: tuple[str, ...]

    @cached_property
    def genes(self) -> list[str]:
        """The distinct names."""
        return [name for name in dict.fromkeys(self.names) if name]

    @cached_property
    def is_numbers(self) -> bool:
        """Whether all names are bare integers, which may be Entrez ids or only the numbers of rows."""
        return all(map(str.isdecimal, self.genes))

    def locate(self, genes: Sequence[str]) -> np.ndarray:
        """For each column, its place among the distinct `genes`, or -1.

        A genome's prefix, and then case and version, are ignored only where no name matches otherwise and the match
        is unique: the fly's `Dl` and `dl` are two genes.
        """
        place = {gene: index for index, gene in enumerate(genes)}
        for simplify in (_without_genome, loose_name):
            found = {place[name] for name in self.genes if name in place}
            spare = [name for name in self.genes if name not in place]
            if not spare or len(found) == len(genes):
                break
            offered = _grouped(spare, simplify)
            wanted = _grouped([gene for gene in genes if place[gene] not in found], simplify)
            for simple, candidates in wanted.items():
                if len(candidates) == 1 and len(offered.get(simple, ())) == 1:
                    place[offered[simple][0]] = place[candidates[0]]
        return np.array([place.get(name, -1) if name else -1 for name in self.names], dtype=np.intp)

    def among(self, genes: Sequence[str]) -> list[str]:
        """Those of `genes` that this slice has."""
        return [genes[index] for index in np.unique(self.locate(genes)) if index >= 0]


def loose_name(name: str) -> str:
    """A name without its genome, case or version."""
    return _VERSIONED.sub(r"\1", _without_genome(name)).casefold()


def read_namings(adata: AnnData, gene_key: str | None = None, *, role: str = "adata") -> list[Naming]:
    """The ways to call a slice's genes, the preferred first: only `var[gene_key]`, if that is given."""
    var = adata.var
    if gene_key is not None and gene_key not in var.columns:
        raise KeyError(
            f"{role}.var has no column {gene_key!r}; it has {list(var.columns)}. "
            "Pass one of those as gene_key, or leave gene_key out."
        )
    controls = np.zeros(adata.n_vars, dtype=bool)
    if "feature_types" in var.columns:
        controls |= [bool(re.search("control|codeword", str(kind), re.IGNORECASE)) for kind in var["feature_types"]]
    columns = {f"var[{key!r}]": var[key] for key in var.columns if key == gene_key or _names_genes(var[key])}
    texts = {origin: _text(values) for origin, values in {"var_names": adata.var_names, **columns}.items()}
    for names in texts.values():
        controls |= np.array([_CONTROL.match(name) is not None for name in names], dtype=bool)
    if gene_key is not None:
        texts = {f"var[{gene_key!r}]": texts[f"var[{gene_key!r}]"]}
    elif columns and any(texts["var_names"] == [str(first + row) for row in range(adata.n_vars)] for first in (0, 1)):
        del texts["var_names"]  # row numbers, as AnnData and R give them, would match any other slice's
    return [
        Naming(origin, tuple("" if control else name for name, control in zip(names, controls, strict=True)))
        for origin, names in texts.items()
    ]


def best_naming(namings: Sequence[Naming], genes: Sequence[str]) -> Naming:
    """The naming that finds the most of `genes`."""
    return namings[0] if len(namings) == 1 else max(namings, key=lambda naming: len(naming.among(genes)))


def shared_genes(slices: Sequence[Sequence[Naming]]) -> list[str]:
    """The genes of every slice, in the first one's spelling and order, under the namings that agree best."""
    if any(_numbers_disagree(slices[0], other) for other in slices[1:]):
        slices = [[naming for naming in namings if not naming.is_numbers] or namings for namings in slices]
    best: list[str] = []
    for rank, first in enumerate(slices[0]):
        genes = first.genes
        for namings in slices[1:]:
            genes = max((naming.among(genes) for naming in namings), key=len)
        if rank == 0 or len(genes) > 1.25 * len(best):  # a few more matches do not unseat var_names
            best = genes
    return best


def describe_mismatch(n_shared: int, slices: Sequence[Sequence[Naming]], roles: Sequence[str]) -> str:
    """Why few genes may be shared and what to do, with names from the first slice and the one least like it."""
    first = slices[0][0]
    other = min(range(len(slices))[::-1], key=lambda index: len(slices[index][0].among(first.genes)))
    examples = []
    for own, opposite in dict.fromkeys([(0, other), (other, 0)]):
        naming = slices[own][0]
        common = set(slices[opposite][0].among(naming.genes))
        unmatched = [gene for gene in naming.genes if gene not in common] or naming.genes
        examples.append(f"{roles[own]} has {len(naming.genes)} genes in {naming.origin}, such as {unmatched[:5]}")
    return (
        f"The slices have {f'only {n_shared}' if n_shared else 'no'} shared genes: {'; '.join(examples)}. "
        "If the names differ in kind or species, put common ones in a var column and pass gene_key. "
        "If the panels or modalities differ, pass features='separate' to det.tl.align, or guide_key, an annotation "
        "that both have."
    )


def _numbers_disagree(first: Sequence[Naming], second: Sequence[Naming]) -> bool:
    """Whether genes that have one symbol on both slices have different numbers, as rows' numbers do after a filter."""
    if not (first[0].is_numbers and second[0].is_numbers):
        return False
    symbols = [[naming for naming in namings if not naming.is_numbers] for namings in (first, second)]
    if not all(symbols) or not (genes := shared_genes(symbols)):
        return False
    numbers = [
        dict(zip(best_naming(own, genes).locate(genes).tolist(), namings[0].names, strict=True))
        for own, namings in zip(symbols, (first, second), strict=True)
    ]
    # A few symbols change their id between releases of an annotation.
    return sum(numbers[0].get(gene) != numbers[1].get(gene) for gene in range(len(genes))) > 0.02 * len(genes)


def _without_genome(name: str) -> str:
    return _GENOME.sub("", name)


def _grouped(names: list[str], simplify: Callable[[str], str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[simplify(name)].append(name)
    return groups


def _text(values: pd.Index | pd.Series) -> list[str]:
    return [
        "" if missing else (name.decode() if isinstance(name, bytes) else str(name)).strip()
        for name, missing in zip(values.tolist(), pd.isna(values), strict=True)
    ]


def _names_genes(column: pd.Series) -> bool:
    """Whether a column is text that differs from gene to gene, unlike a chromosome or a feature type."""
    known = column.dropna()
    return len(known) > 0 and isinstance(known.iloc[0], str | bytes) and known.nunique() > max(1, 0.7 * len(known))
