"""Reading a CSV file of shuffled rows, at two sizes."""

from functools import partial
from pathlib import Path

from release_parts.bench import METHOD, Bench, Figures, best_time, compared


def write(sizes: list[int]) -> Figures:
    """Write a folder of tables for each size."""
    from reading import write_tables

    for rows in sizes:
        (folder := Path(f"rows_{rows}")).mkdir(exist_ok=True)
        write_tables(folder, rows)
    return {}


def read(rows: int) -> Figures:
    """Read once, as a user does; a second reading would find its memory already mapped."""
    from bayesjm import JointData

    return best_time(partial(JointData, f"rows_{rows}/plain.csv", f"rows_{rows}/subjects.csv"), 1)


def report(bench: Bench) -> list[str]:
    """Give both times and their ratio."""
    sizes = [10**3, 10**4] if bench.quick else [10**6, 10**7]
    bench.task("today", write, sizes)

    def measure(version: str, _: int) -> Figures:
        small, large = (bench.task(version, read, rows)["cpu"] for rows in sizes)
        return {"small": small, "large": large, "growth": large / small}

    labels = {key: f"{rows:,} rows, processor s" for key, rows in zip(("small", "large"), sizes, strict=True)}
    found = bench.in_turns(measure)
    return [bench.table(compared("CSV", found, labels | {"growth": "the second over the first"})), METHOD]
