import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from study_designs import model_of, posterior_of, quietly, simulated
from threadpoolctl import threadpool_info, threadpool_limits

import bayesjm as bjm
from bayesjm.inference.nuts import chains
from bayesjm.inference.nuts.sampler import Nuts

SHORT = {"draws": 30, "tune": 60, "chains": 2, "log_likelihood": False}


@pytest.fixture(scope="module")
def model():
    return model_of("gaussian", simulated("gaussian", n_subjects=40))


@pytest.fixture(scope="module")
def short_fit(model):
    return quietly(model.sample, **SHORT)


def test_the_same_seed_gives_the_same_draws_on_any_number_of_cores(model, short_fit):
    same, other = quietly(model.sample, cores=2, **SHORT), quietly(model.sample, random_seed=2, **SHORT)
    assert same.idata["posterior"].equals(short_fit.idata["posterior"])
    assert same.idata["sample_stats"].equals(short_fit.idata["sample_stats"])
    first, second = (each.idata["posterior"]["eta"].to_numpy() for each in (same, other))
    assert (first != second).all() and (first[0] != first[1]).all()


def assert_same_posterior(one, other):
    """Compare means and standard deviations against their Monte Carlo errors."""
    one, other = (fit.summary().query("not parameter.str.startswith('hazard_ratio')") for fit in (one, other))
    error = np.sqrt(one.se**2 / one.ess_bulk + other.se**2 / other.ess_bulk)
    np.testing.assert_array_less(np.abs(one.estimate - other.estimate), 4.5 * error)
    np.testing.assert_array_less(
        np.abs(np.log(one.se / other.se)), 4.5 * np.sqrt(1 / one.ess_tail + 1 / other.ess_tail)
    )


@pytest.mark.xdist_group("event alone")
def test_pymcs_own_nuts_finds_the_same_posterior():
    options = SHORT | {"draws": 400, "tune": 300}
    fit, reference = (
        quietly(model_of("event alone").sample, nuts_sampler="pymc", **options),
        posterior_of("event alone"),
    )
    assert fit.info["nuts_sampler"] == "pymc"
    assert set(fit.idata["sample_stats"]) == set(reference.idata["sample_stats"])
    assert_same_posterior(fit, reference)


@pytest.mark.xdist_group("gaussian")
def test_the_integrator_for_large_cohorts_finds_the_same_posterior(monkeypatch):
    reference = posterior_of("gaussian")
    monkeypatch.setattr(chains, "_MANY_SCORES", 0)
    fit = quietly(model_of("gaussian").sample, log_likelihood=False)
    assert_same_posterior(fit, reference)
    steps, plain = (float(each.idata["sample_stats"]["step_size"].mean()) for each in (fit, reference))
    assert steps > 1.1 * plain
    scores, expected = (each.idata["posterior"]["score"].std(("chain", "draw")) for each in (fit, reference))
    assert float((scores / expected).mean()) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_progress_goes_to_standard_error_or_nowhere(model, sampler, capfd):
    quietly(model.sample, nuts_sampler=sampler, **SHORT)
    assert capfd.readouterr() == ("", "")
    quietly(model.sample, nuts_sampler=sampler, progressbar=True, **SHORT)
    out, err = capfd.readouterr()
    assert not out and "Sampling" in err


def test_scores_can_be_thinned_or_left_out(model, short_fit):
    thinned, without = (quietly(model.sample, store_scores=each, **SHORT).idata for each in (7, False))
    every = short_fit.idata["posterior"]["score"]
    np.testing.assert_allclose(thinned["thinned_posterior"]["score"], every[:, ::7])
    assert "score" not in thinned["posterior"] and "score" not in without["posterior"]
    assert without["posterior"]["beta"].equals(short_fit.idata["posterior"]["beta"])


@pytest.mark.parametrize(
    ("design", "n_subjects", "options", "thin"),
    [
        ("paper_binary", 100, {}, 2),
        ("paper_binary", 100, {"draws": 100}, 1),
        ("paper_binary", 300, {}, 1),
        ("cocaine_binary", 59, {}, 1),
        ("paper_gaussian", 100, {}, 1),
    ],
)
def test_only_a_few_short_discrete_diaries_start_with_a_longer_run(
    monkeypatch, design, n_subjects, options, thin
):
    def stop(self, *others, **settings):
        raise InterruptedError(f"thin {settings['thin']}")

    monkeypatch.setattr(Nuts, "run", stop)
    cohort = bjm.simulate(design, n_subjects=n_subjects, random_seed=1)
    family = "gaussian" if design == "paper_gaussian" else "bernoulli"
    model = bjm.JointModel(cohort.data, family=family, n_components=1, hazard="linear")
    with pytest.raises(InterruptedError, match=f"thin {thin}"):
        model.sample(chains=1, cores=1, random_seed=1, progressbar=False, **options)


def test_a_high_target_acceptance_shortens_the_steps_of_a_large_cohort():
    cohort = bjm.simulate("paper_gaussian", n_subjects=600, random_seed=1)
    model = bjm.JointModel(cohort.data, n_components=2, hazard="linear")
    fits = [quietly(model.sample, **SHORT | {"tune": 200}, target_accept=each) for each in (0.85, 0.95)]
    usual, gentle = (float(fit.idata["sample_stats"]["step_size"].mean()) for fit in fits)
    assert gentle < 0.34 < usual


def test_a_run_that_falls_short_is_repeated_longer_and_warns_at_the_callers_line(monkeypatch):
    run, efforts = Nuts.run, []

    def cut_short(self, draws, *others, **settings):
        efforts.append((settings["target_accept"], settings["thin"]))
        return run(self, 20, *others, **settings | {"tune": 60})

    monkeypatch.setattr(Nuts, "run", cut_short)
    model = model_of("event alone", simulated("event alone", n_subjects=80))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = model.sample(chains=2, cores=1, random_seed=1, progressbar=False)
    assert len(efforts) == fit.info["attempts"] > 1 and (np.diff(efforts, axis=0) >= [0, 1]).all()
    assert efforts[-1][0] > efforts[0][0] and len(fit.tables["attempts"]) == len(efforts)
    assert fit.idata["posterior"].sizes["draw"] == fit.idata["sample_stats"].sizes["draw"] == 20
    assert not fit.converged and "NOT CONVERGED" in repr(fit)
    assert [str(each.message) for each in caught] == fit.problems
    assert {each.filename for each in caught} == {__file__}


def test_blas_threads_are_limited_and_then_restored(model, short_fit, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def interrupted(*_, **__):
        during.append(threads())
        raise KeyboardInterrupt

    during = []
    with threadpool_limits(2):
        before = threads()
        quietly(model.sample, **SHORT)
        assert threads() == before
        monkeypatch.setattr(Nuts, "run", interrupted)
        with pytest.raises(KeyboardInterrupt):
            quietly(model.sample, **SHORT)
        assert threads() == before and during == [{1}]


UNGUARDED = """
import multiprocessing, sys
multiprocessing.set_start_method("spawn", force=True)
from study_designs import model_of, quietly, simulated

model = model_of("gaussian", simulated("gaussian", n_subjects=40))
fit = quietly(model.sample, cores=2, **{options})
assert not {{"bayesjm.compiler.object_code", "arviz", "matplotlib"}} & set(sys.modules)
import arviz, nutpie
assert sys.modules["nutpie.sample"].arviz is arviz and nutpie._lib is sys.modules["nutpie._lib"]
fit.save("nutpie.nc")
quietly(model.sample, cores=2, nuts_sampler="pymc", **{options}).save("pymc.nc")
print("finished")
"""


def test_a_script_with_no_main_guard_runs_under_spawn_and_compiles_nothing(model, short_fit, tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED.format(options=SHORT))
    paths = os.pathsep.join([str(Path(__file__).parents[1]), str(Path(bjm.__file__).parents[1])])
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "finished\n", done.stderr
    on_one_core = {"nutpie": short_fit, "pymc": quietly(model.sample, nuts_sampler="pymc", **SHORT)}
    for sampler, fit in on_one_core.items():
        assert bjm.load(tmp_path / f"{sampler}.nc").idata["posterior"].equals(fit.idata["posterior"])
