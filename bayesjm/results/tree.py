"""Lay a fit out as an ArviZ DataTree, and read its parts back."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjm.data import JointData
from bayesjm.data.records import Curves, Outcomes
from bayesjm.graph.parameters import Parameters
from bayesjm.graph.structure import Structure
from bayesjm.results import quantities

SAMPLE = ("chain", "draw")


def labels(items: Any) -> np.ndarray:
    """Give text as an array that netCDF stores without loss."""
    return np.array([str(item) for item in items], dtype=object)


def sampled(variables: dict[str, Any], coords: dict[str, Any] | None = None) -> xr.Dataset:
    """Build a group whose variables, given as (further dimensions, values), run over chain and draw."""
    group = xr.Dataset({name: ((*SAMPLE, *dims), values) for name, (dims, values) in variables.items()})
    every = {dim: np.arange(group.sizes[dim]) for dim in SAMPLE if dim in group.dims} | (coords or {})
    used = {
        name: c
        for name, c in every.items()
        if set(c[0] if isinstance(c, tuple) else [name]) <= set(group.dims)
    }
    return group.assign_coords(used).assign_attrs(sample_dims=list(SAMPLE))


def suffix(structure: Structure, index: int) -> str:
    """Give what tells one trajectory's variables from another's: nothing, or ``_1``, ``_2``, …."""
    return f"_{index + 1}" if len(structure.trajectories) > 1 else ""


def posterior_group(structure: Structure, draws: Parameters, smoothing: dict[str, Any]) -> xr.Dataset:
    """Give the draws in the user's units, on named dimensions."""
    parts, several = structure.trajectories, len(structure.trajectories) > 1
    coords: dict[str, Any] = {"component": labels(structure.component_names)}
    variables: dict[str, Any] = {
        name: (["covariate" if name == "eta" else "component"], values)
        for name, values in quantities.vectors(structure, draws).items()
    }
    for name, each in (quantities.nuisances(structure, draws) | smoothing).items():
        if not isinstance(each, dict) or not several:
            variables[name] = ([], next(iter(each.values())) if isinstance(each, dict) else each)
        else:
            variables[name] = ([f"{name}_of"], np.stack(list(each.values()), axis=-1))
            coords[f"{name}_of"] = labels(each)
    if draws.correlation is not None:
        rows, columns = structure.correlated_pairs
        variables["correlation"] = (["pair"], draws.correlation[..., rows, columns])
        coords["pair"] = labels(coords["component"][columns] + ", " + coords["component"][rows])

    grids = [quantities.trajectory_grid(structure, i) for i in range(len(parts))]
    for name in quantities.CURVES[: 3 if structure.event else 2] if parts else ():
        each_curve = [
            quantities.trajectory_curve(structure, draws, name, i, grid) for i, grid in enumerate(grids)
        ]
        time = "point" if several else "time"
        if name == "eigenfunction":
            variables[name] = (["component", time], np.concatenate(each_curve, axis=-2))
        else:
            variables[name] = (
                (["trajectory", time], np.stack(each_curve, axis=-2)) if several else ([time], each_curve[0])
            )
        coords["time"] = (("trajectory", time), np.array(grids)) if several else grids[0]
        coords["trajectory"] = labels(part.name for part in parts)
    if event := structure.event:
        coords |= {"covariate": labels(event.design.names), "event_time": quantities.event_grid(structure)}
        hazard = quantities.log_baseline_hazard(structure, draws, coords["event_time"])
        variables["log_baseline_hazard"] = (["event_time"], hazard[..., 0, :])
        if event.strata is not None:
            variables["log_baseline_hazard"] = (["stratum", "event_time"], hazard)
            coords["stratum"] = labels(event.strata.names)
    return sampled(variables, coords)


def table_group(table: pd.DataFrame, dimension: str = "row") -> xr.Dataset:
    """Store a table. Its names and text go in an attribute, since netCDF restricts the former."""
    variables, described = {}, []
    for k, (name, column) in enumerate(table.items()):
        numeric = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        values, levels = (column.to_numpy(), None) if numeric else pd.factorize(column)
        variables[f"column_{k}"] = (dimension, values)
        described.append([name, None if levels is None else [str(level) for level in levels]])
    return xr.Dataset(variables, attrs={"columns": json.dumps(described)})


def read_table_group(group: xr.Dataset, length: int | None = None) -> pd.DataFrame:
    """Undo `table_group`."""
    columns = {}
    for k, (name, levels) in enumerate(json.loads(group.attrs["columns"])):
        values = group[f"column_{k}"].to_numpy()
        columns[name] = values if levels is None else np.array([*levels, np.nan], object)[values]
    return pd.DataFrame(columns, index=None if length is None else pd.RangeIndex(length))


def data_groups(structure: Structure, data: JointData) -> dict[str, xr.Dataset]:
    """Give ``observed_data`` and ``constant_data``, which together hold what was fitted."""
    observed: dict[str, Any] = {}
    constant: dict[str, Any] = {}
    if data.outcomes is not None:
        observed = {"left": ("subject", data.outcomes.left), "right": ("subject", data.outcomes.right)}
        constant = {"entry": ("subject", data.outcomes.entry)}
    for i, part in enumerate(structure.trajectories):
        curves, end = data.curves[part.name], suffix(structure, i)
        observed[f"value{end}"] = (f"observation{end}", curves.value)
        extras = {"time": curves.time, "subject_index": curves.subject, "trials": curves.trials}
        constant |= {
            name + end: (f"observation{end}", values) for name, values in extras.items() if values is not None
        }
    subject = {"subject": labels(data.ids)}
    return {
        "observed_data": xr.Dataset(observed, subject),
        "constant_data": table_group(data.table, "subject").assign(constant).assign_coords(subject),
    }


def read_data(tree: xr.DataTree, structure: Structure, options: dict[str, Any]) -> JointData:
    """Undo `data_groups`."""
    groups = tree["observed_data"].to_dataset(), tree["constant_data"].to_dataset()
    stored: dict[Any, Any] = {name: values.to_numpy() for group in groups for name, values in group.items()}
    curves = {}
    for i, part in enumerate(structure.trajectories):
        subject, time, value = (
            stored[name + suffix(structure, i)] for name in ("subject_index", "time", "value")
        )
        curves[part.name] = Curves(subject, time, value, stored.get("trials" + suffix(structure, i)))
    outcomes = Outcomes(stored["left"], stored["right"], stored["entry"]) if "left" in stored else None
    ids = labels(groups[0]["subject"].to_numpy())
    return JointData.from_arrays(ids, curves, outcomes, read_table_group(groups[1], len(ids)), options)
