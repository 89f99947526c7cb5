"""What users read off the parameters, in their own units, from NumPy arrays or PyTensor variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesjm.model.arrays import Array, namespace, stack
from bayesjm.model.parameters import Parameters
from bayesjm.model.splines.cycle import CyclicBasis
from bayesjm.model.structure import Structure

CURVES = ("mean_function", "eigenfunction", "coefficient_function")

#: Arrays by name, each with its dimensions after any for draws.
type Variables = dict[str, tuple[list[str], Array]]


def derived(structure: Structure, parameters: Parameters) -> tuple[Variables, dict[str, Sequence[Any]]]:
    """Give the curves on their grids and the correlations, with the labels of their new dimensions."""
    parts, coords = structure.trajectories, dict[str, Any]()
    variables: Variables = {}
    several, grids = len(parts) > 1, [trajectory_grid(structure, i) for i in range(len(parts))]
    if several:
        variables["correlation"] = (["pair"], parameters.correlation[(..., *structure.correlated_pairs)])  # type: ignore[index]
        coords |= {"trajectory": [part.name for part in parts], "point": range(len(grids[0]))}
    elif parts:
        coords["time"] = grids[0]
    time = "point" if several else "time"
    for name in CURVES[: 3 if structure.event else 2] if parts else ():
        each = [trajectory_curve(structure, parameters, name, i, grid) for i, grid in enumerate(grids)]
        if name == "eigenfunction":
            variables[name] = (["component", time], namespace(*each).concatenate(each, axis=-2))
        else:
            variables[name] = (["trajectory", time], stack(each, -2)) if several else ([time], each[0])
    for i in (i for i, part in enumerate(parts) if part.period):
        coords[phase := f"phase{structure.suffix(i)}"] = cycle_grid(structure, i)
        variables[f"cycle{structure.suffix(i)}"] = (
            [phase],
            trajectory_curve(structure, parameters, "cycle", i, coords[phase]),
        )
    if event := structure.event:
        coords["event_time"] = event_grid(structure)
        hazard = log_baseline_hazard(structure, parameters, coords["event_time"])
        variables["log_baseline_hazard"] = (["event_time"], hazard[..., 0, :])
        if event.strata is not None:
            variables["log_baseline_hazard"] = (["stratum", "event_time"], hazard)
            coords["stratum"] = event.strata.names
    return variables, coords


def trajectory_curve(
    structure: Structure, parameters: Parameters, name: str, index: int, time: np.ndarray
) -> np.ndarray:
    """Evaluate a trajectory's cycle or one of `CURVES`; time is the last axis, after any for components."""
    part, own = structure.trajectories[index], structure.component_slices[index]
    if name == "cycle" and isinstance(part.basis, CyclicBasis):
        return (
            part.scale * parameters.mean[index] @ part.basis.periodic((time - part.window[0]) / part.length).T
        )
    design = part.design(time)
    if name == "mean_function":
        return part.centre + part.scale * parameters.mean[index] @ design.T
    if name == "eigenfunction":
        return parameters.eigenvectors[index].mT @ design.T / np.sqrt(part.length)
    coefficients = (parameters.eigenvectors[index] * parameters.beta[..., None, own]).sum(axis=-1)
    return coefficients @ design.T / (part.scale * part.length)


def log_baseline_hazard(structure: Structure, parameters: Parameters, time: np.ndarray) -> np.ndarray:
    """Give log λ_0, by stratum and time: the hazard at zero scores and with every covariate column 0."""
    event = structure.event
    assert event is not None
    design, size = event.spline.design(np.asarray(time) / event.follow_up).T, event.spline.size
    strata = [
        parameters.hazard[..., k * size : (k + 1) * size] @ design for k in range(event.spline.n_strata)
    ]
    return stack(strata, -2) - (average_risk(structure, parameters) + np.log(event.follow_up))[..., None]


def average_risk(structure: Structure, parameters: Parameters) -> Array:
    """Give Z'η for average covariates, with a last axis of 1."""
    assert structure.event is not None
    return parameters.eta @ (np.array(structure.event.centre) / np.array(structure.event.scale))[:, None]


def trajectory_grid(structure: Structure, index: int) -> np.ndarray:
    """Give the times at which a trajectory's curves are stored; every trajectory has as many."""
    wanted = [
        max(5 * part.n_basis, min(14 * part.length / (part.period or np.inf), 1000))
        for part in structure.trajectories
    ]
    size = max(101, round(max(wanted)) + 1)
    return np.linspace(*structure.trajectories[index].window, size)


def cycle_grid(structure: Structure, index: int) -> np.ndarray:
    """Give the times at which a trajectory's cycle is stored: the window's first period."""
    part = structure.trajectories[index]
    assert part.period is not None
    return part.window[0] + np.linspace(0, part.period, 57)


def event_grid(structure: Structure) -> np.ndarray:
    """Give the times at which the baseline hazard is stored; a spline in log time has no value at 0."""
    assert structure.event is not None
    return np.linspace(0, structure.event.follow_up, 101)[int(structure.event.spline.in_log_time) :]
