import pymc as pm
import pytest
from arviz_stats import ess
from study_designs import model_of, quietly, simulated


@pytest.mark.slow
def test_the_graph_mixes_under_pymcs_own_sampling_and_gives_the_fits_posterior():
    pytest.importorskip("numpyro")
    model = model_of("gaussian", simulated("gaussian", n_subjects=30))
    options = {"random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
    trace = pm.sample(400, tune=300, chains=1, model=model.pymc_model, nuts_sampler="numpyro", **options)
    ours = quietly(model.sample, log_likelihood=False).idata.posterior
    assert trace.posterior["event_logp"].shape == (1, 400, 30)
    for name in ("beta", "eta", "eigenvalue", "noise_variance"):
        size = ess(trace, var_names=name)[name]
        gap = (trace.posterior[name].mean(("chain", "draw")) - ours[name].mean(("chain", "draw"))) / ours[
            name
        ].std(("chain", "draw"))
        assert (size > 60).all() and (abs(gap) < 4 * (1 / size + 1 / 1000) ** 0.5).all(), name
