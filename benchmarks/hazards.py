"""Compare the baseline hazard that is piecewise linear in time with the one in log time.

python benchmarks/hazards.py simulation [--replicates R] [--cores N]
python benchmarks/hazards.py cocaine FOLDER [--cores N]

FOLDER holds trajectories.csv and subjects.csv of the CTN-0094 cocaine cohort.
"""

import argparse
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesjm as bjm
from bayesjm.data.simulation import draw_cohort
from bayesjm.data.simulation_design import Design
from bayesjm.presentation.modelfile import shipped_model

HAZARDS = ("linear", "log")
# The paper's baseline is a straight line in log time, so one that is straight in time stands beside it.
BASELINES = {"paper": "t/20", "gompertz": "0.1 * exp(t/8)"}
EFFECTS = ["beta[1]", "beta[2]", "eta[z]"]


def simulation(replicates: int, cores: int | None) -> None:
    """Fit both hazards to the same cohorts from the paper's Gaussian design."""
    content, times, rows = tomllib.loads(shipped_model("paper_gaussian").read_text()), np.arange(1, 21), []
    for baseline, formula in BASELINES.items():
        content["simulation"]["event"]["baseline_hazard"] = formula
        design = Design.from_dict(content["simulation"])
        truth = design.log_baseline_hazard(times)
        for seed in range(1, replicates + 1):
            cohort = draw_cohort(design, random_seed=seed)
            data = bjm.JointData(cohort.trajectories, cohort.subjects)
            for hazard in HAZARDS:
                fit = _sample(bjm.JointModel(data, hazard=hazard, **content["model"]), seed, cores)
                curve = fit.curve("log_baseline_hazard", times=times)
                summary = fit.summary().set_index("parameter")
                rows.append(
                    {"baseline": baseline, "hazard": hazard, "converged": fit.converged}
                    | {"log hazard RMSE": np.sqrt(((curve.estimate - truth) ** 2).mean())}
                    | {"band covers": ((curve.lower < truth) & (truth < curve.upper)).mean()}
                    | {name: summary.estimate[name] - cohort.truth[name] for name in EFFECTS}
                )
    groups = pd.DataFrame(rows).groupby(["baseline", "hazard"], sort=False)
    print("Mean, with its standard error; for an effect, the mean is its bias.")
    print(groups.agg(["mean", "sem"]).round(3).to_string())
    print("Root mean squared error")
    print(groups[EFFECTS].agg(lambda error: np.sqrt((error**2).mean())).round(3).to_string())


def cocaine(folder: Path, cores: int | None) -> None:
    """Compare the hazards by how well each predicts a left-out subject's event from their trajectory."""
    data, terms = bjm.JointData(folder / "trajectories.csv", folder / "subjects.csv"), {}
    options = {"family": "bernoulli", "n_components": 2, "n_basis": 8, "hazard_knots": 12, "resolution": 1}
    for hazard in HAZARDS:
        model = bjm.JointModel(data, covariates="age + female + trial", hazard=hazard, **options)
        fit = _sample(model, 1, cores)
        loo = fit.loo(kind="event")
        terms[hazard] = loo.elpd_i.to_numpy()
        print(hazard, fit, f"elpd {loo.elpd:.1f}, largest Pareto k {float(loo.pareto_k.max()):.2f}")
        print(fit.summary().iloc[:8].round(4).to_string(index=False), flush=True)
    gain = terms["log"] - terms["linear"]
    print(f"log less linear: {gain.sum():.1f} (SE {gain.std(ddof=1) * np.sqrt(len(gain)):.1f})")


def _sample(model: bjm.JointModel, seed: int, cores: int | None) -> bjm.Fit:
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        return model.sample(random_seed=seed, cores=cores, log_likelihood=False, progressbar=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["simulation", "cocaine"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    if arguments.part == "simulation":
        simulation(arguments.replicates, arguments.cores)
    elif arguments.folder is None:
        parser.error("cocaine needs the data's folder")
    else:
        cocaine(arguments.folder, arguments.cores)
