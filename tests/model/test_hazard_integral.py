from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from by_hand import PLAIN, log_hazard, slopes, total_hazard
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesjm.compiler.runtime import Call, compiled
from bayesjm.model.arrays import map_arrays, named_arrays
from bayesjm.model.event.baseline import cumulative_hazard, integrate, invert_cumulative
from bayesjm.model.event.hazards import censored_logp
from bayesjm.model.event.outcomes import censoring_kinds, integral_limits
from bayesjm.model.splines.hazard import HazardSpline

seeded = settings(derandomize=True, max_examples=40, deadline=None)
AXES = pytest.mark.parametrize("start", [0.0, 1e-8], ids=["time", "log time"])


@st.composite
def hazards(draw):
    knots = np.sort(draw(st.lists(st.integers(1, 99), max_size=5, unique=True))) / 100
    spline = HazardSpline(tuple(knots), draw(st.sampled_from([0.0, 1e-8])), draw(st.integers(1, 3)))
    # Small coefficients reach the series, and large ones the quotient.
    size = draw(st.sampled_from([0, 1e-9, 0.03, 0.3, 5])) / (8 if spline.in_log_time else 1)
    rng = np.random.default_rng(draw(st.integers(0, 2**20)))
    return spline, size * rng.normal(size=spline.size * spline.n_strata), rng


@seeded
@given(hazards())
def test_integrals_agree_with_quadrature(case):
    spline, hazard, rng = case
    times = [0, 1e-9, 1, 1.5, *spline.knots, *rng.random(4)]
    lower, upper = np.sort(rng.choice(times, (2, 8)), axis=0)
    stratum = rng.integers(spline.n_strata, size=8)
    totals, at_upper = integrate(spline.spans(lower, upper, stratum), hazard)
    for i, own in enumerate(hazard.reshape(spline.n_strata, -1)[stratum]):
        assert totals[i] == pytest.approx(total_hazard(spline, own, lower[i], upper[i]), rel=1e-9, abs=0)
        assert at_upper[i] == pytest.approx(log_hazard(spline, own, upper[i]), abs=1e-10)


@seeded
@given(hazards())
def test_the_inverse_undoes_the_integral_for_each_draw(case):
    spline, hazard, rng = case
    time = np.array([0, 1e-9, 1, 3, *spline.knots, *rng.random(6)])
    stratum, draws = rng.integers(spline.n_strata, size=len(time)), np.outer([1, 0.5], hazard)
    total = [
        [total_hazard(spline, own, 0, t) for t, own in zip(time, each[stratum], strict=True)]
        for each in draws.reshape(2, spline.n_strata, -1)
    ]
    found = invert_cumulative(spline, draws, np.array(total), stratum)
    np.testing.assert_allclose(found, [time, time], rtol=1e-5)


@pytest.mark.parametrize("shape", [0.5, 1, 1.01, 3])
def test_a_line_in_log_time_is_a_weibull(shape):
    time = np.array([0.001, 0.2, 0.7, 1])
    hazard = np.array([np.log(shape), shape - 1, 0, 0])
    found = cumulative_hazard(HazardSpline((0.1, 0.5), 1e-30), hazard, time)
    np.testing.assert_allclose(found, time**shape, rtol=1e-12)


def test_a_hazard_of_one_over_t_has_a_finite_integral_and_an_inverse():
    spline, hazard = HazardSpline((), 1e-6), np.array([0.0, -1])
    total = 1 + np.log(0.5 / 1e-6)
    assert cumulative_hazard(spline, hazard, 0.5) == pytest.approx(total)
    assert invert_cumulative(spline, hazard, np.array([total]), 0) == pytest.approx(0.5)


def test_a_vanishing_hazard_gives_an_event_that_never_comes():
    assert invert_cumulative(HazardSpline((0.5,)), np.array([-800.0, 0, 0]), np.ones(1), 0) == np.inf


def event_term(x, spans, exact, interval):
    return censored_logp(*integrate(spans, x[1:]), x[:1], exact, interval).sum()


def laid_out(spline, left, right):
    bounds = np.array([[left], [right]], float)
    return (spline.spans(*integral_limits(*bounds)), *censoring_kinds(*bounds))


def event_graph():
    arrays = (np.zeros(1), *laid_out(HazardSpline(()), 0, 1))
    symbols = map_arrays(lambda _, a: pt.tensor(dtype=a.dtype, shape=(None,) * a.ndim), arrays)
    logp = event_term(*symbols)
    return list(named_arrays(symbols).values()), [logp, pytensor.grad(logp, symbols[0])], []


@cache
def evaluators():
    plain = pytensor.function(*event_graph()[:2], mode=PLAIN)
    return {"pytensor": lambda arrays: plain(*arrays), "native": Call(compiled(__name__, event_graph))}


@AXES
@pytest.mark.parametrize("route", ["pytensor", "native"])
@pytest.mark.parametrize(
    ("rate", "left", "right", "expected"),
    [
        (5, 0.1, 0.3, np.log(np.exp(-0.5) - np.exp(-1.5))),
        (5, 0, 0.3, np.log(1 - np.exp(-1.5))),
        (5, 0, np.inf, 0),
        (5, 0, 0, np.log(5)),
        (5, 0.5, 0.5, np.log(5) - 2.5),
        (5, 0.25, 0.25 + 2**-34, -1.25 + np.log(5 * 2**-34) - 5 * 2**-35),
        (5, 0.5 - 2**-35, 0.5 + 2**-35, -2.5 + np.log(5 * 2**-34)),
        (1000, 0.8, 0.9, -800),
        (1000, 0.8, np.inf, -800),
        (1000, 0, 0.8, 0),
        (1e-200, 0.1, 0.3, np.log(0.2e-200)),
    ],
)
def test_extreme_outcomes_keep_their_values_and_gradients(route, start, rate, left, right, expected):
    arrays, x = laid_out(HazardSpline((0.2, 0.5), start), left, right), np.array([0, np.log(rate), 0, 0, 0])
    logp, gradient = evaluators()[route](list(named_arrays((x, *arrays)).values()))
    assert [logp, event_term(x, *arrays)] == pytest.approx([expected] * 2, rel=1e-12, abs=1e-12)
    np.testing.assert_allclose(gradient, slopes(lambda x: event_term(x, *arrays), x), rtol=1e-6, atol=1e-7)


@AXES
def test_the_gradient_is_smooth_where_the_series_hands_over(start):
    spline = HazardSpline((), start)
    arrays = laid_out(spline, 0.2, 0.6)
    half = np.ptp(spline.axis(np.array([0.2, 0.6]))) / 2
    for rise in [0, 1e-12, 1e-4, 0.0199999, 0.0200001, -0.0200001, 0.3]:
        x = np.array([0, 0, rise / half - spline.in_log_time])
        gradient = evaluators()["native"](list(named_arrays((x, *arrays)).values()))[1]
        np.testing.assert_allclose(gradient, slopes(lambda x: event_term(x, *arrays), x), rtol=1e-7)
