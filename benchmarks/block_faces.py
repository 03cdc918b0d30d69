"""Measure what the block's outlines add to a stack, and how often a false one is named.

    python benchmarks/block_faces.py truths [--seeds 3] [--only xenium bdtnp]
    python benchmarks/block_faces.py faults [--seeds 3]

truths     the stacks of `stack.py truths`, with no outlines, with all, with roughly traced ones, and with every third
faults     the cut flies and split sections, whole or cropped, with outlines that are wrong in one way
"""

import argparse
import warnings
from collections import Counter, defaultdict
from tempfile import TemporaryDirectory
from typing import Any

import anndata as ad
import numpy as np
from shapely import affinity
from stack import N_PARTS, SECTIONS, SPLIT, VOLUMES, split_series, stacks

import det

FAULTS = ("none", "one is shifted", "one is rotated", "the later half are shifted", "each is shifted", "in reverse")
OUTCOMES = ("error", "an outline is left out", "only the rotation is in doubt", "no such warning")


def flies() -> dict[str, list[ad.AnnData]]:
    wholes = {name: ad.read_h5ad(SECTIONS / f"{name}.h5ad") for name in VOLUMES}
    return {
        f"{name}, across {'xyz'[axis]}": stacks.cut(whole, N_PARTS, axis)
        for name, whole in wholes.items()
        for axis in range(3)
    }


def photographed(faces: list[Any], rng: np.random.Generator) -> tuple[list[Any], np.ndarray]:
    """The outlines rotated, mirrored and in pixels; and the matrix that takes pixels back to the truth."""
    linear = rng.uniform(0.2, 5) * np.linalg.qr(rng.normal(size=(2, 2)))[0] * [1, rng.choice([-1, 1])]
    return [face and affinity.affine_transform(face, [*linear.ravel(), 0, 0]) for face in faces], np.linalg.inv(linear)


def align(sections: list[ad.AnnData], faces: list[Any] | None, cache: str, rng: np.random.Generator) -> list[str]:
    """Returns the warnings about the outlines. With outlines, the result is brought into the truth's frame."""
    faces, back = (None, np.eye(2)) if faces is None else photographed(faces, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", det.AlignmentWarning)
        det.tl.align_stack(sections, block_faces=faces, cache_dir=cache, progress=False)
    for section in sections:
        section.obsm["spatial_aligned"] = section.obsm["spatial_aligned"] @ back.T
    return [str(each.message) for each in caught if "block face" in str(each.message)]


def put_back(parts: list[ad.AnnData], seed: int) -> list[float]:
    sections, rng = stacks.disturb([part.copy() for part in parts], rng=seed), np.random.default_rng(seed)
    fine, rough = (stacks.block_faces(sections, slip=slip, rng=rng) for slip in (0.01, 0.03))
    some = [face if k % 3 == 0 or k == len(fine) - 1 else None for k, face in enumerate(fine)]
    figures = []
    with TemporaryDirectory() as cache:
        for faces in (None, fine, rough, some):
            messages = align(sections, faces, cache, rng)
            errors = stacks.errors(sections) if faces is None else stacks.errors_in_place(sections)
            figures += [errors.mean(), np.abs(stacks.area_changes(sections)).max()]
            if faces is fine:
                details = [*(third.mean() for third in np.array_split(errors, 3)), bool(messages)]
    return figures + details


def truths(n_seeds: int, only: tuple[str, ...]) -> None:
    print("| stack | none | all | by thirds | roughly traced | every third | runs within 5% of the area | warned |")
    print("| --- " * 8 + "|")
    split = {f"{SPLIT[0]}, split": stacks.deal(ad.read_h5ad(SECTIONS / f"{SPLIT[0]}.h5ad"), N_PARTS)}
    for name, parts in (split | flies()).items():
        if not name.startswith(only):
            continue
        runs = np.array([put_back(parts, seed) for seed in range(n_seeds)])
        none, fine, rough, some, thirds, _ = (
            ", ".join(f"{100 * each:.1f}" for each in part) for part in np.split(runs.mean(0), [2, 4, 6, 8, 11])
        )
        counts = f"{(runs[:, 3] < 0.05).sum()} of {n_seeds} | {runs[:, -1].sum():.0f}"
        print(f"| {name} | {none} | {fine} | {thirds} | {rough} | {some} | {counts} |", flush=True)


def with_fault(faces: list[Any], fault: str, size: float, rng: np.random.Generator) -> list[Any]:
    def shifted(face: Any, angle: float) -> Any:
        return affinity.translate(face, 0.4 * size * np.cos(angle), 0.4 * size * np.sin(angle))

    odd, angles = rng.integers(len(faces)), rng.uniform(0, 2 * np.pi, len(faces))
    return {
        "none": faces,
        "one is shifted": [shifted(face, angles[0]) if k == odd else face for k, face in enumerate(faces)],
        "one is rotated": [affinity.rotate(face, 70) if k == odd else face for k, face in enumerate(faces)],
        "the later half are shifted": [
            shifted(face, angles[0]) if 2 * k >= len(faces) else face for k, face in enumerate(faces)
        ],
        "each is shifted": list(map(shifted, faces, angles)),
        "in reverse": faces[::-1],
    }[fault]


def faults(n_seeds: int) -> None:
    kinds = {"flies": list(flies().values()), "split": split_series(6), "cropped": split_series(6)}
    rng = np.random.default_rng(0)
    print(f"| series | outlines | stacks | {' | '.join(OUTCOMES)} | median error of the results |")
    print("| --- " * 8 + "|")
    for kind, series in kinds.items():
        counts, errors = defaultdict(Counter), defaultdict(list)
        for parts in series * n_seeds:
            sections = stacks.disturb([part.copy() for part in parts], rng=rng)
            faces, size = stacks.block_faces(sections, rng=rng), stacks.radius(sections[len(parts) // 2].obsm["truth"])
            if kind == "cropped":
                sections = [stacks.cropped(section, *rng.uniform([0.05, 0], [0.25, 2 * np.pi])) for section in sections]
            with TemporaryDirectory() as cache:
                for fault in FAULTS[: None if kind == "flies" else -1]:  # split sections have no order
                    try:
                        messages = align(sections, with_fault(faces, fault, size, rng), cache, rng)
                    except ValueError as error:
                        if "block_faces do not fit" not in str(error):
                            raise
                        counts[fault][0] += 1
                    else:
                        counts[fault][1 if any("left out" in each for each in messages) else 2 if messages else 3] += 1
                        errors[fault].append(100 * stacks.errors(sections).mean())
        for fault, own in counts.items():
            error = f"{np.median(errors[fault]):.1f}" if errors[fault] else ""
            print(
                f"| {kind} | {fault} | {own.total()} | {' | '.join(str(own[k]) for k in range(4))} | {error} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("truths", "faults"))
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="for truths: how tissues' names begin")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.part == "truths":
        truths(arguments.seeds, tuple(arguments.only))
    else:
        faults(arguments.seeds)


if __name__ == "__main__":
    main()
