"""Check that a tree read from a file is a fit: its sizes within limits, and its parts in agreement.

Fields, variables and groups that are not named here are let through.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesjm.data import JointData
from bayesjm.errors import InputError
from bayesjm.limits import check_limit
from bayesjm.model.event.predictors import predictors
from bayesjm.model.layout import Layout, flatten, unflatten
from bayesjm.model.parts.links import LINKS
from bayesjm.model.parts.memory import MOST_LAGS
from bayesjm.model.priors import Priors
from bayesjm.model.selection import MOST_NEEDED
from bayesjm.model.splines.cycle import MOST_CYCLES, MOST_HARMONICS
from bayesjm.model.structure import Event, Structure, Trajectory
from bayesjm.results.cohort_facts import CohortFacts
from bayesjm.results.names import Names
from bayesjm.results.tree import SAMPLE, read_data, read_table_group

_MOST_PARAMETERS = 20_000
# More than a user may ask for, since raw PCA has a function for each time.
_MOST_BASIS = 500
_TABLES_OF_NUTS = ("table_summary", "table_alignment_free")


def check_tree(tree: xr.DataTree, parts: Sequence[Any] = ()) -> Structure:
    """Raise an `InputError`, or whatever reading a wrong value raises, unless the tree is a whole fit."""
    stored = json.loads(tree.attrs["specification"])
    for name in ("structure", "priors", "data_options", "smoothing", "info", "versions"):
        _require(isinstance(stored[name], dict), f"its {name} is not a table")
    _require(isinstance(stored["method"], str), "its method is not a name")
    findings = stored["findings"]
    _require(
        isinstance(findings, list) and all(_texts(each) and len(each) == 2 for each in findings),
        "its findings are not pairs of texts",
    )
    Priors.from_dict(stored["priors"])
    Names.of(stored.get("names"))
    structure = Structure.from_dict(stored["structure"], parts)
    _check_structure(structure)
    _check_draws(tree, structure, stored["standard_errors"])
    if "without_subjects" in stored:
        _check_facts(structure, CohortFacts(**stored["without_subjects"]))
    else:
        _check_data(structure, read_data(tree, structure, stored["data_options"]))
    needed = _TABLES_OF_NUTS if stored["method"] == "nuts" or stored["standard_errors"] is None else ()
    for name in {*needed, *(name for name in tree.children if name.startswith("table_"))}:
        read_table_group(tree[name].to_dataset())
    return structure


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise InputError(fault)


def _texts(values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(each, str) for each in values)


def _numbers(*values: Any, above: float = -math.inf) -> bool:
    # NumPy holds a huge whole number as an object.
    return all(
        np.array(each).dtype.kind in "if" and not np.ndim(each) and above < each < math.inf for each in values
    )


def _check_structure(structure: Structure) -> None:
    parts, event = structure.trajectories, structure.event
    _require(parts or event, "it has neither a trajectory nor an event")
    for part in parts:
        _check_trajectory(part)
    count = sum(part.size * (part.n_components + 1) for part in parts)
    count += sum(part.n_components for part in parts) ** 2
    if event:
        _check_event(event)
        count += event.spline.n_strata * event.spline.size
    _require(count <= _MOST_PARAMETERS, f"{count:,} parameters is past the limit of {_MOST_PARAMETERS:,}")


def _check_trajectory(part: Trajectory) -> None:
    _require(isinstance(part.name, str), "a trajectory has no name")
    q, p = part.n_basis, part.n_components
    _require(type(q) is type(p) is int and q >= 2 and 1 <= p <= q, f"{p} components of {q} basis functions")
    _require(q <= _MOST_BASIS, f"{q:,} basis functions is past the limit of {_MOST_BASIS}")
    check_limit("components", p)
    window = len(part.window) == 2 and _numbers(*part.window) and _numbers(part.length, above=0)
    _require(window, f"the window of {part.name} is not an interval")
    _require(_numbers(part.centre) and _numbers(part.scale, above=0), f"the units of {part.name} are wrong")
    known = part.information is None or _numbers(part.information, above=-1e-300)
    _require(known, f"the information of {part.name} is not a positive number")
    flags = all(type(each) is bool for each in (part.flexible, part.periodic_components))
    _require(
        flags and type(part.at_least) is int and 0 <= part.at_least <= MOST_NEEDED,
        "an option is of the wrong kind",
    )
    cyclic = (
        part.period is not None
        and _numbers(part.period, above=part.length / MOST_CYCLES)
        and part.period < part.length
    )
    _require(
        type(part.harmonics) is int and part.harmonics in (range(1, MOST_HARMONICS + 1) if cyclic else [0]),
        "its cycle is wrong",
    )
    _require(cyclic or part.period is None, "its period does not suit its window")
    if memory := part.memory:
        lags = 0 < len(memory.lags) <= MOST_LAGS and _numbers(*memory.lags, memory.tolerance, above=0)
        _require(
            lags and memory.link in LINKS and memory.in_noise == part.family.has_unit, "its memory is wrong"
        )
    if coding := part.covariates:
        counted = len(coding.design.names) == len(coding.centre) == len(coding.scale)
        _require(
            counted and _numbers(*coding.centre) and _numbers(*coding.scale, above=0),
            f"the covariates of {part.name} are wrong",
        )


def _check_event(event: Event) -> None:
    spline, names = event.spline, event.design.names
    check_limit("hazard_knots", len(spline.knots))
    check_limit("coefficients", len(names))
    ordered = _numbers(spline.start, spline.end, *spline.knots) and (np.diff(spline.edges) >= 0).all()
    _require(ordered, "the hazard's knots are not in order within the follow-up")
    times = [event.follow_up, *[event.resolution] * (event.resolution is not None)]
    _require(_numbers(*times, above=0), "its follow-up or resolution is not a positive number")
    strata = [""] if event.strata is None else list(event.strata.names)
    counted = type(spline.n_strata) is int and spline.n_strata == len(strata) * event.n_causes
    _require(counted and _texts(strata), "its strata and its baseline hazards do not match")
    _require(
        _texts(names)
        and len(names) == len(event.centre) == len(event.scale)
        and _numbers(*event.centre)
        and _numbers(*event.scale, above=0),
        "its covariates and their units do not match",
    )
    square = event.whitening.shape == (len(names) * event.n_causes,) * 2 and _numbers(
        *event.whitening.ravel()
    )
    _require(square and type(event.whitened_prior) is bool, "its covariates and their contrasts do not match")


def _check_draws(tree: xr.DataTree, structure: Structure, errors: Any) -> None:
    draws, point = tree["standardised"]["draws"], tree["standardised"]["point"]
    _require(draws.dims[:-1] == SAMPLE and draws.dims[-1:] == point.dims and draws.size, "it has no draws")
    for each in (draws, point):
        _require(each.dtype.kind == "f" and not np.isnan(each).any(), "its parameters are not all numbers")
    mismatch = "the number of its parameters does not match its model"
    try:
        estimate = unflatten(structure, point.to_numpy())
    except ValueError:
        raise InputError(mismatch) from None
    _require(flatten(estimate).shape == point.shape, mismatch)
    _require((estimate.eigenvalue >= 0).all(), "an eigenvalue is negative")
    float(tree["posterior"].attrs["sampling_time"])
    if errors is not None:
        with np.errstate(all="ignore"):  # only the names are used
            rows = Layout(structure).rows(estimate)
        known = all(type(errors[name]) in (int, float) and not float(errors[name]) < 0 for name in rows)
        _require(known, "a standard error is negative, or not a number")


def _check_facts(structure: Structure, facts: CohortFacts) -> None:
    strata = structure.event.strata.names if structure.event and structure.event.strata else []
    _require(
        type(facts.n_subjects) is int
        and facts.n_subjects > 0
        and _texts(facts.exposed)
        and len(facts.stratum_ends) == len(strata)
        and _numbers(*facts.stratum_ends),
        "its facts of the cohort do not match its model",
    )


def _check_data(structure: Structure, data: JointData) -> None:
    n = data.n_subjects
    _require(n, "it has no subjects")
    for part in structure.trajectories:
        curves = data.curves[part.name]
        arrays = [each for each in vars(curves).values() if each is not None]
        _require(
            all(each.shape == (len(curves.time),) and np.isfinite(each).all() for each in arrays)
            and curves.subject.dtype.kind == "i"
            and (np.diff(curves.subject, prepend=0, append=n - 1) >= 0).all(),
            f"the observations of {part.name} do not match its subjects",
        )
        part.check(curves, data.ids)
    if event := structure.event:
        seen = data.outcomes
        _require(
            seen is not None
            and seen.left.shape == seen.right.shape == seen.entry.shape == (n,)
            and ((seen.entry >= 0) & (seen.left >= 0) & (seen.left <= seen.right)).all(),
            "its outcomes are not an interval for each subject",
        )
        # A few subjects show whether the formula and its coding still give the named columns.
        covariates = predictors(event, data.table.iloc[:100], data.ids[:100]).covariates
        _require(len(covariates) == len(event.scale), "its formula does not match its covariates")
