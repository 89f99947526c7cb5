from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from by_hand import Subject, random_parameters, with_tables
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from study_designs import STUDIES, model_of, observed, simulated

import bayesjm as bjm
from bayesjm.inference.smoothing import from_user_units
from bayesjm.model.event.law import EventLaw
from bayesjm.model.layout import Layout, flatten, unflatten
from bayesjm.model.likelihood import complete_logp
from bayesjm.model.observations import unit_offset
from bayesjm.model.parameters import correlation_from, coupling_from
from bayesjm.model.quantities import log_baseline_hazard, trajectory_curve
from bayesjm.model.scores.quadrature import marginal_logp
from bayesjm.model.scores.working import fit_sites

COUNTS = "poisson+negative_binomial"


def ragged(table):
    """Leave subject 1 no point and subject 2 one, give subject 3 a repeated time, and thin the rest."""
    kept = table[table.id > 2].sample(frac=0.7, random_state=1)
    return pd.concat([kept, table[table.id == 2].head(1), kept[kept.id == 3].head(1)])


LAYOUTS = {"as drawn": lambda t: t, "gaps": lambda t: t.sample(frac=0.8, random_state=1), "ragged": ragged}


def case(name, layout="as drawn", **changes):
    cohort = simulated(name, n_subjects=40)
    model = model_of(name, with_tables(cohort, LAYOUTS[layout]), **changes)
    rng = np.random.default_rng(1)
    return model, random_parameters(model._problem(None, progressbar=False), rng), rng


def marginal(model, parameters, orders=None):
    observations = observed(model)
    found = marginal_logp(observations, fit_sites(observations, parameters), parameters, orders)
    return found + unit_offset(model._structure, observations)


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        (name, layout)
        for name in STUDIES
        for layout in LAYOUTS
        if name != "event alone" or layout == "as drawn"
    ],
)
def test_the_complete_likelihood_agrees_with_brute_force(name, layout):
    model, parameters, rng = case(name, layout)
    structure, observations = model._structure, observed(model)
    scores = np.sqrt(parameters.eigenvalue) * rng.normal(size=(40, structure.n_components))
    found = complete_logp(observations, parameters, scores.T) + unit_offset(structure, observations)
    unit = structure.score_unit
    expected = [Subject(model, parameters, i).complete_logp(scores[i] * unit) for i in range(15)]
    np.testing.assert_allclose(found[:15] - np.log(unit).sum(), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["gaussian", COUNTS])
def test_many_draws_at_once_equal_each_alone(name):
    model, _, rng = case(name, "ragged")
    problem = model._problem(None, progressbar=False)
    draws = [random_parameters(problem, rng) for _ in range(3)]
    scores = rng.normal(size=(3, model._structure.n_components, 40))
    alone = [complete_logp(observed(model), *each) for each in zip(draws, scores, strict=True)]
    np.testing.assert_allclose(
        complete_logp(
            observed(model), unflatten(model._structure, np.stack([flatten(each) for each in draws])), scores
        ),
        alone,
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_gaussian_trajectories_alone_are_multivariate_normal(layout):
    cohort = with_tables(simulated("gaussian", n_subjects=40), LAYOUTS[layout])
    model = bjm.JointModel(bjm.JointData(cohort.trajectories), n_components=3, n_basis=8)
    parameters = random_parameters(model._problem(None, progressbar=False), np.random.default_rng(1))
    noise = (np.exp(parameters.nuisance[0][0]) * model._structure.trajectories[0].scale) ** 2
    for i, found in enumerate(marginal(model, parameters)):
        subject = Subject(model, parameters, i)
        value, _, mean, functions = subject.curves(0)
        covariance = functions.T @ subject.covariance @ functions + noise * np.eye(len(value))
        assert found == pytest.approx(stats.multivariate_normal(mean, covariance).logpdf(value))


@pytest.mark.parametrize("name", [name for name in STUDIES if name != "event alone"])
def test_the_marginal_likelihood_agrees_with_a_grid_over_the_scores(name):
    model, parameters, _ = case(name, "ragged")
    size = model._structure.n_components
    line = np.linspace(-5.5, 5.5, 151 if size == 2 else 45)
    grid = np.stack(np.meshgrid(*[line] * size), axis=-1).reshape(-1, size)
    expected = []
    for i in range(8):
        subject = Subject(model, parameters, i)
        root = np.linalg.cholesky(subject.covariance)
        volume = np.log(np.diag(root) * (line[1] - line[0])).sum()
        expected.append(special.logsumexp(subject.complete_logp(grid @ root.T)) + volume)
    np.testing.assert_allclose(
        marginal(model, parameters, (61, 31 if size == 2 else 11))[:8], expected, atol=1e-3
    )
    # The default rule trades digits for speed; an AIC needs about this much.
    np.testing.assert_allclose(marginal(model, parameters)[:8], expected, atol=0.02)


@pytest.mark.parametrize("sd", [0, 0.5, 2, 5])
def test_entry_is_integrated_over_the_scores_however_much_they_matter(sd):
    model, parameters, _ = case(COUNTS)
    beta = parameters.beta
    parameters = replace(parameters, beta=sd * beta / np.sqrt(beta @ parameters.score_covariance() @ beta))
    expected = [Subject(model, parameters, i).entry_logp() for i in range(10)]
    np.testing.assert_allclose(
        EventLaw(observed(model).event, parameters).entry_logp()[:10], expected, atol=1e-4
    )


@pytest.mark.parametrize(("total", "sd"), [(1e3, 0.1), (1e6, 0.8)])
def test_entry_that_only_the_scores_far_tail_survives_is_not_rewarded(total, sd):
    """Were its probability too small, the likelihood would rise without bound with the early hazard."""
    model, parameters, _ = case(COUNTS)
    beta, event = parameters.beta, observed(model).event
    level = np.log(total / (model.data.outcomes.entry[0] / model._structure.event.follow_up))
    flat = np.tile(np.eye(model._structure.event.spline.size)[0] * level, 2)
    beta = sd * beta / np.sqrt(beta @ parameters.score_covariance() @ beta)
    found = EventLaw(event, replace(parameters, beta=beta, eta=0 * parameters.eta, hazard=flat)).entry_logp()[
        0
    ]
    z, step = np.linspace(-60, 10, 7001, retstep=True)
    expected = -special.logsumexp(stats.norm.logpdf(z) - total * np.exp(sd * z)) - np.log(step)
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("name", ["gaussian", COUNTS])
def test_entry_at_zero_changes_nothing(name):
    cohort = simulated(name, n_subjects=40)

    def model(entry):
        subjects = cohort.subjects.assign(late=entry).drop(columns="entry", errors="ignore")
        options = cohort.data_options | {"entry": None if entry is None else "late"}
        return bjm.JointModel(bjm.JointData(cohort.trajectories, subjects, **options), **STUDIES[name][1])

    plain, rng = model(None), np.random.default_rng(1)
    parameters = random_parameters(plain._problem(None, progressbar=False), rng)
    scores = rng.normal(size=(plain._structure.n_components, 40))
    late = (np.arange(40) % 2 == 1) & (cohort.subjects.left > 1)
    none, zero, some = (
        complete_logp(observed(each), parameters, scores) for each in (plain, model(0.0), model(late * 1.0))
    )
    np.testing.assert_array_equal(zero, none)
    np.testing.assert_allclose(some[~late], none[~late], rtol=1e-12)
    assert late.any() and (some[late] > none[late]).all()


def test_resolution_turns_exact_times_into_intervals_that_start_no_earlier_than_entry():
    def bounds(left, **options):
        table = pd.DataFrame({"id": range(5), "left": left, "right": [1, 3, 5, 8, None]})
        data = bjm.JointData(subjects=table.assign(entry=[0, 2.5, 0, 0, 0]), entry="entry")
        return observed(bjm.JointModel(data, **options)).event.bounds

    np.testing.assert_array_equal(bounds([1, 3, 5, 6, 9], resolution=1), bounds([0, 2.5, 4, 6, 9]))


@pytest.mark.parametrize("hazard", ["linear", "log"])
def test_penalties_are_the_papers_in_the_users_units(hazard):
    model, parameters, _ = case("gaussian", hazard=hazard)
    structure, spline = model._structure, model._structure.event.spline
    values = {"h_mean": 3.0, "h_eigenfunction": 70.0, "hazard_variance": 0.2}
    smoothing = from_user_units(structure, values)
    found = Layout(structure).penalties(Layout(structure).values(parameters, smoothing))

    def roughness(name):
        time, step = np.linspace(0, 20, 20_001, retstep=True)
        return (np.diff(trajectory_curve(structure, parameters, name, 0, time), 2) ** 2).sum() / step**3

    expected = (3 * roughness("mean_function") + 70 * roughness("eigenfunction")) / 2
    assert found["roughness_penalty"] == pytest.approx(expected, rel=1e-3)
    time = structure.event.follow_up * spline.edges[1:]
    axis = np.log(time) if hazard == "log" else time
    bends = np.diff(np.diff(log_baseline_hazard(structure, parameters, time)[0]) / np.diff(axis))
    assert found["hazard_penalty"] == pytest.approx(bends @ bends / (2 * 0.2))


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.integers(1, 3), min_size=2, max_size=4), st.integers(0, 2**20))
def test_couplings_are_one_to_one_with_correlations_between_trajectories(counts, seed):
    owner = np.repeat(np.arange(len(counts)), counts)
    coupling = np.random.default_rng(seed).normal(size=(owner[:, None] > owner).sum())
    correlation, within = correlation_from(coupling, tuple(owner)), owner[:, None] == owner
    np.testing.assert_allclose(correlation * within, np.eye(len(owner)), atol=1e-12)
    assert np.linalg.eigvalsh(correlation).min() > 0
    np.testing.assert_allclose(coupling_from(correlation, tuple(owner)), coupling, atol=1e-8)
