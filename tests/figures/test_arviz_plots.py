"""A fit's tree is plain ArviZ."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest


def test_arviz_summarises_the_tree_as_the_fit_does(gaussian_fit):
    names = ["beta", "eta", "eigenvalue", "noise_variance"]
    theirs = az.summary(gaussian_fit.idata, var_names=names, ci_prob=0.95, ci_kind="eti", round_to="none")
    ours = gaussian_fit.summary().set_index("parameter").loc[theirs.index]
    assert len(theirs) == 6
    np.testing.assert_allclose(
        theirs[["mean", "sd", "eti95_lb", "eti95_ub", "r_hat", "ess_bulk"]],
        ours[["estimate", "se", "lower", "upper", "r_hat", "ess_bulk"]],
        rtol=1e-3,
    )


# ArviZ's own rank and forest plots call this method of xarray.
@pytest.mark.filterwarnings("ignore:Dataset.to_array is deprecated:FutureWarning")
@pytest.mark.parametrize("name", ["trace_dist", "rank", "pair", "forest", "energy"])
def test_arviz_draws_the_tree(gaussian_fit, name):
    plt.switch_backend("agg")
    options = {} if name == "energy" else {"var_names": ["beta", "eta"]}
    figure = (
        getattr(az, f"plot_{name}")(gaussian_fit.idata, backend="matplotlib", **options).viz["figure"].item()
    )
    try:
        assert any(axes.has_data() for axes in figure.axes)
    finally:
        plt.close(figure)
