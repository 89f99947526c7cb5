"""Run the quick tests on a fit, and keep their table and warnings with it."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayesjm.data import JointData
from bayesjm.data.order import id_order
from bayesjm.errors import ModelWarning
from bayesjm.inference.estimate import Finding
from bayesjm.model.arrays import map_arrays
from bayesjm.model.parameters import Parameters
from bayesjm.model.simulating import fresh_scores
from bayesjm.model.structure import Structure
from bayesjm.results.checks.common import as_at_entry
from bayesjm.results.checks.screening import shapes, timing
from bayesjm.results.checks.screening.advice import advise
from bayesjm.results.checks.screening.evidence import Evidence, Result
from bayesjm.results.prediction.score_draws import draw_scores
from bayesjm.results.record import Record
from bayesjm.results.tree import table_group

#: For each test, the p-value below which a departure is clear, and the size from which it matters.
LIMITS = {
    "few_levels": (0.001, 0.1),
    "pile_at_minimum": (0.001, 0.05),
    "excess_zeros": (0.001, 0.03),
    "rule_of_entry": (0.005, 0.03),
    "serial_dependence": (0.003, 0.04),
    "longer_lag": (0.001, 0.04),
    "cycle": (0.002, 0.06),
    "score_skewness": (0.004, 0.5),
    "score_groups": (0.004, 0.5),
}
COLUMNS = ["trajectory", *Result._fields, "remedy"]
# These bound the time: the sample's subjects and table cells, and cells times draws of the scores.
_SUBJECTS, _MOST_CELLS, _DRAWS, _MOST_DRAWN = (30, 1000), 20_000, (4, 24), 100_000


def with_screening(fit: Record, data: JointData) -> xr.DataTree:
    """Add the table ``screening``, and its warnings, to the tree of a fit to ``data``."""
    idata = fit.idata
    if fit.fitted.structure.trajectories:
        table, findings = screen(fit.fitted.structure, fit.fitted.point, data)
        stored = json.loads(idata.attrs["specification"])
        stored["findings"] += [[category.__name__, sentence] for category, sentence in findings]
        idata.attrs["specification"] = json.dumps(stored)
        idata["table_screening"] = xr.DataTree(table_group(table))
    return idata


def screen(structure: Structure, point: Parameters, data: JointData) -> tuple[pd.DataFrame, list[Finding]]:
    """Give a row for each test, with a remedy where it finds a departure, and a warning for each remedy."""
    rows: list[tuple[object, ...]] = []
    findings: list[Finding] = []
    sample, several = _sample(structure, data), len(structure.trajectories)
    # An estimate that ran off to infinity has a warning of its own, and must not stop the fit here.
    with np.errstate(all="ignore"):
        for seen in _evidence(structure, point, sample):
            results = list(_results(seen, structure, sample, data))
            found = [
                each
                for each in results
                if each.p_value * several < LIMITS[each.test][0] and abs(each.size) >= LIMITS[each.test][1]
            ]
            advice = advise(seen.part, seen.curves, found, named=several > 1)
            remedy = {test: each.remedy for each in advice for test in each.tests}
            rows += [(seen.part.name, *each, remedy.get(each.test, "")) for each in results]
            findings += [(ModelWarning, each.sentence) for each in advice]
    return pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(Result._fields[1:], float)), findings


def _sample(structure: Structure, data: JointData) -> JointData:
    """Take subjects in an order that their ids fix, so that the order of a file's rows does not matter."""
    depth = sum(np.bincount(data.curves[part.name].subject).max(initial=1) for part in structure.trajectories)
    most, order = int(np.clip(_MOST_CELLS // depth, *_SUBJECTS)), id_order(data.ids)
    if most < len(order):
        order = order[np.sort(np.random.default_rng(0).choice(len(order), most, replace=False))]
    return data.subset(order)


def _evidence(structure: Structure, point: Parameters, sample: JointData) -> Iterator[Evidence]:
    observations, rng = as_at_entry(structure, sample), np.random.default_rng(0)
    late = observations.event is not None and observations.event.entry is not None
    if not late:
        observations = observations.without_event()
    cells = sum(curve.mask.size for curve in observations.curves)
    # Heavy tails and flexible scores take more steps for each draw.
    cost = (
        2 if structure.flexible or not all(each.family.is_log_concave for each in observations.curves) else 1
    )
    count = int(np.clip(_MOST_DRAWN // (cells * cost), *_DRAWS))
    repeated = map_arrays(lambda _, each: np.broadcast_to(each, (count, *each.shape)), point)
    try:
        scores = draw_scores(structure, observations, point, repeated, rng)
        fresh = fresh_scores(observations, repeated, rng)
    except np.linalg.LinAlgError:
        return
    has_rule = any(part.at_least for part in structure.trajectories)
    for index, (part, own) in enumerate(zip(structure.trajectories, structure.component_slices, strict=True)):
        if len((curves := sample.curves[part.name]).time):
            arrays = observations.curves[index]
            yield Evidence(part, index, own, curves, arrays, point, scores, fresh, late, has_rule)


def _results(seen: Evidence, structure: Structure, sample: JointData, data: JointData) -> Iterator[Result]:
    yield from shapes.ties(seen)
    if not all(np.isfinite(each).all() for each in (seen.slope**2, seen.fitted, seen.standard[0])):
        return
    # Those whom a rule of entry let in have fewer zeros than the model, and lopsided scores.
    if not seen.part.at_least:
        yield from shapes.excess_zeros(seen)
    if not seen.has_rule:
        yield from shapes.rule_of_entry(seen, structure, sample, data.curves[seen.part.name])
    if gaps := timing.spacing(seen.curves.subject, seen.curves.time):
        yield from timing.serial_dependence(seen, gaps)
        yield from timing.cycle(seen, gaps)
    if not (seen.has_rule or seen.part.flexible):
        yield from shapes.score_shape(seen)
