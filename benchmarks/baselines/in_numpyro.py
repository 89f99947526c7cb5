"""The polar model under NumPyro's NUTS, in double precision."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import NUTS

from baselines.density import Form, Values, log_density
from baselines.inputs import Arrays
from baselines.results import Chains


class Sampler:
    """Compiled once, for all data of the shapes given. Make it before any other use of JAX.

    The chains run side by side on a host device each, as under ``MCMC(chain_method="parallel")``. The
    loop is written out because ``MCMC.run`` compiles and samples in one call, and so cannot be timed.
    """

    def __init__(self, data: Arrays, form: Form, *, tune: int, draws: int, chains: int) -> None:
        numpyro.set_host_device_count(chains)
        numpyro.enable_x64()
        self._chains = chains

        def chain(key: Any, data: Values, target_accept: Any) -> Any:
            key, other = jax.random.split(key)
            start = jax.random.uniform(other, data["start"].shape, minval=-1, maxval=1)
            kernel = NUTS(
                potential_fn=lambda free: -log_density(jnp, jax.nn.softplus, free, data, form),
                target_accept_prob=target_accept,
            )

            def step(state: Any, _: None) -> Any:
                state = kernel.sample(state, (), {})
                return state, (state.z, state.diverging, state.num_steps)

            trace = jax.lax.scan(step, kernel.init(key, tune, start), length=tune + draws)[1]
            return jax.tree.map(lambda values: values[tune:], trace)

        self._compiled = jax.pmap(chain).lower(*self._arguments(data, 0, 0.8)).compile()

    def _arguments(self, data: Arrays, seed: int, target_accept: float) -> tuple[Any, ...]:
        copies = jax.tree.map(lambda each: np.stack([each] * self._chains), (data, target_accept))
        return np.asarray(jax.random.split(jax.random.PRNGKey(seed), self._chains)), *copies

    def __call__(self, data: Arrays, *, seed: int, target_accept: float, cores: int) -> Chains:
        """Warm up and sample; JAX uses every core, whatever ``cores`` is."""
        arguments = self._arguments(data, seed, target_accept)
        began = time.perf_counter()
        trace = jax.block_until_ready(self._compiled(*arguments))
        seconds = time.perf_counter() - began
        free, diverging, steps = jax.tree.map(np.asarray, trace)
        return Chains(free, seconds, int(diverging.sum()), float(steps.mean()))
