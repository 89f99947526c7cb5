"""NUTS on ten times the subjects, and one chain on two cores, with today's code."""

from functools import partial

from release_parts.bench import METHOD, Bench, compared, write_cohorts
from release_parts.sampling import run

_DESIGNS = ("paper_gaussian", "paper_binary")
_LABELS = {"cost": "s for an ESS of 1,000", "steps": "gradients a draw", "megabytes": "peak MB"}


def report(bench: Bench) -> list[str]:
    """Pair the sizes, and then the cores; two chains of 500 draws keep the large fits short."""
    small, large = (50, 500) if bench.quick else (1000, 10_000)
    designs, seeds, rows = _DESIGNS[: 1 if bench.quick else 2], range(1, bench.runs + 1), []
    cohorts = [(design, seed, size) for design in designs for seed in seeds for size in (None, small, large)]
    bench.task("today", write_cohorts, cohorts)

    def by_size(design: str, which: str, seed: int) -> dict[str, float]:
        return run(bench, design, "today", seed, small if which == "release" else large, chains=2, draws=500)

    def by_cores(which: str, seed: int) -> dict[str, float]:
        cores = 1 if which == "release" else 2
        return run(bench, designs[0], "today", seed, large, chains=1, draws=200, cores=cores)

    for design in designs:
        rows += compared(design, bench.in_turns(partial(by_size, design)), _LABELS)
    found = bench.in_turns(by_cores)
    same = found["mean", "release"] == found["mean", "today"]
    return [
        bench.table(rows, f"{small:,} subjects", f"{large:,}"),
        bench.table(compared(designs[0], found, {"seconds": f"{large:,} subjects, s"}), "One core", "Two"),
        f"{METHOD} The draws of beta on one core and on two had {'the same' if same else 'ANOTHER'} mean.",
    ]
