"""Set a fit beside the design that its data came from, with the components aligned."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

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
        if design.event:
            curves["coefficient_function" + suffix] = time, design.coefficient_function(time, trajectory=name)
    if event := design.event:
        time = _midpoints(0, event.follow_up)
        for stratum in event.hazards:
            curves[_hazard_name(stratum)] = time, design.log_baseline_hazard(time, stratum=stratum)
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
    rows = {name: (name, 1.0) for name in summary.index if name.startswith("eta[")}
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
            rows[f"beta[{label}]"] = f"beta[{own_label}]", sign
            rows[f"eigenvalue[{label}]"] = f"eigenvalue[{own_label}]", 1.0
            curves[f"eigenfunction[{label}]"] = _signed(functions[fitted], sign)
            reordered |= bool(true != fitted)
        for kind in ("mean_function", "coefficient_function")[: 1 + (structure.event is not None)]:
            curves[kind + suffix] = _curve(fit, kind, part, time)[0]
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
        if name in design.truth
    }
    return {"parameters": parameters, "curves": curves, "reordered": reordered}


def _midpoints(start: float, end: float) -> np.ndarray:
    # A mean over these is the midpoint rule, and none is 0, where a hazard may have no logarithm.
    return start + (end - start) * (np.arange(_POINTS) + 0.5) / _POINTS


def _suffix(design: Design, name: str) -> str:
    return f"[{name}]" * (len(design.trajectories) > 1)


def _labels(design: Design, name: str) -> list[str]:
    return [label for label in design.components if label.rpartition(":")[0] in ("", name)]


def _hazard_name(stratum: str) -> str:
    return f"log_baseline_hazard[{stratum}]" if stratum else "log_baseline_hazard"


def _signed(values: np.ndarray, sign: float) -> np.ndarray:
    """Reverse an estimate and its interval, whose ends then change places."""
    return values if sign > 0 else np.concatenate([-values[[0, 2, 1]], values[3:]])


def _curve(fit: Record, kind: str, part: Trajectory, time: np.ndarray) -> np.ndarray:
    inside = (time >= part.window[0]) & (time <= part.window[1])
    return _on_grid(fit.curve(kind, trajectory=part.name, times=time[inside]), inside)


def _hazards(fit: Record, design: Design) -> Iterator[tuple[str, np.ndarray]]:
    event = fit.fitted.structure.event
    if event is None or design.event is None:
        return
    time = _midpoints(0, design.event.follow_up)
    inside = time <= event.follow_up
    if not inside.any():
        return
    fitted = _on_grid(fit.curve("log_baseline_hazard", times=time[inside]), inside)
    for stratum, values in zip([""] if event.strata is None else event.strata.names, fitted, strict=True):
        if stratum in design.event.hazards:
            yield _hazard_name(stratum), values


def _on_grid(table: pd.DataFrame, inside: np.ndarray) -> np.ndarray:
    """Give an array by component or stratum, `_ENDS` and time; NaN where the fit does not reach."""
    found = table[_ENDS].to_numpy().reshape(-1, inside.sum(), len(_ENDS)).mT
    values = np.full((*found.shape[:2], len(inside)), np.nan)
    values[..., inside] = found
    return values
