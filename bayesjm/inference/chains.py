"""Run nutpie's chains on a compiled density."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event
from typing import Any

import numpy as np
import pyarrow

from bayesjm.inference.deferred import deferred
from bayesjm.inference.density import Density

# nutpie would import ArviZ with all its plots, which is nearly half the wait before a small fit.
with deferred("arviz"):
    import nutpie
    from nutpie import _lib
    from nutpie.sample import CompiledModel

#: nutpie's statistics, under the names that ArviZ and PyMC use.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
# With this many scores, leapfrog's error on their standard normal part is what limits the step size,
# so that part is integrated exactly. With fewer, the parameters' tails limit it and little is gained.
_MANY_SCORES = 1000
# Longer steps than this are accepted in the bulk of the posterior, but stick in its tails.
_EXACT_NORMAL = {"exact_normal_trajectory": True, "max_step_size": 0.5}


@dataclass(frozen=True)
class Run:
    """One stretch of sampling.

    Attributes
    ----------
    tune, draws, target_accept, max_treedepth
        As in PyMC.
    thin : int
        One transition in this many is kept as a draw.
    kept : int
        How many leading coordinates of each draw are recorded.
    """

    tune: int
    draws: int
    thin: int
    target_accept: float
    max_treedepth: int
    kept: int


@dataclass(frozen=True)
class _Chain(CompiledModel):
    density: Density
    start: np.ndarray
    kept: int

    @property
    def n_dim(self) -> int:
        return len(self.start)

    def _make_sampler(self, settings: Any, init_mean: Any, cores: int, *progress_and_store: Any) -> Any:
        code, frame, sizes = (
            self.density.call.compiled,
            self.density.call.frame.ctypes.data,
            {"coordinate": self.kept},
        )
        model = _lib.PyMcModel(
            _lib.LogpFunc(code.address("density"), frame, self),
            _lib.ExpandFunc(self.n_dim, self.kept, code.address("record"), frame, self),
            _lib.PyVariable.new_variables(["x"], ["float64"], [(self.kept,)], sizes, {"x": ("coordinate",)}),
            self.n_dim,
            sizes,
            {},
            lambda seed: self.start,
            None,
        )
        return _lib.PySampler.from_pymc(settings, cores, model, *progress_and_store)


def run_chains(
    density: Density,
    starts: np.ndarray,
    run: Run,
    seeds: np.ndarray,
    cores: int,
    advance: Callable[[int], Any],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Run a chain from each row of ``starts``; give the draws and each transition's statistics.

    Each chain is a sampler of its own, which is the one way to tell nutpie where each must start.
    """
    draws, abandoned = np.empty((len(starts), run.draws, run.kept)), Event()
    integrator: dict[str, Any] = {}
    if starts.shape[1] - density.head >= _MANY_SCORES:
        integrator, starts = _EXACT_NORMAL, starts.copy()
        # nutpie takes its first scales from one gradient, so a score that starts near 0 forces tiny steps.
        starts[:, density.head :] = np.sign(starts[:, density.head :])

    def one(chain: int) -> dict[str, np.ndarray]:
        done = 0

        def report(progress: Any) -> None:
            nonlocal done
            advance(progress[0].finished_draws - done)
            done = progress[0].finished_draws

        sampler = nutpie.sample(
            _Chain(None, density.for_thread(), np.ascontiguousarray(starts[chain]), run.kept),
            tune=run.tune,
            draws=run.draws * run.thin,
            chains=1,
            cores=1,
            seed=int(seeds[chain]),
            target_accept=run.target_accept,
            maxdepth=run.max_treedepth,
            progress_bar=False,
            progress_callback=report,
            return_raw_trace=True,
            blocking=False,
            **integrator,
        )
        while True:
            try:
                trace: Any = sampler.wait(timeout=0.5)
                break
            except TimeoutError:
                if abandoned.is_set():
                    sampler.cancel()
                    return {}
        advance(run.tune + run.draws * run.thin - done)
        (values,), (statistics,) = trace.get_arrow_trace()
        column = values.column("x")
        draws[chain] = _to_numpy(column, flatten=True).reshape(-1, run.kept)[
            run.tune + run.thin - 1 :: run.thin
        ]
        return {new: _to_numpy(statistics.column(old))[run.tune :] for old, new in STATISTICS.items()}

    with ThreadPoolExecutor(cores) as pool:
        try:
            each = list(pool.map(one, range(len(starts))))
        finally:
            # After an interrupt the chains still running must stop too.
            abandoned.set()
    return draws, {name: np.stack([chain[name] for chain in each]) for name in each[0]}


def _to_numpy(column: Any, *, flatten: bool = False) -> np.ndarray:
    array = pyarrow.array(column)
    return (array.flatten() if flatten else array).to_numpy(zero_copy_only=False)
