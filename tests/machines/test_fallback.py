"""The compiler and nutpie's private interface are shortcuts: the same fit comes without them."""

import sys
import warnings

import numpy as np
import pytensor.tensor as pt
import pytest

import bayesjm as bjm
from bayesjm.compiler import fallback, runtime
from bayesjm.inference.nuts import nutpie_private
from bayesjm.inference.nuts.density import Density

pytestmark = pytest.mark.xdist_group("fallback")
V = pt.vector("v")


@pytest.fixture(autouse=True)
def as_a_new_process(monkeypatch):
    monkeypatch.setattr(fallback, "_said", set()), monkeypatch.setattr(fallback, "_refused", set())


@pytest.fixture(scope="module")
def model():
    subjects = bjm.simulate("paper_gaussian", random_seed=1, n_subjects=60).subjects
    return bjm.JointModel(bjm.JointData(None, subjects), covariates="z", hazard_knots=1)


def sample(model, **options):
    with warnings.catch_warnings(action="ignore", category=bjm.ConvergenceWarning):
        return model.sample(random_seed=1, chains=2, log_likelihood=False, progressbar=False, **options)


def test_the_forced_route_gives_the_same_posterior(model, monkeypatch):
    problem = model._problem(None, progressbar=False)
    usual, density = sample(model, draws=500).summary().set_index("parameter"), Density(problem)
    monkeypatch.setenv("BAYESJM_COMPILER", "pytensor")
    monkeypatch.setattr(fallback, "compiled", pytest.fail)
    monkeypatch.setattr(nutpie_private, "_library", pytest.fail)
    for x in density.start + np.random.default_rng(1).normal(size=(3, len(density.start))):
        for found, expected in zip(Density(problem)(x), density(x), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    assert not np.isfinite(Density(problem)(density.start + 1e4)[0])
    plain = sample(model, draws=500).summary().set_index("parameter")
    rows = [each.loc["eta[z]"] for each in (usual, plain)]
    error = np.sqrt(sum(row.se**2 / row.ess_bulk for row in rows))
    assert abs(rows[0].estimate - rows[1].estimate) < 4 * error < rows[0].se / 2


def test_an_unknown_nutpie_gives_the_very_same_draws_by_its_public_interface(model, monkeypatch):
    usual = sample(model, draws=20, tune=60)
    monkeypatch.setattr(nutpie_private, "_KNOWN_RELEASE", "9.")
    with pytest.warns(bjm.BayesjmWarning, match="does not know nutpie.*public") as caught:
        public = sample(model, draws=20, tune=60)
    assert len(caught) == 1
    for group in ("posterior", "sample_stats"):
        assert public.idata[group].equals(usual.idata[group])


def test_an_operation_that_the_compiler_lacks_is_said_once():
    def evaluate(function):
        return fallback.evaluator(function.__name__, lambda: ([V], [function(V)], []))([np.ones(3)])[0]

    with pytest.warns(bjm.BayesjmWarning, match="No native code.*PyTensor's own back end"):
        assert evaluate(pt.cumsum).tolist() == [1, 2, 3]
    assert evaluate(pt.max) == 1


@pytest.mark.parametrize("broken", ["bayesjm.compiler.object_code", "llvmlite"])
def test_a_compiler_that_cannot_be_imported(broken, monkeypatch, tmp_path):
    def graph():
        return [V], [V.sum()], []

    with monkeypatch.context() as patch:
        patch.setenv("BAYESJM_CACHE", str(tmp_path))
        patch.setenv("BAYESJM_COMPILER", "pytensor")
        fallback.evaluator("total", graph)([np.ones(3)])  # PyTensor's own imports
        patch.delenv("BAYESJM_COMPILER")
        patch.setitem(sys.modules, broken, None)
        runtime._processor.cache_clear()
        with pytest.warns(bjm.BayesjmWarning, match=f"import of {broken} halted"):
            assert fallback.evaluator("total", graph)([np.ones(3)]) == [3]


def test_a_fault_in_the_graph_or_the_option_is_an_error(monkeypatch):
    with pytest.raises(ZeroDivisionError):
        fallback.evaluator("faulty", lambda: 1 / 0)
    monkeypatch.setenv("BAYESJM_COMPILER", "pytenser")
    with pytest.raises(bjm.InputError, match="Did you mean 'pytensor'"):
        fallback.evaluator("faulty", lambda: 1 / 0)
