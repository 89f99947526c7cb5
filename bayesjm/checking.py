"""Checks of the options that many functions share."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesjm.errors import InputError
from bayesjm.limits import LIMITS, check_limit

type Seed = int | np.random.SeedSequence | np.random.Generator | None


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Check that an option is an integer of at least ``least``, and within any limit of the same name."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if name in LIMITS:
        check_limit(name, int(value))
    return int(value)


def generator(seed: Seed) -> np.random.Generator:
    """Make a random generator, with a plain message for a bad seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"random_seed must be a whole number, 0 or more; it is {seed!r}.") from None


def times_within(times: ArrayLike | None, default: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """Check times at which a curve is wanted, or give the ``default`` ones."""
    time = default if times is None else np.atleast_1d(np.asarray(times, float))
    check_limit("times", time.size)
    slack = 1e-9 * (ends[1] - ends[0])
    if not ((time >= ends[0] - slack) & (time <= ends[1] + slack)).all():
        raise InputError(f"times must lie between {ends[0]:g} and {ends[1]:g}, where the curve was fitted.")
    return time
