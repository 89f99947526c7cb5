"""A study's figures."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

_COLUMNS = 3


def curves_figure(pointwise: pd.DataFrame) -> Figure:
    """Draw each true curve with the median, 5% and 95% of its estimates, in a row for each method."""
    methods, names = (list(pointwise[column].unique()) for column in ("method", "curve"))
    figure = Figure(figsize=(0.5 + 2.3 * len(names), 0.7 + 1.8 * len(methods)), layout="constrained")
    if pointwise.empty:
        return figure
    grid = figure.subplots(len(methods), len(names), sharex="col", sharey="col", squeeze=False)
    for (method, name), curve in pointwise.groupby(["method", "curve"]):
        axes = grid[methods.index(method), names.index(name)]
        axes.fill_between("time", "q05", "q95", data=curve, alpha=0.25, linewidth=0, label="5% to 95%")
        axes.plot("time", "median", data=curve, label="Median")
        axes.plot("time", "truth", "k--", data=curve, linewidth=1, label="Truth")
    for axes, name in zip(grid[0], names, strict=True):
        axes.set_title(name.replace("_", " "), fontsize="medium", parse_math=False)
    for axes, method in zip(grid[:, 0], methods, strict=True):
        axes.set_ylabel(method)
    figure.supxlabel("Time", fontsize="medium")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def estimates_figure(replicates: pd.DataFrame) -> Figure:
    """Draw every estimate beside the truth, with a cross for those that did not converge."""
    methods, parameters = list(replicates["method"].unique()), replicates.groupby("parameter", sort=False)
    n_rows = max(1, -(-len(parameters) // _COLUMNS))
    figure = Figure(figsize=(9, 0.3 + n_rows * (0.8 + 0.4 * len(methods))), layout="constrained")
    for position, (name, rows) in enumerate(parameters, 1):
        axes = figure.add_subplot(n_rows, _COLUMNS, position)
        # Each replicate has a height of its own, so that points do not hide each other.
        height = rows["method"].map(methods.index) + 0.6 * (rows["replicate"] / rows["replicate"].max() - 0.5)
        for status, marker, colour in [("converged", ".", "C0"), ("unconverged", "x", "C3")]:
            own = rows["status"] == status
            axes.plot(rows["estimate"][own], height[own], marker, color=colour, markersize=4, label=status)
        axes.axvline(rows["truth"].iloc[0], color="k", linestyle="--", linewidth=1, label="truth")
        axes.set_yticks(np.arange(len(methods)), methods)
        axes.tick_params(labelleft=position % _COLUMNS == 1)
        axes.set_ylim(len(methods) - 0.5, -0.5)
        axes.set_title(name, fontsize="medium", parse_math=False)
    if figure.axes:
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=3, frameon=False)
    return figure
