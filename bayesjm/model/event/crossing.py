"""Find where falling curves cross a level, evaluating them as seldom as can be."""

from collections.abc import Callable

import numpy as np

#: Gives some subjects' curves, each at its own position on the grid, averaged over every so-manieth draw.
type Curves = Callable[[np.ndarray, np.ndarray, int], np.ndarray]

_ROUGH_DRAWS, _SECANT_STEPS = 16, 6


def crossing(curves: Curves, grid: np.ndarray, start: np.ndarray, level: float, draws: int) -> np.ndarray:
    """Give the time at which each subject's curve falls to ``level``, or inf if it never does on the grid.

    Curves are 1 up to ``start``, and exponential within a step of the grid. A few of the ``draws`` give a
    first guess. Secants on Weibull paper then find the step that bisection would, in a third of the tries.
    """
    n, last = len(start), len(grid) - 1
    everyone, thinning = np.arange(n), max(1, draws // _ROUGH_DRAWS)
    low, guess = np.zeros(n, int), np.full(n, last)
    for _ in range(last.bit_length() - 1):
        middle = (low + guess) // 2
        early = curves(everyone, middle, thinning) > level
        low, guess = np.where(early, middle, low), np.where(early, guess, middle)

    # The curve is above the level at `low`, and not at `high`, which begins beyond the grid.
    low, high = np.maximum(np.searchsorted(grid, start, "right") - 1, 0), np.full(n, last + 1)
    above, below, before = np.ones(n), np.zeros(n), np.full((2, n), np.nan)
    tries = 0
    while len(who := np.flatnonzero(high - low > 1)):
        at = np.clip(guess[who], low[who] + 1, high[who] - 1)
        value = curves(who, at, 1)
        early = value > level
        low[who[early]], above[who[early]] = at[early], value[early]
        high[who[~early]], below[who[~early]] = at[~early], value[~early]
        with np.errstate(all="ignore"):  # a flat curve has no secant, and is bisected
            x, y = np.log(grid[at] - start[who]), np.log(np.log(value) / np.log(level))
            slope = (y - before[1, who]) / (x - before[0, who]) if tries else 1.5
            time = start[who] + np.exp(x - y / slope)
        before[:, who], tries = (x, y), tries + 1
        usable = np.isfinite(time) & (tries <= _SECANT_STEPS)
        guess[who] = np.where(usable, np.searchsorted(grid, time), (low[who] + high[who]) // 2)

    reached, begin = high <= last, np.maximum(grid[low], start)
    fall = np.log(above / np.maximum(below, 1e-300))
    share = np.divide(np.log(above / level), fall, np.zeros(n), where=reached)
    return np.where(reached, begin + share * (grid[np.minimum(high, last)] - begin), np.inf)


def precision_for(probability: float) -> type[np.floating]:
    """Choose the type of the exponentials: single precision is faster, and moves a time by under 1e-5."""
    return np.float32 if 0.01 <= probability <= 0.99 else np.float64
