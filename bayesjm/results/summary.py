"""The table of estimates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from bayesjm.errors import InputError
from bayesjm.model.parts.block import Row
from bayesjm.results.mixing import chain_diagnostics

# For each scale: the map to it, the map back, and the derivative of the first.
_SCALES: dict[str, tuple[Callable[..., Any], ...]] = {
    "log": (np.log, np.exp, lambda x: 1 / x),
    "logit": (logit, expit, lambda x: 1 / (x * (1 - x))),
    "arctanh": (np.arctanh, np.tanh, lambda x: 1 / (1 - x * x)),
}
_SAME = (lambda x: x, lambda x: x, lambda x: 1)


def tail_probabilities(level: float) -> tuple[float, float]:
    """Give the two ends of a central interval."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def posterior_summary(rows: dict[str, Row], level: float) -> pd.DataFrame:
    """Summarise draws by their mean, standard deviation, central interval and diagnostics."""
    ends = tail_probabilities(level)
    table = [
        _row(name, row.scale, row.values.mean(), row.values.std(ddof=1), *np.quantile(row.values, ends))
        | {key: float(value) for key, value in chain_diagnostics(row.values).items()}
        for name, row in rows.items()
    ]
    columns = ["parameter", "estimate", "se", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]
    return pd.DataFrame(table, columns=columns)


def wald_summary(rows: dict[str, Row], errors: dict[str, float], level: float) -> pd.DataFrame:
    """Summarise estimates by normal intervals, formed on each row's own scale.

    A p-value tests no effect or no correlation; a variance has none, as 0 is the edge of its range.
    """
    reach, table = ndtri(tail_probabilities(level)[1]) * np.array([-1, 1]), []
    for name, row in rows.items():
        there, back, slope = _SCALES.get(row.scale, _SAME)
        estimate, se = np.float64(row.values), np.float64(errors[name])
        # An undetermined estimate has an interval that runs to the end of its range.
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            ends, z = (
                back(there(estimate) + reach * se * slope(estimate)),
                there(estimate) / (se * slope(estimate)),
            )
        p_value = np.nan if row.scale in ("log", "logit") else 2 * ndtr(-abs(z))
        table.append(_row(name, row.scale, estimate, se, *ends) | {"p_value": p_value})
    return pd.DataFrame(table, columns=["parameter", "estimate", "se", "lower", "upper", "p_value"])


def _row(name: str, scale: str, estimate: float, se: float, lower: float, upper: float) -> dict[str, Any]:
    if scale == "ratio":
        with np.errstate(over="ignore", invalid="ignore"):
            estimate, lower, upper = np.exp([estimate, lower, upper])
            se = estimate * se
    return {"parameter": name, "estimate": estimate, "se": se, "lower": lower, "upper": upper}
