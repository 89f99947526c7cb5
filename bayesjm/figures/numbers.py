"""Write numbers for a reader, in figures and in the report."""

from collections.abc import Sequence

import numpy as np

_MOST_DECIMALS = 4


def number(value: float, se: float = np.nan) -> str:
    """Write three significant digits, or as many more as reach the standard error's second."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "−∞" if value < 0 else "∞"
    size = int(np.floor(np.log10(abs(value) or 1)))
    digits = int(np.clip(size + 2 - np.floor(np.log10(se)), 3, 9)) if 0 < se < np.inf else 3
    text = f"{value:,.{max(digits - 1 - size, 0)}f}" if -4 <= size < 7 else f"{value:.{digits - 1}e}"
    return text.replace("-", "−")


def alike(values: Sequence[float], se: float) -> list[str]:
    """Write an estimate and its limits with the same decimals, up to the standard error's second digit."""
    decimals = int(1 - np.floor(np.log10(se))) if 0 < se < np.inf else 99
    if decimals > 6 or not np.abs(values).max() < 1e7:
        return [number(each, se) for each in values]
    return [f"{each:z,.{max(decimals, 0)}f}".replace("-", "−") for each in values]


def ratio_texts(values: np.ndarray) -> list[list[str]]:
    """Write rows of a ratio and its limits, all with the same decimals unless a row is extreme."""
    with np.errstate(all="ignore"):
        width = values[:, 2] - values[:, 1]
        # The interval spans at least five steps of the last digit, and its lower end is not written as 0.
        needed = np.ceil(-np.log10(np.minimum(width / 5, values[:, 1])))
    usual = (needed <= _MOST_DECIMALS) & (values[:, 2] < 1e5)
    decimals = int(needed[usual].max(initial=2))
    return [
        [f"{each:,.{decimals}f}" if plain else number(each, reach / 4) for each in row]
        for row, reach, plain in zip(values, width, usual, strict=True)
    ]
