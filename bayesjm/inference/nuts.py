"""Full Bayes: NUTS in the chart's coordinates."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesjm.graph.chart import SCORES, place
from bayesjm.graph.conditional import whitened_scores
from bayesjm.graph.problem import Problem
from bayesjm.inference.chains import Run, run_chains
from bayesjm.inference.density import Density
from bayesjm.inference.estimate import Estimate
from bayesjm.inference.metric import learned_mixing, pilot_mixing
from bayesjm.inference.progress import bar, compiling
from bayesjm.inference.smoothing import as_weights


class Nuts:
    """Chains that can be run more than once, each time from where they stopped.

    Warm-up has two halves. The first explores from points scattered around the pilot, and its draws
    and gradients give the dense mass matrix. The second tunes the step size under that matrix.
    """

    def __init__(
        self,
        problem: Problem,
        chains: int,
        cores: int,
        sampler: str,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> None:
        self._problem, self._cores, self._sampler, self._shown = problem, cores, sampler, progressbar
        self._density = Density(problem, compiling(progressbar))
        self._rng = rng
        began = time.perf_counter()
        self._density.precondition(
            self._density.start[: self._density.head], pilot_mixing(self._density, self._rng)
        )
        self._starts = self._rng.normal(size=(chains, len(self._density.start)))
        self._seconds = time.perf_counter() - began

    def run(
        self, draws: int, max_treedepth: int, score_step: int, *, tune: int, thin: int, target_accept: float
    ) -> Estimate:
        """Warm up, then keep one in ``thin`` draws, and the scores of one in ``score_step`` of those."""
        began, density, size = time.perf_counter(), self._density, self._starts.shape[1]
        kept = size if score_step else density.head
        explore = Run(tune // 4, tune // 3, 1, min(target_accept, 0.8), min(max_treedepth, 7), size)
        final = Run(tune - explore.tune - explore.draws, draws, thin, target_accept, max_treedepth, kept)
        with bar("Sampling", len(self._starts) * (tune + draws * thin), self._shown) as progress:
            self._explore(explore, progress.update)
            if self._sampler == "pymc":
                from bayesjm.inference.pymc_chains import run_pymc_chains

                # PyMC draws a bar of its own.
                progress.close()
                x, stats = run_pymc_chains(
                    density, self._starts, final, self._seeds(), self._cores, self._shown
                )
            else:
                x, stats = run_chains(
                    density, self._starts, final, self._seeds(), self._cores, progress.update
                )
        self._seconds += time.perf_counter() - began
        return self._estimate(x, stats, thin, score_step)

    def _seeds(self) -> np.ndarray:
        return self._rng.integers(2**31, size=len(self._starts))

    def _explore(self, run: Run, advance: Callable[[int], Any]) -> None:
        density, head = self._density, self._density.head
        x, _ = run_chains(density, self._starts, run, self._seeds(), self._cores, advance)
        pooled = x.reshape(-1, x.shape[-1])
        gradients = np.array([density(point)[1][:head] for point in pooled])
        centre, mixing = pooled[:, :head].mean(axis=0), learned_mixing(pooled[:, :head], gradients)
        self._starts = x[:, -1].copy()
        self._starts[:, :head] = np.linalg.solve(mixing, (self._starts[:, :head] - centre).T).T
        density.precondition(density.centre + density.mixing @ centre, density.mixing @ mixing)

    def _estimate(self, x: np.ndarray, stats: dict[str, np.ndarray], thin: int, score_step: int) -> Estimate:
        problem = self._problem
        free = self._density.name(x)
        point = place(problem.chart, free)
        scores = None
        if SCORES in free:
            thinned = {name: values[:, ::score_step] for name, values in free.items()}
            standard = thinned[SCORES]
            scores, batch = np.empty(standard.shape), max(1, 2**14 // standard.shape[-1])
            for chain, begin in np.ndindex(len(x), -(-standard.shape[1] // batch)):
                own = chain, slice(begin * batch, (begin + 1) * batch)
                some = place(problem.chart, {name: values[own] for name, values in thinned.items()})
                scores[own] = whitened_scores(
                    problem.observations, some.sites, some.parameters, standard[own]
                )[0]
        info = {
            "n_divergent": int(stats["diverging"].sum()),
            "n_transitions": stats["diverging"].size,
            "score_step": score_step,
        }
        # A kept draw answers for the transitions that were dropped before it.
        diverging = stats["diverging"].reshape(len(x), -1, thin).any(axis=-1)
        stats = {name: values[:, thin - 1 :: thin] for name, values in stats.items()} | {
            "diverging": diverging
        }
        weights = as_weights(point.smoothing)
        return Estimate(
            "nuts",
            problem.structure,
            point.parameters,
            weights,
            self._seconds,
            scores=scores,
            sample_stats=stats,
            info=info,
        )
