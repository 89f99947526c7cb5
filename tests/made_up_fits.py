"""Fits that need no sampling: made-up draws around the true parameters, or around the pilot estimate."""

from dataclasses import replace
from functools import cache

import numpy as np
from study_designs import observed

import bayesjm as bjm
from bayesjm.inference.estimate import Estimate
from bayesjm.inference.start.pilot import pilot_estimate
from bayesjm.model.arrays import map_arrays
from bayesjm.model.parameters import EIGENFUNCTION, HAZARD, MEAN, Parameters
from bayesjm.results.assembly import assemble
from bayesjm.simulation.cohorts import draw_cohort
from bayesjm.simulation.design import Design

# Polynomials and a Gompertz hazard lie in the splines' span, so the truth is one of the model's values.
CURVE = {"window": [0, 10], "grid": 12, "mean": "t/10 - 0.5", "eigenfunctions": ["1", "5 - t"]}
CURVE |= {"eigenvalues": [10, 3], "beta": [0.25, -0.3]}
FAMILIES = {
    "gaussian": {"noise_variance": 0.5},
    "student_t": {"scale": 0.5, "degrees_of_freedom": 4},
    "bernoulli": {},
    "binomial": {"trials": 7},
    "poisson": {},
    "negative_binomial": {"dispersion": 3},
}
EVENT = {"baseline_hazard": "0.06 * exp(t/20)", "visits": [2, 5, 9, 14, 20], "interval_share": 0.7}
COVARIATES = {"z": {"distribution": "bernoulli", "eta": 0.7}, "age": {"distribution": "normal", "eta": -0.3}}


def curve(family="gaussian", **changes):
    return CURVE | {"family": family} | FAMILIES[family] | changes


def simulate(seed=0, **changes):
    content = {"n_subjects": 150, "trajectory": curve(), "covariates": COVARIATES, "event": EVENT} | changes
    return draw_cohort(
        Design.from_dict({k: v for k, v in content.items() if v is not None}), random_seed=seed
    )


def model_for(cohort, **changes):
    design, options = cohort.design, {}
    if parts := design.trajectories:
        options |= {
            "family": {name: part.family for name, part in parts.items()},
            "n_basis": 6,
            "window": (0, 10),
        }
        options["n_components"] = {name: len(part.eigenvalues) for name, part in parts.items()}
    if design.event:
        options |= {"covariates": " + ".join(z.name for z in design.covariates) or None, "hazard_knots": 4}
        options["strata"] = "stratum" if design.event.stratified else None
    data = bjm.JointData(cohort.trajectories, cohort.subjects, **cohort.data_options)
    return bjm.JointModel(data, **options | changes)


def true_parameters(structure, design):
    mean, eigenvectors, nuisance, time = [], [], [], np.linspace(0, 10, 50)
    for part in structure.trajectories:
        inverse = np.linalg.pinv(part.design(time))
        mean.append(inverse @ (design.mean(time, trajectory=part.name) - part.centre) / part.scale)
        functions = design.eigenfunctions(time, trajectory=part.name)
        eigenvectors.append(inverse @ functions.reshape(len(time), -1) * np.sqrt(part.length))
        stated = np.array(list(FAMILIES[part.family.name].values()), float)
        own = part.family.parameters
        nuisance.append(
            np.log([v ** (1 / n.power) / part.scale**n.has_unit for n, v in zip(own, stated, strict=False)])
        )
    unit = structure.score_unit
    correlation = design.score_correlation if len(mean) > 1 else None
    truth = Parameters(
        tuple(mean), tuple(eigenvectors), tuple(nuisance), design.eigenvalues / unit**2, correlation
    )
    if not (event := structure.event):
        return truth
    eta, time = (
        np.array([design.truth[f"eta[{name}]"] for name in event.design.names]),
        np.linspace(0.01, 1, 200),
    )
    logs = [
        design.log_baseline_hazard(time * event.follow_up, stratum=name)
        + eta @ event.centre
        + np.log(event.follow_up)
        for name in (event.strata.names if event.strata else [None])
    ]
    hazard = np.concatenate([np.linalg.lstsq(event.spline.design(time), each)[0] for each in logs])
    return replace(truth, beta=design.beta * unit, eta=eta * event.scale, hazard=hazard)


def made_up(model, *, truth=None, point=None, noise=1e-6, method="mcem", **extras):
    structure, rng = model._structure, np.random.default_rng(0)
    if truth is not None:
        point = true_parameters(structure, truth.design)
    point = point or pilot_estimate(structure, observed(model)).parameters

    def shaken(name, value):
        if name == "correlation":
            return value + noise * rng.standard_normal((2, 60, 1, 1)) * (value - np.eye(len(value)))
        size = noise * (value / 2 if name == "eigenvalue" else 1)
        return value + size * rng.standard_normal((2, 60, *value.shape))

    weights = {(kind, i): 1.0 for kind in (MEAN, EIGENFUNCTION) for i in range(len(structure.trajectories))}
    weights |= {(HAZARD, 0): 1.0} if structure.event else {}
    estimate = Estimate(method, structure, map_arrays(shaken, point), weights, 1.5, **extras)
    if method == "nuts":
        estimate.info |= {"n_divergent": 0, "n_transitions": 120}
    else:
        estimate.point = point
    return bjm.Fit(assemble(estimate, model.data, model.priors))


_SEVERAL = {
    "use": curve("bernoulli"),
    "<b>x</b> $a$": curve(eigenfunctions=["1"], eigenvalues=[4], beta=[0.3]),
}
_STRATA = {"baseline_hazard": {"_north $1$": "0.05", "<b>x</b>": "0.1"}, "entry": [0, 4]}
ZOO = {family: ({"trajectory": curve(family)}, {}) for family in FAMILIES} | {
    "everything": (
        {"trajectory": None, "trajectories": _SEVERAL, "event": EVENT | _STRATA},
        {"hazard": "log"},
    ),
    "sparse": ({"trajectory": {k: v for k, v in curve(points=[1, 4]).items() if k != "grid"}}, {}),
    "no_components": ({}, {"n_components": 0}),
    "no_covariates": ({"covariates": None, "event": EVENT | {"interval_share": 1}}, {"n_components": 1}),
    "baseline_alone": ({"covariates": None, "trajectory": None}, {"resolution": 1}),
    "fpca": (
        {"covariates": None, "event": None, "trajectory": {k: v for k, v in curve().items() if k != "beta"}},
        {},
    ),
}


@cache
def zoo_fit(name):
    design, options = ZOO[name]
    model = model_for(simulate(n_subjects=80, **design), **options)
    return made_up(model, noise=0.05, method="nuts" if name in ("gaussian", "everything", "fpca") else "mcem")
