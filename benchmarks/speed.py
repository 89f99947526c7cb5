"""Time bayesjm, alone and against baselines in PyMC and NumPyro.

    python benchmarks/speed.py [PART ...] --out DIR [--ctn FOLDER]

Each measurement is kept in DIR as it finishes, so the same command resumes, and a larger --seeds adds
to what is there. Empty DIR after changing the code. The tables go to standard output and DIR/report.md.
Use a quiet machine.
"""

import argparse
import sys
import time
from pathlib import Path

from speed_parts import gradient, methods, samplers, scale, start
from speed_parts.jobs import Job, say
from speed_parts.machine import describe_machine

PARTS = {"samplers": samplers, "start": start, "gradient": gradient, "scale": scale, "methods": methods}


def read_arguments() -> argparse.Namespace:
    """Read and check the command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    add("--out", type=Path, required=True, metavar="DIR", help="where results are kept")
    add("--ctn", type=Path, metavar="FOLDER", help="holds ctn_cocaine's trajectories.csv and subjects.csv")
    add("--seeds", type=int, default=3, help="seeds for each comparison, counted from 1 (default 3)")
    add("--slow-seeds", type=int, default=1, help="the same for runs of half a minute or more (default 1)")
    add("--designs", nargs="+", choices=samplers.DESIGNS, help="run only these in the samplers part")
    add("--limit", type=float, default=1800, metavar="SECONDS", help="for any one process (default 1800)")
    add("--tiny", action="store_true", help="check that the benchmark runs; the figures mean nothing")
    add("--report", action="store_true", help="measure nothing, and print what DIR holds")
    arguments = parser.parse_args()
    if wrong := [name for name in arguments.parts if name not in PARTS]:
        parser.error(f"there is no part {wrong[0]!r}; choose from {', '.join(PARTS)}")
    if min(arguments.seeds, arguments.slow_seeds, arguments.limit) <= 0:
        parser.error("--seeds, --slow-seeds and --limit must be positive")
    for name in ("trajectories.csv", "subjects.csv"):
        if arguments.ctn and not (arguments.ctn / name).is_file():
            parser.error(f"{arguments.ctn} has no {name}")
    return arguments


def main() -> int:
    """Run the parts asked for, and tabulate every result in the folder."""
    arguments = read_arguments()
    out = arguments.out / "tiny" if arguments.tiny else arguments.out
    out.mkdir(parents=True, exist_ok=True)
    settings = {name: getattr(arguments, name) for name in ("ctn", "seeds", "slow_seeds", "limit", "tiny")}
    designs = tuple(arguments.designs or samplers.DESIGNS)
    jobs = {name: Job(out / name, designs=designs, **settings) for name in PARTS}
    machine = out / "machine.md"
    if not machine.exists():
        machine.write_text(describe_machine(), encoding="utf-8")
    if not arguments.report:
        if machine.read_text(encoding="utf-8") != describe_machine():
            sys.exit(f"{out} holds results from other hardware or versions. Name another folder.")
        if not arguments.ctn:
            say("Without --ctn, the real data are left out.")
        for name in arguments.parts or PARTS:
            began = time.perf_counter()
            PARTS[name].run(jobs[name])
            say(f"{name} took {time.perf_counter() - began:.0f} s.")

    sections = [machine.read_text(encoding="utf-8")]
    sections += [block for name, job in jobs.items() if job.records() for block in PARTS[name].report(job)]
    failures = [f"Failed, and so missing above: {each}." for job in jobs.values() for each in job.failures]
    text = "\n\n".join(sections + failures) + "\n"
    (out / "report.md").write_text(text, encoding="utf-8")
    print(text)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
