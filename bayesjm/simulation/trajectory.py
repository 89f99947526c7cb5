"""One trajectory's part of a design."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.errors import InputError
from bayesjm.limits import check_limit
from bayesjm.simulation.coefficients import Coefficient
from bayesjm.simulation.covariates import CovariateDesign, read_effects, total
from bayesjm.simulation.curves import Eigenfunctions
from bayesjm.simulation.expressions import Expression
from bayesjm.simulation.families import CONTINUOUS, COUNTS, FAMILIES, read_parameters
from bayesjm.simulation.memory import Memory
from bayesjm.simulation.settings import Settings

_KEYS = (
    "family", "window", "grid", "points", "mean", "eigenfunctions", "eigenvalues", "beta", "autocorrelation",
    "memory", "period", "cycle", "covariate_effects", "at_least", "exposure",
)  # fmt: skip


class TrajectoryDesign:
    """One trajectory's law: X(t) = μ(t) + Σ ξ_k ψ_k(t), observed through a family.

    Attributes
    ----------
    family : str
    parameters : dict
        The family's own values, such as ``noise_variance``.
    window : tuple of float
    eigenfunctions : callable
        ψ(t), with the components along the last axis.
    eigenvalues : ndarray
    beta : list of Coefficient
        For the eigenfunctions as signed by the package's rule.
    grid : ndarray or None
        The common times; None when each subject's times are uniform on the window.
    points : tuple of int
        The fewest and the most observations of a subject.
    autocorrelation : float
        Of the noise, between successive observations.
    memory : Memory or None
    period, cycle : float and callable, or None
        The periodic part of the mean.
    covariate_effects : list of Effect
        Shifts of the latent curve.
    at_least : int
        The fewest non-zero values of a subject who is enrolled.
    exposure : ndarray or None
        The ends of the uniform law of each count's exposure.
    """

    def __init__(self, table: Settings, covariates: Sequence[CovariateDesign] = ()) -> None:
        self.family = table.choice("family", FAMILIES, "gaussian")
        table.allow([*_KEYS, *FAMILIES[self.family]])
        self.parameters = read_parameters(self.family, table)
        self.autocorrelation = table.number("autocorrelation", "correlation", 0)
        start, end = table.numbers("window", size=2).tolist()
        if start >= end:
            raise table.error("window", "[start, end] with start before end")
        self.window = (start, end)
        self.grid = self._read_grid(table)
        self.points = self._read_points(table)
        self.memory = self._read_memory(table)
        self.at_least = self._read_at_least(table)
        self.exposure = self._read_exposure(table)
        self.covariate_effects = read_effects(table.table("covariate_effects"), covariates)

        self.period, self.cycle = self._read_cycle(table)
        self._trend = table.expression("mean", "0")
        if not np.isfinite(self._trend(np.linspace(start, end, 1001))).all():
            raise table.error("mean", "finite on the whole window")
        shapes = table.get("eigenfunctions")
        if not isinstance(shapes, list) or not shapes:
            raise table.error("eigenfunctions", "a list of expressions in t")
        check_limit("components", len(shapes), f"In [{table.name}], eigenfunctions")
        self.eigenfunctions = Eigenfunctions([Expression(shape) for shape in shapes], self.window)
        self.eigenvalues = table.numbers("eigenvalues", "positive", size=len(shapes))
        if (np.diff(self.eigenvalues) > 0).any():
            raise table.error("eigenvalues", "in decreasing order")
        written = Coefficient.read_list(table, "beta", len(shapes))
        self.beta = [b * sign for b, sign in zip(written, self.eigenfunctions.signs, strict=True)]

    def mean(self, t: ArrayLike) -> np.ndarray:
        """Evaluate μ(t) with its cycle, at covariates of 0 and with nothing remembered."""
        return self._trend(t) if self.cycle is None else self._trend(t) + self.cycle(t)

    def covariate_shift(self, people: pd.DataFrame) -> np.ndarray:
        """Give what each person's covariates add to the latent curve."""
        return total(self.covariate_effects, people)

    def truth(self, name: str = "") -> dict[str, float]:
        """Give the true values other than eigenvalues and β; `name` tells several trajectories apart."""
        prefix, suffix = (f"{name}:", f"[{name}]") if name else ("", "")
        own = {key: value for key, value in self.parameters.items() if key != "trials"}
        truth = {("noise_scale" if key == "scale" else key) + suffix: own[key] for key in own}
        if self.memory is not None:
            pairs = zip(self.memory.lags, self.memory.coefficients.tolist(), strict=True)
            truth |= {f"memory[{prefix}{lag:g}]": value for lag, value in pairs}
        for effect in self.covariate_effects:
            truth |= {f"trajectory_effect[{prefix}{term}]": value for term, value in effect.terms.items()}
        return truth

    def _read_grid(self, table: Settings) -> np.ndarray | None:
        if "grid" not in table:
            return None
        if not isinstance(table.get("grid"), list):
            return np.linspace(*self.window, table.count("grid", "times"))
        grid = np.sort(table.numbers("grid"))
        if not grid.size or grid[0] < self.window[0] or grid[-1] > self.window[1]:
            raise table.error("grid", "a list of times inside the window")
        return grid

    def _read_points(self, table: Settings) -> tuple[int, int]:
        if "points" not in table:
            if self.grid is None:
                raise InputError(f"[{table.name}] needs 'grid' (common times), 'points' (own times) or both.")
            return self.grid.size, self.grid.size
        if isinstance(table.get("points"), list):
            fewest, most = table.numbers("points", "non-negative", size=2)
        else:
            fewest = most = table.count("points", "times")
        if fewest > most or fewest % 1 or most % 1 or most < 1:
            raise table.error("points", "a whole number or [fewest, most]")
        check_limit("times", int(most), f"In [{table.name}], points")
        if self.grid is not None and most > self.grid.size:
            raise table.error("points", f"at most the {self.grid.size} times of the grid")
        return int(fewest), int(most)

    def _read_cycle(self, table: Settings) -> tuple[float | None, Expression | None]:
        if "period" not in table and "cycle" not in table:
            return None, None
        period, cycle = table.number("period", "positive"), table.expression("cycle")
        # An irrational spacing keeps the times off the jumps of a cycle such as sign(sin(t)).
        time = self.window[0] + (self.window[1] - self.window[0]) * (np.arange(1, 1001) * np.sqrt(2) % 1)
        now, later = cycle(time), cycle(time + period)
        if not np.isfinite([now, later]).all():
            raise table.error("cycle", "finite on the whole window")
        if np.abs(later - now).max() > 1e-6 * np.abs(now).max():
            raise table.error("cycle", f"the same at t and at t + {period:g}")
        return period, cycle

    def _read_memory(self, table: Settings) -> Memory | None:
        if "memory" not in table:
            return None
        if self.autocorrelation:
            raise InputError(f"In [{table.name}], use memory or autocorrelation, not both.")
        return Memory(table, self.grid, in_noise=self.family in CONTINUOUS)

    def _read_at_least(self, table: Settings) -> int:
        if "at_least" not in table:
            return 0
        if self.family in CONTINUOUS:
            raise InputError(f"In [{table.name}], at_least needs a family that has zeros, not {self.family}.")
        count = table.count("at_least", "times")
        if count > self.points[1]:
            raise table.error(
                "at_least", f"at most the {self.points[1]} observations that a subject can have"
            )
        return count

    def _read_exposure(self, table: Settings) -> np.ndarray | None:
        if "exposure" not in table:
            return None
        if self.family not in COUNTS:
            raise InputError(f"In [{table.name}], exposure needs a family of counts, not {self.family}.")
        ends = table.numbers("exposure", "positive", size=2)
        if ends[0] > ends[1]:
            raise table.error("exposure", "[low, high]")
        return ends
