"""Shares of a cohort, threads, the scores' skew and condensed data, each against the plain route."""

from dataclasses import replace

import numpy as np
import pytest
from study_designs import model_of, quietly, simulated

from bayesjm.inference.nuts.density import Density
from bayesjm.inference.nuts.skew_fit import fitted_skew
from bayesjm.model.factored import factorise
from bayesjm.model.graph import cutting
from bayesjm.model.graph.skew import Skew
from bayesjm.model.parts.score_law import SCORES
from bayesjm.model.scores.conditional import conditional
from bayesjm.model.scores.summed import summed_sites
from bayesjm.model.scores.working import fit_sites


def problem_of(name, n_subjects=70):
    return model_of(name, simulated(name, 1, n_subjects))._problem(None, progressbar=False)


def each(*names):
    return pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in names])


def small_shares(monkeypatch):
    monkeypatch.setattr(cutting, "fewest_subjects", lambda *_: 16)


def random_skew(rng, size, n):
    axes = np.eye(size)[..., None] + rng.uniform(-0.2, 0.2, (size, size, n))
    return Skew(rng.normal(0, 0.3, (size, n)), axes, rng.uniform(-0.6, 0.6, (size, n)))


@each("gaussian", "bernoulli", "binomial+student_t", "event alone")
def test_shares_add_up_to_the_whole_on_any_number_of_threads(name, monkeypatch):
    problem, rng = problem_of(name), np.random.default_rng(1)
    whole = Density(problem)
    small_shares(monkeypatch)
    parts = Density(problem)
    assert (len(whole._data), len(parts._data)) == (1, 4)
    maps = whole.start[: whole.head], np.eye(whole.head) / 3, random_skew(rng, *whole.skew.shift.shape)
    for density in (whole, parts):
        density.precondition(*maps)
    for x in rng.normal(size=(5, len(whole.start))):
        alone = np.append(*parts(x))
        np.testing.assert_allclose(alone, np.append(*whole(x)), rtol=1e-10, atol=1e-10)
        with parts.call.threads(3):
            assert (np.append(*parts(x)) == alone).all()


@each("gaussian")
def test_shares_that_do_not_add_up_are_not_used(name, monkeypatch):
    small_shares(monkeypatch)
    monkeypatch.setattr(cutting._Cutter, "_own", lambda self, index: index[..., : len(self._kept)])
    assert len(Density(problem_of(name))._data) == 1


def test_positions_of_subjects_keep_a_cohort_whole(monkeypatch):
    small_shares(monkeypatch)
    problem = problem_of("event alone")
    event = replace(problem.observations.event, stratum=np.arange(70))
    coupled = replace(problem, observations=replace(problem.observations, event=event))
    assert len(cutting.cut(problem, 1)) == 4 and list(cutting.cut(coupled, 1)) == [range(70)]


@each("gaussian")
def test_threads_within_a_chain_and_thinned_scores_leave_the_draws_alone(name, monkeypatch):
    small_shares(monkeypatch)
    model = model_of(name, simulated(name, 1, 70))
    options = {"draws": 20, "tune": 40, "chains": 1, "random_seed": 1, "log_likelihood": False}
    one = quietly(model.sample, cores=1, store_scores=True, **options).idata
    three = quietly(model.sample, cores=3, store_scores=3, **options).idata
    assert (one.posterior["beta"] == three.posterior["beta"]).all()
    np.testing.assert_allclose(three.thinned_posterior["score"], one.posterior["score"][:, ::3], rtol=1e-10)


@each("bernoulli")
def test_a_skew_changes_the_density_by_its_jacobian(name):
    plain, rng = Density(problem_of(name)), np.random.default_rng(1)
    bent, skew = plain.for_thread(), random_skew(rng, 2, 70)
    bent.precondition(bent.centre, bent.mixing, skew)
    x, gaps = plain.start.copy(), []
    for free in rng.normal(size=(3, 2, 70)):
        whitened, steps = skew.place(free)[0], 1e-6 * np.eye(2)[..., None]
        np.testing.assert_allclose(skew.locate(whitened), free, atol=1e-12)
        jacobian = (skew.place(free + steps)[0] - skew.place(free - steps)[0]).T / 2e-6
        values = [d(np.append(x[: plain.head], z))[0] for d, z in ((bent, free), (plain, whitened))]
        gaps.append(values[0] - values[1] - np.linalg.slogdet(jacobian)[1].sum())
    assert np.ptp(gaps) < 1e-6
    point, step = np.append(x[: plain.head], free), 1e-6 * rng.normal(size=len(x))
    assert (bent(point + step)[0] - bent(point - step)[0]) / 2 == pytest.approx(bent(point)[1] @ step, 1e-5)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_the_fitted_skew_makes_a_skewed_law_nearly_normal(size):
    rng = np.random.default_rng(1)
    direction = rng.normal(size=(size, 30))
    direction *= 0.8 / np.linalg.norm(direction, axis=0)

    def slope(skew, free):
        # A standard normal law times the chance of surviving, exp(−exp(direction'z)).
        def logp(u):
            z, slopes = skew.place(u)
            return (np.log(slopes) - z * z / 2).sum(axis=-2) - np.exp((direction * z).sum(axis=-2))

        steps = 1e-5 * np.eye(size)[..., None]
        return (logp(free + steps) - logp(free - steps)) / 2e-5

    def misfit(skew):
        points = np.random.default_rng(2).normal(size=(50, size, 30))
        return np.mean([(slope(skew, u) + u) ** 2 for u in points]) * size

    none = Skew.none(size, 30)
    fitted = fitted_skew(none, slope)
    assert misfit(fitted) < 0.01 < 1 < misfit(none)
    assert misfit(replace(fitted, bend=0 * fitted.bend)) > 5 * misfit(fitted)


def test_a_subject_whose_gradient_is_not_finite_keeps_their_map():
    def slope(skew, free):
        return np.where([True, False], np.nan, 0.5 - skew.shift - free)

    assert fitted_skew(Skew.none(1, 2), slope).shift[0] == pytest.approx([0, 0.5], abs=1e-3)


@pytest.mark.parametrize("name", ["bernoulli", "binomial+student_t"])
def test_summed_sites_keep_the_mean_and_nearly_the_precision(name):
    problem = problem_of(name)
    seen, pilot = problem.observations, problem.place(problem.start)[0].parameters
    sites = fit_sites(seen, pilot)
    stand_ins = summed_sites(seen, sites, pilot)
    assert any(curve.sums is not None for curve in stand_ins[0].curves)
    found, expected = conditional(*stand_ins, pilot), conditional(seen, sites, pilot)
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-9)
    np.testing.assert_allclose(found.log_root, expected.log_root, atol=0.15)
    for sums in (curve.sums for curve in problem.coordinates[SCORES].observations.curves if curve.sums):
        assert np.linalg.eigvalsh(np.tensordot(sums.amounts, sums.gram, (0, 0))).min() > -1e-10


def test_own_times_need_only_as_many_matrices_as_splines_have_products():
    basis = problem_of("gaussian").structure.trajectories[0]
    designs = basis.design(np.random.default_rng(1).uniform(*basis.window, 1000)).reshape(200, 5, -1)
    grams = (designs.mT @ designs).T
    shared, amounts = factorise(grams)
    assert len(shared) == 4 * 8 - 9
    np.testing.assert_allclose(np.tensordot(shared, amounts, (0, 0)), grams, atol=1e-11)
