"""Measure predictions against the truth, and their time and memory.

python benchmarks/prediction.py truth    # 500 fitted and 2,000 new subjects, both designs
python benchmarks/prediction.py spread   # how the binary design's calibration varies between cohorts
python benchmarks/prediction.py speed    # 1,000 new subjects of each design, and 100,000 of one
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesjm as bjm

FAMILIES = {"paper_gaussian": "gaussian", "paper_binary": "bernoulli"}
OPTIONS = {"n_components": 2, "n_basis": 8, "hazard_knots": 12, "hazard": "linear"}
QUIET = {"random_seed": 1, "cores": 1, "log_likelihood": False, "progressbar": False}
TIMES = np.array([4, 10, 20])


def paper_model(design: str, seed: int = 1) -> bjm.JointModel:
    """Give the paper's model for a simulated cohort of 500."""
    cohort = bjm.simulate(design, random_seed=seed, n_subjects=500)
    data = bjm.JointData(cohort.trajectories, cohort.subjects)
    return bjm.JointModel(data, family=FAMILIES[design], covariates="z", **OPTIONS)


def timed(function: Callable[[], Any]) -> tuple[Any, str]:
    """Call a function, and describe how long it took."""
    wall, cpu = time.perf_counter(), time.process_time()
    return function(), f"{time.perf_counter() - wall:.2f} s wall, {time.process_time() - cpu:.2f} s CPU"


def true_survival(cohort: Any, family: str) -> np.ndarray:
    """Predict from each trajectory with the true parameters, on a plain grid of scores."""
    design, line = cohort.design, np.linspace(-5, 5, 81)
    standard = np.dstack(np.meshgrid(line, line)).reshape(-1, 2)
    scores, wide = (
        standard * np.sqrt(design.eigenvalues),
        cohort.trajectories.pivot(index="id", columns="time"),
    )
    t, y = wide["value"].columns.to_numpy(), wide["value"].to_numpy(float)
    x = design.mean(t) + scores @ design.eigenfunctions(t).T
    if family == "gaussian":
        logp = (y @ x.T - (x**2).sum(axis=1) / 2) / cohort.truth["noise_variance"]
    else:
        logp = y @ x.T - np.logaddexp(0, x).sum(axis=1)
    weight = special.softmax(logp + stats.norm.logpdf(standard).sum(axis=1), axis=1)
    risk = scores @ design.beta + cohort.truth["eta[z]"] * cohort.subjects["z"].to_numpy()[:, None]
    return np.column_stack(
        [(weight * np.exp(-h * np.exp(risk))).sum(1) for h in design.cumulative_hazard(TIMES)]
    )


def truth() -> None:
    """Compare predicted survival with the true parameters', and predicted quantiles with the true times."""
    for design, family in FAMILIES.items():
        model, new = paper_model(design), bjm.simulate(design, random_seed=2, n_subjects=2000)
        best = true_survival(new, family)
        for method in ("nuts", "mcem"):
            fit = model.fit(method, QUIET)
            table = fit.predict(new.trajectories, new.subjects, times=TIMES, level=0.8)
            gap = np.abs(table[[f"survival_{t}" for t in TIMES]].to_numpy() - best).mean(axis=0)
            print(f"{design}, {method}: mean absolute gap at {TIMES}: {gap.round(4)}")
            print(f"  % of events by the 10%, 50% and 90% points: {shares(table, new).round(1)}")


def shares(table: pd.DataFrame, cohort: Any) -> np.ndarray:
    """Give the percentage of events that came by each predicted point, where that is within follow-up."""
    points = table[["lower", "median", "upper"]].to_numpy().T
    return np.array([100 * (cohort.event_times <= each)[np.isfinite(each)].mean() for each in points])


def spread(replicates: int = 12) -> None:
    """Repeat the binary design's calibration on fresh pairs of cohorts, with the quickest joint fit."""
    rows = []
    for k in range(replicates):
        fit = paper_model("paper_binary", 3 + 2 * k).fit("laplace", QUIET)
        new = bjm.simulate("paper_binary", random_seed=4 + 2 * k, n_subjects=2000)
        rows.append(shares(fit.predict(new.trajectories, new.subjects, level=0.8, draws=200), new))
        print(rows[-1].round(1), flush=True)
    print(f"mean {np.mean(rows, axis=0).round(1)}, SD {np.std(rows, axis=0, ddof=1).round(1)}")


def speed(large: str) -> None:
    """Time prediction beside sampling, and measure a large prediction's memory in a process of its own."""
    for design in FAMILIES:
        model, new = paper_model(design), bjm.simulate(design, random_seed=2, n_subjects=1000)
        # One core, as prediction uses; and a set length, since a repeated run would flatter prediction.
        fit = model.sample(draws=1000, target_accept=0.85, **QUIET)
        took = timed(partial(fit.predict, new.trajectories, new.subjects, times=TIMES))[1]
        print(f"{design}: sampling {fit.seconds:.2f} s wall; 1,000 subjects {took}", flush=True)
        if design != large:
            continue
        with tempfile.TemporaryDirectory() as folder:
            fit.save(Path(folder, "fit.nc"))
            many = bjm.simulate(design, random_seed=2, n_subjects=100_000)
            many.trajectories.to_csv(Path(folder, "trajectories.csv"), index=False)
            many.subjects.to_csv(Path(folder, "subjects.csv"), index=False)
            subprocess.run([sys.executable, __file__, "saved", folder], check=True)


def saved(folder: str) -> None:
    """Predict the files in a folder from the fit in it."""
    files = (Path(folder, name) for name in ("trajectories.csv", "subjects.csv"))
    table, took = timed(partial(bjm.load(folder).predict, *files, times=TIMES))
    status = Path("/proc/self/status")
    # On Linux getrusage would report the parent's peak, which a child inherits.
    if status.exists():
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"  {len(table):,} subjects from CSV files: {took}, peak memory {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    commands.add_parser("truth").set_defaults(run=lambda _: truth())
    commands.add_parser("spread").set_defaults(run=lambda _: spread())
    command = commands.add_parser("speed")
    command.add_argument(
        "--large", choices=FAMILIES, default="paper_gaussian", help="whose 100,000 to predict"
    )
    command.set_defaults(run=lambda args: speed(args.large))
    command = commands.add_parser("saved")
    command.add_argument("folder")
    command.set_defaults(run=lambda args: saved(args.folder))
    arguments = parser.parse_args()
    arguments.run(arguments)
