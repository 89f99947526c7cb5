"""Take the subjects out of a fit.

Everything here works from a list of what may stay, so a group or a variable that is added later, by
bayesjm or by a user, is left out until it is listed.
"""

import json
import re
import reprlib
import warnings
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjm.data.formulas.levels import WHERE
from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.files.cells import label
from bayesjm.files.columns import require_column
from bayesjm.model.layout import Layout
from bayesjm.results.cohort_facts import event_indicators
from bayesjm.results.saving.storage import FORMAT_VERSION
from bayesjm.results.tree import SAMPLE, posterior_group, table_group

if TYPE_CHECKING:
    from bayesjm.results.record import Record

#: What so few people share may point to one of them.
FEWEST_IN_A_GROUP = 5
REMAINS = (
    "What remains describes the whole cohort: estimates, the names of columns and of factors' levels, "
    "covariates' means, the hazard's knots (quantiles of the times), and the ends of the window and of "
    "follow-up, each of which is someone's time."
)
WITHHELD = "A sentence about particular subjects is left out here; see the full fit."

_PERSONAL_DIMENSIONS = {"subject", "imputed_cell"}
_STORED = (
    "method",
    "structure",
    "priors",
    "data_options",
    "smoothing",
    "standard_errors",
    "versions",
    "names",
)
_TABLES = re.compile(
    "summary|alignment_free|attempts|bootstrap|components|hazard|screening|(hazard_)?(history|normality|selection)"
)
_ATTRIBUTES = ("sample_dims", "sampling_time", "method")
# The entries of `info` that hold a list of names in the model.
_LISTS = ("vanished", "added", "data_set")
_FEW = rf"\([1-{FEWEST_IN_A_GROUP - 1}] subjects?\)"
_PATH = r"""(?:^|[\s"'(=])(?:[~.]*/[^\s/]+/|[A-Za-z]:[\\/]|\\\\|\w+://)"""
_TELLING = re.compile(rf"\bids?\b|{_FEW}|{_PATH}")


def wants_subjects(subjects: object) -> bool:
    """Check the option ``subjects``, since text such as "no" would count as true."""
    if not isinstance(subjects, bool | np.bool_):
        raise InputError(f"subjects must be True or False, not {reprlib.repr(subjects)}.")
    return bool(subjects)


def without_subjects(fit: "Record") -> xr.DataTree:
    """Give a fit's tree with all that prediction needs, and nothing about any one person."""
    stored, tree = json.loads(fit.idata.attrs["specification"]), fit.idata
    censor = _Censor(fit)
    facts = fit.cohort_facts
    # These only set off a warning, and each is one person's time.
    facts = replace(facts, stratum_ends=[float(f"{end:.2g}") for end in facts.stratum_ends])
    kept = {key: stored[key] for key in _STORED if key in stored} | {
        "findings": [[category, censor.text(sentence)] for category, sentence in stored["findings"]],
        "info": {
            key: censor.text(value) if isinstance(value, str) else value
            for key, value in stored["info"].items()
            if key in _LISTS or not isinstance(value, list | dict)
        },
        "without_subjects": asdict(facts),
    }
    statistics = tree["sample_stats"].data_vars if "sample_stats" in tree.children else {}
    wanted = {
        "posterior": _model_variables(fit),
        "standardised": {"draws", "point"},
        "sample_stats": {str(name) for name, each in statistics.items() if each.dims == SAMPLE},
    }
    groups = {name: _only(tree[name].to_dataset(), names) for name, names in wanted.items() if names}
    for name, table in fit.tables.items():
        if _TABLES.fullmatch(name):
            groups[f"table_{name}"] = table_group(censor.table(table))
    root = xr.Dataset(attrs={"bayesjm_format": FORMAT_VERSION, "specification": json.dumps(kept)})
    return xr.DataTree.from_dict({"/": root} | groups)


def check_shareable(fit: "Record") -> None:
    """Refuse a model whose own terms list its subjects, and warn of terms that point to a few of them."""
    if not fit.has_subjects:
        return
    stored, rare = json.loads(fit.idata.attrs["specification"])["structure"], []
    for name, counts in _level_counts(fit, stored):
        if 2 * (counts == 1).sum() >= fit.data.n_subjects:
            raise InputError(
                f"This fit cannot be shared without its subjects: most are alone in their level of {name!r}, "
                "and prediction needs each level's name and estimate. Fit it with wider groups."
            )
        rare += [f"{name} = {level} ({n})" for level, n in counts[counts < FEWEST_IN_A_GROUP].items()]
    said = []
    if rare:
        said.append(
            f"Fewer than {FEWEST_IN_A_GROUP} subjects have {name_some(rare)}. The name and the estimate of "
            "such a level stay, and say something of those people: merge it with another and fit again."
        )
    if splines := sorted(set(_spline_terms(stored))):
        said.append(
            f"{name_some(splines)} keeps the smallest and the largest fitted value, each of which may be one "
            "person's: round or cap that column and fit again."
        )
    if binned := _thin_bins(fit):
        said.append(
            f"For imputation the model keeps the means of bins of {name_some(binned)}, and some bins hold "
            f"fewer than {FEWEST_IN_A_GROUP} subjects' values: round or cap such a column and fit again."
        )
    if said:
        warnings.warn(" ".join(["Look before you share this.", *said]), DataWarning, stacklevel=3)


class _Censor:
    """Withholds any text that names subjects, a very small group or a file."""

    def __init__(self, fit: "Record") -> None:
        ids = [str(each) for each in fit.data.ids] if fit.has_subjects else []
        # A short number or word is in any sentence by chance. Those are known by the word "ids" before them.
        self._ids = [each for each in ids if len(each) > (5 if re.fullmatch(r"[\d.]+", each) else 2)]

    def text(self, text: str) -> str:
        named = any(
            each in text and re.search(rf"(?<![\w.]){re.escape(each)}(?!\w)", text) for each in self._ids
        )
        return WITHHELD if named or _TELLING.search(text) else text

    def table(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.copy()
        # These hold the model's own names, by which rows are found.
        for name in table.columns.difference(["parameter", "trajectory", "test"]):
            if table[name].dtype.kind not in "biuf":
                safe = {each: self.text(each) for each in table[name].unique() if isinstance(each, str)}
                table[name] = table[name].map(safe)
        return table


def _model_variables(fit: "Record") -> set[str]:
    """Name the model's own variables. One that a user added to the graph may be about anyone."""
    structure = fit.fitted.structure
    weights = {block.key: np.ones((1, 1)) for block in Layout(structure).weights}
    return set(map(str, posterior_group(structure, fit.fitted.draws[:1, :1], weights).data_vars))


def _only(group: xr.Dataset, names: set[str]) -> xr.Dataset:
    """Build a group anew, since a loaded one remembers its file."""
    chosen = [
        name for name, each in group.items() if name in names and not _PERSONAL_DIMENSIONS & {*each.dims}
    ]
    part = group[chosen]
    return xr.Dataset(
        {name: (each.dims, each.to_numpy()) for name, each in part.items()},
        {name: (each.dims, each.to_numpy()) for name, each in part.coords.items() if each.dims},
        {key: group.attrs[key] for key in _ATTRIBUTES if key in group.attrs},
    )


def _level_counts(fit: "Record", stored: dict[str, Any]) -> Iterator[tuple[str, pd.Series]]:
    """Count the subjects at each level that the model spells out, and on each side of a two-valued column."""
    structure, data = fit.fitted.structure, fit.data
    read = list(structure.event.columns) if structure.event else []
    read += [c for part in structure.trajectories if part.covariates for c in part.covariates.design.columns]
    spelt = {each for each in _entries(stored) if isinstance(each, str)}
    for name in dict.fromkeys(require_column(data.table, each, WHERE) for each in read):
        counts = data.table[name].value_counts().rename(label)
        if len(counts) == 2 or counts.index.isin(spelt).all():
            yield name, counts
    if (event := structure.event) is None:
        return
    # A product or a comparison can single people out although none of its columns does.
    for term, share in event_indicators(event).items():
        if term not in read and (":" in term or not term.endswith("]")):
            yield term, pd.Series(np.rint(data.n_subjects * np.array([1 - share, share])).astype(int))
    if (strata := event.strata) and len(strata.columns) > 1:
        yield strata.column, pd.Series(np.bincount(strata.codes(data.table, data.ids)), strata.names)


def _thin_bins(fit: "Record") -> list[str]:
    """Name the numeric columns whose stored values include one that stands for very few subjects."""
    event = fit.fitted.structure.event
    columns = event.imputation.complete + event.imputation.incomplete if event and event.imputation else ()
    return [
        each.name
        for each in columns
        if not each.is_factor
        and round(min(each.shares) * each.cells(fit.data.table).count()) < FEWEST_IN_A_GROUP
    ]


def _spline_terms(stored: dict[str, Any]) -> Iterator[str]:
    """Name the terms whose learnt state holds a column's extremes."""
    for each in _entries(stored):
        if isinstance(each, dict) and "formula" in each:
            for term, state in each.get("state", {}).get("pairs", []):
                if "lower_bound" in _entries(state):
                    yield term


def _entries(value: Any) -> Iterator[Any]:
    """Walk through plain JSON values, containers included."""
    yield value
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _entries(each)
