"""Turn the two tables into the standardised arrays that the baselines' likelihood reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.linalg import eigh

type Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Inputs:
    """One data set, with both clocks on [0, 1] and values and covariates standardised.

    Attributes
    ----------
    arrays : dict
        What the log density reads.
    values, design : ndarray
        The trajectories, by time and subject, and the basis at those times.
    nodes : ndarray
        0, the hazard's knots, and 1.
    left, right : ndarray
        The event's bounds.
    """

    gaussian: bool
    n_components: int
    arrays: Arrays
    basis: BSpline
    values: np.ndarray
    design: np.ndarray
    nodes: np.ndarray
    left: np.ndarray
    right: np.ndarray
    window: tuple[float, float]
    follow_up: float
    value_centre: float
    value_scale: float
    covariate_centre: np.ndarray
    covariate_scale: np.ndarray


def prepare(trajectories: pd.DataFrame, subjects: pd.DataFrame, options: dict[str, Any]) -> Inputs:
    """Prepare trajectories on a common grid; ``options`` is a model file's ``[model]`` table."""
    table = trajectories.pivot(index="time", columns="id", values="value")[subjects["id"]]
    time, values = table.index.to_numpy(float), table.to_numpy(float)
    if np.isnan(values).any():
        raise ValueError("The baselines need every subject to be observed at the same times.")
    gaussian = options["family"] == "gaussian"
    centre, scale = (values.mean(), values.std()) if gaussian else (0.0, 1.0)
    values = (values - centre) / scale
    basis, roughness = smooth_basis(options["n_basis"])
    design = basis((time - time[0]) / np.ptp(time))

    columns = [name.strip() for name in options["covariates"].split("+")]
    covariates = pd.get_dummies(subjects[columns], drop_first=True).to_numpy(float)
    left, right = subjects["left"].to_numpy(float), subjects["right"].fillna(np.inf).to_numpy(float)
    left = np.where(left == right, np.maximum(left - options.get("resolution", 0), 0), left)
    closed = np.isfinite(right)
    follow_up = max(left.max(), right[closed].max())
    left, right = left / follow_up, right / follow_up
    seen = np.unique(np.concatenate([left, right[closed], (left + right)[closed] / 2]).round(12))
    nodes = np.r_[0, np.quantile(seen, np.linspace(0, 1, options["hazard_knots"] + 2)[1:-1]), 1]

    # Sufficient statistics spare a Gaussian trajectory any work for each point.
    arrays = {"roughness": roughness, "cross": design.T @ values}
    if gaussian:
        arrays |= {"gram": design.T @ design, "squares": (values**2).sum(), "count": values.size}
    else:
        arrays["design"] = design
    arrays["covariates"] = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    return Inputs(
        gaussian=gaussian,
        n_components=options["n_components"],
        arrays=arrays | _event_arrays(nodes, left, right),
        basis=basis,
        values=values,
        design=design,
        nodes=nodes,
        left=left,
        right=right,
        window=(time[0], time[-1]),
        follow_up=follow_up,
        value_centre=centre,
        value_scale=scale,
        covariate_centre=covariates.mean(axis=0),
        covariate_scale=covariates.std(axis=0),
    )


def smooth_basis(size: int) -> tuple[BSpline, np.ndarray]:
    """Give orthonormal cubic splines on [0, 1] whose roughness matrix is diagonal, and that diagonal."""
    breaks = np.linspace(0, 1, size - 2)
    knots = np.r_[0, 0, 0, breaks, 1, 1, 1]
    splines = BSpline(knots, np.eye(size), 3)
    points, weights = np.polynomial.legendre.leggauss(4)
    at = (breaks[:-1, None] + breaks[1] * (points + 1) / 2).ravel()
    weights = np.tile(weights, size - 3) * breaks[1] / 2
    gram, bend = (splines(at, order).T * weights @ splines(at, order) for order in (0, 2))
    roughness, columns = eigh(bend, gram)
    # The penalty cannot tell the constant from the line, so they are named here.
    columns[:, 0] = 1
    columns[:, 1] = np.sqrt(12) * (np.convolve(knots[1:-1], np.ones(3) / 3, "valid") - 0.5)
    roughness[:2] = 0
    return BSpline(knots, columns, 3), roughness


def interpolation(nodes: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Give the matrix that takes values at the nodes to the broken line's values at these times."""
    return np.column_stack([np.interp(time, nodes, unit) for unit in np.eye(len(nodes))])


def _event_arrays(nodes: np.ndarray, left: np.ndarray, right: np.ndarray) -> Arrays:
    """Cut each Λ_0(t) into whole pieces and a last part; the times are all left ends, then all right."""
    time = np.concatenate([left, np.where(np.isfinite(right), right, left)])
    piece = np.clip(np.searchsorted(nodes, time) - 1, 0, len(nodes) - 2)
    begin, end = np.r_[nodes[:-1], nodes[piece]], np.r_[nodes[1:], time]
    line = np.column_stack([np.ones_like(nodes), nodes - nodes.mean()])
    exact = (left == right) * 1.0
    return {
        "at_begin": interpolation(nodes, begin),
        "to_rise": interpolation(nodes, end) - interpolation(nodes, begin),
        "width": end - begin,
        "earlier": (np.arange(len(nodes) - 1) < piece[:, None]) * 1.0,
        "exact": exact,
        "at_exact": exact @ interpolation(nodes, left),
        "interval": ((left < right) & np.isfinite(right)) * 1.0,
        "to_trend": np.linalg.pinv(line),
    }
