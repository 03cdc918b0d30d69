"""Run the authors' C program (ohirose/bcpd) at the paper's MERFISH levels."""

import re
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

LEVELS = (
    "-Tsr -w0.01 -g30 -j5 -Dx,2000,0 -Dy,2000,0",
    "-Tsrn -ux -l10 -w0.1 -g0.1 -b1 -j2 -J300 -K100 -p -Dx,5000,0 -Dy,5000,0",
)


def run_reference(program: Path, *arrays: np.ndarray) -> tuple[np.ndarray, float]:
    """From `det.register`'s four arrays: the moved source, and the program's own time without reading and writing."""
    seconds = 0.0
    with TemporaryDirectory() as name:
        folder = Path(name)
        for file, array in zip(("source", "target", "source_features", "target_features"), arrays, strict=True):
            np.savetxt(folder / f"{file}.txt", array, delimiter="\t")
        files = ["-ysource.txt", "-xtarget.txt", "-Ysource_features.txt", "-Xtarget_features.txt"]
        for flags in LEVELS:
            subprocess.run([program.resolve(), *files, *flags.split()], cwd=folder, check=True, capture_output=True)
            seconds += sum(map(float, re.findall(r"([\d.]+) s \(real\)", (folder / "output_comptime.txt").read_text())))
            (folder / "output_y.txt").replace(folder / "source.txt")
        return np.loadtxt(folder / "source.txt"), seconds
