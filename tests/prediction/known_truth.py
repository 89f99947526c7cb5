"""Fits whose draws scatter around a simulation's truth, and a brute-force likelihood to check them by."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit

import bayesjm as bjm
from bayesjm.inference.estimate import Estimate
from bayesjm.model.arrays import map_arrays
from bayesjm.model.parameters import Parameters
from bayesjm.results.assembly import assemble
from bayesjm.simulation.cohorts import draw_cohort
from bayesjm.simulation.design import Design

OWN = {
    "gaussian": {"noise_variance": 0.5},
    "bernoulli": {},
    "binomial": {"trials": 5},
    "poisson": {},
    "negative_binomial": {"dispersion": 3},
    "student_t": {"scale": 0.6, "degrees_of_freedom": 4},
}
EVENT = {"baseline_hazard": "0.05*exp(t/10)", "visits": [3, 6, 12], "interval_share": 0.5}


def curve(family, p=2, **layout):
    return {
        "family": family,
        "window": [0, 10],
        "mean": "t/10 - 0.5",
        "eigenfunctions": ["1", "t - 5"][:p],
        "eigenvalues": [12, 3][:p],
        "beta": [0.3, -0.3][:p],
        **(layout or {"grid": 10}),
        **OWN[family],
    }


# Each kind of model: its simulation, and its options.
KINDS = {family: ({"trajectory": curve(family), "event": EVENT}, {"family": family}) for family in OWN} | {
    "sparse": ({"trajectory": curve("bernoulli", points=[0, 6]), "event": EVENT}, {"family": "bernoulli"}),
    "several": (
        {
            "trajectories": {"use": curve("bernoulli", 1), "mood": curve("gaussian", 1, points=[0, 4])},
            "score_correlations": [["use:1", "mood:1", 0.6]],
            "event": EVENT,
        },
        {"family": {"use": "bernoulli", "mood": "gaussian"}, "n_components": 1},
    ),
    "late": (
        {
            "trajectory": curve("gaussian", points=[1, 3]),
            "event": EVENT | {"entry": [0, 5], "baseline_hazard": {"a": "0.15", "b": "0.03*sqrt(t)"}},
        },
        {"strata": "stratum", "hazard": "log"},
    ),
    "rounded": ({"trajectory": curve("gaussian"), "event": EVENT | {"resolution": 1}}, {"resolution": 1}),
    "no_components": ({"event": EVENT | {"entry": [0, 2]}}, {"n_components": 0}),
    "fpca": (
        {"trajectory": curve("poisson")},
        {"family": "poisson", "covariates": None, "hazard_knots": None},
    ),
}
WITH_EVENT = [kind for kind in KINDS if kind != "fpca"]


def cohort(kind, n, seed, **event):
    """Give a simulation and its data; ``event`` changes how the event is observed."""
    content = {"n_subjects": n, **KINDS[kind][0]}
    if "event" in content:
        content["event"] = {key: v for key, v in (content["event"] | event).items() if v is not None}
        content["covariates"] = {"z": {"distribution": "bernoulli", "probability": 0.5, "eta": 0.7}}
    simulation = draw_cohort(Design.from_dict(content), random_seed=seed)
    return simulation, bjm.JointData(simulation.trajectories, simulation.subjects, **simulation.data_options)


def model_of(kind, data):
    options = {"covariates": "z", "n_components": 2, "n_basis": 5, "hazard_knots": 3, "window": (0, 10)}
    return bjm.JointModel(data, **options | KINDS[kind][1])


def true_parameters(structure, design):
    """Express a design in the model's standardised terms; the designs above lie within the model."""
    t, means, vectors, nuisances = np.linspace(0, 10, 40), [], [], []
    for part in structure.trajectories:
        solve, own = np.linalg.pinv(part.design(t)), OWN[part.family.name]
        means.append(solve @ (design.mean(t, trajectory=part.name) - part.centre) / part.scale)
        vectors.append(solve @ design.eigenfunctions(t, trajectory=part.name) * np.sqrt(part.length))
        values = [
            (own[n.name.replace("noise_scale", "scale")] ** (1 / n.power)) / (part.scale if n.has_unit else 1)
            for n in part.family.parameters
        ]
        nuisances.append(np.log(values))
    unit = structure.score_unit
    parameters = Parameters(tuple(means), tuple(vectors), tuple(nuisances), design.eigenvalues / unit**2)
    if len(means) > 1:
        parameters = replace(parameters, correlation=design.score_correlation)
    if event := structure.event:
        time = np.linspace(0.01, 1, 50)
        logs = [
            design.log_baseline_hazard(time * event.follow_up, stratum=name)
            for name in (event.strata.names if event.strata else [None])
        ]
        logs = np.array(logs) + np.log(event.follow_up) + 0.7 * event.centre[0]
        hazard = (logs @ np.linalg.pinv(event.spline.design(time)).T).ravel()
        parameters = replace(
            parameters, beta=design.beta * unit, eta=0.7 * np.array(event.scale), hazard=hazard
        )
    return parameters


def made_up_fit(kind, n=60, spread=0.0):
    """Give a fresh fit with 2 × 40 draws; with no ``spread``, every one of them is the truth."""
    return bjm.Fit(_tree(kind, n, spread).copy())


@cache
def _tree(kind, n, spread):
    simulation, data = cohort(kind, n, 1)
    model, rng = model_of(kind, data), np.random.default_rng(2)
    point = true_parameters(model._structure, simulation.design)

    def scatter(name, value):
        noise = spread * rng.normal(size=(2, 40, *value.shape))
        if name.startswith("eigenvectors"):
            vectors, triangle = np.linalg.qr(value + noise / 2)
            return vectors * np.sign(np.diagonal(triangle, axis1=-2, axis2=-1))[..., None, :]
        return value * np.exp(noise) if name == "eigenvalue" else value + noise * (name != "correlation")

    return fit_at(model, point, map_arrays(scatter, point)).idata


def fit_at(model, point, draws=None):
    """Give a fit with this estimate, and by default every draw at it."""
    if draws is None:
        draws = map_arrays(lambda _, value: np.broadcast_to(value, (2, 40, *value.shape)), point)
    weights = {(name, i): 1.0 for name in ("h_mean", "h_eigenfunction") for i in range(2)}
    weights["hazard_variance", 0] = 1.0
    estimate = Estimate("mcem", model._structure, draws, weights, 0.0, point)
    return bjm.Fit(assemble(estimate, model.data, model.priors))


class BruteForce:
    """One subject under one value of the parameters, by SciPy's densities on a plain grid of scores."""

    def __init__(self, fit, parameters, data, subject):
        structure, p = fit.fitted.structure, fit.fitted.structure.n_components
        self.event, sd = structure.event, np.sqrt(parameters.eigenvalue)
        line = np.linspace(-6.5, 6.5, 131)
        standard = (
            np.array(list(product(line, repeat=p)))
            if p < 2
            else np.dstack(np.meshgrid(line, line)).reshape(-1, 2)
        )
        self.scores, self.weight = standard * sd, np.ones(1)
        if p:
            self.weight = (
                stats.multivariate_normal(np.zeros(p), parameters.correlation).pdf(standard) * 0.1**p
            )
        self.prior = self.weight
        for i, part in enumerate(structure.trajectories):
            curves = data.curves[part.name]
            own = curves.subject == subject
            coefficients = self.scores[:, structure.component_slices[i]] @ parameters.eigenvectors[i].T
            x = (
                part.centre
                + part.scale * (parameters.mean[i] + coefficients) @ part.design(curves.time[own]).T
            )
            logp = _log_density(part, curves.value[own], x, np.exp(parameters.nuisance[i]))
            self.weight = self.weight * np.exp(logp.sum(axis=1))
        if event := self.event:
            row = data.table.iloc[subject]
            stratum = event.strata.names.index(row["stratum"]) if event.strata else 0
            self.coefficients = parameters.hazard.reshape(event.spline.n_strata, -1)[stratum]
            fixed = parameters.eta[0] * (row["z"] - event.centre[0]) / event.scale[0]
            self.relative = np.exp(self.scores @ parameters.beta + fixed)
            self.grid = np.r_[0, np.geomspace(1e-9, 500, 30_000)]
            self.total = cumulative_trapezoid(self.hazard(self.grid), self.grid, initial=0)

    def hazard(self, time):
        scaled = np.asarray(time) / self.event.follow_up
        return np.exp(self.event.spline.design(scaled) @ self.coefficients) / self.event.follow_up

    def alive(self, time):
        """Give P(T > time | scores) at each point of the grid."""
        return np.exp(-np.interp(time, self.grid, self.total) * self.relative) * np.isfinite(time)

    def outcome(self, left, right):
        if left == right and self.event.resolution:
            left = right - self.event.resolution
        if left == right:
            return self.hazard(left) * self.relative * self.alive(left)
        return self.alive(left) - self.alive(right)

    def survival(self, time, start=0.0):
        return self.weight @ self.alive(max(time, start)) / (self.weight @ self.alive(start))


def _log_density(part, y, x, own):
    match part.family.name:
        case "gaussian":
            return stats.norm.logpdf(y, x, own[0] * part.scale)
        case "student_t":
            return stats.t.logpdf(y, own[1], x, own[0] * part.scale)
        case "poisson":
            return stats.poisson.logpmf(y, np.exp(x))
        case "negative_binomial":
            return stats.nbinom.logpmf(y, own[0], own[0] / (own[0] + np.exp(x)))
    return stats.binom.logpmf(y, OWN[part.family.name].get("trials", 1), expit(x))
