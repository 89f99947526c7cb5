"""Run nutpie's chains on a compiled density."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import count
from threading import Event
from typing import Any

import numpy as np

from bayesjm.compiler.fallback import say_once
from bayesjm.compiler.shares import Shares
from bayesjm.inference.nuts.density import Density
from bayesjm.inference.nuts.nutpie_private import ChainTask, DirectChain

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
# Longer steps than these are accepted in the bulk of the posterior, but stick in its tails. Acceptance is
# often above any target, so a high one must lower the limit to have an effect.
_LONGEST_STEP, _LONGEST_GENTLE_STEP, _GENTLE = 0.5, 0.3, 0.95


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
    watch : callable or None
        Is shown each whole draw in passing, after the chain's density, its number and the draw's.
    """

    tune: int
    draws: int
    thin: int
    target_accept: float
    max_treedepth: int
    kept: int
    watch: Callable[[Density, int, int, np.ndarray], None] | None = None


class _PublicChain:
    """What `DirectChain` offers, through nutpie's public interface."""

    def __init__(self, density: Density, task: ChainTask) -> None:
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        start, kept, seed, settings, report, watch = task

        def record(x: np.ndarray) -> dict[str, np.ndarray]:
            if watch:
                watch(x)
            return {"x": x[:kept].copy()}

        model = from_pyfunc(
            len(start),
            lambda: density,
            lambda *seeds: record,
            [np.dtype(float)],
            [(kept,)],
            ["x"],
            make_initial_point_fn=lambda seed: start,
        )
        self._sampler = nutpie.sample(
            model,
            cores=1,
            seed=seed,
            save_warmup=False,
            progress_bar=False,
            progress_callback=report,
            blocking=False,
            **settings,
        )

    def wait(self, seconds: float, statistics: list[str]) -> dict[str, np.ndarray]:
        trace = self._sampler.wait(timeout=seconds)
        found = {name: trace["sample_stats"][name] for name in statistics} | {"x": trace["posterior"]["x"]}
        return {name: each.to_numpy()[0] for name, each in found.items()}

    def cancel(self) -> None:
        self._sampler.cancel()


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
    settings: dict[str, Any] = {"tune": run.tune, "draws": run.draws * run.thin, "chains": 1}
    settings |= {"target_accept": run.target_accept, "maxdepth": run.max_treedepth}
    failures: list[Exception] = []
    if starts.shape[1] - density.head >= _MANY_SCORES:
        longest = _LONGEST_STEP if run.target_accept < _GENTLE else _LONGEST_GENTLE_STEP
        settings |= {"exact_normal_trajectory": True, "max_step_size": longest}
        starts = starts.copy()
        # nutpie takes its first scales from one gradient, so a score that starts near 0 forces tiny steps.
        starts[:, density.head :] = np.sign(starts[:, density.head :])

    def one(chain: int) -> dict[str, np.ndarray]:
        done = 0

        def report(progress: Any) -> None:
            nonlocal done
            advance(progress[0].finished_draws - done)
            done = progress[0].finished_draws

        def finish(sampler: DirectChain | _PublicChain) -> dict[str, np.ndarray]:
            while not abandoned.is_set():
                with suppress(TimeoutError):
                    found = sampler.wait(0.5, list(STATISTICS))
                    advance(run.tune + run.draws * run.thin - done)
                    draws[chain] = found["x"][run.thin - 1 :: run.thin]
                    return {new: found[old] for old, new in STATISTICS.items()}
            sampler.cancel()
            return {}

        def watch(x: np.ndarray) -> None:
            draw, rest = divmod(next(transitions), run.thin)
            if run.watch and draw >= 0 and rest == run.thin - 1:
                run.watch(own, chain, draw, x)

        own, transitions = density.for_thread(), count(-run.tune)
        start = np.ascontiguousarray(starts[chain])
        task = ChainTask(start, run.kept, int(seeds[chain]), settings, report, watch if run.watch else None)
        with own.call.threads(cores // at_once) if isinstance(own.call, Shares) else nullcontext():
            if isinstance(own.call, Shares) and not own.added:
                try:
                    return finish(DirectChain(own.call, task))
                except (ImportError, AttributeError, LookupError, TypeError, ValueError) as error:
                    failures.append(error)
                    transitions = count(-run.tune)
            return finish(_PublicChain(own, task))

    # Added terms are called from Python, where threads would only wait for each other.
    at_once = 1 if density.added else min(cores, len(starts))
    with ThreadPoolExecutor(at_once) as pool:
        try:
            each = list(pool.map(one, range(len(starts))))
        finally:
            # After an interrupt the chains still running must stop too.
            abandoned.set()
    if failures:
        say_once("The direct route to nutpie", "its public interface", failures[0])
    return draws, {name: np.stack([chain[name] for chain in each]) for name in each[0]}
