"""The polar and the textbook model in PyMC, sampled by nutpie."""

import time

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits

from baselines.density import Form, log_density, split
from baselines.inputs import Arrays
from baselines.results import Chains


class Sampler:
    """Compiled once, for all data of the shapes given."""

    def __init__(self, data: Arrays, form: Form, *, tune: int, draws: int, chains: int) -> None:
        self._settings = {"tune": tune, "draws": draws, "chains": chains}
        with pm.Model() as model:
            # nutpie takes minutes to compile for dozens of shared arrays, so they travel as one.
            held = split(pm.Data("data", _joined(data)), {name: array.shape for name, array in data.items()})
            free = pm.Flat("free", shape=data["start"].shape)
            pm.Potential("logp", log_density(pt, pt.softplus, free, held, form))
        self._compiled = nutpie.compile_pymc_model(model, freeze_model=False)

    def __call__(self, data: Arrays, *, seed: int, target_accept: float, cores: int) -> Chains:
        """Warm up and sample."""
        compiled = self._compiled.with_data(data=_joined(data))
        # The chains fill the cores, so BLAS threads would only get in their way.
        with threadpool_limits(1):
            began = time.perf_counter()
            trace = nutpie.sample(
                compiled,
                **self._settings,
                cores=cores,
                seed=seed,
                target_accept=target_accept,
                save_warmup=False,
                progress_bar=False,
            )
            seconds, statistics = time.perf_counter() - began, trace["sample_stats"]
        free = np.asarray(trace["posterior"]["free"])
        return Chains(free, seconds, int(statistics["diverging"].sum()), float(statistics["n_steps"].mean()))


def _joined(data: Arrays) -> np.ndarray:
    return np.concatenate([array.ravel() for array in data.values()])
