"""What maximum likelihood may call converged, and what it must warn of."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesjm as bjm
from bayesjm.inference.mcem.compiled_terms import CompiledTerms, observe_blocks
from bayesjm.inference.mcem.newton import State, maximise
from bayesjm.inference.mcem.tangent import Tangent
from bayesjm.inference.start.pilot import pilot_estimate
from bayesjm.model.parts.inflation import inflation_penalty
from bayesjm.report import text as report_text


@pytest.fixture(scope="module")
def in_log_time(gaussian_simulation):
    data = bjm.JointData(gaussian_simulation.trajectories, gaussian_simulation.subjects)
    model = bjm.JointModel(data, covariates="z", n_components=2, n_basis=8, hazard_knots=4, hazard="log")
    structure = model._choice(False).structure
    blocks = observe_blocks(structure, data)
    return CompiledTerms(structure, blocks), pilot_estimate(structure, blocks[0])


def test_the_inflation_penalty_has_the_derivatives_of_its_value(in_log_time):
    cohort, pilot = in_log_time
    tangent = Tangent(cohort.structure, pilot.parameters)
    slope, curvature = tangent.penalty(dict.fromkeys(pilot.weights, 0.0))
    steps = 1e-4 * np.random.default_rng(0).normal(size=(5, tangent.size))
    for step in steps:
        below, at, above = (inflation_penalty(cohort.structure, tangent.moved(k * step)) for k in (-1, 0, 1))
        assert at > 0.1
        assert (above - below) / 2 == pytest.approx(slope @ step, rel=1e-4)
        assert above - 2 * at + below == pytest.approx(step @ curvature @ step, rel=1e-3)


def test_a_saddle_does_not_pass_for_the_maximum(in_log_time):
    # A second component with no variance and no effect has no gradient, whatever the data.
    cohort, pilot = in_log_time
    alone = replace(cohort.structure, event=None)
    blocks, smoothing = [cohort.blocks[0].without_event()], pilot.weights
    start = replace(pilot.parameters, beta=None, eta=None, hazard=None)
    peak, _ = maximise(State(CompiledTerms(alone, blocks), start, smoothing))
    flat = State(peak.cohort, replace(start, eigenvalue=start.eigenvalue * [1, 1e-12]), smoothing)
    # With so loose a tolerance the start is already stationary.
    assert flat.distance < 50 and not flat.is_peak
    end, converged = maximise(flat, tolerance=50)
    assert converged and end.objective > flat.objective + 1
    assert maximise(flat)[0].objective == pytest.approx(peak.objective, abs=0.01)


def test_two_stage_gives_no_effect_for_a_component_that_has_vanished(gaussian_simulation, quietly):
    # Every curve is a level plus the same alternating noise, which no smooth second component can take up.
    level = np.random.default_rng(0).normal(size=100)
    curves = pd.DataFrame({"id": np.repeat(np.arange(1, 101), 20), "time": np.tile(np.arange(20), 100)})
    curves["value"] = level[curves.id - 1] + 0.5 * (-1) ** (curves.time + curves.id)
    model = bjm.JointModel(bjm.JointData(curves, gaussian_simulation.subjects), n_components=2, n_basis=5)
    fit = quietly(model, "two-stage")
    summary = fit.summary().set_index("parameter")
    assert summary.loc["beta[2]"].isna().all() and abs(summary.estimate["beta[1]"]) < 1
    assert any("component 2 cannot be told from zero" in each for each in fit.problems)
    assert fit.predict(times=[10]).survival_10.between(0.1, 0.9).all()
    bjm.plots.hazard_ratios(fit)


def test_a_small_binary_cohort_warns_of_its_intervals_and_a_gaussian_one_does_not(
    binary_model, mcem_fit, quietly
):
    assert any("too loosely" in each for each in quietly(binary_model, store_scores=False).problems)
    assert not any("too loosely" in each for each in mcem_fit.problems)


def test_the_methods_say_when_the_smoothing_leant_away_from_the_criterion(gaussian_model, mcem_fit, quietly):
    own = quietly(gaussian_model, grid={"hazard_variance": [0.01, 0.1]}, store_scores=False)
    assert "within 4 of the best" in report_text.methods(mcem_fit)[-1]
    assert "within 4 of the best" not in report_text.methods(own)[-1]
