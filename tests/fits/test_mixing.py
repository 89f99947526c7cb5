"""The quick diagnostics against ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from bayesjm.results.mixing import chain_diagnostics


@pytest.mark.parametrize(("chains", "draws"), [(4, 500), (2, 101), (3, 8), (4, 11), (1, 203), (2, 5)])
@pytest.mark.parametrize("kind", ["smooth", "apart", "tied", "two_values"])
def test_the_diagnostics_are_arvizs(kind, chains, draws):
    noise = np.random.default_rng(1).standard_t(3, (6, chains, draws, 4))
    memories = (-0.9, -0.3, 0, 0.5, 0.9, 0.999)
    values = np.stack([lfilter([1], [1, -m], e, axis=1) for m, e in zip(memories, noise, strict=True)], -1)
    values = {
        "smooth": values,
        "apart": values + np.arange(chains)[:, None, None, None],
        "tied": np.repeat(values, 3, axis=1)[:, :draws] if draws > 100 else values.round(1),
        "two_values": (values + np.arange(draws)[:, None, None] % 2 * 1e9 > 1) * 1.0,
    }[kind]
    halves = values if chains > 1 else values[0, :-1].reshape(2, -1, 4, 6)
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        found = chain_diagnostics(values)
        expected = {
            "r_hat": array_stats.rhat(halves, **axes),
            "ess_bulk": array_stats.ess(values, method="bulk", **axes),
            "ess_tail": array_stats.ess(values, method="tail", prob=(0.05, 0.95), **axes),
        }
    for name, each in expected.items():
        np.testing.assert_allclose(found[name], each, rtol=1e-9, err_msg=name)
