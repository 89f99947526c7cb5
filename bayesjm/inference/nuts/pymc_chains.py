"""Run PyMC's own NUTS on a compiled density."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bayesjm.compiler.runtime import double_precision
from bayesjm.inference.jobs.parallel import run_tasks
from bayesjm.inference.nuts.chains import STATISTICS, Run
from bayesjm.inference.nuts.density import Density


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
    """Do what `run_chains` does, with PyMC's sampler.

    PyMC's own worker processes would run a script that has no main guard again, and its progress bar
    goes to standard output, so each chain is a task of ours.
    """
    chains = run_tasks(
        partial(_one_chain, density, run),
        zip(starts, seeds.tolist(), strict=True),
        n_jobs=cores,
        progressbar=progressbar,
        description="Sampling chains",
    )
    stacked = {name: np.concatenate([chain[name] for chain in chains]) for name in chains[0]}
    return stacked.pop("x"), stacked


def _one_chain(density: Density, run: Run, task: tuple[np.ndarray, int]) -> dict[str, np.ndarray]:
    start, seed = task
    with double_precision(), pm.Model():
        x = pm.Flat("x", shape=len(start), initval=start)
        pm.Potential("density", _Compiled(density).make_node(x).outputs[0])
        # The density is compiled already, so PyTensor only has to call it.
        plain = {"mode": "FAST_COMPILE"}
        step = pm.NUTS(target_accept=run.target_accept, max_treedepth=run.max_treedepth, compile_kwargs=plain)
        trace = pm.sample(
            draws=run.draws * run.thin,
            tune=run.tune,
            chains=1,
            cores=1,
            step=step,
            nuts_sampler="pymc",
            random_seed=seed,
            progressbar=False,
            quiet=True,
            compute_convergence_checks=False,
            compile_kwargs=plain,
        )
    # PyMC answers an interrupt by returning what it has.
    if "posterior" not in trace.children or trace.posterior.sizes["draw"] < run.draws * run.thin:
        raise KeyboardInterrupt
    draws = trace.posterior["x"].to_numpy()[:, run.thin - 1 :: run.thin, : run.kept]
    return {"x": draws} | {name: trace.sample_stats[name].to_numpy() for name in STATISTICS.values()}
