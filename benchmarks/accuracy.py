"""Check the accuracy measures in simulation, and compare models on the CTN-0094 trials.

python benchmarks/accuracy.py simulation
python benchmarks/accuracy.py ctn [CTN_FOLDER] [--cores N]
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

import bayesjm as bjm

FAMILIES = {"paper_gaussian": "gaussian", "paper_binary": "bernoulli"}


def simulation(replicates: int = 10) -> None:
    """Set the measures from censored outcomes beside those from the true times of the same subjects."""
    times = [2, 4, 7, 10, 15, 20]
    for design, family in FAMILIES.items():
        cohort = bjm.simulate(design, random_seed=1, n_subjects=500)
        data = bjm.JointData(cohort.trajectories, cohort.subjects)
        model = bjm.JointModel(
            data, family=family, covariates="z", n_components=2, n_basis=8, hazard_knots=12, hazard="linear"
        )
        # The measures must be right for any predictions, so the quickest fit will do.
        fit, rows = model.two_stage(random_seed=1, progressbar=False), []
        for seed in range(2, 2 + replicates):
            new = bjm.simulate(design, random_seed=seed, n_subjects=2000)
            found = fit.accuracy(new.trajectories, new.subjects, times=times, draws=200)
            for row in found.scores.itertuples():
                risk, case = found.subjects[f"risk_{row.time:g}"], new.event_times <= row.time
                auc = stats.mannwhitneyu(risk[case], risk[~case]).statistic / (case.sum() * (~case).sum())
                brier = ((case - risk) ** 2).mean()
                rows.append((row.time, auc, row.auc - auc, brier, row.brier - brier))
        table = pd.DataFrame(rows, columns=["time", "true auc", "auc gap", "true brier", "brier gap"])
        print(design, table.groupby("time").agg(["mean", "std"]).round(4).to_string(), sep="\n")


def ctn(folder: str | None, cores: int | None) -> None:
    """Cross-validate four models of the first cocaine use on the same five folds."""
    trajectories, subjects = bjm.datasets.ctn0094(folder=folder)
    subjects["share"] = subjects["id"].map(trajectories.groupby("id")["value"].mean())
    data, covariates = bjm.JointData(trajectories, subjects), "age + female + trial"
    shared = {"family": "bernoulli", "n_basis": 8, "hazard_knots": 12, "hazard": "linear", "resolution": 1}
    joint = bjm.JointModel(data, covariates=covariates, n_components=2, **shared)
    models = {
        "joint": (joint, "nuts"),
        "two-stage": (joint, "two-stage"),
        "covariates": (bjm.JointModel(data, covariates=covariates, n_components=0, **shared), "nuts"),
        "covariates + share": (
            bjm.JointModel(data, covariates=f"{covariates} + share", n_components=0, **shared),
            "nuts",
        ),
    }
    results = {}
    for name, (model, method) in models.items():
        options = {"chains": 2} if method == "nuts" else {}
        results[name] = found = bjm.cross_validate(
            model,
            method=method,
            options=options,
            times=[7, 30, 90],
            random_seed=1,
            cores=cores,
            progressbar=False,
        )
        assert np.array_equal(found.subjects["fold"], results["joint"].subjects["fold"])
        gap = found.subjects["log_score"] - results["joint"].subjects["log_score"]
        print(
            f"{name}: {found}\nlog score less the joint model's: {gap.mean():.4f} (se {gap.sem():.4f})\n",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["simulation", "ctn"])
    parser.add_argument("folder", nargs="?", help="the CTN-0094 files; without it they are downloaded")
    parser.add_argument("--cores", type=int)
    args = parser.parse_args()
    if args.what == "ctn":
        ctn(args.folder, args.cores)
    else:
        simulation()
