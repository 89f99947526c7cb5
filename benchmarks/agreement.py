"""Set the model's two halves, each fitted alone, beside published results and lifelines.

python benchmarks/agreement.py FOLDER [--cores N]

FOLDER holds interval/{breast_cosmesis,diabetes}.csv and fpca/{canadian_temperature,cd4}.csv.
"""

import argparse
from pathlib import Path

import numpy as np
from lifelines import CoxPHFitter

import bayesjm as bjm
from bayesjm.simulation.cohorts import draw_cohort
from bayesjm.simulation.design import Design

LATE_ENTRY = {
    "n_subjects": 400,
    "covariates": {
        "z": {"distribution": "bernoulli", "eta": 0.7},
        "age": {"distribution": "normal", "mean": 40, "sd": 10, "eta": -0.03},
    },
    "event": {"baseline_hazard": {"a": "0.5 / sqrt(t)", "b": "t/10"}, "follow_up": 8, "entry": [0, 4]},
}


def show(title: str, model: bjm.JointModel, rows: str, cores: int | None) -> None:
    """Sample with the default settings; print the worst diagnostics and the rows that start with `rows`."""
    fit = model.sample(random_seed=1, cores=cores, log_likelihood=False, progressbar=False)
    found, summary = fit.diagnostics(), fit.summary()
    print(f"\n{title}: {fit}, R-hat up to {found.r_hat.max():.3f}, bulk ESS from {found.ess_bulk.min():.0f}")
    print(summary[summary.parameter.str.startswith(rows)].round(4).to_string(index=False), flush=True)


def main(folder: Path, cores: int | None) -> None:
    """Fit each data set in turn."""
    for name, covariate in [("breast_cosmesis", "chemo"), ("diabetes", "male")]:
        data = bjm.JointData(subjects=folder / "interval" / f"{name}.csv")
        show(name, bjm.JointModel(data, covariates=covariate), "eta", cores)

    subjects = draw_cohort(Design.from_dict(LATE_ENTRY), random_seed=1).subjects
    data = bjm.JointData(subjects=subjects, entry="entry")
    model = bjm.JointModel(data, covariates="z + age", strata="stratum", hazard="log", hazard_knots=4)
    show("strata and delayed entry", model, "eta", cores)
    table = subjects.assign(event=np.isfinite(subjects.right)).drop(columns=["id", "right"])
    cox = CoxPHFitter().fit(table, "left", "event", entry_col="entry", strata="stratum")
    print("lifelines", cox.summary[["coef", "se(coef)"]].round(4), sep="\n")

    data = bjm.JointData(folder / "fpca" / "canadian_temperature.csv")
    show("temperatures", bjm.JointModel(data, n_components=4, n_basis=12), "variance", cores)
    data = bjm.JointData(folder / "fpca" / "cd4.csv", transform="sqrt")
    show("CD4", bjm.JointModel(data, n_components=2), "variance", cores)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    main(arguments.folder, arguments.cores)
