"""A binary or binomial trajectory's likelihood at many scores, several times faster than the general one.

Each cell's predictor x is turned so that the commoner outcome counts as a failure. A binary value then has
the chance 1 / (1 + eˣ), so a subject needs one logarithm, of a product. Cells are held in single precision,
whose exponential NumPy vectorises. That leaves an error of about 1e-7 a trial in a subject's term.
"""

import numpy as np

from bayesjm.model.observations import CurveArrays
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.families import Bernoulli, Binomial
from bayesjm.model.predictor import functions_at_cells, offset_at_cells

_MOST_TRIALS = 200
# So many rows go into one product, which then seldom overflows; and so many cells stay in the cache.
_ROWS, _CELLS = 32, 2**17


def has_binary_logp(curve: CurveArrays) -> bool:
    """Tell whether `BinaryLogp` serves this trajectory."""
    return type(curve.family) in (Bernoulli, Binomial) and curve.trials.max() <= _MOST_TRIALS


class BinaryLogp:
    """`trajectory_logp` under some ``draws``, which have one leading axis."""

    def __init__(self, curve: CurveArrays, draws: Parameters, index: int) -> None:
        mean, functions = functions_at_cells(curve, draws, index)
        offset = offset_at_cells(curve, draws.nuisance[index])
        self._sign = np.where(2 * curve.value > curve.trials, -curve.mask, curve.mask).astype(np.float32)
        self._constant, self._counts = curve.constant, None
        if (curve.trials == 1).all():
            # An empty cell has the sign 0, and so the chance of a half.
            self._constant = curve.constant + np.log(2) * (1 - curve.mask).sum(axis=0)
        else:
            rarer = np.minimum(curve.value, curve.trials - curve.value)
            self._counts = [(curve.mask * each).astype(np.float32) for each in (rarer, curve.trials)]
        self._shared = curve.slot is None
        if self._shared:
            functions = np.concatenate([functions, mean[:, None]], axis=1).mT
        else:
            offset = mean if offset is None else mean + offset
        self._functions = functions.astype(np.float32, order="C")
        shape = (len(functions), *curve.mask.shape)
        self._offset = None if offset is None else np.broadcast_to(offset.astype(np.float32), shape)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        """Give the terms by draw and subject, for scores by draw, component and subject."""
        count, p, n = scores.shape
        factors = np.ones((count, p + self._shared, n), np.float32)
        total, step = np.zeros((count, n)), max(1, _CELLS // self._sign.size)
        with np.errstate(over="ignore", invalid="ignore"):
            factors[:, :p] = scores
            for begin in range(0, count, step):
                some = slice(begin, begin + step)
                self._add_terms(self._turned(some, factors), total[some])
                if not np.isfinite(total[some].sum()):
                    self._mend(self._turned(some, factors), total[some])
        return total + self._constant

    def _turned(self, some: slice, factors: np.ndarray) -> np.ndarray:
        if self._shared:
            x = self._functions[some] @ factors[some]
        else:
            x = np.einsum("sptn,spn->stn", self._functions[some], factors[some])
        if self._offset is not None:
            x += self._offset[some]
        x *= self._sign
        return x

    def _add_terms(self, x: np.ndarray, total: np.ndarray) -> None:
        if self._counts:
            total += np.einsum("stn,tn->sn", x, self._counts[0])
        np.exp(x, out=x)
        x += 1
        if self._counts:
            total -= np.einsum("stn,tn->sn", np.log(x, out=x), self._counts[1])
            return
        for begin in range(0, x.shape[1], _ROWS):
            total -= np.log(x[:, begin : begin + _ROWS].prod(axis=1))

    def _mend(self, x: np.ndarray, total: np.ndarray) -> None:
        """Work out again, in logarithms, the terms that overflowed."""
        draw, subject = np.nonzero(~np.isfinite(total))
        x = x[draw, :, subject].astype(float)
        rarer, trials = (each.T[subject] for each in self._counts) if self._counts else (0, 1)
        total[draw, subject] = (rarer * x - trials * np.logaddexp(0, x)).sum(axis=1)
