"""What to try when a check fails, with each option as it is typed and none that is already on."""

import re

import numpy as np

from bayesjm.data.records import Curves
from bayesjm.model.structure import Trajectory
from bayesjm.results.checks.screening.timing import spacing
from bayesjm.results.record import Record

MORE_COMPONENTS, MORE_SPLINES = "a larger n_components", "a larger n_basis"
FLEXIBLE, AT_LEAST = 'scores="flexible"', "at_least=1"
#: The families whose zeros are tested.
COUNTS = ("poisson", "negative_binomial", "binomial")
_MOST_STRATA = 12


def family_option(name: str) -> str:
    """Write the option that chooses a family."""
    return f'family="{name}"'


def rounded(lag: float) -> str:
    """Write a lag with the digits that `memory` needs to find its values."""
    return f"{lag:.0f}" if lag >= 1000 else f"{lag:.4g}"


def for_lags(part: Trajectory, curves: Curves, lags: list[float]) -> str:
    """Give the remedy for dependence at these lags, in rising order."""
    typical = float(np.median(np.diff(curves.time)[np.diff(curves.subject) == 0]))
    if part.family.has_unit and typical > 4 * lags[0]:
        # Autoregressive noise bridges gaps, and is stated for a usual one.
        lags = [typical, *(lag for lag in lags[1:] if lag > 1.5 * typical)]
    if memory := part.memory:
        covered = [np.abs(np.subtract(memory.lags, lag)).min() < memory.tolerance for lag in lags]
        covered[0] |= memory.bridges and lags[0] <= 1.5 * typical
        new = [rounded(lag) for lag, known in zip(lags, covered, strict=True) if not known]
        return f"adding {' and '.join(new)} to the lags" if new else MORE_COMPONENTS
    listed = ", ".join(map(rounded, lags))
    return f"memory=[{listed}]" if len(lags) > 1 else f"memory={listed}"


def for_zeros(part: Trajectory, curves: Curves) -> str:
    """Give the remedy for too many zeros in one of the `COUNTS`."""
    if part.family.name != "binomial":
        return family_option(f"zero_inflated_{part.family.name}")
    same = np.ptp(part.family.trials_of(curves)) == 0
    return family_option("ordinal" if same else "zero_inflated_negative_binomial")


def for_trajectory(fit: Record, name: str, statistic: str, *, high: bool) -> str:
    """Give the remedy for a statistic of `check_trajectories` that is too high, or else too low."""
    structure, curves = fit.fitted.structure, fit.data.curves[name]
    part, found = structure.trajectories[structure.trajectory_index(name)], _screened(fit, name)
    family, gaps = part.family.name, spacing(curves.subject, curves.time)
    memory = found.get("serial_dependence") or (gaps is not None and for_lags(part, curves, [gaps.step]))
    law = found.get("few_levels") or found.get("pile_at_minimum") or found.get("excess_zeros")
    entry, scores = found.get("rule_of_entry"), not part.flexible and FLEXIBLE
    zeros = high and family in COUNTS and for_zeros(part, curves)
    remedies: dict[str, list[str | bool | None]] = {
        "mean_curve": [found.get("cycle"), MORE_SPLINES],
        "missed_component": [MORE_COMPONENTS, found.get("serial_dependence")],
        "lag_correlation": [memory, MORE_COMPONENTS],
        "residual_variance": [
            law,
            high and family == "poisson" and family_option("negative_binomial"),
            found.get("serial_dependence"),
            MORE_COMPONENTS if high else "a smaller n_components",
        ],
        "residual_kurtosis": [law or (high and family == "gaussian" and family_option("student_t"))],
        "share_of_zeros": [entry, zeros, scores],
    }
    options = remedies.get(statistic.partition("[")[0], [law, entry, scores])
    return ", or ".join(dict.fromkeys(str(each) for each in options if each)) or "another family or transform"


def _screened(fit: Record, name: str) -> dict[str, str]:
    """Give the remedies that the fit's own quick tests named; an older saved fit has none."""
    if (table := fit.tables.get("screening")) is None:
        return {}
    own = table[table["trajectory"] == name]
    return dict(zip(own["test"], own["remedy"], strict=True))


def for_survival(fit: Record) -> str:
    """Give the remedy for a group that fails `check_survival`."""
    structure = fit.fitted.structure
    assert structure.event is not None
    options = ["more hazard_knots", _other_axis(fit), "strata or further covariates"]
    options += ["resolution if times are rounded"] * (structure.event.resolution is None)
    options += [FLEXIBLE] * any(
        FLEXIBLE in _screened(fit, each.name).values() for each in structure.trajectories
    )
    return ", or ".join(options)


def for_hazards(fit: Record, term: str) -> str:
    """Give the remedy for a term that fails `check_proportional_hazards`."""
    structure, event = fit.fitted.structure, fit.fitted.structure.event
    assert event is not None
    if term == "all terms":
        return "time_varying, for the term whose effect changes most"
    names = [f"score {name}" for name in structure.component_names] + event.design.names
    column = event.by_cause(names).index(term) % len(names) - structure.n_components
    on = set(event.changes.columns if event.changes else ())
    if column in on or (column < 0 and event.changes and event.changes.scores):
        return "a wider prior for change_sd with NUTS, or strata for a covariate"
    terms = [name for name, own in event.design.term_columns().items() if {*own} & {*on, column}]
    terms += ["scores"] * bool(column < 0 or (event.changes and event.changes.scores))
    option = f'time_varying="{" + ".join(terms)}"'
    if column < 0:
        # A baseline of the wrong shape makes a score's effect seem to change.
        return f"{option}, or more hazard_knots, or {_other_axis(fit)}"
    words = event.design.names[column].partition("[")[0]
    read = [name for name in event.design.columns if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", words)]
    if len(read) != 1 or fit.data.table[read[0]].nunique() > _MOST_STRATA:
        return option
    if event.strata:
        return f"{option}, or moving {read[0]} from the covariates to the strata"
    return f'{option}, or strata="{read[0]}" in place of the covariate'


def _other_axis(fit: Record) -> str:
    event = fit.fitted.structure.event
    return 'hazard="linear"' if event and event.spline.in_log_time else 'hazard="log"'
