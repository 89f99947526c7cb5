"""Fit daily cocaine use together with the daily count of substances, with a baseline hazard for each trial.

python benchmarks/two_trajectories.py FOLDER [--components P] [--cores N]

FOLDER holds trajectories.csv and subjects.csv of the CTN-0094 cocaine cohort.
"""

import argparse
from pathlib import Path

import bayesjm as bjm


def main(folder: Path, components: int, cores: int | None) -> None:
    """Sample with the default settings, and print the worst diagnostics."""
    data = bjm.JointData(
        folder / "trajectories.csv",
        folder / "subjects.csv",
        value={"cocaine": "value", "substances": "n_substances"},
    )
    model = bjm.JointModel(
        data,
        family={"cocaine": "bernoulli", "substances": "poisson"},
        n_components={"cocaine": 2, "substances": components},
        covariates="age + female",
        strata="trial",
        resolution=1,
    )
    fit = model.sample(random_seed=1, cores=cores, log_likelihood=False, progressbar=False)
    found = fit.diagnostics()
    print(fit, fit.info, fit.summary().round(4).to_string(index=False), sep="\n")
    print(
        f"{fit.seconds:.0f} s, R-hat up to {found.r_hat.max():.3f}, bulk ESS from {found.ess_bulk.min():.0f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--components", type=int, default=1, help="of the count of substances")
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    main(arguments.folder, arguments.components, arguments.cores)
