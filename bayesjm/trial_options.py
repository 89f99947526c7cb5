"""Check the options for real trials, and put them in the event's description."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.data import JointData
from bayesjm.data.formulas.design import Design
from bayesjm.data.formulas.levels import WHERE, Levels, level_codes, level_names, strata_columns
from bayesjm.data.order import id_order
from bayesjm.data.tables.outcomes import resolved_bounds
from bayesjm.errors import DataWarning, IdentifiabilityWarning, InputError, name_some, unknown_name
from bayesjm.files.columns import require_column
from bayesjm.limits import check_limit
from bayesjm.model.coding import Coding
from bayesjm.model.event.description import Event
from bayesjm.model.imputation import Column, Imputation
from bayesjm.model.splines.changes import Changes
from bayesjm.model.splines.hazard import HazardSpline, quantile_knots
from bayesjm.model.structure import Structure

#: Each option, with its value when it is off.
TRIAL_OPTIONS = {"time_varying": None, "cure": None, "frailty": None, "impute_missing": False}
SCORES = "scores"
# The numbers of bins to try for an incomplete column, each with the completions that a subject may average.
_BINS = ((10, 2), (7, 12), (5, np.inf))
_SMALLEST_BIN, _BEFORE_TAIL = 5, 0.95
_FEWEST_SITES, _FEWEST_EVENTS = 3, 5


def given_options(options: Mapping[str, Any]) -> list[str]:
    """List the options that are on, and refuse any of the wrong type."""
    asked = options["impute_missing"]
    if not (
        isinstance(asked, bool)
        or (isinstance(asked, list | tuple) and all(isinstance(c, str) for c in asked))
    ):
        raise InputError(f"impute_missing must be True, False or a list of columns, not {asked!r}.")
    if options["impute_missing"] and options["drop_missing"]:
        raise InputError("Set impute_missing or drop_missing, not both.")
    for name, example in (("cure", 'a formula, such as "z" or "1"'), ("frailty", "the name of one column")):
        if not isinstance(options[name], str | Design | None):
            raise InputError(f"{name} must be {example}, not {options[name]!r}.")
    return [name for name in TRIAL_OPTIONS if options[name]]


def refuse_method(structure: Structure, method: str) -> None:
    """Refuse a method, other than NUTS, that cannot fit one of the options."""
    options = structure.event.trial_options if structure.event else []
    if "impute_missing" in options:
        raise InputError(f"{method} cannot use impute_missing. Use NUTS (sample), or drop_missing.")
    if options and structure.trajectories and method in ("two_stage", "raw_pca"):
        raise InputError(f"{method} cannot use {name_some(options)}. Use NUTS (sample), mcem or laplace.")


def hazard_formulas(options: Mapping[str, Any]) -> list[Any]:
    """Give the formulas, besides any further effects', whose columns the event's law reads."""
    return [options["covariates"], None if str(options["cure"]).strip() == "1" else options["cure"]]


def with_stand_ins(data: JointData, formulas: list[Any]) -> JointData:
    """Fill the formulas' empty cells with an even spread of the others, to learn their coding from."""
    table, order = data.table.copy(), id_order(data.ids)
    for formula in formulas:
        for name in (formula if isinstance(formula, Design) else Design(formula)).columns:
            column = table[require_column(table, name, WHERE)]
            empty, seen = order[column.isna().to_numpy()[order]], column.dropna().sort_values().to_numpy()
            if not len(seen):
                raise InputError(
                    f"Every value of {name!r} is missing, so there is nothing to impute it from."
                )
            # The values are dealt in an order that the ids fix, but that does not follow them.
            rank = np.random.default_rng([len(empty), *name.encode()]).permutation(len(empty))
            if len(empty):
                table.iloc[empty, table.columns.get_loc(column.name)] = seen[
                    ((rank + 0.5) * len(seen) / len(empty)).astype(int)
                ]
    return JointData.from_arrays(data.ids, data.curves, data.outcomes, table, data.options)


def with_trial_options(
    event: Event, data: JointData, whole: JointData, options: Mapping[str, Any], *, scores: bool
) -> Event:
    """Add the options that are on. ``whole`` is ``data`` with no empty cell; there may be ``scores``."""
    assert data.outcomes is not None
    if data.options.get("cause"):
        event = _with_causes(event, whole)
    if options["time_varying"]:
        event = replace(event, changes=_changes(event, whole, options["time_varying"], scores))
    if options["cure"]:
        spline = _with_level_tail(event, whole, options["hazard_knots"])
        event = replace(event, spline=spline, cure=_cure(whole, hazard_formulas(options)[1]))
    if options["frailty"]:
        event = replace(event, frailty=_sites(event, whole, options["frailty"]))
    if asked := options["impute_missing"]:
        event = replace(event, imputation=_imputation(event, data, () if asked is True else asked))
    return event


def _with_causes(event: Event, data: JointData) -> Event:
    assert data.outcomes is not None
    if not data.causes:
        raise InputError("No event has a cause. Fill that column in, or leave out the option cause.")
    if event.effects:
        raise InputError("effects cannot be combined with cause: an effect of your own names no cause.")
    strata = event.strata.codes(data.table, data.ids) if event.strata else np.zeros(data.n_subjects, int)
    counts = np.array(
        [np.bincount(strata, data.outcomes.cause == name, event.n_strata) for name in data.causes]
    )
    if event.strata and not counts.all():
        empty = [f"{data.causes[c]} in {event.strata.names[s]}" for c, s in np.argwhere(counts == 0)]
        raise InputError(
            f"Each cause has a baseline in each stratum, but these have no event: {name_some(empty)}. Merge "
            "strata or causes, or make the strata's column a covariate or a frailty."
        )
    if few := [
        f"{name} ({n:.0f})"
        for name, n in zip(data.causes, counts.sum(axis=1), strict=True)
        if n < _FEWEST_EVENTS
    ]:
        warnings.warn(
            f"These causes have too few events for effects of their own: {name_some(few)}. Check their "
            "spelling, or merge them with another.",
            DataWarning,
            stacklevel=6,
        )
    spline = replace(event.spline, n_strata=counts.size)
    check_limit("hazard", spline.n_strata * spline.size)
    return replace(event, causes=data.causes, spline=spline)


def _changes(event: Event, data: JointData, asked: Any, has_scores: bool) -> Changes:
    assert data.outcomes is not None
    listed = [asked] if isinstance(asked, str) else asked
    if not isinstance(listed, list | tuple) or not all(isinstance(each, str) for each in listed):
        raise InputError(f'time_varying must name terms of covariates, or "{SCORES}"; got {asked!r}.')
    terms, columns, scores = event.design.term_columns(), set[int](), False
    for each in listed:
        direct = each in event.design.names or each in terms
        for term in [each] if direct else Design(each).term_names():
            if term in terms or term in event.design.names:
                columns |= set(terms[term] if term in terms else [event.design.names.index(term)])
            elif term == SCORES and has_scores:
                scores = True
            elif term == SCORES:
                raise InputError(f'time_varying has "{SCORES}", but this model has no components.')
            else:
                raise unknown_name("term of covariates in time_varying:", term, [*terms, SCORES])
    left, right = (bound / event.follow_up for bound in resolved_bounds(data.outcomes, event.resolution))
    failed = np.isfinite(right)
    changes = Changes.among(left[failed], right[failed], tuple(sorted(columns)), scores)
    if not changes.cuts or not (columns or scores):
        raise InputError(
            "time_varying needs a term, and events that were seen at two times or more; nearly all of these "
            f"were seen at {right[failed].max() * event.follow_up:g}."
        )
    return changes


def _with_level_tail(event: Event, data: JointData, knots: Any) -> HazardSpline:
    """Hold the hazard level once nearly all events have come, unless the user's own ``knots`` reach further.

    A hazard that may fall to 0 explains any plateau by itself, and leaves the cured share unidentified.
    """
    assert data.outcomes is not None
    left, right = (bound / event.follow_up for bound in resolved_bounds(data.outcomes, event.resolution))
    end, spline = float(np.quantile(right[np.isfinite(right)], _BEFORE_TAIL, method="higher")), event.spline
    if np.ndim(knots):
        return spline if max(spline.knots, default=0) >= end else replace(spline, end=end)
    early = right <= end
    placed = quantile_knots(left[early], right[early], len(spline.knots))
    placed = placed[placed < end * (1 - 1e-9)]
    return replace(spline, knots=tuple(placed.tolist()), end=end, start=min([spline.start, *placed[:1] / 2]))


def _cure(data: JointData, formula: Any) -> Coding:
    assert data.outcomes is not None
    if np.isfinite(data.outcomes.right).all():
        warnings.warn(
            "Every subject had the event, so the data only bound the cured share from above. Leave out cure.",
            IdentifiabilityWarning,
            stacklevel=6,
        )
    design = Design.from_formula(formula, data.table, data.ids)
    matrix = design.matrix(data.table, data.ids)
    return Coding(design, tuple(matrix.mean(axis=0).tolist()), tuple(matrix.std(axis=0).tolist()))


def _sites(event: Event, data: JointData, column: str) -> Levels:
    if len(strata_columns(column, data.table)) != 1:
        raise InputError(f"frailty must be the name of one column, not {column!r}.")
    sites = Levels.from_column(data.table, column, data.ids)
    if len(sites.names) < _FEWEST_SITES:
        raise InputError(
            f"frailty needs {_FEWEST_SITES} sites or more for their spread, and {column!r} has "
            f"{len(sites.names)}. Make it a covariate or the strata."
        )
    codes = sites.codes(data.table, data.ids)
    if len(sites.names) == data.n_subjects:
        raise InputError(
            f"Every subject has a level of {column!r} to themselves. Such a frailty cannot be told from the "
            "shape of the baseline hazard; frailty is for groups."
        )
    strata = event.strata.codes(data.table, data.ids) if event.strata else 0 * codes
    fixed = np.hstack([np.eye(strata.max() + 1)[strata], event.design.matrix(data.table, data.ids)])
    members = np.eye(len(sites.names))[codes]
    if np.abs(members - fixed @ np.linalg.lstsq(fixed, members)[0]).max() < 1e-6:
        raise InputError(
            f"The strata or the covariates already tell every level of {column!r} from the others, so its "
            "frailty is not identified. Keep it in one place."
        )
    return sites


def _imputation(event: Event, data: JointData, further: Sequence[str]) -> Imputation | None:
    """Describe the columns that the hazard reads. Incomplete ones get a law, as do any ``further`` ones."""
    designs = [
        event.design,
        *(each for _, each in event.effects),
        *([event.cure.design] if event.cure else []),
    ]
    strata = event.strata.columns if event.strata else []
    names = [name for each in designs for name in each.columns] + strata
    cells = [data.table[name] for name in dict.fromkeys(require_column(data.table, n, WHERE) for n in names)]
    factors = {require_column(data.table, name, WHERE) for each in designs for name in each.factor_columns()}
    factors |= {require_column(data.table, name, WHERE) for name in strata}
    cells = sorted((each for each in cells if each.nunique() > 1), key=lambda each: each.isna().sum())
    lacking = {each.name for each in cells if each.isna().any()}
    lacking |= {require_column(data.table, name, WHERE) for name in further}
    valid = {each.name for each in cells} - {require_column(data.table, name, WHERE) for name in strata}
    if wrong := sorted(map(str, lacking - valid)):
        raise unknown_name("covariate in impute_missing:", wrong[0], sorted(map(str, valid)))
    if not lacking:
        return None
    for bins, most in _BINS:
        columns = [
            (_column(each, data.ids, each.name in factors, bins), each.name in lacking) for each in cells
        ]
        imputation = Imputation(
            *(tuple(each for each, lacks in columns if lacks == w) for w in (False, True))
        )
        if imputation.counts(data.table).prod(axis=0, dtype=float).mean() <= most:
            break
    check_limit("coefficients", sum(imputation.sizes), "impute_missing")
    return imputation


def _column(cells: pd.Series, ids: np.ndarray, is_factor: bool, bins: int) -> Column:
    name, known, is_text = str(cells.name), cells.notna().to_numpy(), cells.dtype.kind not in "fiub"
    seen = cells[known].to_numpy(object if is_text else float)
    values: Any
    if is_text:
        values = level_names(name, seen)
        codes = level_codes(name, values, seen, ids[known])
    else:
        values, codes = np.unique(seen, return_inverse=True)
        if len(values) > bins and not is_factor:
            values, codes = _binned(seen, bins)
        values = values.tolist()
    return Column(
        name, tuple(values), tuple((np.bincount(codes) / len(codes)).tolist()), is_factor or is_text
    )


def _binned(numbers: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Give bins' means, and each number's bin. Lloyd's method leaves them as little variance as can be."""
    distinct, shares = np.unique(numbers), (np.arange(bins) + 0.5) / bins
    means = np.unique(np.quantile(distinct, shares))
    for _ in range(100):
        codes = np.unique(np.searchsorted((means[1:] + means[:-1]) / 2, numbers), return_inverse=True)[1]
        means = np.bincount(codes, numbers) / np.bincount(codes)
    # The mean of a very few would say little of the column, and too much of those people.
    while len(counts := np.bincount(codes)) > 2 and counts.min() < _SMALLEST_BIN:
        smallest = int(counts.argmin())
        codes[codes >= smallest + (smallest < len(counts) // 2)] -= 1
    return np.bincount(codes, numbers) / counts, codes
