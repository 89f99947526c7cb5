"""What users read off the parameters, in their own units, from NumPy arrays or PyTensor variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesjm.model.arrays import Array, join, namespace, stack
from bayesjm.model.event.risk import by_step, in_rows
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
    if causes := structure.event and structure.event.causes:
        coords["cause"] = list(causes)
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
            lead = ["cause"] * bool(causes and name == "coefficient_function")
            variables[name] = (
                ([*lead, "trajectory", time], stack(each, -2)) if several else ([*lead, time], each[0])
            )
    for i in (i for i, part in enumerate(parts) if part.period):
        coords[phase := f"phase{structure.suffix(i)}"] = cycle_grid(structure, i)
        variables[f"cycle{structure.suffix(i)}"] = (
            [phase],
            trajectory_curve(structure, parameters, "cycle", i, coords[phase]),
        )
    if event := structure.event:
        coords["event_time"] = event_grid(structure)
        hazard = log_baseline_hazard(structure, parameters, coords["event_time"])
        dims, size = ["stratum", "event_time"] if event.strata else ["event_time"], event.n_strata
        each = [hazard[..., k * size : (k + 1) * size, :] for k in range(event.n_causes)]
        each = each if event.strata else [own[..., 0, :] for own in each]
        variables["log_baseline_hazard"] = (
            (["cause", *dims], stack(each, -1 - len(dims))) if causes else (dims, each[0])
        )
        if event.strata is not None:
            coords["stratum"] = event.strata.names
        if event.changes:
            coords["changing_term"] = event.by_cause(changing_terms(structure))
            ratios = log_hazard_ratios(structure, parameters, coords["event_time"])
            variables["log_hazard_ratio"] = (["changing_term", "event_time"], ratios)
    return variables, coords


def trajectory_curve(
    structure: Structure, parameters: Parameters, name: str, index: int, time: np.ndarray
) -> np.ndarray:
    """Evaluate a trajectory's cycle or one of `CURVES`, by any component or cause, and then by time."""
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
    beta = in_rows(parameters.beta, structure.n_causes, structure.n_components)[..., own]
    each = beta @ parameters.eigenvectors[index].mT @ design.T / (part.scale * part.length)
    return each if structure.event and structure.event.causes else each[..., 0, :]


def log_baseline_hazard(structure: Structure, parameters: Parameters, time: np.ndarray) -> np.ndarray:
    """Give log λ_0 by baseline and time: the hazard at zero scores and with every covariate column 0."""
    event = structure.event
    assert event is not None
    design, size = event.spline.design(np.asarray(time) / event.follow_up).T, event.spline.size
    strata = [
        parameters.hazard[..., k * size : (k + 1) * size] @ design for k in range(event.spline.n_strata)
    ]
    return stack(strata, -2) - average_risk(structure, parameters, time) - np.log(event.follow_up)


def average_risk(structure: Structure, parameters: Parameters, time: np.ndarray) -> Array:
    """Give Z'η for average covariates, by baseline and time; an axis along which it is constant may be 1."""
    event = structure.event
    assert event is not None
    average = (np.array(event.centre) / np.array(event.scale))[:, None]
    risk = in_rows(parameters.eta, event.n_causes, len(average)) @ average
    if (changes := event.changes) and changes.columns:
        shapes = changes.shapes[:, changes.step_of(np.asarray(time) / event.follow_up)]
        moved = by_step(shapes, event.n_causes, parameters.eta_change, len(changes.columns))
        risk = risk + (moved @ average[list(changes.columns)])[..., 0]
    return risk[..., np.repeat(np.arange(event.n_causes), event.n_strata), :] if event.causes else risk


def changing_terms(structure: Structure) -> list[str]:
    """Name the scores and covariate columns whose effects change over follow-up."""
    if (event := structure.event) is None or event.changes is None:
        return []
    scores = [f"score {name}" for name in structure.component_names] * event.changes.scores
    return scores + [event.design.names[k] for k in event.changes.columns]


def log_hazard_ratios(structure: Structure, parameters: Parameters, time: np.ndarray) -> Array:
    """Give each of the `changing_terms`' effect per unit, for one cause after another, by time."""
    event, p, curves = structure.event, structure.n_components, []
    assert event is not None and event.changes is not None
    shapes, count = event.changes.at(np.asarray(time) / event.follow_up), event.n_causes
    if event.changes.scores:
        sd = namespace(parameters.eigenvalue).sqrt(parameters.eigenvalue)[..., None, None, :]
        moved = by_step(shapes, count, parameters.beta_change, p) / sd
        curves.append((in_rows(parameters.beta, count, p)[..., None, :] + moved) / structure.score_unit)
    if columns := list(event.changes.columns):
        level = in_rows(parameters.eta, count, len(event.scale))[..., None, columns]
        moved = by_step(shapes, count, parameters.eta_change, len(columns))
        curves.append((level + moved) / np.array(event.scale)[columns])
    both = join(curves)
    return join([both[..., k, :, :] for k in range(count)]).mT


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
