"""Assemble the PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import grad
from pytensor.graph.replace import clone_replace

from bayesjm.graph.arrays import Array, map_arrays
from bayesjm.graph.chart import SCORES, Chart, Point, place
from bayesjm.graph.conditional import whitened_scores
from bayesjm.graph.distribution import EventTime
from bayesjm.graph.frailty import log_inflation
from bayesjm.graph.likelihood import log_relative_hazard, penalties, subject_terms
from bayesjm.graph.observations import has_long_axis
from bayesjm.graph.problem import Problem
from bayesjm.graph.stiefel import bingham_log_constant
from bayesjm.native.merging import merged
from bayesjm.native.runtime import double_precision


def build_model(problem: Problem) -> pm.Model:
    """Build the graph, in which every array is a ``pm.Data`` and no size is fixed.

    The free variables are the chart's coordinates. The log density is the sum of the observed
    ``event`` and of these potentials:

    - ``trajectory_logp``, ``score_logp`` and, with delayed entry, ``entry_logp``, a term a subject;
    - ``negative_penalty``: less the deterministics ``roughness_penalty`` and ``hazard_penalty``;
    - ``log_prior``, ``log_constant`` (of the smoothing priors), ``log_jacobian`` and ``log_hemisphere``.

    The deterministic ``event_logp`` repeats the terms of ``event``. The deterministics ``beta``,
    ``eta``, ``eigenvalue`` and ``score`` are in the user's units, and not aligned.
    """
    structure = problem.structure
    with double_precision(), pm.Model() as model:
        observations = map_arrays(pm.Data, problem.observations)
        chart = map_arrays(pm.Data, problem.chart, "chart")
        free = {name: pm.Flat(name, shape=start.shape, initval=start) for name, start in chart.start.items()}
        point = place(chart, free)
        parameters, scores, score_jacobian = point.parameters, None, 0.0
        if chart.curves:
            scores, score_jacobian = whitened_scores(observations, point.sites, parameters, free[SCORES])
            unit = pm.Data("score_unit", structure.score_unit)
            pm.Deterministic("eigenvalue", parameters.eigenvalue * unit**2)
            pm.Deterministic("score", scores.T * unit)
            if structure.event:
                pm.Deterministic("beta", parameters.beta / unit)

        for name, term in subject_terms(observations, parameters, scores).items():
            (pm.Deterministic if name == "event_logp" else pm.Potential)(name, term)
        if structure.event and (event := observations.event):
            pm.Deterministic(
                "eta", parameters.eta / pm.Data("covariate_scale", np.array(structure.event.scale))
            )
            event.bounds.tag.event_arrays = event
            risk = log_relative_hazard(event.covariates, parameters, scores)
            edges = pm.Data("hazard_edges", structure.event.spline.edges)
            EventTime("event", parameters.hazard, risk, event.stratum, edges, observed=event.bounds)

        roughness = tuple(curve.roughness for curve in chart.curves)
        named = penalties(parameters, point.smoothing, roughness, chart.event and chart.event.penalised)
        pm.Potential("negative_penalty", -sum(pm.Deterministic(name, term) for name, term in named.items()))
        pm.Potential("log_prior", _log_prior(problem, chart, point, free))
        pm.Potential("log_constant", pt.as_tensor(_log_constant(chart, point)))
        pm.Potential("log_jacobian", point.log_jacobian + score_jacobian)
        pm.Potential("log_hemisphere", pt.as_tensor(point.log_hemisphere * 1.0))
    return model


def flat_density(problem: Problem) -> tuple[list[Any], list[Any], list[Any]]:
    """Give the model's log density and gradient as functions of one vector, for `Density`.

    Returns the inputs, the outputs, and the inputs whose last axis grows with the subjects.
    """
    model, arrays = build_model(problem), problem.arrays()
    data = {
        name: pt.tensor(name, dtype=array.dtype, shape=(None,) * array.ndim) for name, array in arrays.items()
    }
    x, centre, mixing = pt.vector("x"), pt.vector("centre"), pt.matrix("mixing")
    free = {name: data[f"chart_start_{name}"].type(name) for name in problem.chart.start}
    stand_ins = {model[name]: each.astype(model[name].dtype) for name, each in data.items()}
    # This sum equals `model.logp()`, but that rewrites the event's inputs, which then no longer merge.
    terms = [*model.potentials, *[model["event_logp"] for _ in model.observed_RVs]]
    stand_ins |= {model[name]: each for name, each in free.items()}
    (logp,) = merged([clone_replace(sum(term.sum() for term in terms), stand_ins)])
    slopes = dict(zip(free, grad(logp, list(free.values())), strict=True))

    head, at, values = centre + mixing @ x[: centre.shape[0]], 0, {}
    for name, variable in free.items():
        shape = data[f"chart_start_{name}"].shape
        if name == SCORES:
            rows = range(len(problem.chart.owner))
            values[variable] = pt.stack([x[at + k * shape[1] :][: shape[1]] for k in rows])
        else:
            values[variable], at = head[at:][: shape[0]], at + shape[0]
    score_slopes = [slopes[SCORES][k] for k in range(len(problem.chart.owner))]
    gradient = pt.concatenate(
        [pt.concatenate([slopes[n] for n in free if n != SCORES]) @ mixing, *score_slopes]
    )
    # A gradient that is not finite spoils the value too, so the sampler has one number to check.
    outputs = clone_replace([logp + (gradient - gradient).sum(), gradient], values)
    long = [each for name, each in data.items() if has_long_axis(name, each.ndim)]
    return [x, centre, mixing, *data.values()], outputs, [x, *long]


def _log_prior(problem: Problem, chart: Chart, point: Point, free: dict[str, Any]) -> Array:
    priors, parameters, terms = problem.priors, point.parameters, []
    roughness = {"log_hazard_roughness": problem.hazard_roughness}
    for i, (part, own) in enumerate(
        zip(problem.structure.trajectories, problem.structure.component_slices, strict=True)
    ):
        sd = pt.sqrt(parameters.eigenvalue[own])
        terms += [priors.mean_trend.logp(parameters.mean[i][:2]), priors.score_sd.logp(sd)]
        for k, nuisance in enumerate(part.family.nuisance):
            terms.append(getattr(priors, nuisance.prior).logp(pt.exp(parameters.nuisance[i][k])))
        if chart.event:
            terms.append(priors.beta.logp(parameters.beta[own] * sd[0]) + sd.shape[0] * pt.log(sd[0]))
        roughness[f"log_mean_roughness_{i}"] = priors.mean_roughness
        roughness[f"log_eigenfunction_roughness_{i}"] = priors.eigenfunction_roughness
    if chart.event:
        terms += [
            priors.eta.logp(chart.event.to_eta_prior @ parameters.eta),
            priors.hazard_level.logp(parameters.hazard @ chart.event.to_level),
            priors.hazard_rise.logp(parameters.hazard @ chart.event.to_rise),
        ]
        if chart.curves:
            terms.append(-chart.event.inflation_rate * log_inflation(parameters, chart.event.information))
    if len(chart.curves) > 1:
        terms.append(priors.correlation.logp(free["correlation_free"]))
    return sum(
        terms + [prior.logp(pt.exp(free[name][0])) for name, prior in roughness.items() if name in free]
    )


def _log_constant(chart: Chart, point: Point) -> Array:
    """Give the terms in h and σ_b that turn the three penalties into densities."""
    smoothing, total = point.smoothing, 0.0
    for i, curve in enumerate(chart.curves):
        total += (curve.roughness.shape[0] - 2) / 2 * pt.log(smoothing.mean[i])
        total -= bingham_log_constant(smoothing.eigenfunction[i], *curve.constant)
    if chart.event:
        total += chart.event.penalised.sum() / 2 * pt.log(smoothing.hazard)
    return total
