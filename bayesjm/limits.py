"""Sizes past which input is refused at once, before memory is spent on it."""

from bayesjm.errors import InputError

# kind: (the most allowed, what is counted, what to do instead)
LIMITS: dict[str, tuple[int, str, str]] = {
    "rows": (20_000_000, "rows in a table", "Average the trajectories over longer periods."),
    "subjects": (1_000_000, "subjects", "Fit a random sample of them."),
    "basis": (200, "basis functions", "About 30 follow a weekly cycle over 80 days."),
    "components": (20, "components", "Two to four usually explain nearly all the variation."),
    "hazard_knots": (200, "hazard knots", "The hazard is smoothed, so 30 are plenty."),
    "levels": (200, "levels in a factor", "Merge rare levels, or check that the column is not an id."),
    "coefficients": (1_000, "covariate coefficients", "Use fewer terms or interactions."),
    "design": (200_000_000, "cells in the covariate matrix", "Use fewer terms or subjects."),
    "formula": (5_000, "characters in a formula", "Compute its longer terms as columns."),
    "interaction": (8, "factors in one interaction", "Compute their product as a column."),
    "hazard": (10_000, "hazard coefficients, strata × (knots + 2),", "Use fewer strata or hazard_knots."),
    "completions": (
        2_000_000,
        "ways to complete the subjects' missing covariates",
        "Leave out the columns, or the subjects, with the most empty cells.",
    ),
    "columns": (20_000, "columns in a table", "Use the long shape, with a row per observation."),
    "cells": (500_000_000, "cells in a table", "Leave out unused columns."),
    "bytes": (2_000_000_000, "bytes in a file once unpacked", "Leave out unused columns."),
    "draws": (100_000, "draws", "A few thousand are usually enough."),
    "tune": (100_000, "warm-up draws (tune)", "A few hundred are usually enough."),
    "chains": (256, "chains", "Four are usual."),
    "all_draws": (1_000_000, "draws × chains", "A few thousand in all are usually enough."),
    "max_treedepth": (20, "doublings (max_treedepth)", "Each one doubles the longest time for a draw."),
    "max_iterations": (100_000, "iterations (max_iterations)", "MCEM needs fewer than 100 as a rule."),
    "grid": (10_000, "points in the selection grid", "Try fewer values on each axis."),
    "bootstrap": (100_000, "bootstrap replicates", "A few hundred are usually enough."),
    "replicates": (100_000, "replicates in a study", "A thousand give coverage to within 1%."),
    "folds": (10_000, "folds", "Five or ten are usual; fit.loo() leaves out each subject without refitting."),
    "groups": (1_000, "calibration groups", "Ten are usual."),
    "cores": (1_024, "cores", "For several machines, give a cluster."),
    "times": (100_000, "times in a grid", "Use a coarser grid."),
    "numbers": (1_000_000_000, "numbers in one result", "Ask for fewer draws, times or subjects at once."),
    "simulated_subjects": (5_000_000, "simulated subjects", "Simulate several smaller cohorts."),
    "simulated_values": (50_000_000, "simulated observations", "Use fewer subjects or times."),
    "trials": (1_000_000_000, "simulated trials", "Use the Poisson family."),
    "model_file": (1_000_000, "bytes in a model file", "Data go after --trajectories or --subjects."),
    "expression": (500, "characters in an expression", "Use a simpler function of t."),
}


def check_limit(kind: str, n: int, about: str = "") -> None:
    """Refuse a size above its limit.

    Parameters
    ----------
    kind : str
        A key of ``LIMITS``, such as ``"rows"``, ``"basis"`` or ``"levels"``.
    n : int
        The size asked for.
    about : str, optional
        What has that size, to start the message.
    """
    most, what, advice = LIMITS[kind]
    if n > most:
        size = f"{n:,}" if n < 10**30 else "Over 10^30"  # Python refuses to print a very long integer
        raise InputError(f"{about}{': ' * bool(about)}{size} {what} is past the limit of {most:,}. {advice}")
