"""Numbers and warnings as they are written for a reader outside the study."""

import re

import numpy as np

from bayesjm.results.cohort_table import figures

METHODS = {
    "nuts": "NUTS",
    "mcem": "Monte Carlo EM",
    "two-stage": "two stages",
    "raw-pca": "raw PCA",
    "laplace": "the Laplace approximation",
}


def interval(
    estimate: float, lower: float, upper: float, *, null: float = 0, decimals: int | None = None
) -> str:
    """Write an estimate and its interval to the same decimals, enough to tell each end from ``null``."""
    values = np.array([estimate, lower, upper], float)
    if np.isnan(values).any():
        return "not estimable"
    if np.abs(values).max() >= 1e6 or (decimals is None and upper - lower < 1e-7):
        return "{} ({} to {})".format(*map(figures, values))
    if decimals is None:
        decimals = max(2 if null else 0, 1 - int(np.floor(np.log10((upper - lower) / (1 if null else 4)))))
    for _ in range(2):
        rounded = values[1:].round(decimals)
        decimals += bool((((rounded == null) | (rounded == 0)) & (rounded != values[1:])).any())
    return "{} ({} to {})".format(*(f"{value:z,.{decimals}f}" for value in values))


def count(n: int, noun: str) -> str:
    """Write ``1 chain`` or ``4 chains``."""
    return f"{n:,} {noun}{'s' * int(n != 1)}"


def listed(items: list[str]) -> str:
    """Write ``a, b and c``."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def without_ids(message: str) -> str:
    """Withhold a message that names subjects, since their values may stand beside the ids."""
    return "A message that names subjects is withheld." if re.search(r"\bids?\b", message) else message
