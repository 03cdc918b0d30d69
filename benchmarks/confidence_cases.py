"""Register damaged real pairs, and record each one's signs and whether it came out right.

    python benchmarks/confidence_cases.py [KIND ...] [--cases 50]

This rewrites those kinds' rows of benchmarks/confidence.csv, to which benchmarks/confidence.py fits the confidence.
"""

import argparse
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import known_pairs as known
import numpy as np
import pandas as pd

TABLE = Path(__file__).with_name("confidence.csv")
# The cases of each pair, as a share of --cases.
KINDS = {"shared": 1, "bent": 0.1, "separate": 0.1, "images": 0.1, "none": 0.06}
KINDS |= {"prealigned": 0.06, "landmarks": 0.06, "landmarks-only": 0.04, "cores": 0.1}
_LEAST_FOR_CORES = 1500  # cells


def damaged(pair: known.Pair, rng: np.random.Generator) -> tuple[str, known.Pair]:
    damage = str(rng.choice(["none", "overlap", "fragment", "lesion", "drift"], p=[0.15, 0.5, 0.15, 0.1, 0.1]))
    if damage == "overlap":
        pair = known.overlapping(pair, rng.uniform(-0.2, 0.7), rng)
    elif damage == "fragment":
        pair = known.fragment(pair, rng.uniform(0.03, 0.25), rng)
    elif damage == "lesion":
        pair = known.with_lesion(pair, rng.uniform(0.1, 0.45), rng)
    elif damage == "drift":
        pair = known.with_drift(pair, rng.uniform(0.1, 0.5), rng)
    return damage, pair


def case(kind: str, name: str, rng: np.random.Generator) -> tuple[str, known.Pair, dict[str, Any]]:
    """A fifth of the sources are mirrored, and a fifth in other units. A user says either one time in five."""
    features = "separate" if kind in ("separate", "images") else "shared"
    pair, options = (
        known.known_pair(name, features),
        {"features": "none" if kind in ("none", "landmarks-only") else features},
    )
    damage, pair = ("none", pair) if kind in ("images", "none") and rng.random() < 0.5 else damaged(pair, rng)
    mirrored, scale = bool(rng.random() < 0.2), np.exp(rng.uniform(-2, 2)) if rng.random() < 0.2 else 1
    bend = rng.uniform(0.05, 0.12) if kind == "bent" else 0.04
    pair = known.posed(pair, rng, mirrored=mirrored, scale=3.7 if kind == "images" else scale, bend=bend)
    if kind in ("prealigned", "landmarks", "landmarks-only"):  # a fifth of the users are mistaken
        centre, is_mistaken = pair.truth.mean(0), rng.random() < 0.2
        place = known.turned(pair.truth - centre, rng.uniform(0, 360) if is_mistaken else rng.normal(0, 4)) + centre
        place += rng.normal(0, 0.04 * pair.radius, 2)
        if kind == "prealigned":
            return damage, replace(pair, source=known.bent(place, 0.04, rng)), {"prealigned": True}
        rows = rng.choice(len(place), rng.integers(3, 7), replace=False)
        return damage, pair, options | {"landmarks": (pair.source[rows], place[rows])}
    if rng.random() < 0.2:
        options["mirror"] = mirrored
    if rng.random() < 0.2 and scale != 1:
        options["scale"] = True
    return damage, pair, options


def core_records(name: str, rng: np.random.Generator, seed: int) -> Iterator[dict[str, Any]]:
    """A row for each core that was placed. Half of the targets lack one or two."""
    pair = known.posed(known.known_pair(name), rng, mirrored=bool(rng.random() < 0.2))
    pair = known.in_cores(pair, 6, rng.uniform(0.25, 0.4), rng, n_lost=rng.choice([0, 0, 1, 2]))
    fit = pair.register(rng=seed)
    numbers = fit.transform.piece_of(pair.source)
    for number, piece in fit.diagnostics.get("pieces", {}).items():
        if piece["matched"] and (rows := numbers == int(number)).any():
            core = replace(pair.only(rows), radius=2 * known.radius(pair.truth[rows]))
            yield {"right": core.is_right(fit.aligned[rows]), **piece["signs"]}


def records(kind: str, n_cases: int) -> Iterator[dict[str, Any]]:
    tables = {"image": known.IMAGES} if kind == "images" else {"halves": known.HALVES, "neighbours": known.NEIGHBOURS}
    names = [(truth, tissue, name) for truth, table in tables.items() for tissue in table for name in table[tissue]]
    for seed in range(round(n_cases * KINDS[kind])):
        for truth, tissue, name in names:
            rng = np.random.default_rng([zlib.crc32(f"{kind} {name}".encode()), seed])
            row = {"kind": kind, "truth": truth, "tissue": tissue, "pair": name, "damage": "none", "seed": seed}
            if kind == "cores":
                if len(known.known_pair(name).source) > _LEAST_FOR_CORES:
                    yield from (row | each for each in core_records(name, rng, seed))
                continue
            row["damage"], pair, options = case(kind, name, rng)
            try:
                fit = pair.register(**options, pieces=False, rng=seed)
            except ValueError:  # a start that leaves the slices apart is refused, so it has no confidence
                continue
            yield row | {"right": pair.is_right(fit.aligned), **fit.diagnostics["signs"]}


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
