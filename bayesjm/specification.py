"""Turn a user's options into a model's structure, with a clear error for each that cannot be used."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bayesjm.checking import whole_number
from bayesjm.data import JointData
from bayesjm.data.formulas.design import Design, incomplete_rows
from bayesjm.data.formulas.levels import Levels, Strata, strata_levels
from bayesjm.data.tables.outcomes import require_time_at_risk, resolved_bounds
from bayesjm.diary_options import DIARY_OPTIONS, check_together, with_diary_options
from bayesjm.errors import DataWarning, InputError, name_some, unknown_name
from bayesjm.follow_up import warn_of_rounding
from bayesjm.inference.smoothing import from_user_units
from bayesjm.inference.start.axis import on_axis
from bayesjm.limits import check_limit
from bayesjm.model.layout import Layout
from bayesjm.model.observations import check_window
from bayesjm.model.parameters import EIGENFUNCTION, HAZARD, MEAN, Weights
from bayesjm.model.parts.hazard_effect import HazardEffect
from bayesjm.model.parts.listed import as_family
from bayesjm.model.parts.whitening import subject_groups, whitening
from bayesjm.model.priors import Priors
from bayesjm.model.quantities import CURVES
from bayesjm.model.splines.hazard import HazardSpline, quantile_knots
from bayesjm.model.structure import Event, Structure, Trajectory
from bayesjm.trial_options import given_options, hazard_formulas, with_stand_ins, with_trial_options

HAZARDS = ("auto", "linear", "log")
# The names of variables, dimensions and rows that are not blocks.
_TAKEN = (
    *CURVES, "log_baseline_hazard", "score", "event", "value", "entry", "trials", "correlation", "chain",
    "draw", "hazard_ratio", "variance_explained", "subject", "time", "event_time", "stratum", "trajectory",
    "point", "cycle", "phase",
)  # fmt: skip


def specify(
    data: JointData, priors: Priors, options: Mapping[str, Any]
) -> tuple[Structure, tuple[bool, ...]]:
    """Give the structure, and which of its trajectories have their components chosen automatically.

    Those have one component for now. A trajectory with no components is left out.
    """
    names = list(data.curves)
    defaults = {"family": "gaussian", "n_components": "auto", "n_basis": None, "window": None}
    spread = [by_trajectory(option, options[option], names, default) for option, default in defaults.items()]
    if not names:
        as_family(options["family"])
        if options["n_components"] not in (0, "auto"):
            raise InputError("There are no trajectories, so n_components must be 0.")
    diary = {
        option: by_trajectory(option, options[option], names, off) for option, off in DIARY_OPTIONS.items()
    }
    parts, automatic = [], []
    for k, (name, family, count, n_basis, window) in enumerate(zip(names, *spread, strict=True)):
        if count != "auto":
            check_limit("components", whole_number('n_components (unless "auto")', count, 0))
        if count != 0:
            part = specify_trajectory(
                data, name, family, 1 if count == "auto" else int(count), n_basis, window
            )
            own = {option: values[k] for option, values in diary.items()}
            parts.append(with_diary_options(part, data, own, own_basis=n_basis is not None))
            automatic.append(count == "auto")
    check_together(parts, options)
    check_limit("components", sum(part.n_components for part in parts))
    if data.n_subjects <= max([1] + [part.n_components for part in parts]):
        raise InputError(
            f"{data.n_subjects} subjects are too few: there must be more subjects than components."
        )

    event_options = {
        name: options[name] for name in ("covariates", "hazard_knots", "hazard", "strata", "resolution")
    }
    effects, trial_options = checked_effects(options["effects"]), given_options(options)
    if data.outcomes is None:
        unused = [name for name, value in event_options.items() if value not in (None, "linear", "auto")]
        if unused := unused + ["effects"] * bool(effects) + trial_options:
            raise InputError(
                f"The data have no outcomes, so the model is FPCA alone and cannot use {name_some(unused)}."
            )
        if not parts:
            raise InputError(
                "There is nothing to fit: the data have no outcomes, and the model has no components."
            )
        return _with_free_names(Structure(tuple(parts), None)), tuple(automatic)
    formulas = hazard_formulas(options) + [each.formula for each in effects]
    whole = with_stand_ins(data, formulas) if options["impute_missing"] else data
    event = replace(specify_event(whole, *event_options.values()), whitened_prior=priors.eta == Priors.eta)
    if any(isinstance(value, tuple) and len(value) != len(event.scale) for _, value in priors.eta.parameters):
        raise InputError(
            f"The prior for eta must list an entry for each of: {name_some(event.design.names, 30)}."
        )
    coded = tuple((each, Design.from_formula(each.formula, whole.table, data.ids)) for each in effects)
    event = with_trial_options(replace(event, effects=coded), data, whole, options, scores=bool(parts))
    return _with_free_names(Structure(tuple(parts), event)), tuple(automatic)


def checked_effects(effects: Any) -> list[HazardEffect]:
    """Check the option ``effects``, which may be one effect or several."""
    listed = list(effects) if isinstance(effects, list | tuple) else [] if effects is None else [effects]
    for each in listed:
        if not isinstance(each, HazardEffect):
            raise InputError(
                f'effects takes bayesjm.parts.HazardEffect objects, like MyEffect("dose"); got {each!r}.'
            )
        each.check_declaration()
    return listed


def _with_free_names(structure: Structure) -> Structure:
    Layout(structure).check_names(_TAKEN)
    return structure


def grid_axes(structure: Structure, grid: Any, fixed: Weights, n_subjects: int) -> dict[str, list[Any]]:
    """Check the user's grid, and put it in the form of `Search.axes`."""
    if not isinstance(grid, Mapping | None):
        raise InputError(f'grid must be a dict such as {{"n_components": [1, 2, 3]}}, not {grid!r}.')
    parts, axes = structure.trajectories, dict[str, list[Any]]()
    valid = ["n_components", "h"] * bool(parts) + [HAZARD] * bool(structure.event)
    for name, values in (grid or {}).items():
        if name not in valid:
            raise unknown_name("axis of the grid", name, valid)
        if np.ndim(values) != 1 or not len(values) or np.asarray(values).dtype.kind not in "iuf":
            raise InputError(f"The grid's {name} must be a list of numbers, not {values!r}.")
        values = np.unique(values).tolist()
        if name == "n_components":
            most = min([part.n_basis for part in parts] + [n_subjects]) - 1
            if max(whole_number("The grid's n_components", count, 1) for count in values) > most:
                raise InputError(f"The basis and the subjects allow at most {most} components.")
            check_limit("components", values[-1] * len(parts))
            axes[name] = [(count,) * len(parts) for count in values]
            continue
        kinds = (MEAN, EIGENFUNCTION) if name == "h" else (HAZARD,)
        axes[name] = [from_user_units(structure, dict.fromkeys(kinds, value)) for value in values]
        if axes[name][0].keys() & fixed.keys():
            raise InputError(f"{name} is both in the grid and fixed by smoothing; give it in one place.")
    check_limit("grid", math.prod(map(len, axes.values())))
    return axes


def by_trajectory(option: str, value: Any, names: list[str], default: Any) -> list[Any]:
    """Spread an option over the trajectories; a mapping gives it by name."""
    if not isinstance(value, Mapping):
        return [value] * len(names)
    if wrong := [name for name in value if name not in names]:
        raise unknown_name(f"trajectory in {option}:", wrong[0], names)
    return [value.get(name, default) for name in names]


def complete_cases(data: JointData, options: Mapping[str, Any]) -> JointData:
    """Leave out the subjects who lack a covariate or a stratum, and say who they are."""
    lacking = incomplete_rows(options["covariates"], data.table, options["strata"])
    formulas = by_trajectory(
        "trajectory_covariates", options["trajectory_covariates"], list(data.curves), None
    )
    lacking |= incomplete_rows(hazard_formulas(options)[1], data.table, options["frailty"])
    for formula in formulas + [each.formula for each in checked_effects(options["effects"])]:
        lacking |= incomplete_rows(formula, data.table)
    if lacking.all():
        raise InputError("Every subject lacks a covariate, so none is left to fit.")
    if lacking.any():
        message = (
            f"Left out {lacking.sum()} subjects who lack a covariate: ids {name_some(data.ids[lacking])}."
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    return data.subset(np.flatnonzero(~lacking))


def specify_trajectory(
    data: JointData, name: str, family: Any, n_components: int, n_basis: Any, window: Any
) -> Trajectory:
    """Fix one trajectory's family, window, basis and units."""
    curves, law = data.curves[name], as_family(family)
    law.check(name, curves, data.ids)
    if curves.trials is not None and not law.uses_trials and len(data.curves) == 1:
        raise InputError(
            f"Trajectory {name!r} has trials, which the {law.name} family cannot use. Use binomial."
        )
    if curves.exposure is not None and not law.takes_exposure and len(data.curves) == 1:
        raise InputError(f"Trajectory {name!r} has an exposure, which only the families for counts can use.")
    n_times = len(np.unique(curves.time))
    if n_times < 2:
        raise InputError(
            f"Trajectory {name!r} has values at fewer than two times; use it as a covariate instead."
        )
    if np.ptp(curves.value if curves.trials is None else curves.value / np.maximum(curves.trials, 1)) == 0:
        raise InputError(f"Every value of trajectory {name!r} is the same, so there is nothing to model.")
    if n_basis is None:
        typical = np.median(np.bincount(curves.subject)[np.unique(curves.subject)])
        n_basis = max(int(np.clip(round(typical / 3), 6, 30)), n_components + 2)
        # Between visits nothing would hold further functions, though their norm sets the scale of β.
        n_basis = max(min(n_basis, _visits(curves.time)), n_components + 1)
    check_limit("basis", whole_number("n_basis", n_basis, 2))
    if n_components >= n_basis:
        raise InputError(
            f"{n_components} components need n_basis of at least {n_components + 1}, not {n_basis}."
        )
    ends = np.asarray((curves.time.min(), curves.time.max()) if window is None else window)
    if ends.shape != (2,) or ends.dtype.kind not in "if" or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(f"window must be two increasing numbers, not {window!r}.")
    centre, scale = (curves.value.mean(), curves.value.std()) if law.has_unit else (0, 1)
    part = Trajectory(
        name,
        law.fitted_to(curves.value),
        (float(ends[0]), float(ends[1])),
        int(n_basis),
        n_components,
        float(centre),
        float(scale),
    )
    check_window(part, curves, data.ids)
    return part


def _visits(times: np.ndarray) -> int:
    """Count the distinct times; those scattered around a few visits count once for each."""
    gaps = np.diff(np.unique(times)) / np.ptp(times)
    wide = gaps > 0.04
    return 1 + int(wide.sum() if gaps[wide].sum() > 0.75 and wide.sum() < 6 and len(gaps) > 10 else len(gaps))


def specify_event(
    data: JointData, covariates: str | None, knots: Any, hazard: str, strata: Strata, resolution: Any
) -> Event:
    """Fix the baseline hazard's spline, the covariates' coding and their units."""
    outcomes = data.outcomes
    assert outcomes is not None
    if hazard not in HAZARDS:
        raise unknown_name("hazard", hazard, HAZARDS)
    if resolution is not None and not (isinstance(resolution, Real) and 0 < float(resolution) < np.inf):
        raise InputError(f"resolution must be a positive number, not {resolution!r}.")
    step = None if resolution is None else float(resolution)
    require_time_at_risk(outcomes, data.ids, step)
    left, right = resolved_bounds(outcomes, step)
    failed = np.isfinite(right)
    if not failed.any():
        raise InputError("No subject had the event, so there is no hazard to estimate.")
    warn_of_rounding(outcomes, step)
    follow_up = float(max(left.max(), right[failed].max()))

    levels = strata_levels(strata, data.table, data.ids)
    design = Design.from_formula(covariates, data.table, data.ids, levels)
    matrix = design.matrix(data.table, data.ids)
    if levels is not None:
        _check_strata(levels, levels.codes(data.table, data.ids), failed, design, matrix)
    if knots is None and hazard != "linear":
        # A coefficient for each visit is all that the data can hold; more would leave curved ridges.
        times = np.concatenate([left, right[failed]]) / follow_up
        knots = min(len(left) // 4, 30, max(len(np.unique(times[times > 0].round(9))) - 2, 0))
    scaled = _knots(knots, left, right, follow_up) / follow_up
    spline = HazardSpline(tuple(scaled.tolist()), 0.0, 1 if levels is None else len(levels.names))
    check_limit("hazard", spline.n_strata * spline.size)
    centre, scale = matrix.mean(axis=0), matrix.std(axis=0)
    groups = subject_groups(matrix, design.names, data.table[design.columns])
    contrasts = tuple(map(tuple, whitening((matrix - centre) / scale, list(groups.values())).tolist()))
    event = Event(
        spline, follow_up, step, design, tuple(centre.tolist()), tuple(scale.tolist()), levels, contrasts
    )
    return on_axis(event, outcomes, "log") if hazard == "log" else event


def _knots(knots: Any, left: np.ndarray, right: np.ndarray, follow_up: float) -> np.ndarray:
    if isinstance(knots, Sequence | np.ndarray) and not isinstance(knots, str):
        times = np.asarray(knots)
        if times.ndim != 1 or times.dtype.kind not in "if" or not (np.diff([0, *times, follow_up]) > 0).all():
            raise InputError(
                f"hazard_knots must increase, and lie between 0 and {follow_up:g}; got {knots!r}."
            )
        check_limit("hazard_knots", len(times))
        return times
    count = min(len(left) // 4, 30) if knots is None else whole_number("hazard_knots", knots, 0)
    check_limit("hazard_knots", count)
    return quantile_knots(left, right, count)


def _check_strata(
    levels: Levels, codes: np.ndarray, failed: np.ndarray, design: Design, matrix: np.ndarray
) -> None:
    events = np.bincount(codes, failed, len(levels.names))
    if not events.all():
        empty = name_some(np.array(levels.names)[events == 0])
        raise InputError(
            f"Nobody had the event in these strata, so they have no hazard to estimate: {empty}."
        )
    if not design.names:
        return
    indicators = np.eye(len(levels.names))[codes]
    within = (matrix - indicators @ np.linalg.lstsq(indicators, matrix)[0]) / matrix.std(axis=0)
    _, lengths, directions = np.linalg.svd(within / np.sqrt(len(codes)), full_matrices=False)
    absorbed = (np.abs(directions[lengths < 1e-8]) > 1e-6).any(axis=0)
    if absorbed.any():
        names = name_some(np.array(design.names)[absorbed])
        raise InputError(f"The strata already account for these covariates, so leave them out: {names}.")
