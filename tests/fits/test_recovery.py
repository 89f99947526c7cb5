"""Known parameters come back. One cohort cannot show a small bias; the replicate studies do that."""

import numpy as np
import pytest
from lifelines import CoxPHFitter
from study_designs import posterior_of, quietly, simulated

from bayesjm.model_files.analysis import ModelFile

# With some fifty comparisons, a correct posterior passes for all but about one cohort in 300.
REACH = 4
NAMES = ["poisson+negative_binomial", "binomial+student_t", "event alone"]
EACH = pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in NAMES])


@EACH
def test_parameters_are_recovered(name):
    fit, cohort = posterior_of(name), simulated(name)
    assert fit.converged, fit.problems
    truth, design, summary = dict(cohort.truth), cohort.design, fit.summary().set_index("parameter")
    for j, k in zip(*np.nonzero(np.triu(design.score_correlation, 1)), strict=True):
        truth[f"correlation[{design.components[j]}, {design.components[k]}]"] = design.score_correlation[j, k]
    assert set(truth) == {row for row in summary.index if not row.startswith(("hazard_ratio", "variance"))}
    for row, value in truth.items():
        assert abs(summary.estimate[row] - value) < REACH * summary.se[row], row
        # An interval that reached far past 0 would cover anything.
        assert summary.se[row] < abs(value) / 2, row


@EACH
def test_curves_and_each_stratums_hazard_are_recovered(name):
    fit, design = posterior_of(name), simulated(name).design

    def assert_covers(curve, truth):
        np.testing.assert_array_less(np.abs(curve.estimate - np.ravel(truth)), REACH * curve.se)

    for trajectory, part in design.trajectories.items():
        times = np.linspace(*part.window, 5)[1::2]
        for curve, truth in [
            ("mean_function", design.mean),
            ("eigenfunction", design.eigenfunctions),
            ("coefficient_function", design.coefficient_function),
        ]:
            assert_covers(
                fit.curve(curve, trajectory=trajectory, times=times), truth(times, trajectory=trajectory).T
            )
    times, strata = [1, 3, 6], list(design.event.hazards)
    truth = [design.log_baseline_hazard(times, stratum=each) for each in strata]
    assert_covers(fit.curve("log_baseline_hazard", times=times), truth)


@pytest.mark.xdist_group("binomial+student_t")
def test_score_intervals_cover_the_true_scores():
    draws = posterior_of("binomial+student_t").idata["posterior"]["score"]
    lower, upper = draws.quantile([0.1, 0.9], ["chain", "draw"]).to_numpy()
    truth = simulated("binomial+student_t").scores
    covered = (lower < truth) & (truth < upper)
    assert abs(covered.mean() - 0.8) < REACH * np.sqrt(0.8 * 0.2 / len(truth))


@pytest.mark.xdist_group("event alone")
def test_strata_and_delayed_entry_agree_with_lifelines():
    subjects = simulated("event alone").subjects
    table = subjects.assign(event=np.isfinite(subjects.right)).drop(columns=["id", "right"])
    cox = CoxPHFitter().fit(table, "left", "event", entry_col="entry", strata="stratum").summary
    summary = posterior_of("event alone").summary().set_index("parameter")
    for name, row in cox.iterrows():
        assert abs(summary.estimate[f"eta[{name}]"] - row["coef"]) < row["se(coef)"] / 2
        assert summary.se[f"eta[{name}]"] == pytest.approx(row["se(coef)"], rel=0.1)


def test_the_cocaine_design_converges_and_shows_its_weekly_cycle():
    stated = ModelFile.read("cocaine_amounts")
    cohort = stated.simulate(random_seed=1)
    fit = quietly(stated.model(cohort).sample, log_likelihood=False, store_scores=False)
    assert fit.converged, fit.problems
    days = np.arange(1.0, 78)
    wave = np.exp(2j * np.pi * days / 7) * 2 / len(days)
    found, truth = fit.curve("mean_function", times=days).estimate @ wave, cohort.design.mean(days) @ wave
    # Amplitude and phase together; the penalty takes a little off the amplitude.
    assert abs(found - truth) < 0.3 * abs(truth)
