"""Do default NUTS fits converge? Consecutive seeds of each design, and the real data sets.

    python benchmarks/convergence.py --out out/convergence [--ctn FOLDER] [--cases NAME ...]

FOLDER holds trajectories.csv and subjects.csv for cocaine in CTN-0094. Finished fits are kept in --out.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import bayesjm as bjm
from bayesjm.inference.jobs.parallel import run_tasks
from bayesjm.model_files.analysis import ModelFile

#: Model file, components beyond the file's own, and number of seeds.
CASES = {
    "pbc": ("pbc", 0, 3),
    "ctn_cocaine": ("ctn_cocaine", 0, 1),
    "paper_gaussian": ("paper_gaussian", 0, 10),
    "paper_binary": ("paper_binary", 0, 20),
    "cocaine_amounts": ("cocaine_amounts", 0, 10),
    "cocaine_binary": ("cocaine_binary", 0, 10),
    "paper_gaussian+1": ("paper_gaussian", 1, 3),
    "paper_gaussian+2": ("paper_gaussian", 2, 3),
    "paper_binary+1": ("paper_binary", 1, 20),
    "paper_binary+2": ("paper_binary", 2, 3),
    "cocaine_binary+1": ("cocaine_binary", 1, 3),
    "cocaine_binary+2": ("cocaine_binary", 2, 3),
}
# What must converge even when trailing components are barely determined.
ESSENTIAL = r"eta\[|eigenvalue\[1\]|coefficient_function|survival"


def one_fit(task: tuple[str, int, Path | None]) -> dict[str, Any]:
    """Fit one data set with default settings, and give its worst diagnostics."""
    case, seed, ctn = task
    name, extra, _ = CASES[case]
    stated = ModelFile.read(name).override(seed=seed)
    stated = stated.override(model_options={"n_components": stated.model_options["n_components"] + extra})
    real = name == "ctn_cocaine" and ctn
    model = stated.model(
        bjm.JointData(real / "trajectories.csv", real / "subjects.csv") if real else stated.data()
    )
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        fit = model.sample(random_seed=seed, cores=1, log_likelihood=False, progressbar=False)
    every = fit.diagnostics()
    essential = every[every.parameter.str.match(ESSENTIAL)]
    return {
        "case": case,
        "converged": fit.converged,
        "essential": bool(essential.r_hat.max() <= 1.01 and essential.ess_bulk.min() >= 400),
        "attempts": fit.info["attempts"],
        "r_hat": float(every.r_hat.max()),
        "ess_bulk": float(every.ess_bulk.min()),
        "divergent": 100 * fit.info["n_divergent"] / fit.info["n_transitions"],
    }


def main() -> None:
    """Run the fits and print a row for each case."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--ctn", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cores", type=int)
    args = parser.parse_args()
    rows = []
    for case in args.cases:
        if case != "ctn_cocaine" or args.ctn:
            tasks = [(case, seed, args.ctn) for seed in range(1, CASES[case][2] + 1)]
            kept = {"checkpoint": args.out / case, "fingerprint": case}
            rows += run_tasks(one_fit, tasks, n_jobs=args.cores, description=case, **kept)
    table = pd.DataFrame(rows).groupby("case", sort=False)
    summary = table.agg(
        fits=("case", "size"),
        converged=("converged", "sum"),
        at_first_attempt=("attempts", lambda attempts: (attempts == 1).sum()),
        essentials_converged=("essential", "sum"),
        largest_r_hat=("r_hat", "max"),
        smallest_ess=("ess_bulk", "min"),
        most_divergent_percent=("divergent", "max"),
    )
    print(summary.round(3).to_string())


if __name__ == "__main__":
    main()
