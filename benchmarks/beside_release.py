"""Time today's code beside an earlier commit and beside R, in one run, and print the ratios.

python benchmarks/beside_release.py                            # every section, beside fd32f09
python benchmarks/beside_release.py --only command prediction  # some of them
python benchmarks/beside_release.py --quick                    # only shows that the command works

The two versions take turns on the same data, in processes of their own, each with its own caches and one
BLAS thread. Wall times need a quiet machine.
"""

import argparse
import json
import shutil
import sys
import time
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from release_parts.bench import Bench, run_task

# The basics come first, since their cold starts empty the caches.
SECTIONS = ("basics", "sampling", "growth", "command", "prediction", "csv_files", "rivals")


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit", nargs="?", default="fd32f09", help="what to compare with (%(default)s)")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="the sections to run")
    parser.add_argument("--seeds", type=int, default=3, help="runs of each measure (%(default)s)")
    parser.add_argument("--rscript", default="Rscript", help="the R that has the rivals (%(default)s)")
    parser.add_argument("--ctn", type=Path, metavar="FOLDER", help="holds the cocaine data's two CSV files")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the data and caches for another run")
    parser.add_argument("--quick", action="store_true", help="one short run, whose figures mean nothing")
    parser.add_argument("--task", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.task:
        run_task(*json.loads(given.task))
        return
    if given.seeds < 1:
        parser.error("--seeds must be at least 1")
    with TemporaryDirectory() as temporary:
        folder = (given.keep / "beside_release" if given.keep else Path(temporary)).resolve()
        runs = 1 if given.quick else given.seeds
        bench = Bench(folder, given.commit, runs, given.quick, shutil.which(given.rscript), given.ctn)
        bench.export()
        for name in (each for each in SECTIONS if each in given.only):
            began, section = time.perf_counter(), import_module(f"release_parts.{name}")
            print(f"## {section.__doc__}", *section.report(bench), sep="\n\n", end="\n\n", flush=True)
            print(f"{name} took {time.perf_counter() - began:.0f} s.", file=sys.stderr)


if __name__ == "__main__":
    main()
