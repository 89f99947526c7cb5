"""The law of an event with every option for trials, against quadrature and brute force."""

from dataclasses import replace
from functools import cache
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit, softmax
from study_designs import model_of, simulated

import bayesjm as bjm
from bayesjm.data.records import Outcomes
from bayesjm.inference.mcem.spreads import groups, spread_penalty
from bayesjm.inference.start.axis import on_axis
from bayesjm.inference.start.pilot import pilot_estimate
from bayesjm.model.arrays import map_arrays
from bayesjm.model.event.curves import survival_of
from bayesjm.model.event.law import EventLaw
from bayesjm.model.event.outcomes import event_arrays
from bayesjm.model.event.predictors import predictors
from bayesjm.model.event.survival import Baseline
from bayesjm.model.layout import Layout
from bayesjm.model.observations import observe
from bayesjm.model.parameters import OF_TRIALS
from bayesjm.model.selection import entry_logp

pytestmark = pytest.mark.xdist_group("trial law")
N = 40


@cache
def case(axis="linear", imputing=True):
    """Give a structure, some subjects, parameters away from the pilot, and scores."""
    cohort = simulated("all five", 1, 300)
    table = cohort.subjects if imputing else cohort.complete_subjects
    data = bjm.JointData(cohort.trajectories, table, **cohort.data_options)
    options = model_of("all five", cohort)._options | {"time_varying": "z + scores"}
    structure = bjm.JointModel(data, **options)._structure
    structure = replace(structure, event=on_axis(structure.event, data.outcomes, axis))
    point, rng = pilot_estimate(structure, observe(structure, data)).parameters, np.random.default_rng(0)
    own = {name: each for name in OF_TRIALS if (each := getattr(point, name)) is not None}
    point = replace(point, **{name: each + 0.25 * rng.normal(size=each.shape) for name, each in own.items()})
    return structure, data.subset(np.arange(N)), point, rng.normal(size=(1, N)) * np.sqrt(point.eigenvalue)


class ByHand:
    """One subject with complete covariates, on a fine grid of standardised times."""

    def __init__(self, event, row, point, score, frailty=None):
        cuts = np.array(event.changes.cuts)
        self.time = np.unique(np.r_[np.linspace(0, 1, 3001) ** 2, cuts, cuts + 1e-12])
        z = ((event.design.matrix(row, ["a"]) - event.centre) / event.scale)[0]
        shapes = event.changes.shapes[:, np.searchsorted(cuts, self.time)]
        if frailty is None:
            frailty = point.frailty[event.frailty.codes(row, ["a"])[0]]
        own = point.hazard.reshape(2, event.n_strata, -1)[:, event.strata.codes(row, ["a"])[0]]
        level = point.eta.reshape(2, -1) @ z + point.beta * score + frailty - point.frailty.mean()
        change = point.eta_change.reshape(2, -1) * z[0]
        change = change + point.beta_change.reshape(2, -1) * score / np.sqrt(point.eigenvalue)
        self.hazard = np.exp(own @ event.spline.design(self.time).T + level[:, None] + change @ shapes)
        self.cured = expit(point.cure @ np.append(1, event.cure.columns(row, ["a"])))
        waiting = np.exp(-cumulative_trapezoid(self.hazard.sum(axis=0), self.time, initial=0))
        self.density = (1 - self.cured) * self.hazard * waiting
        self.curve = self.cured + (1 - self.cured) * waiting
        self.totals = cumulative_trapezoid(self.density, self.time, initial=0)

    def survival(self, time):
        return np.interp(time, self.time, self.curve)

    def incidence(self, time):
        return np.array([np.interp(time, self.time, each) for each in self.totals])

    def likelihood(self, left, right, possible):
        if np.isinf(right):
            return self.survival(left)
        if left == right:
            return possible @ [np.interp(left, self.time, each) for each in self.density]
        return possible @ (self.incidence(right) - self.incidence(left))


def completions(event, row, point):
    """Yield each way to fill a subject's empty cells, with its chance under the multinomial logits."""
    columns, found = event.imputation.incomplete, []
    for values in product(
        *(each.values if row[each.name].isna().all() else row[each.name] for each in columns)
    ):
        whole, chance, rest = (
            row.assign(**dict(zip((c.name for c in columns), values, strict=True))),
            1,
            point.imputation,
        )
        for k, column in enumerate(columns):
            given = np.concatenate(
                [c.as_predictor(whole, ["a"])[:, 0] for c in event.imputation.predictors_of(k)]
            )
            own, slopes, rest = np.split(rest, [len(column.own_tilts), event.imputation.sizes[k]])
            logits = own @ column.own_tilts + slopes.reshape(len(column.tilts), -1) @ given @ column.tilts
            chance *= softmax(logits + np.log(column.shares))[column.codes(whole, ["a"])[0]]
        found.append((whole, chance))
    return found


def from_zero(data):
    return data.outcomes.with_times(data.outcomes.left, data.outcomes.right, 0 * data.outcomes.entry)


@pytest.mark.parametrize("axis", ["linear", "log"])
def test_the_likelihood_is_the_integral_of_each_causes_density_summed_over_what_is_missing(axis):
    structure, data, point, scores = case(axis)
    event, seen = structure.event, from_zero(data)
    law = EventLaw(event_arrays(event, seen, predictors(event, data.table, data.ids)), point)
    expected, known = [], []
    for i in range(N):
        ways = completions(event, data.table.iloc[[i]], point)
        outcome = seen.left[i] / event.follow_up, seen.right[i] / event.follow_up
        possible = np.array([seen.cause[i] in ("", each) for each in event.causes])
        each = [ByHand(event, row, point, scores[0, i]).likelihood(*outcome, possible) for row, _ in ways]
        known.append(sum(chance for _, chance in ways))
        expected.append(np.dot(each, [chance for _, chance in ways]) / known[-1])
    kinds = zip(seen.left == seen.right, np.isinf(seen.right), seen.cause == "", strict=True)
    assert len(set(kinds)) >= 4 and data.table[["age", "work"]].isna().any().all()
    np.testing.assert_allclose(law.logp(law.risk(scores)), np.log(expected), atol=0.005)
    np.testing.assert_allclose(law.covariate_logp(), np.log(known), atol=1e-10)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.5, 89), min_size=1, max_size=4, unique=True))
def test_the_chances_of_every_interval_and_cause_and_of_no_event_add_to_one(visits):
    structure, data, point, scores = case()
    event, cuts, total = structure.event, np.array([0, *sorted(visits)]), 0
    known = predictors(event, data.table, data.ids)
    cells = [(a, b, c) for a, b in pairwise(cuts) for c in event.causes]
    for left, right, cause in [*cells, (cuts[-1], np.inf, "")]:
        seen = Outcomes(np.full(N, left), np.full(N, right), np.zeros(N), np.full(N, cause, object))
        law = EventLaw(event_arrays(event, seen, known), point)
        total = total + np.exp(law.logp(law.risk(scores)))
    np.testing.assert_allclose(total, 1, atol=1e-10)


def test_the_chance_of_reaching_entry_is_averaged_over_the_scores_and_the_cured():
    structure, data, point, _ = case(imputing=False)
    event, (nodes, weights) = structure.event, np.polynomial.hermite_e.hermegauss(15)
    expected = [
        sum(
            weight * ByHand(event, data.table.iloc[[i]], point, node).survival(entry / event.follow_up)
            for node, weight in zip(nodes * np.sqrt(point.eigenvalue), weights / weights.sum(), strict=True)
        )
        for i, entry in enumerate(data.outcomes.entry[:6])
    ]
    np.testing.assert_allclose(entry_logp(observe(structure, data), point)[:6], -np.log(expected), atol=2e-4)


def curves_of(count, start, table=None):
    structure, data, point, scores = case(imputing=False)
    event, draws = (
        structure.event,
        map_arrays(lambda _, each: np.tile(each, (count,) + (1,) * each.ndim), point),
    )
    subjects = predictors(event, (data.table if table is None else table)[:4], data.ids[:4])
    scores = np.tile(scores[:, :4], (count, 1, 1))
    curves = survival_of(Baseline(event, draws.hazard, False), subjects, draws, scores, np.full(4, start))
    return curves, [ByHand(event, data.table.iloc[[i]], point, scores[0, 0, i]) for i in range(4)], event


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_curves_areas_incidences_and_quantiles_agree_with_quadrature(start):
    (curves, hands, event), times = curves_of(1, start), np.array([4.0, 20, 80])
    begin, ends = start / event.follow_up, times / event.follow_up
    found = {
        name: np.array([v[0] for _, v in curves.values(name, times)])
        for name in ("survival", "restricted_mean")
    }
    incidences, quantiles = np.array([v[0] for _, v in curves.incidences(times)]), curves.quantile(0.2)
    for i, hand in enumerate(hands):
        reached = hand.survival(begin)
        np.testing.assert_allclose(found["survival"][:, i], hand.survival(ends) / reached, atol=1e-5)
        areas = (
            cumulative_trapezoid(np.minimum(hand.curve / reached, 1), hand.time, initial=0) * event.follow_up
        )
        np.testing.assert_allclose(
            found["restricted_mean"][:, i], np.interp(ends, hand.time, areas), rtol=2e-3
        )
        expected = (hand.incidence(ends).T - hand.incidence(begin)) / reached
        np.testing.assert_allclose(incidences[..., i], expected, atol=5e-4)
        assert curves.cured[0, i] == pytest.approx(hand.cured / reached, abs=1e-5)
        assert hand.survival(quantiles[i] / event.follow_up) / reached == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize(("right", "possible"), [(np.inf, [1, 1]), (40.0, [1, 1]), (40.0, [1, 0])])
def test_drawn_times_and_causes_follow_the_incidences(right, possible):
    count, possible = 8000, np.array(possible)[:, None]
    curves, hands, event = curves_of(count, 2.0)
    time, cause = curves.draw_events(np.random.default_rng(1), right, possible)
    for i, hand in enumerate(hands):
        begin, end, middle = np.array([2, min(right, 90), 9]) / event.follow_up
        by_end, by_middle = (
            (hand.incidence(t) - hand.incidence(begin)) * possible[:, 0] for t in (end, middle)
        )
        expected = by_middle / (by_end.sum() if np.isfinite(right) else hand.survival(begin))
        found = [np.mean((time[:, i] <= 9) & (cause[:, i] == k)) for k in range(2)]
        assert (np.abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / count)).all()
    assert (time > 2).all() and (time <= right).all() and ((cause < 0) == np.isinf(time)).all()


def test_a_new_sites_frailty_is_averaged_over_and_learnt_from_having_waited():
    _, data, point, scores = case(imputing=False)
    curves, _, event = curves_of(2000, 10.0, data.table.assign(site="elsewhere"))
    [(_, survival)], (nodes, weights) = (
        curves.values("survival", np.array([40.0])),
        np.polynomial.hermite_e.hermegauss(9),
    )
    for i in range(4):
        each = [
            ByHand(event, data.table.iloc[[i]], point, scores[0, i], z * np.exp(point.frailty_sd[0]))
            for z in nodes
        ]
        early, late = weights @ [hand.survival(np.array([10, 40]) / event.follow_up) for hand in each]
        assert survival[:, i].mean() == pytest.approx(late / early, abs=1e-3)
    assert survival.std(axis=0).min() > 1e-3


def test_the_penalty_on_spreads_has_the_derivatives_that_it_states():
    structure, _, point, _ = case(imputing=False)
    layout = Layout(structure)
    information = {key: np.linspace(0, 30, len(own)).tolist() for key, _, own in groups(layout)}
    structure = replace(structure, event=replace(structure.event, shrunk_information=information))
    _, slope, curvature = spread_penalty(structure, layout, point)
    for name in layout.free.keys() & OF_TRIALS:
        for at, step in enumerate(1e-5 * np.eye(len(getattr(point, name))), layout.free[name].start):
            up, down = (
                spread_penalty(structure, layout, replace(point, **{name: getattr(point, name) + s}))
                for s in (step, -step)
            )
            assert (up[0] - down[0]) / 2e-5 == pytest.approx(slope[at], abs=1e-6)
            np.testing.assert_allclose((up[1] - down[1]) / 2e-5, curvature[at], atol=1e-5)
