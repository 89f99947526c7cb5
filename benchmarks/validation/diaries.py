"""Bias, coverage and cost of the options for real diaries, where they are needed and where they are not.

python benchmarks/validation/diaries.py --out out/diaries --sizes 100 --replicates 40

Gaussian designs are the paper's with one departure. The binary one has 28 days. Each is fitted by NUTS with
its option, and by Laplace without; the plain designs are fitted by NUTS with and without each option.
"""

import argparse
import time
import tomllib
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesjm as bjm
from bayesjm.inference.jobs.parallel import run_tasks
from bayesjm.model_files.analysis import shipped_model
from bayesjm.simulation.cohorts import draw_cohort
from bayesjm.simulation.design import Design

GAUSSIAN = tomllib.loads(shipped_model("paper_gaussian").read_text("utf-8"))["simulation"]
DAILY = {
    "family": "bernoulli",
    "window": [1, 28],
    "grid": 28,
    "mean": "t/28 - 1.2",
    "eigenfunctions": ["1", "14.5 - t"],
}
BINARY = GAUSSIAN | {"trajectory": DAILY | {"eigenvalues": [50, 15], "beta": [0.15, 0.15]}}


def changed(design: dict[str, Any], **keys: Any) -> dict[str, Any]:
    """Change a design's trajectory."""
    return design | {"trajectory": design["trajectory"] | keys}


DESIGNS = {
    "gaussian": GAUSSIAN,
    "binary": BINARY,
    "AR(1)": changed(GAUSSIAN, autocorrelation=0.5),
    "lags": changed(BINARY, memory={"1": 0.65, "7": 0.65}),
    "skew": GAUSSIAN | {"score_skewness": 2},
    "groups": GAUSSIAN | {"score_groups": {"shares": [0.6, 0.4], "separation": 4}},
}
OPTIONS: dict[str, dict[str, Any]] = {
    "off": {},
    "memory=1": {"memory": 1},
    "memory=[1, 7]": {"memory": [1, 7]},
    "flexible": {"scores": "flexible"},
    "period=7": {"period": 7},
}
_NEEDED = {"AR(1)": "memory=1", "lags": "memory=[1, 7]", "skew": "flexible", "groups": "flexible"}
CASES = {
    "needed": [
        case for name, on in _NEEDED.items() for case in ((name, on, "nuts"), (name, "off", "laplace"))
    ],
    "needless": [("gaussian", on, "nuts") for on in ("off", "memory=1", "flexible")]
    + [("binary", on, "nuts") for on in ("off", "memory=[1, 7]", "flexible", "period=7")],
}
ROWS = ["beta[1]", "beta[2]", "eta[z]"]


def one_fit(seed: int, short: bool, task: tuple[int, int, tuple[str, str, str]]) -> dict[str, Any]:
    """Simulate and fit one cohort; every option sees the same ones."""
    n, replicate, (design, option, method) = task
    cohort = draw_cohort(
        Design.from_dict(DESIGNS[design]),
        random_seed=np.random.default_rng([seed, n, replicate]),
        n_subjects=n,
    )
    family = DESIGNS[design]["trajectory"]["family"]
    data = bjm.JointData(cohort.trajectories, cohort.subjects)
    model = bjm.JointModel(data, family=family, covariates="z", n_components=2, n_basis=8, **OPTIONS[option])
    options = {
        "random_seed": replicate,
        "cores": 1,
        "progressbar": False,
        "store_scores": False,
        "log_likelihood": False,
    }
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):  # they are counted below
        began, wall = time.process_time(), time.perf_counter()
        fit = model.fit(method, options | ({"chains": 2, "draws": 500} if short and method == "nuts" else {}))
    summary = fit.summary().set_index("parameter").loc[ROWS]
    curve = fit.curve("eigenfunction")
    fitted = curve["estimate"].to_numpy().reshape(2, -1)
    signs = np.sign((fitted * cohort.design.eigenfunctions(curve["time"][: fitted.shape[1]]).T).sum(axis=1))
    truth = np.array([cohort.truth[name] for name in ROWS]) * [*signs, 1]
    # The run's share of the wall time, in processor seconds, so that other work on the machine does not
    # count.
    seconds = fit.seconds * (time.process_time() - began) / (time.perf_counter() - wall)
    found = {"n": n, "design": design, "option": option, "method": method, "converged": fit.converged}
    found["cost"] = 1000 * seconds / summary["ess_bulk"].min() if method == "nuts" else np.nan
    found["divergent"] = fit.info.get("n_divergent", 0) > 0
    found["named"] = any(category is bjm.ModelWarning for category, _ in fit.warnings)
    for name, true, (_, row) in zip(ROWS, truth, summary.iterrows(), strict=True):
        found |= {f"ratio {name}": row["estimate"] / true, f"se {name}": row["se"] / abs(true)}
        found[f"covered {name}"] = bool(row["lower"] <= true <= row["upper"])
    return found


def main(
    out: Path,
    cases: list[str],
    sizes: list[int],
    replicates: int,
    seed: int,
    defaults: bool,
    cores: int | None,
) -> None:
    """Run what is not yet done, and print the tables."""
    results = []
    for group, n in product(cases, sizes):
        name = f"{group}-{n}-seed-{seed}{'-defaults' * defaults}"
        tasks = list(product([n], range(replicates), CASES[group]))
        job = partial(one_fit, seed, not defaults)
        results += run_tasks(
            job, tasks, n_jobs=cores, checkpoint=out / name, fingerprint=name, description=name
        )
    groups = pd.DataFrame(results).groupby(["n", "design", "option", "method"], sort=False)
    for kind, statistic in (
        ("ratio", "mean"),
        ("ratio", "sem"),
        ("covered", "mean"),
        ("ratio", "std"),
        ("se", "mean"),
    ):
        print(
            f"\n{kind}: {statistic}",
            groups[[f"{kind} {name}" for name in ROWS]].agg(statistic).round(3).to_string(),
            sep="\n",
        )
    shares = groups[["converged", "divergent", "named"]].mean().assign(cost=groups["cost"].median())
    print(
        "\nShares, and median processor seconds for 1,000 effective draws",
        shares.round(2).to_string(),
        sep="\n",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="run again into it to resume")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--sizes", nargs="+", type=int, default=[100, 1000])
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument(
        "--defaults", action="store_true", help="NUTS's default run, and not 2 chains of 500 draws"
    )
    parser.add_argument("--cores", type=int)
    main(**vars(parser.parse_args()))
