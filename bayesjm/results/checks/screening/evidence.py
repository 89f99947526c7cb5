"""What the quick tests work from: scores drawn given the data, and the residuals that they leave.

Under the model such scores follow their law, and such residuals are independent. Each test averages over
the draws, and takes its standard error from the spread between subjects.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from bayesjm.data.records import Curves
from bayesjm.model.observations import CurveArrays
from bayesjm.model.parameters import Parameters
from bayesjm.model.predictor import latent_curve
from bayesjm.model.structure import Trajectory

FEWEST_DEGREES = 10
_STEP, _LEVELS = 1e-5, 12


class Result(NamedTuple):
    """One test. ``at`` is a lag, a period or a component; ``p_value`` allows for the search for it."""

    test: str
    at: float
    statistic: float
    p_value: float
    size: float


class MeanTest(NamedTuple):
    """A test that subjects' terms have mean 0; ``p_value`` is two-sided."""

    mean: np.ndarray
    variance: np.ndarray
    statistic: np.ndarray
    p_value: np.ndarray


def mean_test(terms: np.ndarray, fitted: np.ndarray) -> MeanTest:
    """Test each row of ``terms``, less what the rows of ``fitted`` explain; subjects are the columns.

    With the slopes of the fitted parameters in ``fitted`` this is the efficient score test, which also
    forgives an estimate that is a little off, as a comparator's is, or any on a sample of the subjects.
    """
    n = terms.shape[-1]
    fitted = fitted[: max(n // 10, 1)]
    design = np.vstack([np.ones(n), fitted / (fitted.std(axis=1, keepdims=True) + 1e-300)]).T
    inverse, degrees = np.linalg.pinv(np.nan_to_num(design), rcond=1e-8), n - len(design.T)
    coefficients = terms @ inverse.T
    variance = ((terms - coefficients @ design.T) ** 2).sum(axis=-1) / max(degrees, 1)
    statistic = coefficients[..., 0] / np.sqrt(variance * (inverse[0] ** 2).sum() + 1e-300)
    if degrees < FEWEST_DEGREES:
        statistic = statistic * np.nan
    return MeanTest(coefficients[..., 0], variance, statistic, 2 * stdtr(degrees, -np.abs(statistic)))


@dataclass
class Evidence:
    """One trajectory of a sample of subjects. Arrays of values are by draw, and then as in ``curves``.

    Attributes
    ----------
    scores, fresh : ndarray
        By draw, component and subject: drawn given the data, and for new subjects like these.
    own : slice
        This trajectory's components.
    late_entry, has_rule : bool
        Whether entering late, or a rule of entry on any trajectory, has changed the scores' law.
    """

    part: Trajectory
    index: int
    own: slice
    curves: Curves
    arrays: CurveArrays
    point: Parameters
    scores: np.ndarray
    fresh: np.ndarray
    late_entry: bool
    has_rule: bool

    def __post_init__(self) -> None:
        rows, columns = self.arrays.cells
        self.value = self.arrays.value[rows, columns]
        trials = self.arrays.trials
        self.trials = trials[rows, columns] if np.ndim(trials) else trials
        self.latent = latent_curve(self.arrays, self.point, self.index, self.scores)[:, rows, columns]
        self.present, self.starts, self.subject = np.unique(
            self.curves.subject, return_index=True, return_inverse=True
        )
        self._logp = self.logp(self.value, self.latent)

    def logp(self, value: np.ndarray, latent: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Give the family's `logp`, perhaps with its own parameters shifted."""
        family = self.part.family
        own = family.own_values(self.point.nuisance[self.index] + shift, 0)
        return family.logp(value, latent, self.trials, own)

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Add up the last axis over each subject's `free` values."""
        return np.add.reduceat(values * self.free, self.starts, axis=-1)

    @cached_property
    def free(self) -> np.ndarray:
        """Mark the values that came after the rule of entry was met, on which it has no bearing."""
        used = self.curves.value != 0
        before = np.cumsum(used) - used
        return before - before[self.starts][self.subject] >= self.part.at_least

    @cached_property
    def slope(self) -> np.ndarray:
        """The slope of each value's log density in the latent curve, which has mean 0 in any family."""
        return (self.logp(self.value, self.latent + _STEP) - self._logp) / _STEP

    @cached_property
    def residual(self) -> np.ndarray:
        """The slopes with variance 1, and evened out so that the largest counts do not decide alone."""
        low, high = np.quantile(self.latent[0], [0.01, 0.99])
        level = np.clip((self.latent - low) * (_LEVELS / (high - low + 1e-12)), 0, _LEVELS).astype(int)
        squares = self.slope**2
        variance = np.bincount(level.ravel(), squares.ravel()) / np.maximum(np.bincount(level.ravel()), 1)
        even = self.slope * ((variance + np.median(variance[level[0]]) + 1e-300) ** -0.5)[level]
        return even / np.sqrt((even**2).mean(axis=0) @ self.free / max(self.free.sum(), 1) + 1e-300)

    @cached_property
    def standard(self) -> tuple[np.ndarray, np.ndarray]:
        """The trajectory's own ``scores`` and ``fresh`` scores, in standard deviations."""
        sd = np.sqrt(self.point.eigenvalue[self.own, None])
        drawn, fresh = (each[:, self.own][..., self.present] / sd for each in (self.scores, self.fresh))
        return drawn, fresh

    @cached_property
    def fitted(self) -> np.ndarray:
        """Each subject's slopes in the family's own parameters and in the eigenvalues."""
        shifts = _STEP * np.eye(len(self.part.family.parameters), len(self.point.nuisance[self.index]))
        changes = [(self.logp(self.value, self.latent, each) - self._logp).mean(axis=0) for each in shifts]
        rows = [self.by_subject(change / _STEP) for change in changes]
        if not self.has_rule:
            drawn, fresh = self.standard
            rows += list((drawn**2).mean(axis=0) - ((fresh**2).mean(axis=0) if self.late_entry else 1))
        return np.reshape(rows, (-1, len(self.starts)))
