"""The model written out one subject at a time with SciPy, in the user's units, and other slow routes."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from pytensor.compile.mode import Mode
from scipy import integrate, special, stats

from bayesjm.model import quantities

#: PyTensor's own Python code, with nothing rewritten.
PLAIN = Mode("py", None)


def slopes(function, x, step=1e-5):
    """Differentiate by central differences; the coordinate is the last axis."""
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))], -1)


def random_coordinates(problem, rng, spread=0.5):
    return {name: start + spread * rng.normal(size=start.shape) for name, start in problem.start.items()}


def random_parameters(problem, rng):
    return problem.place(random_coordinates(problem, rng))[0].parameters


def log_hazard(spline, coefficients, time):
    axis = np.log if spline.start else float
    x = axis(min(max(time, spline.start), 1))
    bends = [max(x - axis(knot), 0) for knot in spline.knots]
    return np.dot(coefficients, [1, x, *bends])


def total_hazard(spline, coefficients, lower, upper):
    cuts = [*spline.knots, 1, *(np.geomspace(spline.start, 0.1, 9) if spline.start else [])]
    ends = [lower, *sorted(cut for cut in cuts if lower < cut < upper), upper]
    return sum(
        integrate.quad(lambda t: np.exp(log_hazard(spline, coefficients, t)), a, b, epsabs=0, epsrel=1e-11)[0]
        for a, b in pairwise(ends)
    )


def law(family, x, trials, own):
    """Give a value's distribution; ``own`` holds the family's parameters as a summary names them."""
    match family:
        case "gaussian":
            return stats.norm(x, np.sqrt(own["noise_variance"]))
        case "student_t":
            return stats.t(own["degrees_of_freedom"], x, own["noise_scale"])
        case "bernoulli":
            return stats.bernoulli(special.expit(x))
        case "binomial":
            return stats.binom(trials, special.expit(x))
        case "poisson":
            return stats.poisson(np.exp(x))
    return stats.nbinom(own["dispersion"], own["dispersion"] / (own["dispersion"] + np.exp(x)))


def log_density(distribution, y):
    return distribution.logpdf(y) if hasattr(distribution.dist, "pdf") else distribution.logpmf(y)


class Subject:
    """One subject's terms, as functions of their scores (the last axis)."""

    def __init__(self, model, parameters, position):
        self.structure, self.data, self.parameters, self.i = (
            model._structure,
            model.data,
            parameters,
            position,
        )
        unit, event = self.structure.score_unit, self.structure.event
        self.reported = {"eigenvalue": parameters.eigenvalue * unit**2} if len(unit) else {}
        if event:
            self.reported["eta"] = parameters.eta / np.array(event.scale)
        if event and len(unit):
            self.reported["beta"] = parameters.beta / unit
        sd = np.sqrt(self.reported.get("eigenvalue", []))
        correlation = np.eye(len(sd)) if parameters.correlation is None else parameters.correlation
        self.covariance = correlation * np.outer(sd, sd)

    def curves(self, index):
        """Give the values, the trials, and the mean and eigenfunctions at their times."""
        curves = self.data.curves[self.structure.trajectories[index].name]
        own = curves.subject == self.i
        mean, functions = (
            quantities.trajectory_curve(self.structure, self.parameters, name, index, curves.time[own])
            for name in ("mean_function", "eigenfunction")
        )
        return curves.value[own], None if curves.trials is None else curves.trials[own], mean, functions

    def trajectory_logp(self, scores):
        total = 0
        for index, part in enumerate(self.structure.trajectories):
            value, trials, mean, functions = self.curves(index)
            x = mean + scores[..., self.structure.component_slices[index]] @ functions
            logs = zip(part.family.parameters, self.parameters.nuisance[index], strict=True)
            own = {each.name: (np.exp(log) * part.scale**each.has_unit) ** each.power for each, log in logs}
            total += log_density(law(part.family.name, x, trials, own), value).sum(axis=-1)
        return total

    def score_logp(self, scores):
        return stats.multivariate_normal(cov=self.covariance).logpdf(scores)

    def _log_hazard(self, time):
        """At zero scores."""
        event, table, ids = self.structure.event, self.data.table, self.data.ids
        stratum = 0 if event.strata is None else event.strata.names.index(table["stratum"][self.i])
        effect = event.design.matrix(table, ids)[self.i] @ self.reported.get("eta", np.zeros(0))
        return quantities.log_baseline_hazard(self.structure, self.parameters, time)[stratum] + effect

    def _total(self, time):
        event, (nodes, weights) = self.structure.event, special.roots_legendre(12)
        cuts = event.follow_up * np.r_[event.spline.edges, np.geomspace(1e-14, 1, 60)]
        ends = np.unique([*cuts[cuts < time], time])
        half = np.diff(ends)[:, None] / 2
        times = (ends[:-1, None] + half * (nodes + 1)).ravel()
        return np.exp(self._log_hazard(times)) @ (half * weights).ravel()

    def event_logp(self, scores):
        left, right = self.data.outcomes.left[self.i], self.data.outcomes.right[self.i]
        risk = scores @ self.reported.get("beta", np.zeros(0))
        survival = -self._total(left) * np.exp(risk)
        if left == right:
            return self._log_hazard(np.array([left]))[0] + risk + survival
        if np.isinf(right):
            return survival
        return survival + np.log(-np.expm1(-self._total(right) * np.exp(risk) - survival))

    def entry_logp(self):
        total = self._total(self.data.outcomes.entry[self.i])
        if (beta := self.reported.get("beta")) is None:
            return total
        sd = np.sqrt(beta @ self.covariance @ beta)
        free = integrate.quad(lambda z: np.exp(-(z**2) / 2 - total * np.exp(sd * z)), -12, 12)[0]
        return -np.log(free / np.sqrt(2 * np.pi))

    def complete_logp(self, scores):
        total = self.trajectory_logp(scores) + self.score_logp(scores) if len(self.covariance) else 0
        return total + self.event_logp(scores) + self.entry_logp() if self.structure.event else total


def with_tables(cohort, trajectories=lambda table: table, subjects=lambda table: table):
    return replace(cohort, trajectories=trajectories(cohort.trajectories), subjects=subjects(cohort.subjects))
