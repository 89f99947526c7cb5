"""What users read off the parameters, in their own units."""

from typing import NamedTuple

import numpy as np

from bayesjm.graph.parameters import Parameters
from bayesjm.graph.structure import Structure

CURVES = ("mean_function", "eigenfunction", "coefficient_function")


class Scalar(NamedTuple):
    """A row of the summary: its values, and the scale on which they are nearest to normal."""

    values: np.ndarray
    scale: str = "identity"


def vectors(structure: Structure, parameters: Parameters) -> dict[str, np.ndarray]:
    """Give ``beta``, ``eta`` and ``eigenvalue``, those that the model has."""
    found = {}
    if structure.event:
        found = {
            "beta": parameters.beta / structure.score_unit,
            "eta": parameters.eta / np.array(structure.event.scale),
        }
    found["eigenvalue"] = parameters.eigenvalue * structure.score_unit**2
    return {name: values for name, values in found.items() if values.shape[-1]}


def nuisances(structure: Structure, parameters: Parameters) -> dict[str, dict[str, np.ndarray]]:
    """Give the families' own parameters, by their name and then by trajectory."""
    found: dict[str, dict[str, np.ndarray]] = {}
    for part, logs in zip(structure.trajectories, parameters.nuisance, strict=True):
        for k, each in enumerate(part.family.nuisance):
            unit = part.scale if each.has_unit else 1
            found.setdefault(each.row, {})[part.name] = (np.exp(logs[..., k]) * unit) ** each.power
    return found


def scalars(structure: Structure, parameters: Parameters) -> dict[str, Scalar]:
    """Give every row of the summary."""
    components = structure.component_names
    covariates = structure.event.design.names if structure.event else []
    found, rows = vectors(structure, parameters), {}
    for name, values in found.items():
        for k, label in enumerate(covariates if name == "eta" else components):
            rows[f"{name}[{label}]"] = Scalar(values[..., k], "log" if name == "eigenvalue" else "identity")
    for name, each in nuisances(structure, parameters).items():
        for label, values in each.items():
            rows[f"{name}[{label}]" if len(structure.trajectories) > 1 else name] = Scalar(values, "log")
    for j, k in zip(*structure.correlated_pairs, strict=True):
        assert parameters.correlation is not None
        rows[f"correlation[{components[k]}, {components[j]}]"] = Scalar(
            parameters.correlation[..., j, k], "arctanh"
        )

    # A hazard ratio's values are its logarithm's, since the ratio itself can overflow.
    if "beta" in found:
        per_sd = parameters.beta * np.sqrt(parameters.eigenvalue)
        rows |= {
            f"hazard_ratio[score {label}, per SD]": Scalar(per_sd[..., k], "ratio")
            for k, label in enumerate(components)
        }
    rows |= {
        f"hazard_ratio[{label}]": Scalar(found["eta"][..., k], "ratio") for k, label in enumerate(covariates)
    }
    for own in structure.component_slices:
        share = parameters.eigenvalue[..., own] / parameters.eigenvalue[..., own].sum(axis=-1, keepdims=True)
        if share.shape[-1] > 1:
            rows |= {
                f"variance_explained[{label}]": Scalar(share[..., k], "logit")
                for k, label in enumerate(components[own])
            }
    return rows


def trajectory_curve(
    structure: Structure, parameters: Parameters, name: str, index: int, time: np.ndarray
) -> np.ndarray:
    """Evaluate one of `CURVES` for a trajectory; time is the last axis, after any for components."""
    part, own = structure.trajectories[index], structure.component_slices[index]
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
    hazard = parameters.hazard.reshape(*parameters.hazard.shape[:-1], event.spline.n_strata, -1)
    shift = parameters.eta @ (np.array(event.centre) / np.array(event.scale)) + np.log(event.follow_up)
    return (
        hazard @ event.spline.design(np.asarray(time) / event.follow_up).T
        - np.asarray(shift)[..., None, None]
    )


def trajectory_grid(structure: Structure, index: int) -> np.ndarray:
    """Give the times at which a trajectory's curves are stored; every trajectory has as many."""
    size = max(101, 5 * max(part.n_basis for part in structure.trajectories) + 1)
    return np.linspace(*structure.trajectories[index].window, size)


def event_grid(structure: Structure) -> np.ndarray:
    """Give the times at which the baseline hazard is stored; a spline in log time has no value at 0."""
    assert structure.event is not None
    return np.linspace(0, structure.event.follow_up, 101)[int(structure.event.spline.in_log_time) :]
