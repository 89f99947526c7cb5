"""Fit the sampler's chart around a pilot estimate."""

import numpy as np
from scipy.linalg import eigh, null_space

from bayesjm.graph.chart import SCORES, Chart, CurveChart, EventChart, Level, Ridge, Turns
from bayesjm.graph.conditional import Site, conditional
from bayesjm.graph.frailty import unseen_risk
from bayesjm.graph.hazard import integrate
from bayesjm.graph.likelihood import functions_at_cells
from bayesjm.graph.observations import EventArrays, Observations
from bayesjm.graph.parameters import coupling_from
from bayesjm.graph.priors import Priors
from bayesjm.graph.sites import fit_sites
from bayesjm.graph.stiefel import bingham_table, reflection_layout
from bayesjm.graph.structure import Structure
from bayesjm.inference.pilot import Pilot, cell_site, weighted_gram
from bayesjm.inference.smoothing import Weights, as_smoothing, as_weights, coordinate_names
from bayesjm.native.store import Entry, kept
from bayesjm.splines.hazard import HazardSpline


def fit_chart(
    structure: Structure, observations: Observations, pilot: Pilot, fixed: Weights, priors: Priors
) -> Chart:
    """Centre and scale every coordinate at the pilot; the smoothing weights in ``fixed`` are not sampled."""
    parameters = pilot.parameters
    sites = fit_sites(observations, parameters)
    start: dict[str, np.ndarray] = {}
    curves, unseen = [], 1.0
    if structure.trajectories:
        covariance = conditional(observations, sites, parameters).covariance()
    for i, own in enumerate(structure.component_slices):
        site = cell_site(observations.curves[i], sites.curves[i], parameters.nuisance[i])
        curve = _curve_chart(structure, observations, pilot, i, site, covariance)
        curves.append(curve)
        unseen += unseen_risk(curve.beta, parameters.eigenvalue[own], curve.strength)
        log_eigenvalue = np.log(parameters.eigenvalue[own])
        drops = np.maximum(-np.diff(log_eigenvalue), 0.2)
        start[f"mean_free_{i}"] = np.zeros_like(curve.roughness)
        start[f"eigenvalue_free_{i}"] = np.concatenate([log_eigenvalue[:1], np.log(np.expm1(drops))])
        start[f"turn_free_{i}"] = np.zeros_like(curve.turns.drag)
        if len(parameters.nuisance[i]):
            start[f"log_nuisance_{i}"] = parameters.nuisance[i]
        if structure.event:
            start[f"beta_free_{i}"] = np.zeros_like(curve.beta)

    event, owner = None, tuple(structure.owner.tolist())
    if structure.event and observations.event:
        spline = structure.event.spline
        assert pilot.event is not None
        ridge = _ridge(pilot.event.information, spline.penalised, parameters.hazard, pilot.smoothing.hazard)
        n_events = np.array((observations.event.exact + observations.event.interval).sum())
        event = EventChart(
            ridge,
            _level(spline, observations.event, parameters.hazard),
            structure.event.whitening,
            np.linalg.inv(structure.event.from_prior_scale),
            structure.score_information,
            np.array(priors.inflation_rate(structure)),
            n_events,
            1 - observations.event.exact,
            np.array(unseen),
            spline.penalised,
            spline.to_trend[:, ::2],
            spline.to_trend[:, 1::2],
        )
        start["eta_free"] = np.linalg.solve(structure.event.whitening, parameters.eta)
        start["hazard_free"] = np.zeros_like(parameters.hazard)
    if parameters.correlation is not None:
        start["correlation_free"] = coupling_from(parameters.correlation, owner)

    held: dict[str, np.ndarray] = {}
    for key, (name, weight) in coordinate_names(as_smoothing(as_weights(pilot.smoothing) | fixed)).items():
        (held if key in fixed else start)[name] = np.array([-0.5 * np.log(weight)])
    if curves:
        start[SCORES] = np.zeros((structure.n_components, observations.n_subjects))
    return Chart(tuple(curves), event, sites, owner, start, held)


def _level(spline: HazardSpline, event: EventArrays, hazard: np.ndarray) -> Level:
    """Anchor each stratum at its events' median upper bound, counting from when its subjects entered."""
    strata, right = np.arange(spline.n_strata), event.bounds[:, 1]
    seen = [right[np.isfinite(right) & (event.stratum == k)] for k in strata]
    upper = np.array([np.quantile(each, 0.5, method="lower") if len(each) else 1.0 for each in seen])
    spans = spline.spans(upper / 2 * (event.entry is not None), upper, strata)
    steps = 1e-6 * np.vstack([np.zeros(len(hazard)), np.eye(len(hazard))])
    logs = np.log(integrate(spans, hazard + steps)[0])
    slope, units = (logs[1:] - logs[0]) / 1e-6, np.eye(len(hazard))
    tilt = units[1 :: spline.size].sum(axis=0) * spline.in_log_time
    return Level(spans, slope, logs[0] - hazard @ slope, units[:: spline.size], tilt)


def _ridge(information: np.ndarray, penalty: np.ndarray, estimate: np.ndarray, weight: np.ndarray) -> Ridge:
    """Diagonalise the information and the diagonal ``penalty`` together."""
    free, bound = np.flatnonzero(penalty == 0), np.flatnonzero(penalty)
    units = np.eye(len(penalty))
    within = information[np.ix_(free, free)]
    # Each penalised term sheds what the free ones could explain, which leaves its penalty as it was.
    bends = units[bound] - np.linalg.solve(within, information[np.ix_(free, bound)]).T @ units[free]
    bends /= np.sqrt(penalty[bound])[:, None]
    bends = np.linalg.eigh(bends @ information @ bends.T)[1].T @ bends
    directions = np.vstack([np.linalg.inv(np.linalg.cholesky(within)) @ units[free], bends])
    seen = np.maximum(((directions @ information) * directions).sum(axis=1), 0)
    penalised = (np.arange(len(penalty)) >= len(free)) * 1.0
    return Ridge(
        directions, seen, (seen + weight * penalised) * np.linalg.solve(directions.T, estimate), penalised
    )


def _curve_chart(
    structure: Structure,
    observations: Observations,
    pilot: Pilot,
    index: int,
    site: Site,
    covariance: np.ndarray,
) -> CurveChart:
    parameters, curve = pilot.parameters, observations.curves[index]
    roughness, columns = structure.trajectories[index].basis.roughness, parameters.eigenvectors[index]
    size, p = columns.shape
    gram = weighted_gram(curve, curve.by_time(site.weight)[None, None])

    # What the scores could explain is no information about the mean.
    functions = functions_at_cells(curve, parameters, index)[1]
    shared = curve.project(functions.reshape(*functions.shape[:2], -1) * site.weight)
    information = gram - np.einsum("aqn,abn,brn->qr", shared, covariance, shared, optimize=True)
    mean = _ridge(
        information + 0.04 * np.eye(size), roughness, parameters.mean[index], pilot.smoothing.mean[index]
    )

    rest = null_space(columns.T)
    frame = np.column_stack([columns, rest @ eigh(rest.T @ (roughness[:, None] * rest))[1]])
    bend, exposure = frame.T @ (roughness[:, None] * frame), np.diag(frame.T @ gram @ frame)
    strength = exposure / observations.n_subjects
    own, other = reflection_layout(size, p)
    outward, later = other >= p, np.arange(p)[:, None] < np.arange(size)
    turns = Turns(
        frame=frame,
        n_components=p,
        toward=np.maximum(np.cumsum(later).reshape(later.shape) - 1, 0),
        later=later * 1.0,
        own=(np.arange(p)[:, None] == own) * 1.0,
        other=(np.arange(p)[:, None] == other) * 1.0,
        n_free=size - 1.0 - np.arange(p),
        exposure=exposure[other],
        own_strength=strength[own],
        other_strength=strength[other],
        roughness=outward * bend[other, other],
        drag=outward * bend[own, other],
        pilot_weight=np.array(pilot.smoothing.eigenfunction[index]),
    )
    beta = np.zeros(p) if parameters.beta is None else parameters.beta[structure.component_slices[index]]
    return CurveChart(mean, turns, strength[:p], beta, roughness, _kept_table(tuple(roughness.tolist()), p))


def _kept_table(roughness: tuple[float, ...], p: int) -> tuple[np.ndarray, ...]:
    """Give `bingham_table`, which takes longer to simulate than a small pilot takes to fit."""

    def build() -> Entry:
        return b"", {"table": [part.tolist() for part in bingham_table(roughness, p)]}

    return tuple(np.array(part) for part in kept(repr((roughness, p)), ".table", build)[1]["table"])
