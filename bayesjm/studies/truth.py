"""Set a fit beside the design that its data came from, with the components aligned."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from bayesjm.errors import InputError
from bayesjm.model.structure import Trajectory
from bayesjm.results.record import Record
from bayesjm.simulation.design import Design

_POINTS = 100
_ENDS = ["estimate", "lower", "upper"]


def true_curves(design: Design) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Give each curve's times and true values, under names such as ``eigenfunction[1]``."""
    curves = {}
    for name, part in design.trajectories.items():
        time, suffix = _midpoints(*part.window), _suffix(design, name)
        for label, values in zip(_labels(design, name), part.eigenfunctions(time).T, strict=True):
            curves[f"eigenfunction[{label}]"] = time, values
        curves["mean_function" + suffix] = time, part.mean(time)
        for cause in _causes_with_constant_beta(design, name):
            values = design.coefficient_function(time, trajectory=name, cause=cause)
            curves[_name("coefficient_function", name * bool(suffix), cause)] = time, values
    if event := design.event:
        time = _midpoints(0, event.follow_up)
        for cause, own in event.causes.items():
            for stratum in event.strata:
                values = design.log_baseline_hazard(time, stratum=stratum, cause=cause)
                curves[_name("log_baseline_hazard", stratum, cause)] = time, values
            for term, effect in own.effects:
                if effect.curves:
                    curves[_name("log_hazard_ratio", term, cause)] = time, effect(time)
    return curves


def aligned(fit: Record, design: Design, subjects: pd.DataFrame | None = None) -> dict[str, Any]:
    """Give a fit's results under the truth's names, signs and order.

    Parameters
    ----------
    fit, design
    subjects : DataFrame, optional
        The cohort's covariates as they were simulated; by default, as the fit read them.

    Returns
    -------
    dict
        ``parameters`` maps names to (estimate, lower, upper, se), and ``curves`` to the first three at
        the times of `true_curves`. What the fit or the truth lacks is left out. ``reordered`` says
        whether any component had to change places.
    """
    summary = fit.summary().set_index("parameter")[[*_ENDS, "se"]]
    rows = {name: (name, 1.0) for name in summary.index if name.startswith(("eta[", "cure[", "frailty_sd["))}
    causes = list(design.event.causes) if design.event else []
    scores: dict[str, tuple[str, float]] = {}
    curves, reordered = dict(_hazards(fit, design)), False
    structure = fit.fitted.structure
    for part, own in zip(structure.trajectories, structure.component_slices, strict=True):
        name = part.name if len(design.trajectories) > 1 else next(iter(design.trajectories))
        truth, suffix = design.trajectories[name], _suffix(design, name)
        time = _midpoints(*truth.window)
        functions = _curve(fit, "eigenfunction", part, time)
        overlap = truth.eigenfunctions(time).T @ np.nan_to_num(functions[:, 0]).T
        for true, fitted in zip(*linear_sum_assignment(np.abs(overlap), maximize=True), strict=True):
            label, sign = _labels(design, name)[true], float(np.copysign(1, overlap[true, fitted]))
            own_label = structure.component_names[own][fitted]
            scores[label] = own_label, sign
            rows |= {_name("beta", label, cause): (_name("beta", own_label, cause), sign) for cause in causes}
            rows[f"eigenvalue[{label}]"] = f"eigenvalue[{own_label}]", 1.0
            curves[f"eigenfunction[{label}]"] = _signed(functions[fitted], sign)
            reordered |= bool(true != fitted)
        curves["mean_function" + suffix] = _curve(fit, "mean_function", part, time)[0]
        for cause in _causes_with_constant_beta(design, name) if structure.event else ():
            key = _name("coefficient_function", name * bool(suffix), cause)
            curves[key] = _curve(fit, "coefficient_function", part, time, cause)[0]
        # The fitted mean is at this cohort's average covariates, and the true one at covariates of 0.
        shift = truth.covariate_shift(fit.data.table if subjects is None else subjects).mean()
        curves["mean_function" + suffix] = curves["mean_function" + suffix] - shift
        true_rows = truth.truth(name * (len(design.trajectories) > 1))
        own_rows = truth.truth(part.name * (len(structure.trajectories) > 1))
        rows |= {
            row: (own_row, 1.0)
            for row, own_row in zip(true_rows, own_rows, strict=True)
            if own_row in summary.index
        }
    parameters = {
        name: _signed(summary.loc[row].to_numpy(float), sign)
        for name, (row, sign) in rows.items()
        if name in design.truth and row in summary.index
    }
    curves |= dict(_changing_effects(fit, design, summary, scores))
    return {"parameters": parameters, "curves": curves, "reordered": reordered}


def _midpoints(start: float, end: float) -> np.ndarray:
    # A mean over these is the midpoint rule, and none is 0, where a hazard may have no logarithm.
    return start + (end - start) * (np.arange(_POINTS) + 0.5) / _POINTS


def _suffix(design: Design, name: str) -> str:
    return f"[{name}]" * (len(design.trajectories) > 1)


def _labels(design: Design, name: str) -> list[str]:
    return [label for label in design.components if label.rpartition(":")[0] in ("", name)]


def _name(kind: str, label: str, cause: str) -> str:
    inside = "|".join(filter(None, (label, cause)))
    return f"{kind}[{inside}]" if inside else kind


def _causes_with_constant_beta(design: Design, name: str) -> list[str]:
    """List the causes for which a trajectory has a true coefficient function; a lone event is ""."""
    causes = design.event.causes if design.event else {}
    return [c for c, own in causes.items() if not any(own.beta[k].curves for k in _labels(design, name))]


def _of_cause(table: pd.DataFrame, cause: str) -> pd.DataFrame:
    return table[table["cause"] == cause] if cause else table


def _signed(values: np.ndarray, sign: float) -> np.ndarray:
    """Reverse an estimate and its interval, whose ends then change places."""
    return values if sign > 0 else np.concatenate([-values[[0, 2, 1]], values[3:]])


def _curve(fit: Record, kind: str, part: Trajectory, time: np.ndarray, cause: str = "") -> np.ndarray:
    inside = (time >= part.window[0]) & (time <= part.window[1])
    return _on_grid(_of_cause(fit.curve(kind, trajectory=part.name, times=time[inside]), cause), inside)


def _hazards(fit: Record, design: Design) -> Iterator[tuple[str, np.ndarray]]:
    event = fit.fitted.structure.event
    if event is None or design.event is None:
        return
    time = _midpoints(0, design.event.follow_up)
    inside = time <= event.follow_up
    if not inside.any():
        return
    table = fit.curve("log_baseline_hazard", times=time[inside])
    for cause in fit.data.causes or [""]:
        fitted = _on_grid(_of_cause(table, cause), inside)
        for stratum, values in zip([""] if event.strata is None else event.strata.names, fitted, strict=True):
            if stratum in design.event.strata:
                yield _name("log_baseline_hazard", stratum, cause), values


def _changing_effects(
    fit: Record, design: Design, summary: pd.DataFrame, scores: dict[str, tuple[str, float]]
) -> Iterator[tuple[str, np.ndarray]]:
    """Give the fit's curve for each effect that truly changes; a level line if it holds that one constant."""
    event = fit.fitted.structure.event
    if event is None or design.event is None:
        return
    time = _midpoints(0, design.event.follow_up)
    inside = time <= event.follow_up
    wanted = [
        (t, t, _name("eta", t, c), c, 1.0)
        for c, own in design.event.causes.items()
        for t in own.eta
        if own.eta[t].curves
    ]
    wanted += [
        (f"score {label}", f"score {fitted}", _name("beta", fitted, cause), cause, sign)
        for cause, own in design.event.causes.items()
        for label, (fitted, sign) in scores.items()
        if own.beta[label].curves
    ]
    if not wanted or not inside.any():
        return
    try:
        table = fit.curve("log_hazard_ratio", times=time[inside])
    except InputError:  # the model has no effect that changes
        table = pd.DataFrame(columns=["term", "cause"])
    for term, fitted, row, cause, sign in wanted:
        if len(found := _of_cause(table[table["term"] == fitted], cause)):
            yield _name("log_hazard_ratio", term, cause), _signed(_on_grid(found, inside)[0], sign)
        elif row in summary.index:
            level = _on_grid(summary.loc[[row] * inside.sum()], inside)[0]
            yield _name("log_hazard_ratio", term, cause), _signed(level, sign)


def _on_grid(table: pd.DataFrame, inside: np.ndarray) -> np.ndarray:
    """Give an array by component or stratum, `_ENDS` and time; NaN where the fit does not reach."""
    found = table[_ENDS].to_numpy().reshape(-1, inside.sum(), len(_ENDS)).mT
    values = np.full((*found.shape[:2], len(inside)), np.nan)
    values[..., inside] = found
    return values
