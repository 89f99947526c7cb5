import warnings

import arviz as az
import numpy as np
import pytest
from known_truth import KINDS, BruteForce, made_up_fit
from scipy.special import logsumexp

import bayesjm as bjm
from bayesjm.results.loo.pointwise import TOLERANCE, subject_terms
from bayesjm.results.prediction.score_draws import in_a_row


@pytest.mark.parametrize("kind", KINDS)
def test_terms_agree_with_brute_force(kind):
    fit = made_up_fit(kind, spread=0.1)
    found, outcomes = fit.compute_log_likelihood(tolerance=0).isel(chain=1, draw=3), fit.data.outcomes
    for i in range(8):
        brute = BruteForce(fit, fit.fitted.draws[1, 3], fit.data, i)
        if outcomes is None:
            expected = {"joint": brute.weight.sum()}
        else:
            both = brute.weight @ brute.outcome(outcomes.left[i], outcomes.right[i])
            entered = brute.alive(outcomes.entry[i])
            expected = {"joint": both / (brute.prior @ entered), "event": both / (brute.weight @ entered)}
        assert set(found) == set(expected)
        for name, value in expected.items():
            # The quadrature is to be well inside what the shortcut is allowed.
            assert float(found[name][i]) == pytest.approx(np.log(value), abs=TOLERANCE / 3)


@pytest.mark.parametrize("spread", [0.05, 0.3])
@pytest.mark.parametrize("kind", KINDS)
def test_shortcut_keeps_to_its_tolerance(kind, spread):
    fit = made_up_fit(kind, spread=spread)
    full = fit.compute_log_likelihood(kinds="joint", tolerance=0)["joint"]
    quick = fit.compute_log_likelihood(kinds="joint", cores=1)["joint"]
    error = np.sqrt(((quick - full) ** 2).mean(["chain", "draw"]))
    assert np.sqrt((error**2).mean()) < TOLERANCE
    assert quick.equals(fit.compute_log_likelihood(kinds="joint", cores=2)["joint"])


# With 100 subjects one or two are too influential for importance sampling, and ArviZ rightly says so.
influential = pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")


@influential
def test_arviz_needs_no_variable_name(gaussian_fit):
    fit = bjm.Fit(gaussian_fit.idata.copy())
    fit.compute_log_likelihood()
    assert fit.idata["log_likelihood"]["joint"].shape == (*fit.fitted.draws.eigenvalue.shape[:2], 100)
    ours = fit.loo()
    reliable = ours.pareto_k.to_numpy() < 0.5
    # The two differ only in how much of the weights' tail is smoothed.
    assert az.loo(fit.idata, pointwise=True).elpd_i.to_numpy()[reliable] == pytest.approx(
        ours.elpd_i.to_numpy()[reliable], abs=0.01
    )
    assert len(az.compare({"a": fit.idata, "b": fit.idata})) == 2


@influential
def test_loo_agrees_with_a_real_refit(gaussian_model, gaussian_fit):
    fit = bjm.Fit(gaussian_fit.idata.copy())
    terms, joint, event = fit.compute_log_likelihood(), fit.loo(), fit.loo(kind="event")
    # Of the subjects with reliable weights, the one for whom the in-sample value is furthest off.
    i = int(np.argmax(terms["event"].var(["chain", "draw"]).to_numpy() * (event.pareto_k.to_numpy() < 0.5)))
    structure = fit.fitted.structure
    knots = np.array(structure.event.spline.knots) * structure.event.follow_up
    rest = fit.data.subset(np.arange(100) != i)
    model = bjm.JointModel(rest, **gaussian_model._options | {"hazard_knots": knots})
    with warnings.catch_warnings(action="ignore", category=bjm.IdentifiabilityWarning):
        refit = model.sample(random_seed=1, log_likelihood=False, progressbar=False)
    held = subject_terms(
        refit, fit.data.subset([i]), in_a_row(refit.fitted.draws), ["joint", "event"], tolerance=0, cores=1
    )

    def error(values):
        ratio = (values / values.mean()).reshape(refit.fitted.draws.eigenvalue.shape[:2])
        return float(az.mcse(ratio))

    weights = np.exp(-terms["joint"][..., i].to_numpy())
    for kind, loo in (("joint", joint), ("event", event)):
        exact = logsumexp(held[kind]) - np.log(held[kind].size)
        own = np.exp(terms[kind][..., i].to_numpy())
        linearised = 1 + weights * own / (weights * own).mean() - weights / weights.mean()
        bound = 4 * np.hypot(error(np.exp(held[kind])), error(linearised))
        assert abs(float(loo.elpd_i[i]) - exact) < bound < np.log(own.mean()) - exact


@influential
def test_event_loo_weights_by_the_whole_subject():
    fit = made_up_fit("bernoulli", spread=0.02)
    terms = fit.compute_log_likelihood()
    rng = np.random.default_rng(1)
    # A trajectory term that moves with the event's makes the two choices of weight differ plainly.
    shared = rng.normal(0, 0.3, terms["joint"].shape)
    fit.idata["log_likelihood"]["joint"] = terms["joint"].copy(data=-shared)
    fit.idata["log_likelihood_event"]["event"] = terms["event"].copy(data=shared)
    found = fit.loo(kind="event").elpd / 60
    # log E[e^{2x}] / E[eˣ] = 1.5 σ², where weights from the event alone would give −0.5 σ².
    assert found == pytest.approx(1.5 * 0.09, abs=4 * 0.4 / np.sqrt(shared.size))


def test_unknown_and_impossible_kinds_are_refused():
    with pytest.raises(bjm.InputError, match="Did you mean 'event'"):
        made_up_fit("gaussian").loo(kind="events")
    with pytest.raises(bjm.InputError, match="FPCA alone"):
        made_up_fit("fpca").loo(kind="event")
