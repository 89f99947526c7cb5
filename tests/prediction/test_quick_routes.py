"""The shortcuts of prediction against the plain routes, and threads against one core."""

import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_truth import made_up_fit
from scipy import stats

from bayesjm.inference.jobs.threads import in_threads, pieces, using_cores
from bayesjm.model.event.crossing import crossing
from bayesjm.model.likelihood import trajectory_logp
from bayesjm.model.observations import observe
from bayesjm.model.scores.working import fit_sites
from bayesjm.results.prediction import score_draws, subjects
from bayesjm.results.prediction.binary_logp import BinaryLogp


@pytest.mark.parametrize("spread", [1, 300])
@pytest.mark.parametrize("kind", ["bernoulli", "binomial", "sparse"])
def test_the_binary_likelihood_is_the_general_one(kind, spread):
    fit, rng = made_up_fit(kind), np.random.default_rng(1)
    draws = score_draws.evenly_spaced(fit.fitted.draws, 7)
    curve = observe(fit.fitted.structure, fit.data).curves[0]
    gaps = curve.mask * (rng.random(curve.mask.shape) < 0.8)
    # The wider scores overflow single precision.
    scores = spread * rng.standard_normal((7, 2, 60))
    for each in (curve, replace(curve, mask=gaps, log_exposure=rng.standard_normal(gaps.shape))):
        expected = trajectory_logp(each, draws, 0, scores)
        np.testing.assert_allclose(BinaryLogp(each, draws, 0)(scores), expected, rtol=2e-5, atol=2e-5)


def test_the_proposals_follow_their_laws():
    standard, log_uniform = score_draws._noise(np.random.default_rng(1), (2, 333, 3, 101))
    assert stats.kstest(standard[0].ravel(), "norm").pvalue > 0.001
    assert stats.kstest((standard[1] ** 2).mean(axis=1).ravel(), stats.f(3, 4).cdf).pvalue > 0.001
    assert stats.kstest(-log_uniform.ravel(), "expon").pvalue > 0.001


@pytest.mark.parametrize("level", [0.999, 0.5, 0.01])
def test_the_crossing_is_that_of_a_full_scan(level):
    rng, grid = np.random.default_rng(1), np.r_[0, np.geomspace(1e-6, 1, 400)]
    rates, start = np.exp(rng.normal(0, 2, (300, 1)) + rng.normal(size=(300, 64))), rng.random(300) * 1.2
    start[::2] = 0

    def spent(time):  # with a stretch of no hazard
        return np.interp(time, [0, 0.2, 0.5, 1], [0, 1, 1, 4])

    def curves(who, index, thinning):
        total = np.maximum(spent(grid[index]) - spent(start[who]), 0)
        return np.exp(-total[:, None] * rates[who, ::thinning]).mean(axis=1)

    fallen = np.array([curves(np.arange(300), np.full(300, k), 1) <= level for k in range(len(grid))])
    found, reached = crossing(curves, grid, start, level, 64), fallen[-1]
    assert (np.isfinite(found) == reached).all() and 0 < reached.sum() < 300
    assert (np.searchsorted(grid, found) == fallen.argmax(axis=0))[reached].all()


@pytest.mark.parametrize("kind", ["gaussian", "several"])
def test_cores_do_not_change_the_numbers(kind, monkeypatch):
    monkeypatch.setattr(subjects, "_BLOCK_CELLS", 256 * 25)
    monkeypatch.setattr(score_draws, "_PIECE_CELLS", 2**11)
    fit, found = made_up_fit(kind), []
    for cores in (1, 3):
        with using_cores(cores):
            times = fit.impute_event_times(draws=50, random_seed=1)
        found.append((fit.predict(times=[3], draws=200, cores=cores), times))
    pd.testing.assert_frame_equal(found[0][0], found[1][0], check_exact=True)
    assert found[0][1].equals(found[1][1])


def test_threads_run_together_in_order_and_under_the_callers_error_state():
    both = threading.Barrier(2, timeout=60)

    def inverse(value):
        both.wait()
        return np.float64(1) / value, in_threads(lambda _: threading.get_ident(), [0, 1])

    with using_cores(2), np.errstate(divide="ignore"):
        (first, inner), (second, _) = in_threads(inverse, [0, 2])
    assert (first, second) == (np.inf, 0.5) and inner[0] == inner[1]


@pytest.mark.parametrize("count", [0, 1, 7, 100])
def test_pieces_cover_everything_once(count):
    runs = [range(count)[each] for each in pieces(count, 3, 20)]
    assert [k for run in runs for k in run] == list(range(count)) and all(0 < len(run) <= 6 for run in runs)


@pytest.mark.parametrize("event", [False, True])
def test_a_subjects_steps_do_not_depend_on_the_others(event):
    fit = made_up_fit("bernoulli", spread=0.22)
    structure, point, draws = fit.fitted.structure, fit.fitted.point, fit.fitted.draws
    draws = score_draws.evenly_spaced(draws, 200)

    def drawn(subjects):
        seen = observe(structure, fit.data.subset(subjects), event=event)
        return score_draws.draw_scores(structure, seen, point, draws, np.random.default_rng(1), common=True)

    seen = observe(structure, fit.data, event=event)
    misfit = (score_draws._misfit(seen, fit_sites(seen, point), draws) ** 2).mean(axis=0) ** 0.5
    assert misfit.min() < score_draws._CLOSE < misfit.max()
    together = drawn(np.arange(60))
    for subject in (misfit.argmin(), misfit.argmax()):
        # The working observations settle a little differently, which can turn a step.
        assert (np.abs(together[..., subject] - drawn([subject])[..., 0]) < 0.02).mean() > 0.97
