import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from made_up_fits import ZOO, made_up, model_for, simulate, zoo_fit

import bayesjm as bjm
from bayesjm.cli.main import main
from bayesjm.inference.estimate import Estimate
from bayesjm.model.arrays import map_arrays
from bayesjm.model.priors import _DISTRIBUTIONS
from bayesjm.results.assembly import assemble
from bayesjm.review.effects import Effects
from bayesjm.review.priors import _LOG_DENSITIES, log_priors, stated_priors
from bayesjm.review.refits import Refits, held_smoothing

QUIET = {"random_seed": 1, "cores": 1, "progressbar": False}


@pytest.fixture(scope="module")
def model(gaussian_model):
    return bjm.JointModel(
        gaussian_model.data, covariates="z", n_components=0, hazard_knots=3, hazard="linear"
    )


@pytest.fixture(scope="module")
def regression(model):
    return model.mcem(smoothing={"hazard_variance": 1e-3}, **QUIET)


@pytest.mark.parametrize("name", _DISTRIBUTIONS)
def test_log_densities_are_pymcs(name):
    given = {key: 0.7 + k for k, key in enumerate(_DISTRIBUTIONS[name][0])}
    x, prior = np.array([0.4, 2.3]), bjm.Prior(name, **given)
    theirs = (prior.logp(pt.constant(x[1])) - prior.logp(pt.constant(x[0]))).eval(mode="FAST_COMPILE")
    assert np.diff(_LOG_DENSITIES[name](x, **given))[0] == pytest.approx(theirs)


def test_each_prior_is_scaled_for_the_numbers_it_is_stated_for(gaussian_fit):
    terms, posterior = log_priors(gaussian_fit), gaussian_fit.idata["posterior"]
    assert (
        terms.keys()
        == stated_priors(gaussian_fit).keys()
        >= {"hazard_level", "hazard_rise", "mean_roughness"}
    )
    stated = posterior["beta"] * np.sqrt(posterior["eigenvalue"].max("component"))
    assert np.ptp(terms["beta"] + (stated**2).sum("component").to_numpy() / (2 * 3.5**2)) < 1e-9


@pytest.mark.parametrize("sigma", [0.08, 50])
def test_power_scaling_agrees_with_a_conjugate_normal(model, regression, sigma):
    # Draws from the exact posterior of a normal likelihood, at 0.6 with SD 0.1, under the prior N(0, sigma).
    def posterior(power):
        precision = 100 + power / sigma**2
        return 60 / precision, precision**-0.5

    (mean, sd), shape, rng = posterior(1), (2, 1500), np.random.default_rng(0)
    draws = map_arrays(lambda _, x: x + 1e-3 * rng.normal(size=shape + x.shape), regression.fitted.point)
    draws = replace(draws, eta=rng.normal(mean, sd, (*shape, 1)))
    structure = regression.fitted.structure
    structure = replace(structure, event=replace(structure.event, whitened_prior=False))
    estimate = Estimate("nuts", structure, draws, {("hazard_variance", 0): 1.0}, 1.0)
    estimate.info |= {"n_divergent": 0, "n_transitions": 3000}
    fit = bjm.Fit(assemble(estimate, model.data, bjm.Priors(eta=bjm.Prior("Normal", sigma=sigma))))
    found = fit.prior_sensitivity().set_index("prior")
    assert "hazard_roughness" not in found.index
    slope = (posterior(1.0001)[0] - mean) / 0.0001
    assert found["shift"]["eta"] == pytest.approx(-0.5 * slope / sd, rel=0.1, abs=1e-3)
    (row,) = fit.review(questions="priors", progressbar=False).itertuples()
    assert (row.answer, "The prior eta" in row.finding) == (("yes", True) if sigma < 1 else ("no", False))


@pytest.mark.parametrize("largest_k", [0.7, -np.inf], ids=["weights", "jackknife"])
def test_influence_agrees_with_leaving_subjects_out(regression, monkeypatch, largest_k):
    monkeypatch.setattr("bayesjm.review.influence.LARGEST_K", largest_k)
    found, before = regression.influence(), Effects.of(regression, 0.95)
    options = Refits(regression, 0).model_options
    for row in found.head(3).itertuples():
        rest = regression.data.subset(regression.data.ids != row.id)
        with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
            after = bjm.JointModel(rest, **options).mcem(smoothing=regression.smoothing, **QUIET)
        real = (Effects.of(after, 0.95).estimate - before.estimate) / before.se
        assert abs(real[0]) > 0.15 and row.shift == pytest.approx(real[0], abs=0.08)


@pytest.mark.parametrize("name", [*ZOO])
def test_a_model_is_built_again_from_its_fit_alone(name):
    assert Refits(zoo_fit(name), 0).model_options


def test_an_option_that_is_not_carried_over_stops_the_refit(monkeypatch):
    fit = made_up(model_for(simulate(n_subjects=40), memory=1, trajectory_covariates="z", scores="flexible"))
    assert Refits(fit, 0).model_options["memory"] == {"value": [1]}
    monkeypatch.delitem(bjm.review.refits._OF_TRAJECTORY, "memory")
    with pytest.raises(bjm.InputError, match="memory"):
        _ = Refits(fit, 0).model_options


def test_only_fixed_smoothing_is_held(regression, gaussian_fit):
    assert held_smoothing(regression) == pytest.approx({"hazard_variance": 1e-3})
    assert not held_smoothing(gaussian_fit)


@pytest.fixture(scope="module")
def fit(gaussian_model):
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        return gaussian_model.laplace(**QUIET)


def test_one_table_answers_every_question(fit, gaussian_model, monkeypatch):
    def fails(*_):
        raise FloatingPointError("overflow")

    monkeypatch.setattr(Refits, "by", fails)
    monkeypatch.setattr(Refits, "on_axis", lambda *_: made_up(gaussian_model, noise=0.05, method="nuts"))
    monkeypatch.setattr(Refits, "with_components", lambda *_: fit)
    with warnings.catch_warnings(action="ignore", category=bjm.ConvergenceWarning):
        table = fit.review(**QUIET)
    priors, subjects, trajectory, fewer, _, baseline, method = table.itertuples()
    assert priors.answer == "does not apply" and subjects.id in fit.data.ids
    assert trajectory.answer == "yes" and trajectory.estimate > 20
    assert (fewer.answer, fewer.shift) == ("no", 0)
    assert baseline.answer == "not known" and "The refit warned" in baseline.caution
    assert method.answer == "not known" and "FloatingPointError: overflow" in method.caution


def test_cross_validation_stands_in_where_weights_fail(fit, monkeypatch, regression):
    monkeypatch.setattr(Refits, "without", lambda *_: regression)
    monkeypatch.setattr("bayesjm.review.refits.FOLDS", 3)
    found = []
    for share in (1, -1):
        monkeypatch.setattr("bayesjm.review.questions._MOST_HEAVY", share)
        with warnings.catch_warnings(action="ignore", category=bjm.ConvergenceWarning):
            found += fit.review(questions="trajectory", **QUIET).itertuples()
    weighted, folded = found
    assert "cross-validation" in folded.caution and "cross-validation" not in weighted.caution
    assert folded.estimate == pytest.approx(weighted.estimate, abs=(weighted.upper - weighted.lower) / 4)
    monkeypatch.setattr(Refits, "held_out_scores", lambda *_: np.full(100, 3.0))
    with warnings.catch_warnings(action="ignore", category=bjm.ConvergenceWarning):
        assert fit.review(questions="trajectory", **QUIET).answer.item() == "not known"


@pytest.mark.parametrize(
    ("moved", "answer"),
    [((0.5, 0.1, 0.9), 0), ((0.39, -0.01, 0.79), 1), ((0.42, -0.3, 1.1), 2), ((0.65, 0.25, 1.05), 2)],
)
def test_a_change_is_judged_by_its_size_and_by_crossing_no_effect(moved, answer):
    one = np.ones(1)
    effects = Effects(["x"], one, 0.42 * one, 0.2 * one, 0.02 * one, 0.82 * one, one > 0, one > 0)
    assert effects.gravity(0, *np.array(moved)) == answer


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"questions": "prior"}, "Did you mean 'priors'"),
        ({"options": {"draws": 9}}, "Unknown option for mcem"),
    ],
)
def test_bad_options_are_refused(regression, options, message):
    with pytest.raises(bjm.InputError, match=message):
        regression.review(**options)


def test_the_command_shows_an_id_and_writes_none(regression, tmp_path, capsys):
    regression.save(tmp_path / "fit.nc")
    out = tmp_path / "review.csv"
    assert main(["review", str(tmp_path), "--questions", "subjects,components", "--out", str(out)]) == 0
    assert "The subject's id is" in capsys.readouterr().out
    table = pd.read_csv(out)
    assert "id" not in table and table.answer.iloc[-1] == "does not apply"


def test_every_effect_gets_a_row_on_request(gaussian_fit):
    table = gaussian_fit.review(questions=["priors", "subjects"], every_effect=True, progressbar=False)
    effects = {f"hazard_ratio[{name}]" for name in ("score 1, per SD", "score 2, per SD", "z")}
    assert [set(each) for _, each in table.groupby("question").effect] == [effects, effects]


def test_too_few_draws_are_refused():
    with pytest.raises(bjm.InputError, match="this fit has 120"):
        zoo_fit("gaussian").influence()
