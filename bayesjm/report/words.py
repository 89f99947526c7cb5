"""Plain words for a summary's rows, for the components and for the predictors."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from bayesjm.data.formulas.parsing import parse_formula
from bayesjm.model import quantities
from bayesjm.model.structure import Event
from bayesjm.results.cohort_facts import event_indicators
from bayesjm.results.record import Record


class Kind(NamedTuple):
    """What a kind of row means, and what its presence changes in the reading of the hazard ratios."""

    meaning: str
    caveat: str = ""


#: By the part of a row's name before its bracket. A kind that is not here is shown under its own name.
KINDS = {
    "beta": Kind("the log hazard ratio per unit of a score"),
    "eta": Kind("the log hazard ratio per unit of a covariate"),
    "eigenvalue": Kind("a score's variance"),
    "noise_variance": Kind("the variance of a value around its subject's curve"),
    "correlation": Kind("the correlation between two trajectories' scores"),
    "variance_explained": Kind("a pattern's share of the modelled differences between subjects"),
    "memory": Kind("the weight of an earlier value, by its lag"),
    "trajectory_effect": Kind("a covariate's shift of the curve"),
    "cure": Kind(
        "an effect on the log odds of never having the event",
        "Some subjects are taken never to have the event; the ratios are among those who can.",
    ),
    "change_sd": Kind(
        "how much a log hazard ratio changes over the follow-up",
        "An effect that may change is given as its average over the events; a figure shows its course.",
    ),
    "frailty_sd": Kind(
        "the standard deviation of the log hazard between groups",
        "Groups have risks of their own; the ratios compare subjects of the same group.",
    ),
}
#: The curves that have no figure of their own: a title and a caption. Others are titled by their names.
CURVES = {
    "cycle": ("The cycle", "The part of the mean that repeats, over one period."),
    "log_hazard_ratio": (
        "Effects that change over time",
        "The log hazard ratio for one unit of each term, with 95% bands. Above 0 the rate is higher.",
    ),
}
_RATIO = "hazard_ratio["
# Where an eigenfunction is below this share of its peak, its sign is not put into words.
_FAINT = 0.2


class Predictor(NamedTuple):
    """A row of hazard ratios in words.

    ``label`` is for a table. ``subject`` begins a sentence, ``against`` follows it, and ``unit`` follows the
    ratio. ``alone`` is false for a term that means little apart from others, such as a piece of a spline.
    """

    label: str
    subject: str
    against: str = ""
    unit: str = ""
    cause: str | None = None
    alone: bool = True


def kind_of(row: str) -> str:
    """Give the part of a row's name before its bracket."""
    return row.partition("[")[0]


def count(n: int, noun: str) -> str:
    """Write a number with its noun."""
    return f"{n:,} {noun}{'s' * int(n != 1)}"


def marker(fit: Record, trajectory: str) -> str | None:
    """Give what the user calls a trajectory, if anything."""
    return fit.names.marker_of(trajectory, several=len(fit.fitted.structure.trajectories) > 1)


def event_name(fit: Record, cause: str | None = None) -> str:
    """Give what to call the event, or one cause of it, inside a sentence."""
    if cause is None:
        return fit.names.event or "the event"
    return f"{fit.names.event} ({cause})" if fit.names.event else cause


def patterns(fit: Record) -> dict[str, Predictor]:
    """Describe each component, by its name in the summary, as what a higher score means."""
    structure, found = fit.fitted.structure, {}
    for index, part in enumerate(structure.trajectories):
        name, grid = marker(fit, part.name), quantities.trajectory_grid(structure, index)
        heights = quantities.trajectory_curve(structure, fit.fitted.point, "eigenfunction", index, grid)
        components = structure.component_names[structure.component_slices[index]]
        for k, (component, height) in enumerate(zip(components, heights, strict=True), 1):
            found[component] = Predictor(
                f"pattern {k}" + f" of {name}" * bool(name),
                shape_in_words(height, name or "values"),
                unit=f"per standard deviation (SD) of pattern {k}",
            )
    return found


def shape_in_words(height: np.ndarray, name: str) -> str:
    """Say what adding an eigenfunction, given on an even grid, does to a subject's curve."""
    clear = np.abs(height) > _FAINT * np.abs(height).max()
    signs = np.sign(height[clear])
    runs = ["higher" if sign > 0 else "lower" for sign in signs[np.diff(signs, prepend=0) != 0]]
    if len(runs) == 1:
        thirds = [each.mean() > 0.5 for each in np.array_split(clear, 3)]
        where = {
            (True, True, True): "throughout the window" if clear.all() else "over most of the window",
            (True, False, False): "early in the window",
            (True, True, False): "until late in the window",
            (False, True, False): "in the middle of the window",
            (False, True, True): "after the start of the window",
            (False, False, True): "late in the window",
        }
        return f"{runs[0]} {name} {where.get((thirds[0], thirds[1], thirds[2]), 'in parts of the window')}"
    if len(runs) == 2:
        trend = "a downward" if runs[0] == "higher" else "an upward"
        return f"{trend} trend in {name} ({runs[0]} than average earlier, {runs[1]} later)"
    if len(runs) == 3:
        return f"{runs[1]} {name} in mid-window and {runs[0]} before and after"
    return f"a pattern of repeated rises and falls in {name}"


def predictors(fit: Record) -> dict[str, Predictor]:
    """Put each hazard ratio of the summary into words, by its row's name."""
    if (event := fit.fitted.structure.event) is None:
        return {}
    known = {
        f"score {name}, per SD": each._replace(label=f"{each.label}, per SD")
        for name, each in patterns(fit).items()
    } | _covariates(event)
    for name in quantities.changing_terms(fit.fitted.structure):
        key = name if name in event.design.names else f"{name}, per SD"
        own = known[key]
        unit = f"{own.unit}, on average over time".removeprefix(", ")
        known[key] = own._replace(label=f"{own.label}, on average", unit=unit)
    found = {}
    for row in fit.summary()["parameter"]:
        if row.startswith(_RATIO):
            inside = row.removeprefix(_RATIO)[:-1]
            # A term or a cause may hold a bar of its own, so the cause is what follows a known term.
            term = max((each for each in known if f"{inside}|".startswith(f"{each}|")), key=len, default=None)
            found[row] = (
                Predictor(inside, inside, alone=False)
                if term is None
                else known[term]._replace(cause=inside[len(term) + 1 :] or None)
            )
    return found


def _covariates(event: Event) -> dict[str, Predictor]:
    design, binary = event.design, event_indicators(event)
    levels: dict[str, tuple[str, str, str]] = {}
    for key, (reference, *others) in design.to_dict()["levels"].items():
        for factor in {key, key.removeprefix("C(").removesuffix(")")}:
            levels |= {f"{factor}[{level}]": (factor, level, reference) for level in others}
    found, simple = {}, _simple_factors(event)
    for name in design.names:
        factor = levels[name][0] if name in levels else name
        if factor not in simple:
            found[name] = Predictor(f"term {name}", f"the term {name}", alone=False)
        elif name in levels:
            _, level, reference = levels[name]
            subject, against = f"{factor} = {level}", f"against {reference}"
            found[name] = Predictor(f"{subject}, {against}", subject, against)
        elif name in binary:
            found[name] = Predictor(f"{name} = 1, against 0", f"{name} = 1", "against 0")
        else:
            found[name] = Predictor(f"{name}, per unit", f"higher {name}", unit=f"per unit of {name}")
    return found


def _simple_factors(event: Event) -> set[str]:
    """Name the terms that have one ratio: no product, and none whose columns another term reads."""
    terms = parse_formula(event.design.formula)
    readers = Counter(column for term in terms for column in {c for each in term for c in each.columns})
    readers.update(column for _, design in event.effects for column in design.columns)
    return {
        term[0].name for term in terms if len(term) == 1 and all(readers[c] == 1 for c in term[0].columns)
    }
