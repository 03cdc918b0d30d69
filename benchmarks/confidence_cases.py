"""Register damaged real slices, and record each result's signs and whether it came out right.

    python benchmarks/confidence_cases.py [KIND ...] [--cases 50]

This rewrites those kinds' rows of benchmarks/confidence.csv, to which benchmarks/confidence.py fits the confidence.
"""

import argparse
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import known_pairs as known
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from det.core.cohort.fits import fit_sample
from det.core.cohort.solve import Groupwise
from det.core.freedom import Freedom
from det.core.geometry.points import Points
from det.core.hints import Hints
from det.core.image.pyramid import Pyramid
from det.core.image.recipe import Image, register_image
from det.core.image.survey import Survey
from det.core.pair.method import Method
from det.core.pair.poses import stored_poses
from det.core.series_hints import SeriesHints
from det.core.stack.graph import agree, neighbours
from det.core.stack.pairs import fit_pair
from det.core.stack.verdicts import join_signs

TABLE = Path(__file__).with_name("confidence.csv")
MISTAKEN = 0.15  # the share of the users whose hint is wrong
_LEAST_FOR_CORES = 1500  # cells

Records = Iterator[dict[str, Any]]


def damaged(pair: known.Pair, rng: np.random.Generator, intact: float = 0.15) -> known.Pair:
    if rng.random() < intact:
        return pair
    damage = rng.choice(["overlap", "fragment", "lesion", "drift", "shuffled"], p=[0.55, 0.17, 0.12, 0.12, 0.04])
    if damage == "overlap":
        return known.overlapping(pair, rng.uniform(-0.2, 0.7), rng)
    if damage == "fragment":
        return known.fragment(pair, rng.uniform(0.03, 0.25), rng)
    if damage == "lesion":
        return known.with_lesion(pair, rng.uniform(0.1, 0.45), rng)
    return known.with_drift(pair, rng.uniform(0.1, 0.5), rng) if damage == "drift" else known.shuffled(pair, rng)


def recorded(pair: known.Pair, **options: Any) -> Records:
    try:
        fit = pair.register(pieces=False, **options)
    except ValueError:  # hints that leave the slices apart are refused, so they have no confidence
        return
    yield {"right": pair.is_right(fit.aligned), **fit.diagnostics["signs"]}


def searched(name: str, rng: np.random.Generator, *, features: str = "shared", bend: float = 0.04) -> Records:
    """A fifth of the sources are mirrored, and a fifth in other units."""
    pair = known.known_pair(name, "separate" if features == "separate" else "shared")
    pair = damaged(pair, rng, 0.5 if features == "none" else 0.15)
    scale = np.exp(rng.uniform(-2, 2)) if rng.random() < 0.2 else 1
    pair = known.posed(pair, rng, mirrored=rng.random() < 0.2, scale=scale, bend=bend)
    return recorded(pair, features=features, rng=rng)


def bent(name: str, rng: np.random.Generator) -> Records:
    return searched(name, rng, bend=rng.uniform(0.05, 0.12))


def on_image(name: str, rng: np.random.Generator) -> Records:
    """A third of the slides have a pen's ring, and a third of the images are cropped."""
    pair = known.known_pair(name + "+pen" * (rng.random() < 1 / 3), "separate")
    if rng.random() < 1 / 3:
        pair = pair.only(target=known.ranks(pair.target @ known.heading(rng)) < rng.uniform(0.4, 0.8))
    else:
        pair = damaged(pair, rng, 0.5)
    pair = known.posed(pair, rng, mirrored=rng.random() < 0.5, scale=3.7)
    return recorded(pair, features="separate", scale=True, rng=rng)


def by_outline(name: str, rng: np.random.Generator) -> Records:
    """Separate features that say nothing, on tissue whose outline and density still match."""
    pair = known.posed(known.shuffled(known.known_pair(name, "separate"), rng), rng)
    return recorded(pair, features="separate", scale=True, rng=rng)


def on_nuclei(name: str, rng: np.random.Generator) -> Records:
    """The image is drawn from the cells of the source's section, or from those of the other half, as a neighbour's."""
    pair = known.known_pair(name)
    nuclei = pair.truth if rng.random() < 0.7 else pair.target
    pixel = pair.radius / np.sqrt(len(nuclei)) / 5
    corner = pair.truth.min(0) - 0.2 * pair.radius
    stain = np.zeros(((np.ptp(pair.truth, axis=0) + 0.4 * pair.radius) / pixel).astype(int)[::-1])
    stain[tuple(np.rint((nuclei - corner) / pixel).astype(int).T[::-1])] = 1
    pyramid = Pyramid([rng.poisson(20 + 3000 * gaussian_filter(stain, 1.8)).astype(np.uint16)[..., None]])
    pair = known.fragment(pair, rng.uniform(0.1, 1), rng)
    pair = known.posed(known.shuffled(pair, rng) if rng.random() < 0.3 else pair, rng, bend=0.02)
    transform, diagnostics = register_image(
        Points(pair.source, pair.source_features),
        Image(pyramid, Survey.from_pyramid(pyramid, "dark", "")),
        Hints(Freedom("nonrigid", True, "auto")),
        nuclei="auto",
        rng=rng,
        progress=False,
    )
    places = corner + pixel * transform(pair.source)
    yield {"right": replace(pair, is_unrelated=False).is_right(places), **diagnostics["signs"]}


def restricted(name: str, rng: np.random.Generator) -> Records:
    """The user states the handedness, or that the units are the same."""
    pair = damaged(known.known_pair(name), rng, 0.3)
    is_mistaken = rng.random() < 2 * MISTAKEN  # these fail in more ways
    if rng.random() < 0.7:
        mirrored = bool(rng.random() < 0.2)
        return recorded(known.posed(pair, rng, mirrored=mirrored), mirror=mirrored != is_mistaken, rng=rng)
    scale = np.exp(rng.choice([-1, 1]) * rng.uniform(0.35, 1.5)) if is_mistaken else 1
    return recorded(known.posed(pair, rng, scale=scale), scale=False, rng=rng)


def chosen(name: str, rng: np.random.Generator) -> Records:
    """The user takes the right one of the poses, or the first if none is right; or by mistake another."""
    pair = known.posed(damaged(known.known_pair(name), rng, 0.3), rng, mirrored=rng.random() < 0.2)
    seed = int(rng.integers(2**31))
    poses = stored_poses(pair.register(pieces=False, rng=seed).diagnostics)
    number = next((each.number for each in poses if pair.is_right(each.transform(pair.source))), 1)
    if rng.random() < MISTAKEN:
        number = int(rng.integers(len(poses))) + 1
    return recorded(pair, pose=number, rng=seed)


def claimed_places(pair: known.Pair, rng: np.random.Generator, mistaken: float) -> np.ndarray:
    """Where the user thinks that the source's cells belong."""
    centre = pair.truth.mean(0)
    degrees = rng.uniform(0, 360) if rng.random() < mistaken else rng.normal(0, 4)
    return known.turned(pair.truth - centre, degrees) + centre + rng.normal(0, 0.04 * pair.radius, 2)


def prealigned(name: str, rng: np.random.Generator) -> Records:
    pair = damaged(known.known_pair(name), rng, 0.3)
    source = known.bent(claimed_places(pair, rng, MISTAKEN), 0.04, rng)
    return recorded(replace(pair, source=source), prealigned=True, rng=rng)


def clicked(name: str, rng: np.random.Generator, *, features: str = "shared") -> Records:
    """Landmarks on tissue that both slices have. Mistakes are clicks on another place, and rarely on another pose."""
    pair = known.posed(damaged(known.known_pair(name), rng, 0.4), rng, mirrored=rng.random() < 0.2)
    shared = np.flatnonzero(known.coverage(pair.truth, pair.target) > 0.5)
    if len(shared) < 0.1 * len(pair.source) or (pair.is_unrelated and features == "none"):
        return iter(())
    rows = rng.choice(shared, rng.integers(1, 7))
    places = claimed_places(pair, rng, MISTAKEN / 3)[rows] + rng.normal(0, 0.02 * pair.radius, (len(rows), 2))
    if rng.random() < MISTAKEN:
        places[0] = rng.choice(pair.target)
    return recorded(pair, features=features, landmarks=(pair.source[rows], places), rng=rng)


def cores(name: str, rng: np.random.Generator) -> Records:
    """A row for each core that was placed. Half of the targets lack one or two."""
    if len(known.known_pair(name).source) < _LEAST_FOR_CORES:
        return
    pair = known.posed(known.known_pair(name), rng, mirrored=rng.random() < 0.2)
    pair = known.in_cores(pair, 6, rng.uniform(0.25, 0.4), rng, n_lost=rng.choice([0, 0, 1, 2]))
    fit = pair.register(rng=rng)
    numbers = fit.transform.piece_of(pair.source)
    for number, piece in fit.diagnostics.get("pieces", {}).items():
        if piece["matched"] and (rows := numbers == int(number)).any():
            core = replace(pair.only(rows), radius=2 * known.radius(pair.truth[rows]))
            yield {"right": core.is_right(fit.aligned[rows]), **piece["signs"]}


def sections_of(name: str, rng: np.random.Generator) -> tuple[list[known.Pair], list[Points]]:
    """Half of them are damaged, and in a fifth of the series some lie face down."""
    face_down = 0.3 * (rng.random() < 0.2)
    sections = [
        known.posed(damaged(each, rng, 0.5), rng, mirrored=rng.random() < face_down)
        for each in known.known_series(name)
    ]
    return sections, [Points(each.source, each.source_features) for each in sections]


def onto(source: known.Pair, target: known.Pair) -> known.Pair:
    """The pair of two sections, in the frame of their true places."""
    return replace(source, target=target.truth, is_unrelated=source.is_unrelated or target.is_unrelated)


def joins(name: str, rng: np.random.Generator) -> Records:
    """A row for each pair that a stack uses, in the pose that the stack took."""
    sections, points = sections_of(name, rng)
    method = Method(rng=rng).with_one_seed()
    fits = {edge: fit_pair(points[edge[0]], points[edge[1]], method, Hints()) for edge in neighbours(len(points))}
    agreement = agree(len(points), fits)
    for edge, signs in join_signs(fits, agreement).items():
        source, target = (sections[k] for k in edge)
        places = known.interpolated(source.source, fits[edge].sites, agreement.matches(edge, fits[edge]))
        places = known.interpolated(places, target.source, target.truth)
        assert signs is not None
        yield {"right": onto(source, target).is_right(places), **signs.to_dict()}


def samples(name: str, rng: np.random.Generator) -> Records:
    """A row for each sample of a cohort, whose first sample is undamaged and is the reference."""
    sections, points = sections_of(name, rng)
    whole = known.known_series(name)[0]
    points[0] = Points(whole.truth, whole.source_features)
    method = Method(rng=rng).with_one_seed()

    def run(jobs: Any) -> Any:
        return [fit_sample(points[job.sample], job.target(), method, job.hints) for job in jobs]

    cohort = Groupwise(points, run, method.similarity, SeriesHints(Hints()), reference=0).solve()
    for k, section in list(enumerate(sections))[1:]:
        yield {"right": onto(section, whole).is_right(cohort.transforms[k](section.source)), **cohort.fits[k].signs}


@dataclass(frozen=True)
class Kind:
    """`share` is the number of its cases for each pair, as a share of --cases. `tables` are by the kind of truth."""

    records: Callable[[str, np.random.Generator], Records]
    share: float
    tables: dict[str, dict[str, list[str]]]


PAIRS = {"halves": known.HALVES, "neighbours": known.NEIGHBOURS}
SERIES = {"halves": known.HALVES, "neighbours": known.SERIES}
KINDS = {
    "shared": Kind(searched, 1, PAIRS),
    "bent": Kind(bent, 0.08, PAIRS),
    "separate": Kind(partial(searched, features="separate"), 0.14, PAIRS),
    "none": Kind(partial(searched, features="none"), 0.08, PAIRS),
    "images": Kind(on_image, 0.36, {"image": known.IMAGES}),
    "shuffled": Kind(by_outline, 0.04, {"halves": known.HALVES, "image": known.IMAGES}),
    "nuclei": Kind(on_nuclei, 0.12, {"drawn": known.CELLS}),
    "restricted": Kind(restricted, 0.2, PAIRS),
    "chosen": Kind(chosen, 0.1, PAIRS),
    "prealigned": Kind(prealigned, 0.1, PAIRS),
    "landmarks": Kind(clicked, 0.2, PAIRS),
    "landmarks-only": Kind(partial(clicked, features="none"), 0.14, PAIRS),
    "cores": Kind(cores, 0.2, PAIRS),
    "stacks": Kind(joins, 0.1, SERIES),
    "cohorts": Kind(samples, 0.04, SERIES),
}


def records(kind: str, n_cases: int) -> Records:
    for seed in range(round(n_cases * KINDS[kind].share)):
        for truth, table in KINDS[kind].tables.items():
            for tissue, name in ((tissue, name) for tissue, names in table.items() for name in names):
                rng = np.random.default_rng([zlib.crc32(f"{kind} {name}".encode()), seed])
                case = {"kind": kind, "truth": truth, "tissue": tissue, "pair": name, "seed": seed}
                yield from (case | each for each in KINDS[kind].records(name, rng))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"of {', '.join(KINDS)}; all by default")
    parser.add_argument("--cases", type=int, default=50, help="for each pair with shared features")
    args = parser.parse_args()
    for kind in args.kinds or KINDS:
        rows = pd.DataFrame(records(kind, args.cases))
        kept = pd.read_csv(TABLE).query("kind != @kind") if TABLE.exists() else None
        pd.concat([kept, rows]).to_csv(TABLE, index=False, float_format="%.4g")
        print(f"{kind}: {len(rows)} cases, {rows['right'].mean():.0%} right", flush=True)


if __name__ == "__main__":
    main()
