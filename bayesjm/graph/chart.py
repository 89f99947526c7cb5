"""The sampler's coordinates, in which the posterior is close to a standard normal.

A chart is fitted around a pilot estimate. It changes coordinates and never the model: every map here
comes with its Jacobian, so a poor pilot costs time and nothing else.
"""

from dataclasses import dataclass

import numpy as np

from bayesjm.graph.arrays import Array, join, namespace, softplus
from bayesjm.graph.conditional import Site, Sites
from bayesjm.graph.frailty import unseen_risk
from bayesjm.graph.hazard import integrate
from bayesjm.graph.parameters import Parameters, Smoothing, correlation_from
from bayesjm.graph.stiefel import hemisphere_logp, reflect, uniform_logp
from bayesjm.splines.hazard import Spans

#: The coordinate that holds the whitened scores, of shape (p, subjects). All others are vectors.
SCORES = "score_free"


@dataclass(frozen=True)
class Ridge:
    """Coordinates for penalised spline coefficients that stay standard as the penalty's weight moves.

    Along ``directions`` both the penalty and the data's rough information are diagonal. A direction
    is centred where the data dominate, and non-centred where the penalty does.
    """

    directions: Array
    information: Array
    pull: Array
    penalised: Array

    def place(self, free: Array, weight: Array) -> tuple[Array, Array]:
        """Give the coefficients and the log Jacobian."""
        xp = namespace(free)
        precision = self.information + weight[..., None] * self.penalised
        coefficients = (self.pull / precision + free / xp.sqrt(precision)) @ self.directions
        return coefficients, -0.5 * xp.log(precision).sum(axis=-1)


@dataclass(frozen=True)
class Turns:
    """Coordinates for Θ. Each entry turns one component towards a later direction of the frame.

    Attributes
    ----------
    frame, n_components : array, int
        The pilot's eigenvectors, completed to an orthogonal matrix in order of roughness, and p.
    toward, later : array
        Of shape (p, q): the entry that turns each component towards each direction, and 1 where there is one.
    own, other : array
        Of shape (p, entries): ones at the component that turns, and at the one it turns to, if any.
    n_free : array
        The number of entries of each component.
    exposure, own_strength, other_strength : array
        The data's information about a curve along that direction, over all subjects, and one subject's
        information about each of the two scores.
    roughness, drag, pilot_weight : array
        The penalty's curvature and slope along each entry, and the h_ψ at which the pilot balances.
    """

    frame: Array
    n_components: int
    toward: Array
    later: Array
    own: Array
    other: Array
    n_free: Array
    exposure: Array
    own_strength: Array
    other_strength: Array
    roughness: Array
    drag: Array
    pilot_weight: Array

    def place(self, free: Array, eigenvalue: Array, weight: Array) -> tuple[Array, Array, Array]:
        """Give Θ, the log Jacobian to the uniform law, and the log weight of its columns' signs."""
        xp = namespace(free)
        own, other, weight = eigenvalue @ self.own, eigenvalue @ self.other, weight[..., None]
        # A component's direction is pinned down only as far as its eigenvalue stands out.
        seen = (
            self.exposure
            * (own - other) ** 2
            / ((1 + own * self.own_strength) * (1 + other * self.other_strength))
        )
        precision = 4 * (seen * self.own_strength + weight * self.roughness) + 10
        turn = free / xp.sqrt(precision) - 2 * (weight - self.pilot_weight) * self.drag / precision
        squared_length = (turn * turn) @ self.own.T
        jacobian = uniform_logp(squared_length, self.n_free) - 0.5 * xp.log(precision).sum(axis=-1)
        vectors = xp.eye(self.n_components, self.frame.shape[0]) + self.later * turn[..., self.toward]
        return reflect(vectors, self.frame, self.n_components), jacobian, hemisphere_logp(squared_length)


@dataclass(frozen=True)
class CurveChart:
    """One trajectory's coordinates.

    Attributes
    ----------
    mean, turns
        For θ_μ and Θ.
    strength, beta : array
        One subject's information about each score, and the pilot's β.
    roughness, constant : array, tuple of array
        The diagonal of J, and the table of the smoothing prior's normalising constant.
    """

    mean: Ridge
    turns: Turns
    strength: Array
    beta: Array
    roughness: Array
    constant: tuple[Array, ...]


@dataclass(frozen=True)
class Level:
    """Sets each stratum's a_0 so that log Λ_0 at a typical time is linear in the coordinates.

    The data fix that total well and the hazard's shape before it loosely, which in the coefficients
    themselves is a curved ridge. Moving a_0 by a function of the others has no Jacobian.

    Attributes
    ----------
    spans : Spans
        Each stratum's integral.
    slope, offset : array
        The linear approximation to its logarithm at the pilot.
    intercepts, tilt : array
        Ones at each stratum's a_0, by stratum; and in log time, ones at each a_1.
    """

    spans: Spans
    slope: Array
    offset: Array
    intercepts: Array
    tilt: Array

    def place(self, coefficients: Array, stretch: Array) -> Array:
        """Give the hazard whose log Λ_0 is about ``stretch`` times that of these coefficients."""
        # In log time it is the slope of log Λ_0, a_1 + 1, that grows with the effects.
        hazard = stretch * (coefficients + self.tilt) - self.tilt
        wanted = stretch * (coefficients @ self.slope + self.offset)
        return hazard + (wanted - namespace(hazard).log(integrate(self.spans, hazard)[0])) @ self.intercepts


@dataclass(frozen=True)
class EventChart:
    """The event's coordinates, with the arrays that its priors need.

    The data fix effects averaged over the unseen part of the risk, so η and the log hazard grow with
    it along a ridge. Their coordinates are divided by that growth; ``unseen`` is its value at the pilot.
    Censoring intervals widen with it on the scale of the risk, and so do those subjects' sites.
    """

    hazard: Ridge
    level: Level
    whitening: Array
    to_eta_prior: Array
    information: Array
    inflation_rate: Array
    n_events: Array
    censored: Array
    unseen: Array
    penalised: Array
    to_level: Array
    to_rise: Array


@dataclass(frozen=True)
class Chart:
    """All coordinates.

    Attributes
    ----------
    curves, event, sites
        The parts.
    owner : tuple of int
        Each component's trajectory.
    start : dict of array
        The pilot's value of each sampled coordinate, with the scores last.
    fixed : dict of array
        The smoothing coordinates that are held at a given value.
    """

    curves: tuple[CurveChart, ...]
    event: EventChart | None
    sites: Sites
    owner: tuple[int, ...]
    start: dict[str, Array]
    fixed: dict[str, Array]


@dataclass(frozen=True)
class Point:
    """The parameters at some coordinates.

    Attributes
    ----------
    parameters, smoothing
        Their values.
    log_jacobian : array
        From the coordinates to θ_μ, uniform Θ, √d, the nuisance parameters, β, the hazard and 1 / √h.
    log_hemisphere : array
        See `hemisphere_logp`.
    sites : Sites
        The working observations that whiten the scores there.
    """

    parameters: Parameters
    smoothing: Smoothing
    log_jacobian: Array
    log_hemisphere: Array
    sites: Sites


def place(chart: Chart, free: dict[str, Array]) -> Point:
    """Map coordinates to parameters; the scores follow from `whitened_scores`."""
    xp = namespace(*free.values())
    jacobians, hemispheres = [], []

    def weight(name: str) -> Array:
        if name in chart.fixed:
            return xp.exp(-2 * chart.fixed[name][..., 0])
        jacobians.append(free[name][..., 0])
        return xp.exp(-2 * free[name][..., 0])

    h_mean = tuple(weight(f"log_mean_roughness_{i}") for i in range(len(chart.curves)))
    h_turn = tuple(weight(f"log_eigenfunction_roughness_{i}") for i in range(len(chart.curves)))
    means, eigenvectors, nuisances, eigenvalues, betas = [], [], [], [], []
    unseen, sites = xp.ones(()), chart.sites
    for i, curve in enumerate(chart.curves):
        mean, jacobian = curve.mean.place(free[f"mean_free_{i}"], h_mean[i])
        eigenvalue, order_jacobian = _ordered(free[f"eigenvalue_free_{i}"], curve.turns.n_components)
        columns, turn_jacobian, hemisphere = curve.turns.place(free[f"turn_free_{i}"], eigenvalue, h_turn[i])
        nuisance = free.get(f"log_nuisance_{i}", eigenvalue[..., :0])
        jacobians += [jacobian, order_jacobian, turn_jacobian, nuisance.sum(axis=-1)]
        if chart.event is not None:
            seen = (
                0.5
                * chart.event.n_events
                * eigenvalue**2
                * curve.strength
                / (1 + eigenvalue * curve.strength)
            )
            precision = seen + eigenvalue[..., :1] / 10
            betas.append(curve.beta + free[f"beta_free_{i}"] / xp.sqrt(precision))
            jacobians.append(-0.5 * xp.log(precision).sum(axis=-1))
            unseen = unseen + unseen_risk(betas[-1], eigenvalue, curve.strength)
        means.append(mean)
        eigenvectors.append(columns)
        nuisances.append(nuisance)
        eigenvalues.append(eigenvalue)
        hemispheres.append(hemisphere)

    h_hazard = hazard = eta = beta = correlation = None
    if chart.event is not None:
        h_hazard, stretch = weight("log_hazard_roughness"), xp.sqrt(unseen / chart.event.unseen)[..., None]
        hazard, jacobian = chart.event.hazard.place(free["hazard_free"], h_hazard * stretch[..., 0] ** 2)
        hazard = chart.event.level.place(hazard, stretch)
        eta = stretch * free["eta_free"] @ chart.event.whitening.T
        jacobians += [jacobian, (hazard.shape[-1] + eta.shape[-1]) * xp.log(stretch[..., 0])]
        beta = join(betas or [eta[..., :0]])
        if sites.event is not None:
            looser = 1 + chart.event.censored * (1 / stretch - 1)
            sites = Sites(sites.curves, Site(sites.event.weight * looser**2, sites.event.pull * looser))
    if len(chart.curves) > 1:
        correlation = correlation_from(free["correlation_free"], chart.owner)
    eigenvalue = join(eigenvalues or [beta])
    parameters = Parameters(
        tuple(means), tuple(eigenvectors), tuple(nuisances), eigenvalue, correlation, beta, eta, hazard
    )
    return Point(parameters, Smoothing(h_mean, h_turn, h_hazard), sum(jacobians), sum(hemispheres), sites)


def _ordered(free: Array, n_components: int) -> tuple[Array, Array]:
    """Give falling eigenvalues, each a logistic share of the one before, and the Jacobian to √d."""
    xp, leading, drop = namespace(free), np.eye(n_components)[0], softplus(free)
    log_eigenvalue = (leading * free - (1 - leading) * drop) @ np.tri(n_components).T
    return xp.exp(log_eigenvalue), (log_eigenvalue / 2 + (1 - leading) * (free - drop)).sum(axis=-1)
