"""Lay a fit out as an ArviZ DataTree, and read its parts back."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjm.data import JointData
from bayesjm.data.records import Curves, Outcomes
from bayesjm.model import quantities
from bayesjm.model.arrays import join
from bayesjm.model.layout import Layout, unflatten
from bayesjm.model.parameters import Parameters, Weights
from bayesjm.model.structure import Structure

SAMPLE = ("chain", "draw")


def labels(items: Any) -> np.ndarray:
    """Give text as an array that netCDF stores without loss."""
    return np.array([str(item) for item in items], dtype=object)


def sampled(variables: dict[str, Any], coords: dict[str, Any] | None = None) -> xr.Dataset:
    """Build a group whose variables, given as (further dimensions, values), run over chain and draw."""
    group = xr.Dataset({name: ((*SAMPLE, *dims), values) for name, (dims, values) in variables.items()})
    every = {dim: np.arange(group.sizes[dim]) for dim in SAMPLE if dim in group.dims} | (coords or {})
    used = {
        name: labels(c) if isinstance(c, list) and isinstance(next(iter(c), ""), str) else c
        for name, c in every.items()
        if set(c[0] if isinstance(c, tuple) else [name]) <= set(group.dims)
    }
    return group.assign_coords(used).assign_attrs(sample_dims=list(SAMPLE))


def posterior_group(structure: Structure, draws: Parameters, weights: Weights) -> xr.Dataset:
    """Give the draws in the user's units, on named dimensions, with those of some kinds of ``weights``."""
    layout, several = Layout(structure), len(structure.trajectories) > 1
    values, (derived, coords) = layout.values(draws, weights), quantities.derived(structure, draws)
    blocks = [block for block in layout.blocks if block.name in values and block.n_free]
    variables = {block.name: (list(block.dims), block.to_user(values[block.name])) for block in blocks}
    coords |= {dim: each for block in blocks for dim, each in block.dims.items()}
    if several:
        coords["time"] = (
            ("trajectory", "point"),
            [quantities.trajectory_grid(structure, i) for i in range(len(draws.mean))],
        )
        # A number that several trajectories have is also given for them all together.
        for i, part in enumerate(structure.trajectories):
            for own in [
                block.name for block in blocks if not block.dims and block.name.endswith(structure.suffix(i))
            ]:
                name = own.removesuffix(structure.suffix(i))
                coords[f"{name}_of"] = [*coords.get(f"{name}_of", []), part.name]
                before = [variables[name][1]] if name in variables else []
                variables[name] = [f"{name}_of"], join([*before, variables[own][1][..., None]])
    first = {name: variables.pop(name) for name in ("beta", "eta", "eigenvalue") if name in variables}
    numbers = {name: each for name, each in variables.items() if "coefficients" not in name}
    return sampled(first | numbers | derived | variables, coords)


def add_coefficients(tree: xr.DataTree, structure: Structure) -> None:
    """Give the posterior each of the PyMC graph's variables that it lacks, as a fit of format 1 does."""
    layout, posterior = Layout(structure), tree["posterior"].to_dataset()
    if lacking := [block for block in layout.estimated if block.n_free and block.name not in posterior]:
        values = layout.values(unflatten(structure, tree["standardised"]["draws"].to_numpy()))
        variables = {block.name: (list(block.dims), block.to_user(values[block.name])) for block in lacking}
        coords = {dim: each for block in lacking for dim, each in block.dims.items()}
        tree["posterior"] = posterior.assign(sampled(variables, coords))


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
        if data.outcomes.cause is not None:
            names = ["", *data.causes]
            codes = pd.Index(names, dtype=object).get_indexer(pd.Index(data.outcomes.cause, dtype=object))
            constant["event_cause"] = ("subject", codes, {"names": json.dumps(names)})
    for i, part in enumerate(structure.trajectories):
        curves, end = data.curves[part.name], structure.suffix(i)
        observed[f"value{end}"] = (f"observation{end}", curves.value)
        extras = {
            "time": curves.time,
            "subject_index": curves.subject,
            "trials": curves.trials,
            "exposure": curves.exposure,
        }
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
            stored[name + structure.suffix(i)] for name in ("subject_index", "time", "value")
        )
        trials, exposure = (stored.get(name + structure.suffix(i)) for name in ("trials", "exposure"))
        curves[part.name] = Curves(subject, time, value, trials, exposure)
    cause = None
    if "event_cause" in stored:
        cause = labels(json.loads(groups[1]["event_cause"].attrs["names"]))[stored["event_cause"]]
    outcomes = Outcomes(stored["left"], stored["right"], stored["entry"], cause) if "left" in stored else None
    ids = labels(groups[0]["subject"].to_numpy())
    return JointData.from_arrays(ids, curves, outcomes, read_table_group(groups[1], len(ids)), options)
