"""The manual's family and effect, written outside the package, in every call."""

import re
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pytensor.compile.mode import Mode
from scipy import integrate, stats
from study_designs import quietly

import bayesjm as bjm
from bayesjm.model.parts.families import Gaussian
from bayesjm.parts import HazardEffect, Parameter

pytestmark = pytest.mark.xdist_group("own parts")
TRUTH = {"shape": 4, "full_effect": -2, "half_dose": 5, "beta[1]": 1 / 3, "eigenvalue[1]": 0.36 * 9}

MANUAL = {"__name__": "manual"}
_page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
exec("\n".join(re.findall(r"```python\n(.*?)```", _page, re.DOTALL)).partition("fit = model")[0], MANUAL)
Gamma, Saturating, DATA, MODEL = (MANUAL[name] for name in ("Gamma", "Saturating", "data", "model"))


@pytest.fixture(scope="module")
def fits():
    found = {"nuts": quietly(MODEL.sample, draws=500, log_likelihood=False)}
    return found | {
        name: quietly(getattr(MODEL, name), log_likelihood=False) for name in ("mcem", "two_stage")
    }


@pytest.mark.parametrize("method", ["nuts", "mcem", "two_stage"])
def test_the_truth_is_recovered(fits, method):
    summary = fits[method].summary().set_index("parameter").loc[list(TRUTH)]
    assert (abs(summary["estimate"] - list(TRUTH.values())) < 3.5 * summary["se"]).all(), summary
    assert summary["se"]["full_effect"] < 0.4 and summary["se"]["shape"] < 0.2


def test_the_likelihood_is_the_one_written_by_hand(fits):
    fit = fits["nuts"]
    found = fit.compute_log_likelihood(kinds="joint", tolerance=0.001)["joint"][0, 7]
    at, curves = fit.idata.posterior.to_dataset().isel(chain=0, draw=7), DATA.curves["value"]
    structure, point = fit.fitted.structure, fit.fitted.draws[0, 7]
    (part,), event = structure.trajectories, structure.event
    for i in range(3):
        design, y = part.design(curves.time[curves.subject == i]), curves.value[curves.subject == i]
        dose, left, shape = DATA.table["dose"][i], DATA.outcomes.left[i], at["shape"].item()
        score = np.linspace(-6, 6, 2001)[:, None] * np.sqrt(point.eigenvalue)
        mean = np.exp(design @ point.mean[0] + score * (design @ point.eigenvectors[0][:, 0]))
        risk = np.exp(score[:, 0] * point.beta + (at["full_effect"] * dose / (at["half_dose"] + dose)).item())

        def rate(time):
            return (
                np.exp(event.spline.design(np.array(time / event.follow_up)) @ point.hazard) / event.follow_up
            )

        total = integrate.quad(rate, 0, left, limit=200, epsrel=1e-6)[0]
        density = stats.gamma(shape, scale=mean / shape).pdf(y).prod(axis=1) * np.exp(-total * risk)
        density *= (rate(left) * risk) ** (left < 60) * stats.norm(0, np.sqrt(point.eigenvalue)).pdf(
            score[:, 0]
        )
        assert found[i] == pytest.approx(np.log(np.trapezoid(density, score[:, 0])), abs=0.01)


@pytest.mark.parametrize("method", ["nuts", "mcem"])
def test_a_saved_fit_asks_for_the_classes_and_then_answers_every_call(fits, method, tmp_path):
    fits[method].save(tmp_path / "fit.nc")
    for given, lacking in (([], "effect 'saturating'"), ([Saturating], "family 'gamma'")):
        with pytest.raises(bjm.InputError, match=f"{lacking}.*parts="):
            bjm.load(tmp_path, parts=given)
    fit = bjm.load(tmp_path, parts=[Gamma(), Saturating])
    assert fit.summary().equals(fits[method].summary())
    survival = fit.contrast(treatment={"dose": 40}, control={"dose": 0}, times=[10], draws=100)["estimate"]
    level = stats.norm.ppf(np.linspace(0.001, 0.999, 999), 0, 0.6)
    expected = [np.exp(-np.exp(level + effect)).mean() for effect in (-2 * 40 / 45, 0)]
    np.testing.assert_allclose(survival[:2], expected, atol=0.08)
    by_dose = fit.predict(times=[10], draws=100).groupby(DATA.table["dose"])["survival_10"].mean()
    assert by_dose.is_monotonic_increasing
    assert fit.predict_trajectory(times=[4], draws=50)["estimate"].mean() == pytest.approx(
        np.exp(1.38), rel=0.1
    )
    checks = [fit.check_survival(by="dose", draws=20), fit.check_trajectories(draws=199, random_seed=1)]
    assert all((each.table["p_value"] > 0.005).all() for each in [*checks, fit.check_proportional_hazards()])
    assert (fit.sample_prior_predictive(draws=5, random_seed=1)["value"] >= 0).all()
    assert fit.impute_event_times(draws=5, random_seed=1).shape == (5, 400)
    if method == "nuts":
        bjm.plots.write_report(fit, tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text("utf-8")
        assert all(words in page for words in ("saturating of dose", "as gamma", "prior of half_dose"))


def test_folds_and_the_graph_take_them_too():
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        judged = bjm.cross_validate(
            MODEL, times=[10], folds=2, method="laplace", draws=50, cores=1, random_seed=1, progressbar=False
        )
    assert judged.scores["auc"][0] > 0.7
    graph = MODEL.with_data(DATA).pymc_model
    drawn = pm.sample_prior_predictive(
        3, model=graph, random_seed=1, compile_kwargs={"mode": Mode("py", None)}
    )
    assert {"shape", "half_dose"} <= set(drawn.prior) and "covariate_dose" in drawn.constant_data


def test_an_edited_formula_is_never_given_the_old_code():
    def family(weight):
        class Edited(Gamma):
            def logp(self, y, x, trials, own):
                return super().logp(y, x, trials, own) * weight

        return Edited()

    assert family(1.0).code_key() == family(1.0).code_key() != family(1.0 + 1e-12).code_key()


def test_a_subclass_of_the_gaussian_family_is_not_given_its_shortcut():
    class Wider(Gaussian):
        name = "wider"

    problem = bjm.JointModel(DATA, family=Wider, n_components=1)._problem(None, progressbar=False)
    assert problem.observations.curves[0].sums is None


def test_mistakes_in_a_part_are_named():
    def effect(**attributes):
        return type("Mine", (HazardEffect,), attributes)("dose")

    beta = Parameter("beta", bjm.Prior("Normal", sigma=1))
    for options, message in [
        ({"effects": effect()}, "Mine needs a name"),
        ({"effects": effect(name="mine", parameters=beta)}, "must be a tuple"),
        ({"effects": effect(name="mine", parameters=(beta,))}, "already has something called beta"),
        ({"effects": [Saturating("dose"), Saturating("dose")]}, "full_effect, half_dose"),
        ({"effects": Saturating("dosage")}, "dosage"),
        ({"effects": "dose"}, "HazardEffect"),
        ({"family": type("Mine", (Gamma,), {"name": "poisson"})}, "a name of its own"),
    ]:
        with pytest.raises(bjm.InputError, match=message):
            bjm.JointModel(DATA, **options)
    with pytest.raises(bjm.InputError, match="cannot start at -1"):
        Parameter("size", bjm.Prior("HalfNormal", sigma=1), start=-1)
    shifted = DATA.curves["value"].value - 1
    with pytest.raises(bjm.InputError, match="gamma family needs positive numbers"):
        Gamma().check(
            "value",
            type(DATA.curves["value"])(*list(vars(DATA.curves["value"]).values())[:2], shifted),
            DATA.ids,
        )
