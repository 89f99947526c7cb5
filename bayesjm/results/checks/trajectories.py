"""Predictive checks of the trajectories.

Each parameter draw gives two replicates. One has fresh scores, and tests the law of whole curves. The
other keeps scores drawn given the data, and so tests the noise around each subject's own curve.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesjm.checking import Seed, generator
from bayesjm.errors import InputError
from bayesjm.model.observations import CurveArrays, with_rule
from bayesjm.model.parameters import Parameters
from bayesjm.model.predictor import latent_curve
from bayesjm.model.simulating import Diaries, fresh_scores
from bayesjm.results.checks.common import MOST_SUBJECTS, Check, as_at_entry, sizes, some_draws, some_subjects
from bayesjm.results.prediction.score_draws import draw_scores

if TYPE_CHECKING:
    from bayesjm.results.record import Record

_MOST_TIMES, _MOST_LAGS, _FEWEST_PAIRS, _SHAPES = 100, 10, 10, 8
_QUANTILES = np.linspace(0.025, 0.975, 39)
# Only large values of these speak against the model.
_ONE_SIDED = ("mean_curve", "missed_component")

type Measures = dict[str, np.ndarray | float]


def check_trajectories(
    fit: "Record", *, draws: int = 400, max_subjects: int | None = MOST_SUBJECTS, random_seed: Seed = None
) -> Check:
    """Compare the trajectories with replicates drawn from the fitted model.

    ====================== ================================================================
    Statistic              A small p-value suggests
    ====================== ================================================================
    ``mean_curve``         a mean function that is too stiff
    ``missed_component``   a pattern shared by subjects' residuals: more components
    ``lag_correlation``    serially correlated noise, or a missed component
    ``residual_variance``  more or less noise than the family allows
    ``residual_kurtosis``  outliers (values with a unit only)
    ``share_of_zeros``     too many or too few zeros (binary values and counts only)
    ``subject_sd``         a wrong spread of the subjects' averages (their totals per value)
    ``subject_skewness``   lopsided averages
    ``score_skewness[k]``  scores that are not normal
    ====================== ================================================================

    Parameters
    ----------
    fit : Fit
        With at least one component.
    draws : int
        The number of replicates. No two-sided p-value is below 2 / (draws + 1).
    max_subjects : int or None
        A larger cohort is checked on a fixed random sample of this size, with a warning at the default.
    random_seed : int or Generator, optional
        For the replicates.

    Returns
    -------
    Check
        ``table`` has ``trajectory, statistic, observed, predicted, lower, upper, p_value``, with the
        replicates' median and 95% range. Predictive p-values use the data twice, so they are
        conservative. ``curves`` has ``trajectory, curve, at`` and the same four columns, for the ``mean``
        at each time, the quantiles of each ``subject_average``, and the residuals' ``correlation`` by lag.
    """
    structure = fit.fitted.structure
    if not structure.trajectories:
        raise InputError("check_trajectories needs a trajectory, and this fit has no components.")
    data, rng = some_subjects(fit.data, max_subjects), generator(random_seed)
    observations, parameters = as_at_entry(structure, data), some_draws(fit, draws)
    if observations.event is not None and observations.event.entry is None:
        observations = observations.without_event()
    given = draw_scores(structure, observations, fit.fitted.point, parameters, rng)
    fresh = fresh_scores(with_rule(structure, observations), parameters, rng)

    rows, curves = [], []
    for index, part in enumerate(structure.trajectories):
        if not len(data.curves[part.name].time):
            continue
        ruler = _Ruler(Diaries(part, index, data), observations.curves[index])
        pairs = [ruler.measure(parameters[s], given[s], fresh[s], rng) for s in range(draws)]
        found = {name: np.array([[a[name], b[name]] for a, b in pairs]) for name in pairs[0][0]}
        for k, own in enumerate(np.flatnonzero(structure.owner == index), 1):
            both = np.stack([given[:, own], fresh[:, own]], axis=1)
            found[f"score_skewness[{k}]"] = _standard_moment(both, 3)
        for name, values in found.items():
            predicted, lower, upper = np.quantile(values[:, 1], [0.5, 0.025, 0.975], axis=0)
            columns = {"observed": np.median(values[:, 0], axis=0), "predicted": predicted}
            columns |= {"lower": lower, "upper": upper}
            if name in ruler.axes:
                curves.append(
                    pd.DataFrame({"trajectory": part.name, "curve": name, "at": ruler.axes[name]} | columns)
                )
            else:
                p_value = _p_value(*values.T, one_sided=name in _ONE_SIDED)
                rows.append({"trajectory": part.name, "statistic": name} | columns | {"p_value": p_value})
    return Check("trajectories", pd.DataFrame(rows), pd.concat(curves, ignore_index=True), *sizes(data, fit))


def time_bins(time: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each value's bin and the bins' mean times: the times themselves if those are few and shared."""
    distinct, bins = np.unique(time, return_inverse=True)
    if len(distinct) > min(most, len(time) / 5):
        edges = np.quantile(time, np.linspace(0, 1, np.clip(len(time) // 50, 3, 30))[1:-1])
        bins = np.unique(np.searchsorted(edges, time), return_inverse=True)[1]
    return bins, np.bincount(bins, time) / np.bincount(bins)


class _Ruler:
    """Take the same measures of one trajectory's values and of their replicates."""

    def __init__(self, diaries: Diaries, arrays: CurveArrays) -> None:
        part, curves = diaries.part, diaries.curves
        self.diaries, self.part, self.arrays, self.index = diaries, part, arrays, diaries.index
        self.cells = arrays.cells
        self.value = arrays.value[self.cells]
        self.trials = np.broadcast_to(arrays.trials, arrays.mask.shape)[self.cells]
        self.starts, self.subject = np.unique(curves.subject, return_index=True, return_inverse=True)[1:]
        self.bins, times = time_bins(curves.time, _MOST_TIMES)
        pairs = [self.subject[lag:] == self.subject[:-lag] for lag in range(1, _MOST_LAGS + 1)]
        self.pairs = [same for same in pairs if same.sum() >= _FEWEST_PAIRS]
        position = (curves.time - part.window[0]) / part.length
        self.shapes = np.cos(np.pi * np.arange(max(_SHAPES, part.n_components + 3))[:, None] * position)
        self.axes = {
            "mean": times,
            "subject_average": _QUANTILES,
            "correlation": np.arange(len(self.pairs)) + 1,
        }
        self.observed = self._of_values(self.value)

    def measure(
        self, parameters: Parameters, given: np.ndarray, fresh: np.ndarray, rng: np.random.Generator
    ) -> tuple[Measures, Measures]:
        """Give the measures of the data and of the replicates, at one draw."""
        own, nuisance = (
            latent_curve(self.arrays, parameters, self.index, given)[self.cells],
            parameters.nuisance[self.index],
        )
        (again, predictor), (anew, _) = (
            self.diaries.draw(parameters[None], s[None], rng) for s in (given, fresh)
        )
        return (
            self._of_residuals(self._residuals(self.value, own, nuisance)) | self.observed,
            self._of_residuals(self._residuals(again[0], predictor[0], nuisance)) | self._of_values(anew[0]),
        )

    def _residuals(self, value: np.ndarray, latent: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
        family = self.part.family
        own = family.own_values(nuisance, 0)
        # Any scale is valid, since replicates share it. The inverse link's slope is about the variance.
        rise = np.abs(family.expected(latent + 0.5, own) - family.expected(latent - 0.5, own))
        scale = np.sqrt(self.trials * rise + 0.05)
        if family.has_unit:
            scale = next(
                (
                    v
                    for each, v in zip(family.parameters, own, strict=True)
                    if each.has_unit and each.is_positive
                ),
                1.0,
            )
        return (value - self.trials * family.expected(latent, own)) / scale

    def _of_values(self, standardised: np.ndarray) -> Measures:
        value = self.part.centre + self.part.scale * standardised
        average = np.bincount(self.subject, value) / np.bincount(self.subject, self.trials)
        zeros = {} if self.part.family.has_unit else {"share_of_zeros": np.mean(value == 0)}
        return zeros | {
            "subject_sd": average.std(),
            "subject_skewness": _standard_moment(average, 3),
            "mean": np.bincount(self.bins, value) / np.bincount(self.bins, self.trials),
            "subject_average": np.quantile(average, _QUANTILES),
        }

    def _of_residuals(self, residual: np.ndarray) -> Measures:
        variance = np.mean(residual**2) + 1e-300
        unit = residual / np.sqrt(variance)
        correlation = [
            (unit[lag:] * same) @ unit[:-lag] / same.sum() for lag, same in enumerate(self.pairs, 1)
        ]
        found: Measures = {"mean_curve": np.mean(np.bincount(self.bins, unit) ** 2 / np.bincount(self.bins))}
        if self.pairs:
            # The covariance of smooth projections, less each value's own square, is 0 for pure noise.
            weighted = self.shapes * unit
            projections = np.add.reduceat(weighted, self.starts, axis=1)
            shared = (projections @ projections.T - weighted @ weighted.T) / len(unit)
            found |= {"missed_component": np.linalg.eigvalsh(shared)[-1], "lag_correlation": correlation[0]}
        found |= {"residual_variance": variance, "correlation": np.array(correlation)}
        return found | ({"residual_kurtosis": _standard_moment(unit, 4)} if self.part.family.has_unit else {})


def _standard_moment(values: np.ndarray, order: int) -> np.ndarray:
    centred = values - values.mean(axis=-1, keepdims=True)
    squares = centred * centred
    return np.mean(squares * centred ** (order - 2), axis=-1) / (
        squares.mean(axis=-1) ** (order / 2) + 1e-300
    )


def _p_value(observed: np.ndarray, replicated: np.ndarray, *, one_sided: bool) -> float:
    above, below = (
        (1 + each.sum()) / (1 + len(each)) for each in (replicated >= observed, replicated <= observed)
    )
    return float(above if one_sided else min(1, 2 * min(above, below)))
