"""The tables of estimates: hazard ratios for stated units, and the model's other parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from bayesjm.data.formulas.parsing import parse_formula
from bayesjm.errors import InputError, unknown_name
from bayesjm.files.columns import find_column
from bayesjm.manuscript.table import PrintedTable, interval_name
from bayesjm.model.structure import Event
from bayesjm.results.cohort_facts import event_indicators
from bayesjm.results.cohort_table import figures
from bayesjm.results.prediction.subjects import require_event
from bayesjm.results.record import Record
from bayesjm.review.wording import interval

type Per = Mapping[str, float | str] | None

_ENDS = ["estimate", "lower", "upper"]
_NOTES = {
    "score": "A score says how far a subject's curve departs from the mean along one principal component; "
    "SD is its standard deviation between subjects. The figure of the components shows what a higher score "
    "means.",
    "product": "A product's row multiplies the hazard ratios of its terms. A term that is also in a product "
    "has its own ratio where the other terms are 0 or at their reference level.",
    "basis": "A basis function's row means nothing alone; the functions of one term make up its curve.",
    "averaged": "An effect marked as an average changes over follow-up. Its row is the average of the log "
    'hazard ratio over the events, and fit.curve("log_hazard_ratio") and the figure have its course.',
}


@dataclass(frozen=True)
class _Term:
    """A row's label, the step that its ratio is for, that step in the column's units, and any note.

    In a product a factor is shown by its ``level`` alone, since without a main effect it has no reference.
    """

    label: str
    unit: str
    step: float = 1.0
    note: str = ""
    level: str = ""


def hazard_ratios(fit: Record, *, per: Per, level: float) -> pd.DataFrame:
    """Do the work of `Fit.hazard_ratios`."""
    return _ratios(fit, per, level)[0]


def ratio_table(fit: Record, per: Per, level: float) -> PrintedTable | None:
    """Lay the hazard ratios out for print, if there are any."""
    numbers, notes = _ratios(fit, per, level)
    if numbers.empty:
        return None
    cells = pd.DataFrame({"Cause": numbers["cause"]} if "cause" in numbers else {})
    cells["Term"], cells["Comparison"] = numbers["term"], numbers["unit"]
    heading = f"Hazard ratio ({interval_name(fit, level)})"
    cells[heading] = [interval(*row, null=1) for row in numbers[_ENDS].to_numpy()]
    if "p_value" in numbers:
        cells["P"] = [
            "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in numbers["p_value"]
        ]
    event = require_event(fit.fitted.structure, "hazard_ratios")
    given = ["the other terms"] + ([f"the frailty of {event.frailty.column}"] if event.frailty else [])
    notes = [f"Each ratio is adjusted for {' and '.join(given)}.", *notes]
    notes += ["The ratios are among those who can have the event."] * bool(event.cure)
    whose = f" for {fit.names.event}" if fit.names.event else ""
    caption = "Cause-specific hazard ratios." if event.causes else f"Hazard ratios{whose}."
    return PrintedTable(caption, cells, numbers, notes)


def parameter_table(fit: Record, level: float) -> PrintedTable | None:
    """Lay out the rest of the summary, whatever its rows are."""
    numbers = fit.summary(level=level)
    numbers = numbers[~numbers["parameter"].str.startswith("hazard_ratio[")].reset_index(drop=True)
    if numbers.empty:
        return None
    errors = ["" if np.isnan(se) else figures(se, 2) for se in numbers["se"]]
    cells = pd.DataFrame({
        "Parameter": numbers["parameter"],
        f"Estimate ({interval_name(fit, level)})": [interval(*row) for row in numbers[_ENDS].to_numpy()],
        "SD" if fit.method == "nuts" else "SE": errors,
    })  # fmt: skip
    if fit.method == "nuts":
        cells["R-hat"] = [f"{each:.3f}" for each in numbers["r_hat"]]
        cells["Bulk ESS"] = [f"{each:,.0f}" for each in numbers["ess_bulk"]]
    kinds = dict.fromkeys(name.partition("[")[0] for name in numbers["parameter"])
    meanings = "; ".join(f"{kind}: {_MEANINGS[kind]}" for kind in kinds if kind in _MEANINGS)
    return PrintedTable("The model's parameters.", cells, numbers, [f"{meanings}."] * bool(meanings))


_MEANINGS = {
    "beta": "log hazard ratio for one unit of a score",
    "eta": "log hazard ratio for one unit of a covariate",
    "eigenvalue": "variance of a score",
    "variance_explained": "a component's share of the modelled variance of the curves",
    "correlation": "between two trajectories' scores",
    "memory": "coefficient of a lag",
    "trajectory_effect": "shift of the latent curve for one unit of a covariate",
    "cure": "on the log odds of never having the event",
    "frailty_sd": "standard deviation of the groups' log hazard ratios",
    "change_sd": "how much a log hazard ratio changes over follow-up",
}


def _ratios(fit: Record, per: Per, level: float) -> tuple[pd.DataFrame, list[str]]:
    event = require_event(fit.fitted.structure, "hazard_ratios")
    summary = fit.summary(level=level).set_index("parameter")
    terms = dict(_covariate_terms(event, per)) | dict(_score_terms(fit))
    averaged, rows = changing_terms(fit), []
    for cause in event.causes or [None]:
        for key, term in terms.items():
            name = f"hazard_ratio[{key}{'' if cause is None else f'|{cause}'}]"
            with np.errstate(over="ignore"):
                ends = summary.loc[name, _ENDS].to_numpy(float) ** term.step
            row = {"parameter": name} | ({} if cause is None else {"cause": cause})
            row |= {"term": term.label, "unit": term.unit + ", average over follow-up" * (key in averaged)}
            row |= dict(zip(_ENDS, ends, strict=True))
            rows.append(row | ({"p_value": summary["p_value"][name]} if "p_value" in summary else {}))
    kinds = {term.note for term in terms.values()} | ({"averaged"} if averaged else set())
    table = pd.DataFrame(rows, columns=None if rows else ["parameter", "term", "unit", *_ENDS])
    return table, [note for kind, note in _NOTES.items() if kind in kinds]


def changing_ratios(fit: Record, per: Per, times: np.ndarray, level: float) -> pd.DataFrame:
    """Give the course of each effect that changes, as ``panel, time, estimate, lower, upper``.

    The ratios are for the table's units. A score's SD is taken at its estimate.
    """
    event, estimates = require_event(fit.fitted.structure, "time_varying"), fit.summary()
    terms = dict(_covariate_terms(event, per))
    for key, term in _score_terms(fit):
        name = key.removesuffix(", per SD")
        variance = estimates["estimate"][
            estimates["parameter"] == f"eigenvalue[{name.removeprefix('score ')}]"
        ]
        terms[name] = replace(term, step=float(np.sqrt(variance.item())))
    curves = fit.curve("log_hazard_ratio", times=times, level=level)
    own = [terms[name] for name in curves["term"]]
    causes = curves["cause"] + ": " if event.causes else ""
    titles = causes + pd.Series([f"{each.label} ({each.unit})" for each in own])
    with np.errstate(over="ignore"):
        ends = np.exp(curves[_ENDS].mul([each.step for each in own], axis="index"))
    return pd.concat([titles.rename("panel"), curves["time"], ends], axis="columns")


def changing_terms(fit: Record) -> list[str]:
    """Give the terms whose effects change over follow-up, as they stand in ``hazard_ratio[…]``."""
    structure = fit.fitted.structure
    if not structure.event or not (changes := structure.event.changes):
        return []
    scores = [f"score {name}, per SD" for name in structure.component_names] * changes.scores
    return [structure.event.design.names[k] for k in changes.columns] + scores


def _score_terms(fit: Record) -> Iterator[tuple[str, _Term]]:
    structure = fit.fitted.structure
    for part, own in zip(structure.trajectories, structure.component_slices, strict=True):
        marker = fit.names.marker_of(part.name, several=len(structure.trajectories) > 1)
        for k, name in enumerate(structure.component_names[own], 1):
            label = f"{marker}, score {k}" if marker else f"Score {k}"
            yield f"score {name}, per SD", _Term(label, "per SD", note="score")


def _covariate_terms(event: Event, per: Per) -> Iterator[tuple[str, _Term]]:
    """Say what each column of the design compares."""
    design, pieces, numeric = event.design, dict[str, _Term](), list[str]()
    levels, binary = design.to_dict()["levels"], event_indicators(event)
    for factor in (factor for term in parse_formula(design.formula) for factor in term):
        name = factor.name
        if own := levels.get(f"C({name})" if factor.categorical else name):
            pieces |= {f"{name}[{level}]": _Term(name, f"{level} vs {own[0]}", level=level) for level in own}
        elif any(f"{name}[1]" in column for column in design.names):
            basis = range(1, len(design.names) + 1)
            pieces |= {f"{name}[{k}]": _Term(name, f"basis function {k}", note="basis") for k in basis}
        else:
            pieces[name] = _Term(name, "1 vs 0" if name in binary else "per 1")
            numeric.append(name)
    for name, (step, unit) in _steps(event, per, list(dict.fromkeys(numeric))).items():
        pieces[name] = _Term(name, unit, step)
    for column in design.names:
        found = _split(column, pieces) or [_Term(column, "per 1")]
        if len(found) == 1:
            yield column, found[0]
            continue
        units = [each.level or each.unit for each in found]
        step = float(np.prod([each.step for each in found]))
        yield column, _Term(" × ".join(each.label for each in found), " × ".join(units), step, "product")


def _split(column: str, pieces: dict[str, _Term]) -> list[_Term] | None:
    """Take a product's name apart; a level may itself hold a colon."""
    if column in pieces:
        return [pieces[column]]
    for name, piece in pieces.items():
        if column.startswith(f"{name}:") and (rest := _split(column[len(name) + 1 :], pieces)):
            return [piece, *rest]
    return None


def _steps(event: Event, per: Per, numeric: list[str]) -> dict[str, tuple[float, str]]:
    if not isinstance(per, Mapping | None):
        raise InputError(f'per must be a dict such as {{"age": 10}}, not {per!r}.')
    steps = {}
    for key, step in (per or {}).items():
        if (name := find_column(numeric, key)) is None:
            raise unknown_name("numeric covariate in per:", key, numeric)
        if isinstance(step, str) and step.lower() == "sd":
            if name not in event.design.names:
                raise InputError(f"{name} is only in products, so give its step in per as a number.")
            sd = event.scale[event.design.names.index(name)]
            steps[name] = sd, f"per SD ({figures(sd)})"
        elif isinstance(step, Real) and not isinstance(step, bool) and 0 < float(step) < np.inf:
            steps[name] = float(step), f"per {float(step):g}"
        else:
            raise InputError(f'The step of {name} in per must be a number above 0 or "sd", not {step!r}.')
    return steps
