"""Memory: which earlier value each lag refers to, and what is done where there is none."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayesjm.data.records import Curves
from bayesjm.errors import InputError, name_some
from bayesjm.model.arrays import Array, namespace, stack
from bayesjm.model.parts.links import LINKS

MOST_LAGS = 14
_FEWEST_PAIRS = 5


@dataclass(frozen=True)
class Memory:
    """The lags of a trajectory.

    Attributes
    ----------
    lags : tuple of float
        In rising order, on the trajectory's clock.
    tolerance : float
        A lag refers to the earlier value nearest to t − lag, if that lies closer than this.
    link : str
        "identity" if earlier values enter the linear predictor. Otherwise the noise is autoregressive, and
        this is the scale on which its coefficients are estimated.
    bridges : bool
        Whether the first lag refers instead to the previous value, however long ago, as in continuous time.
    """

    lags: tuple[float, ...]
    tolerance: float
    link: str = "identity"
    bridges: bool = False

    @classmethod
    def specify(cls, given: Any, name: str, curves: Curves, ids: np.ndarray, *, in_noise: bool) -> Self:
        """Check the option, and fix the rules from the data's spacing."""
        lags = np.atleast_1d(np.array(given, object))
        numbers = all(
            isinstance(each, int | float | np.number) and not isinstance(each, bool) for each in lags.flat
        )
        if (
            lags.ndim > 1
            or not numbers
            or not 0 < len(lags) <= MOST_LAGS
            or not all(0 < each < np.inf for each in lags)
        ):
            raise InputError(
                f"memory must be a lag or up to {MOST_LAGS} of them, such as 1 or [1, 7]; got {given!r}."
            )
        lags, gaps = np.unique(lags.astype(float)), np.diff(curves.time)[np.diff(curves.subject) == 0]
        check_distinct_times(name, curves, ids)
        if not len(gaps):
            raise InputError(f"memory needs subjects with several values of {name!r}.")
        spacing = float(np.median(gaps))
        bridges = bool(in_noise and lags[0] <= max(1, 1.5 * spacing))
        # A negative coefficient has no fractional powers.
        link = "logit" if bridges and gaps.min() < 0.9 * lags[0] else "arctanh" if in_noise else "identity"
        memory = cls(tuple(lags.tolist()), float(min(spacing, *np.diff(lags, prepend=0))) / 2, link, bridges)
        found = (memory.sources(curves) >= 0).sum(axis=1)
        if bridges and spacing > 4 * lags[0]:
            found[0] = 0
        if (found < _FEWEST_PAIRS).any():
            raise InputError(
                f"Hardly any values of {name!r} lie "
                f"{name_some(f'{lag:g}' for lag in lags[found < _FEWEST_PAIRS])} after "
                f"another. Lags are on the trajectory's clock, where values are typically {spacing:.4g} "
                "apart."
            )
        return memory

    @property
    def in_noise(self) -> bool:
        """Whether the noise is autoregressive."""
        return self.link != "identity"

    @property
    def form(self) -> tuple[int, str, bool]:
        """All of it that a graph depends on."""
        return len(self.lags), self.link, self.bridges

    def sources(self, curves: Curves) -> np.ndarray:
        """Give, by lag and value, the position of the value that it refers to, or −1."""
        own, found = np.arange(len(curves.time)), []
        # Subjects are laid end to end on one clock, too far apart for any lag to cross.
        span = np.ptp(curves.time) + 2 * self.lags[-1] if len(own) else 0
        clock = curves.time + span * curves.subject
        for lag in self.lags:
            after = np.minimum(np.searchsorted(clock, clock - lag), own)
            near = np.stack([np.maximum(after - 1, 0), after])
            gaps = np.where(near < own, np.abs(clock[near] - clock + lag), np.inf)
            found.append(np.where(gaps.min(axis=0) < self.tolerance, near[gaps.argmin(axis=0), own], -1))
        if self.bridges:
            found[0] = np.where(first_of_subject(curves) < own, own - 1, -1)
            # A longer lag that meets the same value has nothing to add.
            found[1:] = [np.where(each == found[0], -1, each) for each in found[1:]]
        return np.array(found, np.int64)

    def exponents(self, curves: Curves, sources: np.ndarray) -> np.ndarray:
        """Give the time since the first lag's value, in such lags; 1 where there is none."""
        since = (curves.time - curves.time[sources[0]]) / self.lags[0]
        return np.where((sources[0] >= 0) & self.bridges, since, 1.0)

    def presence(self, sources: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        """Give 1 where a lag has a source and 0 where not; −1 if that is an even number of lags back."""
        present = (sources >= 0) * 1.0
        present[0, exponents.round() % 2 == 0] = -1
        return present

    def within_diary(self, curves: Curves) -> np.ndarray:
        """Mark, by lag and value, where t − lag comes after the subject's first time."""
        return curves.time - np.array(self.lags)[:, None] > curves.time[first_of_subject(curves)]

    def earlier(self, curves: Curves, sources: np.ndarray, remembered: np.ndarray) -> np.ndarray:
        """Give, by lag and value, what the coefficients multiply.

        Before the diary begins that is 0. In a gap it is the subject's average so far, for a linear
        predictor.
        """
        own, first = np.arange(len(remembered)), first_of_subject(curves)
        before = np.cumsum(remembered) - remembered
        average = (before - before[first]) / np.maximum(own - first, 1)
        return np.where(
            sources >= 0, remembered[sources], average * self.within_diary(curves) * (not self.in_noise)
        )

    def noise_weights(self, held: Array, present: Array, exponent: Array) -> tuple[Array, Array]:
        """Give each earlier residual's coefficient, by lag, and the SD of what is left over the innovation's.

        Where a lag has no value its share stays in the variance, which for one lag is exact.
        """
        xp, full = namespace(held), LINKS[self.link].forward(held)
        weights, variance = [], 1.0
        for k in range(len(self.lags)):
            own = full[..., k, None]
            weight = xp.where(present[k] < 0, xp.abs(own), own * present[k])
            if self.bridges and not k:
                weight = weight * xp.exp((exponent - 1) / 2 * xp.log(own * own + 1e-30))
            weights.append(weight)
            variance = variance * (1 - weight * weight) / (1 - own * own)
        return stack(weights, -2), xp.sqrt(variance)


def first_of_subject(curves: Curves) -> np.ndarray:
    """Give, for each value, the position of its subject's first."""
    return np.searchsorted(curves.subject, curves.subject)


def check_distinct_times(name: str, curves: Curves, ids: np.ndarray) -> None:
    """Refuse two values of one subject at one time, which have no order."""
    if (tied := (np.diff(curves.subject) == 0) & (np.diff(curves.time) == 0)).any():
        raise InputError(
            f"memory needs one value at a time, but {name!r} has several for ids "
            f"{name_some(ids[np.unique(curves.subject[1:][tied])])}. Average them."
        )
