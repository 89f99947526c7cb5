"""The Cramér-Rao bound for β and η in the paper's designs.

python benchmarks/validation/bound.py --out out/paper

The mean, eigenfunctions, eigenvalues and noise are taken as known, and the baseline as a Weibull hazard,
Λ_0 = exp(a) t^k. A real fit knows less, so no unbiased estimator has a smaller SD. The likelihood is
written afresh here, and shares nothing with the code that fits.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import bayesjm as bjm

DESIGNS = ("paper_gaussian", "paper_binary")
PARAMETERS = ["beta[1]", "beta[2]", "eta[z]"]
# The designs' λ_0 = t / 20.
LEVEL, SHAPE = -np.log(40), 2.0
STEP, BLOCK, GROUPS = 0.4, 250, 20


def event_terms(left: np.ndarray, right: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Give the event's likelihood, and its derivatives in log rate and k, for H(t) = rate t^k."""

    def survival(time: np.ndarray) -> np.ndarray:
        total = rate * time**SHAPE
        return np.exp(-total) * np.stack([total**0, -total, -total * np.log(np.maximum(time, 1e-300))])

    closed = np.isfinite(right)
    at_left, total = survival(left), rate * left**SHAPE
    between = at_left - closed * survival(np.where(closed, right, 0))
    density = at_left[0] * rate * SHAPE * left ** (SHAPE - 1)
    slopes = [total**0, 1 - total, 1 / SHAPE + (1 - total) * np.log(np.maximum(left, 1e-300))]
    return np.where(left == right, density * np.stack(slopes), between)


def gradients(name: str, n_subjects: int) -> np.ndarray:
    """Give each simulated subject's gradient of the observed-data log-likelihood in β, η, a and k."""
    cohort = bjm.simulate(name, random_seed=1, n_subjects=n_subjects)
    design, part = cohort.design, cohort.design.trajectories["value"]
    assert np.isclose(design.cumulative_hazard(7.0), np.exp(LEVEL) * 7**SHAPE)
    # The trapezoid rule over the scores converges geometrically, and its step is below their posterior SD.
    axes = [np.arange(-5 * sd, 5 * sd, STEP) for sd in np.sqrt(design.eigenvalues)]
    scores = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    latent = part.mean(part.grid) + scores @ part.eigenfunctions(part.grid).T
    cumulant = latent**2 / 2 if part.family == "gaussian" else np.logaddexp(0, latent)
    dispersion = part.parameters.get("noise_variance", 1)
    values, rows = cohort.trajectories["value"].to_numpy().reshape(n_subjects, -1), []
    for start in range(0, n_subjects, BLOCK):
        own = slice(start, start + BLOCK)
        left, right, z = (cohort.subjects[column].to_numpy()[own, None] for column in ("left", "right", "z"))
        log_weight = (values[own] @ latent.T - cumulant.sum(axis=1)) / dispersion
        log_weight -= (scores**2 / design.eigenvalues).sum(axis=1) / 2
        weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
        rate = np.exp(LEVEL + scores @ design.beta + z * design.truth["eta[z]"])
        likelihood, by_rate, by_shape = weight * event_terms(left, right, rate)
        level = by_rate.sum(axis=1, keepdims=True)
        slopes = np.column_stack([by_rate @ scores, z * level, level, by_shape.sum(axis=1)])
        rows.append(slopes / likelihood.sum(axis=1, keepdims=True))
    return np.vstack(rows)


def least_sd(slopes: np.ndarray) -> np.ndarray:
    """Give the bound for 100 subjects."""
    return np.sqrt(np.diag(np.linalg.inv(100 * slopes.T @ slopes / len(slopes))))[: len(PARAMETERS)]


def bounds(n_subjects: int = 20_000) -> pd.DataFrame:
    """Tabulate the bound, with its jackknife error, for an estimated and for a known baseline."""
    rows = []
    for name in DESIGNS:
        slopes = gradients(name, n_subjects)
        # A true likelihood's gradient has mean 0, which tests this file against the simulator.
        assert (np.abs(slopes.mean(axis=0)) < 4.5 * slopes.std(axis=0) / np.sqrt(n_subjects)).all()
        for baseline, free in [("Weibull", slopes), ("known", slopes[:, : len(PARAMETERS)])]:
            parts = [least_sd(np.delete(free, np.s_[k::GROUPS], axis=0)) for k in range(GROUPS)]
            found = zip(PARAMETERS, least_sd(free), np.std(parts, axis=0) * np.sqrt(GROUPS - 1), strict=True)
            rows += [(name, baseline, *each) for each in found]
    return pd.DataFrame(rows, columns=["design", "baseline", "parameter", "bound", "bound_mcse"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="folder for bound.csv")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    table = bounds()
    table.to_csv(out / "bound.csv", index=False)
    print(table.round(3).to_string(index=False))
