"""Time and peak memory of reading large trajectory tables.

    python benchmarks/reading.py [ROWS ...]

Each table has 100 observations a subject, in shuffled order, and is read in a fresh process.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from bayesjm import JointData

FORMS = {"CSV": "plain.csv", "CSV, decimal commas": "commas.csv", "Parquet": "table.parquet"}


def write_tables(folder: Path, rows: int) -> None:
    """Write the same trajectories in each form, and their subjects."""
    rng = np.random.default_rng(1)
    order, n = rng.permutation(rows), -(-rows // 100)
    table = pa.table({"id": order // 100, "time": order % 100, "value": rng.normal(size=rows).round(5)})
    pyarrow.csv.write_csv(table, folder / "plain.csv")
    pyarrow.parquet.write_table(table, folder / "table.parquet")
    text = (folder / "plain.csv").read_bytes()
    (folder / "commas.csv").write_bytes(text.translate(bytes.maketrans(b",.", b";,")))
    left = rng.integers(0, 90, n)
    subjects = {"id": np.arange(n), "left": left, "right": left + 14, "age": rng.integers(18, 70, n)}
    pyarrow.csv.write_csv(pa.table(subjects), folder / "subjects.csv")


def read(path: Path, rows: int) -> tuple[float, float, float]:
    """Return the seconds, the processor seconds and the peak megabytes of one reading."""
    start, used = time.perf_counter(), time.process_time()
    data = JointData(path, path.with_name("subjects.csv"))
    seconds = time.perf_counter() - start, time.process_time() - used
    assert len(data.curves["value"].time) == rows
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return *seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function where no earlier work has raised the peak of memory."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[1_000_000, 10_000_000])
    sizes = parser.parse_args().rows
    print("| Form | Rows | Seconds | Processor seconds | Peak MB |\n|---|--:|--:|--:|--:|")
    for rows in sizes:
        with TemporaryDirectory() as folder:
            in_fresh_process(write_tables, Path(folder), rows)
            for form, name in FORMS.items():
                seconds, used, peak = in_fresh_process(read, Path(folder, name), rows)
                print(f"| {form} | {rows:,} | {seconds:.1f} | {used:.1f} | {peak:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
