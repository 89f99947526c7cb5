"""The estimates that a study's conclusions rest on, and when a change to one matters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjm.errors import InputError
from bayesjm.model.layout import Layout
from bayesjm.results.record import Record

#: From the mildest to the gravest.
ANSWERS = ("no", "slightly", "yes")
#: Movements, in standard errors, that are worth a word and that change a conclusion by themselves.
SLIGHT, LARGE = 0.5, 1.0
_FEWEST_DRAWS = 200
_KINDS = ("hazard_ratio", "cure", "trajectory_effect")


@dataclass(frozen=True)
class Effects:
    """Some rows of a fit's summary, with ratios and variances as logarithms.

    Attributes
    ----------
    names : list of str
        As in the summary.
    draws : ndarray
        By chain, draw and effect.
    estimate, se, lower, upper : ndarray
        By effect.
    logged, signed : ndarray of bool
        Which are logarithms, and for which 0 means no effect.
    """

    names: list[str]
    draws: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    logged: np.ndarray
    signed: np.ndarray

    @classmethod
    def of(cls, fit: Record, level: float) -> "Effects":
        """Take the effects on the event and on the trajectory; without an event, the eigenvalues too."""
        structure, summary = fit.fitted.structure, fit.summary(level=level).set_index("parameter")
        own = [each.name for each in structure.event.effect_parameters] if structure.event else []
        kinds = (*_KINDS, *own) if structure.event else (*_KINDS, "eigenvalue")
        rows = {
            name: row
            for name, row in Layout(structure).rows(fit.fitted.draws).items()
            if name.partition("[")[0] in kinds
            and name != "cure[Intercept]"
            and np.isfinite(summary["estimate"][name])
        }
        draws = np.empty((*fit.fitted.draws.eigenvalue.shape[:2], len(rows)))
        for k, row in enumerate(rows.values()):
            draws[..., k] = np.log(row.values) if row.scale == "log" else row.values
        logged = np.array([row.scale in ("log", "ratio") for row in rows.values()], bool)
        signed = np.array([row.scale not in ("log", "logit") for row in rows.values()], bool)
        estimate, se, lower, upper = on_working_scale(summary.loc[list(rows)], logged)
        return cls(list(rows), draws, estimate, se, lower, upper, logged, signed)

    def require_draws(self) -> None:
        """Refuse draws that are too few to be weighted."""
        if (count := self.draws.shape[0] * self.draws.shape[1]) < _FEWEST_DRAWS:
            raise InputError(
                f"Importance sampling needs {_FEWEST_DRAWS} draws or more; this fit has {count}."
            )

    def shown(self, k: int, values: np.ndarray) -> np.ndarray:
        """Put values of one effect on the summary's scale."""
        with np.errstate(over="ignore"):
            return np.exp(values) if self.logged[k] else values

    def gravity(self, k: int, estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Give the positions among `ANSWERS` of other estimates of one effect.

        An interval that only just excluded no effect can cross it by chance, so a crossing is grave only
        if an end has moved some way.
        """
        with np.errstate(invalid="ignore"):
            moved = np.abs(estimate - self.estimate[k]) / self.se[k]
            ends = np.fmax(np.abs(lower - self.lower[k]), np.abs(upper - self.upper[k])) / self.se[k]
        crossed = self.signed[k] & (side(lower, upper) != side(self.lower[k], self.upper[k]))
        return np.where((moved >= LARGE) | (crossed & (ends >= SLIGHT)), 2, crossed | (moved >= SLIGHT))


def side(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Give 1 for an interval above 0, −1 for one below, and 0 for one that holds it."""
    return np.asarray(lower > 0, int) - np.asarray(upper < 0, int)


def on_working_scale(rows: pd.DataFrame, logged: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give the ``estimate, se, lower, upper`` of a summary's rows, as logarithms where ``logged``."""
    estimate, se, lower, upper = rows[["estimate", "se", "lower", "upper"]].to_numpy(float).T
    with np.errstate(divide="ignore", invalid="ignore"):
        se = np.where(logged, se / estimate, se)
        estimate, lower, upper = (np.where(logged, np.log(each), each) for each in (estimate, lower, upper))
    return estimate, se, lower, upper
