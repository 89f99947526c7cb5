"""Run PyMC's own NUTS on a compiled density."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bayesjm.inference.chains import STATISTICS, Run
from bayesjm.inference.density import Density


class _Compiled(Op):
    def __init__(self, density: Density) -> None:
        self.density = density

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [pt.dscalar(), inputs[0].type()])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        logp, gradient = self.density(inputs[0])
        output_storage[0][0], output_storage[1][0] = (
            np.array(logp if np.isfinite(logp) else -np.inf),
            gradient,
        )

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return [cotangents[0] * outputs[1]]


def run_pymc_chains(
    density: Density, starts: np.ndarray, run: Run, seeds: np.ndarray, cores: int, progressbar: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Do what `run_chains` does, with PyMC's sampler."""
    with pm.Model():
        pm.Potential("density", _Compiled(density)(pm.Flat("x", shape=starts.shape[1]))[0])
        # The density is compiled already, so PyTensor only has to call it.
        plain = {"mode": "FAST_COMPILE"}
        step = pm.NUTS(target_accept=run.target_accept, max_treedepth=run.max_treedepth, compile_kwargs=plain)
        trace = pm.sample(
            draws=run.draws * run.thin,
            tune=run.tune,
            chains=len(starts),
            cores=cores,
            step=step,
            nuts_sampler="pymc",
            initvals=[{"x": start} for start in starts],
            random_seed=seeds.tolist(),
            progressbar=progressbar,
            quiet=not progressbar,
            compute_convergence_checks=False,
            compile_kwargs=plain,
        )
    statistics = {name: trace.sample_stats[name].to_numpy() for name in STATISTICS.values()}
    return trace.posterior["x"].to_numpy()[:, run.thin - 1 :: run.thin, : run.kept], statistics
