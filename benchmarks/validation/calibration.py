"""Simulation-based calibration of NUTS, with two broken models that it must catch.

python benchmarks/validation/calibration.py --out out/calibration
python benchmarks/validation/calibration.py --out out/calibration-diaries --diaries --data-sets 60

Parameters are drawn from the prior, and a cohort from them. If the sampler draws from the posterior, the
truth's rank among its draws is uniform, for any function of the parameters and the data.
"""

import argparse
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import bayesjm as bjm
from bayesjm.data.formulas.design import Design
from bayesjm.data.records import Curves, Outcomes
from bayesjm.diary_options import DIARY_OPTIONS, with_diary_options
from bayesjm.inference.jobs.parallel import run_tasks
from bayesjm.inference.smoothing import to_user_units
from bayesjm.inference.start.pilot import pilot_curves
from bayesjm.model.graph.problem import Problem
from bayesjm.model.layout import Layout
from bayesjm.model.observations import observe
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.listed import FAMILIES
from bayesjm.model.parts.ordinal import Ordinal
from bayesjm.model.quantities import log_baseline_hazard, trajectory_curve
from bayesjm.model.scores.quadrature import marginal_logp
from bayesjm.model.scores.shape import standard_moment
from bayesjm.model.scores.working import fit_sites
from bayesjm.model.splines.hazard import HazardSpline
from bayesjm.model.structure import Event, Structure, Trajectory
from bayesjm.results.prediction.replicates import replicate

PRIORS = bjm.Priors(
    mean_trend=bjm.Prior("Normal", sigma=0.7),
    mean_roughness=bjm.Prior("LogNormal", mu=2.5, sigma=0.7),
    eigenfunction_roughness=bjm.Prior("LogNormal", mu=3, sigma=0.7),
    score_sd=bjm.Prior("Gamma", alpha=4, beta=4),
    noise_sd=bjm.Prior("LogNormal", mu=0, sigma=0.3),
    beta=bjm.Prior("Normal", sigma=1),
    eta=bjm.Prior("Normal", sigma=0.5),
    hazard_level=bjm.Prior("Normal", mu=0.3, sigma=0.5),
    hazard_rise=bjm.Prior("Normal", sigma=1),
    memory=bjm.Prior("Normal", sigma=0.4),
    trajectory_effect=bjm.Prior("Normal", sigma=0.5),
    dispersion=bjm.Prior("LogNormal", mu=1, sigma=0.5),
)
# Subjects and times. With so few the prior matters, so a fault in it shows.
SIZES = {"gaussian": (20, 6), "bernoulli": (30, 12)}
SIZES |= dict.fromkeys(
    ("ordinal", "hurdle_lognormal", "zero_inflated_poisson", "zero_inflated_negative_binomial"), (20, 8)
)
# The options for real diaries, with lags and periods in steps between times. All are in log time.
DIARIES: dict[str, tuple[str, dict[str, Any]]] = {
    "memory, covariates": ("gaussian", {"memory": [1, 2], "trajectory_covariates": "z"}),
    "flexible": ("gaussian", {"scores": "flexible"}),
    "memory, at_least": ("bernoulli", {"memory": [1, 3], "at_least": 1}),
    "period": ("bernoulli", {"period": 3}),
}
DIARIES |= {family: (family, {}) for family in list(SIZES)[2:]}
VISITS = np.array([0, 0.2, 0.5, 1])
SAMPLER = {"draws": 500, "chains": 2, "target_accept": 0.95}
N_BASIS, N_DRAWS = 8, 99
# Each fault replaces one function of the graph with zero.
FAULTS = {
    "no Jacobian": (
        "bayesjm.model.parts.stiefel.uniform_logp",
        lambda length, _: 0 * length.sum(axis=-1),
    ),
    "no constant": ("bayesjm.model.parts.stiefel.bingham_log_constant", lambda h, *_: 0 * h),
}
# The truth is on the named axis, which the fit is told. For "auto" it is on either, and the fit chooses.
RUNS = [("gaussian", "auto"), ("gaussian", "log"), ("bernoulli", "log"), ("gaussian", "linear")]
RUNS += [("gaussian", fault) for fault in FAULTS]
# What a fit would take from its data: where the spline in log time starts, and what a subject's values say
# about a score. σ_b's prior in time is tighter than the default, like the others.
START, INFORMATION, ROUGHNESS_SCALES = 0.02, {"gaussian": 6.0, "bernoulli": 2.5}, (4, 1)


def layout(family: str, axis: str, options: dict[str, Any]) -> tuple[Structure, bjm.JointData]:
    """Fix the knots, units, times and covariate, which the prior must not take from simulated data."""
    size, n_times = SIZES[family]
    ids, table = np.arange(size).astype(str), pd.DataFrame({"z": np.resize([-1.0, 1.0], size)})
    time = np.tile(np.linspace(0, 1, n_times), size)
    exposure = np.resize([0.5, 1, 2], len(time)) if family.startswith("zero") else None
    curves = Curves(np.repeat(np.arange(size), n_times), time, np.zeros(len(time)), exposure=exposure)
    waiting = Outcomes(np.ones(size), np.full(size, np.inf), np.zeros(size))
    design = Design.from_formula("z", table, ids)
    event = Event(
        HazardSpline((0.15, 0.35, 0.6), START * (axis == "log")), 1.0, None, design, (0.0,), (1.0,), None
    )
    law = Ordinal(range(4)) if family == "ordinal" else FAMILIES[family]
    blank = bjm.JointData.from_arrays(ids, {"value": replace(curves, value=curves.value + 1)}, waiting, table)
    part = Trajectory(
        "value",
        law,
        (0.0, 1.0),
        4 if "period" in options else N_BASIS,
        2,
        0.0,
        1.0,
        INFORMATION.get(family, 4.0),
    )
    steps = {
        name: (np.array(options[name]) / (n_times - 1)).tolist()
        for name in ("memory", "period")
        if name in options
    }
    part = with_diary_options(part, blank, DIARY_OPTIONS | options | steps, own_basis=True)
    return Structure((part,), event), blank


def cohort(
    structure: Structure, blank: bjm.JointData, truth: Parameters, rng: np.random.Generator
) -> bjm.JointData:
    """Simulate the layout, with half of the events known only to lie between visits."""
    drawn = replicate(structure, blank, truth, rng)
    time = drawn["event_time"].to_numpy().ravel()
    following = np.clip(np.searchsorted(VISITS, time), 1, len(VISITS) - 1)
    hidden = rng.random(len(time)) < 0.5
    left = np.where(time > 1, 1, np.where(hidden, VISITS[following - 1], time))
    right = np.where(time > 1, np.inf, np.where(hidden, VISITS[following], time))
    curves = replace(blank.curves["value"], value=drawn["value"].to_numpy().ravel())
    return bjm.JointData.from_arrays(
        blank.ids, {"value": curves}, Outcomes(left, right, 0 * left), blank.table
    )


def quantities(
    structure: Structure, data: bjm.JointData, pilot: np.ndarray, near: Parameters, values: Parameters
) -> dict[str, np.ndarray]:
    """Give functions of a row of parameter values that ignore the components' signs and order."""
    times = np.array([0.25, 0.75])
    functions = trajectory_curve(structure, values, "eigenfunction", 0, times)
    roughness = structure.trajectories[0].basis.roughness
    observations = observe(structure, data)
    found = {
        "log-likelihood": marginal_logp(observations, fit_sites(observations, near), values).sum(axis=-1),
        "larger eigenvalue": values.eigenvalue.max(axis=-1),
        "smaller eigenvalue": values.eigenvalue.min(axis=-1),
        "covariance(0.25, 0.75)": (values.eigenvalue * functions.prod(axis=-1)).sum(axis=-1),
        "roughness of ψ": (values.eigenvectors[0] ** 2).sum(axis=-1) @ roughness,
        "variance of ξ'β": (values.beta**2 * values.eigenvalue).sum(axis=-1),
        "η": values.eta[:, 0],
    }
    # The sampler's coordinates are centred on the pilot, so a fault in them shows in the angle to it.
    cosines = np.abs(pilot.T @ values.eigenvectors[0]).max(axis=-1)
    found |= {f"nearness to pilot ψ_{k}": each for k, each in enumerate(cosines.T, 1)}
    curves = {
        "μ": trajectory_curve(structure, values, "mean_function", 0, times),
        "coefficient": trajectory_curve(structure, values, "coefficient_function", 0, times),
        "log λ_0": log_baseline_hazard(structure, values, times)[:, 0],
    }
    found |= {f"{name}({t})": curve[:, k] for name, curve in curves.items() for k, t in enumerate(times)}
    if values.score_shape is not None:
        found |= {
            f"score moment {k}": np.abs(standard_moment(values.score_shape, k)).sum(axis=-1) for k in (3, 4)
        }
    return found | {f"own parameter {k}": each for k, each in enumerate(values.nuisance[0].T, 1)}


@contextmanager
def fixed_layout(structure: Structure) -> Iterator[None]:
    """Keep a model from taking any part of its prior from the data."""
    with (
        patch("bayesjm.joint_model.specify", return_value=(structure, (False,))),
        patch("bayesjm.joint_model.without_far_times", lambda data, _: (data, "")),
        patch("bayesjm.inference.start.axis.log_time_start", return_value=START),
        patch.object(Structure, "with_information", lambda unchanged, _: unchanged),
        patch("bayesjm.model.priors.ROUGHNESS_SCALES", ROUGHNESS_SCALES),
        patch("bayesjm.inference.start.pilot_event.ROUGHNESS_SCALES", ROUGHNESS_SCALES),
    ):
        yield


@contextmanager
def graph(variant: str, out: Path) -> Iterator[None]:
    """Break the graph, keeping its compiled code apart from the sound one's on disk and in memory."""
    if variant not in FAULTS:
        yield
        return
    kind = Problem.kind
    with (
        patch(*FAULTS[variant]),
        patch.object(Problem, "kind", lambda problem: kind(problem) + variant),
        patch.dict(os.environ, BAYESJM_CACHE=str(out / "broken-code")),
    ):
        yield


def ranks(family: str, variant: str, out: Path, number: int) -> dict[str, float]:
    """Simulate and fit one data set; give the truth's ranks and the sampler's diagnostics."""
    rng = np.random.default_rng([list(SIZES).index(family), number])
    hazard = variant if variant in ("auto", "linear") else "log"
    axis = str(rng.choice(["linear", "log"])) if hazard == "auto" else hazard
    structure, blank = layout(family, axis, DIARIES[variant][1] if variant in DIARIES else {})
    # The diagnostics behind the warnings are returned, and every data set is ranked regardless.
    quiet = warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning)
    with fixed_layout(structure):
        drawn = Layout(structure, PRIORS).draw(rng, 1)
        truth, smoothing = drawn.parameters, Layout(structure).weights_in(drawn)
        data = cohort(structure, blank, truth, rng)
    # A family may take its starts from the values, which is no part of the prior.
    (part,) = structure.trajectories
    if len(np.unique(values := data.curves["value"].value)) > 2 and not values.all():
        structure = replace(structure, trajectories=(replace(part, family=part.family.fitted_to(values)),))
    with fixed_layout(structure), graph(variant, out), quiet:
        fit = bjm.JointModel(data, family=family, n_components=2, hazard=hazard, priors=PRIORS).sample(
            **SAMPLER, random_seed=rng, cores=1, store_scores=False, log_likelihood=False, progressbar=False
        )
    shape = fit.fitted.draws.eigenvalue.shape[:2]
    kept = np.unravel_index(np.arange(N_DRAWS) * np.prod(shape) // N_DRAWS, shape)
    # One pilot serves both: a fit's own structure lacks the family's starts, and would give another.
    pilot = pilot_curves(structure, observe(structure, data)).parameters.eigenvectors[0]
    true = quantities(structure, data, pilot, truth[0], truth) | to_user_units(structure, smoothing)
    found = quantities(fit.fitted.structure, data, pilot, fit.fitted.point, fit.fitted.draws[kept])
    # σ_b has no common meaning on the two axes.
    smoothed = [name for name in fit.smoothing if hazard != "auto" or name != "hazard_variance"]
    found |= {name: fit.idata["posterior"][name].to_numpy()[kept] for name in smoothed}
    curves = fit.tables["alignment_free"]
    return {name: int((values < true[name]).sum()) for name, values in found.items()} | {
        "r_hat": float(curves["r_hat"].max()),
        "ess": float(curves["ess_bulk"].min()),
        "divergent": fit.info["n_divergent"],
    }


def _extremity(counts: np.ndarray) -> np.ndarray:
    """Give the least binomial tail probability along the ranks' empirical distribution function."""
    below, size = counts.cumsum(axis=-1)[..., :-1], counts.sum(axis=-1).max()
    law, possible = stats.binom(size, np.arange(1, N_DRAWS + 1) / (N_DRAWS + 1)), np.arange(size + 1)[:, None]
    tails = np.minimum(law.cdf(possible), law.sf(possible - 1))
    return tails[below, np.arange(N_DRAWS)].min(axis=-1)


@cache
def _null(size: int) -> np.ndarray:
    uniform = np.full(N_DRAWS + 1, 1 / (N_DRAWS + 1))
    return _extremity(np.random.default_rng(0).multinomial(size, uniform, 99_999))


def uniformity(found: pd.Series) -> float:
    """Give the p-value of the ranks' largest excursion from uniformity, by simulating its null law."""
    null = _null(len(found))
    return (1 + (null <= _extremity(np.bincount(found, minlength=N_DRAWS + 1))).sum()) / (1 + len(null))


def draw(ranked: dict[str, pd.DataFrame]) -> Figure:
    """Plot each quantity's empirical distribution of ranks less the uniform one, in a joint 95% band."""
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    share = np.arange(1, N_DRAWS + 1) / (N_DRAWS + 1)
    for axes, (title, table) in zip(figure.subplots(2, len(ranked) // 2).flat, ranked.items(), strict=True):
        size = len(table)
        tail = np.quantile(_null(size), 0.05 / table.shape[1])
        band = stats.binom.ppf([[tail], [1 - tail]], size, share) / size - share
        axes.fill_between(share, *band, color="0.88", linewidth=0)
        for _, found in table.items():
            below = np.bincount(found, minlength=N_DRAWS + 1).cumsum()[:-1] / size
            failed = uniformity(found) * table.shape[1] < 0.05
            axes.plot(share, below - share, color="C3" if failed else "C0", linewidth=0.7)
        axes.set(title=title, xlabel="Fractional rank")
    figure.axes[0].set_ylabel("Empirical less uniform")
    return figure


def main(out: Path, data_sets: int, diaries: bool, cores: int | None) -> None:
    """Run every calibration, and write ranks.csv, tests.csv and calibration.png."""
    every, ranked, tests = [], {}, []
    for family, variant in [(family, name) for name, (family, _) in DIARIES.items()] if diaries else RUNS:
        title = f"{family}, {variant}"
        rows = run_tasks(
            partial(ranks, family, variant, out),
            range(-(-data_sets // 10) if variant in FAULTS else data_sets),
            n_jobs=cores,
            checkpoint=out / f"{family}-{variant.replace(' ', '-')}",
            fingerprint=repr((title, PRIORS, SIZES, N_BASIS, SAMPLER)),
            description=title,
        )
        table = pd.DataFrame(rows)
        ranked[title] = table.drop(columns=["r_hat", "ess", "divergent"])
        p = ranked[title].apply(uniformity)
        every.append(table.assign(family=family, graph=variant))
        tests += [(family, variant, name, value, min(1, value * len(p))) for name, value in p.items()]
        print(
            f"{title}: least of {len(p)} p-values {p.min():.2g} ({p.idxmin()}), Bonferroni "
            f"{min(1, p.min() * len(p)):.2g}; R-hat above 1.05 in {(table.r_hat > 1.05).sum()}, ESS under "
            f"{N_DRAWS} in {(table.ess < N_DRAWS).sum()}, divergences in {(table.divergent > 0).sum()} "
            f"of {len(table)}",
            flush=True,
        )
    pd.concat(every).to_csv(out / "ranks.csv", index=False)
    columns = ["family", "graph", "quantity", "p_value", "bonferroni"]
    pd.DataFrame(tests, columns=columns).to_csv(out / "tests.csv", index=False)
    draw(ranked).savefig(out / "calibration.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="run again into it to resume")
    parser.add_argument("--data-sets", type=int, default=150, help="a broken model gets a tenth of them")
    parser.add_argument("--diaries", action="store_true", help="the options and families for real diaries")
    parser.add_argument("--cores", type=int)
    main(**vars(parser.parse_args()))
