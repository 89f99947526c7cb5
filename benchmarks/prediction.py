"""Measure predictions against the truth, and their time and memory.

python benchmarks/prediction.py truth            # 500 fitted and 2,000 new subjects, both designs
python benchmarks/prediction.py speed            # 1,000 and 100,000 new subjects
python benchmarks/prediction.py likelihood [CTN_FOLDER]   # the pointwise log-likelihood's cost and error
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
from scipy import special, stats

import bayesjm as bjm

FAMILIES = {"paper_gaussian": "gaussian", "paper_binary": "bernoulli"}
OPTIONS = {"n_components": 2, "n_basis": 8, "hazard_knots": 12}
TIMES = np.array([4, 10, 20])


def paper_model(design: str, n_subjects: int = 500) -> bjm.JointModel:
    """Give the paper's model for a cohort simulated with seed 1."""
    cohort = bjm.simulate(design, random_seed=1, n_subjects=n_subjects)
    data = bjm.JointData(cohort.trajectories, cohort.subjects)
    return bjm.JointModel(data, family=FAMILIES[design], covariates="z", **OPTIONS)


def sample(model: bjm.JointModel) -> bjm.Fit:
    """Fit on one core, so that the sampling time is comparable with one core's prediction."""
    return model.sample(random_seed=1, cores=1, log_likelihood=False, progressbar=False)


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
            fit = sample(model) if method == "nuts" else model.mcem(random_seed=1, progressbar=False)
            table = fit.predict(new.trajectories, new.subjects, times=TIMES, level=0.8)
            gap = np.abs(table[[f"survival_{t}" for t in TIMES]].to_numpy() - best).mean(axis=0)
            print(f"{design}, {method}: mean absolute gap at {TIMES}: {gap.round(4)}")
            for name, nominal in (("lower", 10), ("median", 50), ("upper", 90)):
                within = np.isfinite(table[name])
                share = 100 * (new.event_times <= table[name])[within].mean()
                print(f"  {nominal}% point: {share:.1f}% of events came by then ({within.sum()} subjects)")


def speed() -> None:
    """Time prediction beside sampling, and measure a large prediction's memory in a process of its own."""
    for design in FAMILIES:
        model, new = paper_model(design), bjm.simulate(design, random_seed=2, n_subjects=1000)
        fit = sample(model)
        took = timed(partial(fit.predict, new.trajectories, new.subjects, times=TIMES))[1]
        print(f"{design}: sampling {fit.seconds:.2f} s wall; 1,000 subjects {took}", flush=True)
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


def likelihood(folder: str | None) -> None:
    """Compare the default log-likelihood with full quadrature under every draw."""
    models = {f"{design}, 100": paper_model(design, 100) for design in FAMILIES}
    data = bjm.JointData(*bjm.datasets.ctn0094(folder=folder))
    models["CTN-0094"] = bjm.JointModel(
        data, family="bernoulli", covariates="age + female + trial", resolution=1, **OPTIONS
    )
    for name, model in models.items():
        fit, terms, elpd = sample(model), [], []
        print(f"{name}: sampling {fit.seconds:.2f} s wall")
        for options in ({}, {"tolerance": 0}):
            found, took = timed(partial(fit.compute_log_likelihood, cores=1, **options))
            terms.append(found)
            elpd.append({kind: fit.loo(kind=kind).elpd for kind in found})
            print(f"  {options or 'default'}: {took}")
        for kind, gap in (terms[0] - terms[1]).items():
            error = float(np.sqrt((gap**2).mean()))
            print(f"  {kind}: RMS gap {error:.4f}; elpd {elpd[0][kind]:.2f} against {elpd[1][kind]:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["truth", "speed", "likelihood", "saved"])
    parser.add_argument("folder", nargs="?")
    args = parser.parse_args()
    runs = {"saved": partial(saved, args.folder), "likelihood": partial(likelihood, args.folder)}
    (runs | {"truth": truth, "speed": speed})[args.what]()
