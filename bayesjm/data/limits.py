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
    "columns": (20_000, "columns in a table", "Use the long shape, with a row per observation."),
    "cells": (500_000_000, "cells in a table", "Leave out unused columns."),
    "bytes": (2_000_000_000, "bytes in a file once unpacked", "Leave out unused columns."),
}


def check_limit(kind: str, n: int) -> None:
    """Refuse a size above its limit.

    Parameters
    ----------
    kind : str
        A key of ``LIMITS``, such as ``"rows"``, ``"basis"`` or ``"levels"``.
    n : int
        The size asked for.
    """
    most, what, advice = LIMITS[kind]
    if n > most:
        raise InputError(f"{n:,} {what} is past the limit of {most:,}. {advice}")
