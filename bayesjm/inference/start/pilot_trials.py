"""The pilot of an event with the options for trials, put together from plain regressions."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from bayesjm.data.records import Outcomes
from bayesjm.inference.start.pilot_event import EventPilot, pilot_event
from bayesjm.model.event.law import EventLaw, log_total, log_weights
from bayesjm.model.event.outcomes import EventArrays, standard_arrays
from bayesjm.model.event.predictors import Predictors
from bayesjm.model.layout import Layout
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.block import Values
from bayesjm.model.scores.normal import Normal
from bayesjm.model.structure import Structure

_FIRST_SD, _STEP = 0.3, 1e-3


def pilot_of_event(
    structure: Structure, event: EventArrays, curves: Parameters, normal: Normal | None
) -> EventPilot:
    """Regress each cause on its own; changes start at 0, and each site from its excess of events."""
    assert structure.event is not None
    if not structure.event.trial_options:
        return pilot_event(structure, event, curves, normal)
    plain = replace(structure, event=structure.event.plain())
    # Each cause's pilot must see the events of the others as proof that the subject was not cured.
    fits = [
        pilot_event(plain, _of_cause(plain, event, own), curves, normal, event.failed.sum(axis=0))
        for own in event.failed
    ]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(fit.parameters, name) for fit in fits])
        for name in ("beta", "eta", "hazard")
    }
    parameters = replace(fits[0].parameters, **joined)
    if event.cure is not None:
        parameters = replace(parameters, cure=np.mean([fit.parameters.cure for fit in fits], axis=0))
    layout = Layout(structure)
    rest = {
        block.name: np.full(block.shape, np.log(_FIRST_SD) * block.name.endswith("_sd"))
        for block in layout.estimated
        if getattr(parameters, block.home) is None
    }
    parameters = replace(parameters, **Values(layout.blocks, rest).fields())
    if event.completions:
        parameters = _with_imputation(event, parameters)
    if event.site:
        parameters = _with_sites(event, parameters, normal)
    return EventPilot(
        parameters,
        float(np.exp(np.mean([np.log(fit.weight) for fit in fits]))),
        block_diag(*(fit.information for fit in fits)),
        sum(fit.log_evidence for fit in fits),
        np.concatenate([fit.effects for fit in fits]),
        np.concatenate([fit.errors for fit in fits]),
        max(fit.inflation for fit in fits),
    )


def _of_cause(plain: Structure, event: EventArrays, share: np.ndarray) -> EventArrays:
    """Censor the events of other and of unknown causes, halfway through their intervals."""
    assert plain.event is not None
    (left, right), own = event.bounds.T, share == 1
    left = np.where(own | np.isinf(right), left, (left + right) / 2)
    outcomes = Outcomes(
        left, np.where(own, right, np.inf), 0 * left if event.entry_time is None else event.entry_time
    )
    known = Predictors(
        covariates=event.covariates, stratum=event.stratum, effects=event.effects, cure=event.cure
    )
    return standard_arrays(plain.event, outcomes, known)


def _with_imputation(event: EventArrays, parameters: Parameters) -> Parameters:
    """Fit the incomplete columns' laws to the values that are there."""
    completions, steps = event.completions, 1e-6 * np.eye(len(parameters.imputation) + 1)[:, 1:]
    assert completions is not None

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        at = coefficients + steps
        logp = log_total(completions, log_weights(completions, replace(parameters, imputation=at)))
        each = ((at**2).sum(axis=1) / 12 - logp.sum(axis=1)) / len(event.exact)
        return each[0], (each[1:] - each[0]) / 1e-6

    found = minimize(
        loss, parameters.imputation, jac=True, method="L-BFGS-B", options={"maxiter": 30, "gtol": 1e-3}
    )
    return replace(parameters, imputation=found.x)


def _with_sites(event: EventArrays, parameters: Parameters, normal: Normal | None) -> Parameters:
    """Take one Newton step for each site, shrunk by the spread that the steps suggest."""
    assert event.site is not None
    law, count = EventLaw(event, parameters), len(parameters.frailty)
    risk, unit = law.risk(normal and normal.mean), np.ones(law.anchor().shape)
    below, at, above = (law.logp(law.shifted(risk, step * unit)) for step in (-_STEP, 0, _STEP))
    slope = np.bincount(event.site.index, above - below, count) / (2 * _STEP)
    information = np.maximum(np.bincount(event.site.index, 2 * at - above - below, count) / _STEP**2, 1e-3)
    slope -= information * slope.sum() / information.sum()
    variance = np.clip((slope**2 - information).sum() / (information**2).sum(), 0.02, 1)
    effects = np.clip(slope / (information + 1 / variance), -2, 2)
    return replace(parameters, frailty=effects, frailty_sd=np.log([variance]) / 2)
