import numpy as np
import pymc as pm
import pytest
from study_designs import model_of, simulated

from bayesjm.inference.nuts.density import Density


def test_the_graph_samples_through_jax_with_the_same_density():
    pytest.importorskip("numpyro")
    model = model_of("gaussian", simulated("gaussian", n_subjects=30))
    trace = pm.sample(
        100,
        tune=100,
        chains=1,
        model=model.pymc_model,
        nuts_sampler="numpyro",
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
        var_names=[each.name for each in model.pymc_model.free_RVs],
    )
    problem = model._problem(None, progressbar=False)
    draws = np.hstack([trace.posterior[name].to_numpy().reshape(100, -1) for name in problem.chart.start])
    density = Density(problem)
    assert (draws.std(axis=0) > 0).all()
    # On this route PyMC stores NumPyro's potential energy as `lp`, without changing its sign.
    found = np.abs(trace.sample_stats["lp"].to_numpy().ravel())
    np.testing.assert_allclose(found, [abs(density(x)[0]) for x in draws], rtol=1e-8)
