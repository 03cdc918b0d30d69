"""Memory and time of `python -m det apply` on a table laid out as Xenium's transcripts, against only reading it.

    python benchmarks/apply.py [MILLIONS_OF_ROWS]

The transform is the default alignment of `det.datasets.synthetic()`. A million rows take about 70 MB of temporary disk.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import det

READ = {
    "csv": "import sys, pyarrow.csv as c; sum(map(len, c.open_csv(sys.argv[1])))",
    "parquet": "import sys, pyarrow.parquet as p; sum(map(len, p.ParquetFile(sys.argv[1]).iter_batches()))",
}


def transcripts(cells: np.ndarray) -> pa.Table:
    rng, count = np.random.default_rng(0), 1_000_000
    owner = rng.integers(len(cells), size=count)
    x, y = (cells[owner] + rng.normal(0, 0.01 * cells.std(), (count, 2))).astype(np.float32).T
    names = {"cell_id": np.char.mod("cell%06d-1", owner), "feature_name": np.char.mod("Gene%d", owner % 300)}
    places = {"x_location": x, "y_location": y, "z_location": rng.random(count, np.float32)}
    return pa.table({"transcript_id": 2**48 + np.arange(count), **names, **places, "qv": np.full(count, 40.0)})


def cost(*arguments: object) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of one Python process."""
    process = subprocess.Popen([sys.executable, *map(str, arguments)])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def main(millions: int) -> None:
    source, target = det.datasets.synthetic()
    det.tl.align(source, target)
    block = transcripts(source.obsm["spatial"])
    for kind, writer in (("parquet", pq.ParquetWriter), ("csv", pyarrow.csv.CSVWriter)):
        with tempfile.TemporaryDirectory() as folder:
            aligned, table, out = (Path(folder, name) for name in ("a.h5ad", f"in.{kind}", f"out.{kind}"))
            source.write_h5ad(aligned)
            with writer(table, block.schema) as file:
                for _ in range(millions):
                    file.write_table(block)
            reading, _ = cost("-c", READ[kind], table)
            seconds, megabytes = cost("-m", "det", "apply", aligned, table, "--out", out)
            print(
                f"{millions} million rows of {kind}: {megabytes:.0f} MB at the peak, {seconds:.0f} CPU-seconds, "
                f"{seconds / reading:.1f} times those of reading it"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
