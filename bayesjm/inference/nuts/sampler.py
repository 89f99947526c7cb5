"""Full Bayes: NUTS in the blocks' coordinates."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesjm.errors import InputError, name_some
from bayesjm.inference.estimate import Added, Estimate
from bayesjm.inference.jobs.progress import bar, compiling
from bayesjm.inference.nuts.chains import Run, run_chains
from bayesjm.inference.nuts.density import ADDED, Density
from bayesjm.inference.nuts.mass_matrix import learned_mixing, pilot_mixing
from bayesjm.inference.nuts.skew_fit import fitted_skew
from bayesjm.model.graph.problem import Problem
from bayesjm.model.graph.skew import Skew
from bayesjm.model.layout import Layout
from bayesjm.model.parts.score_law import SCORES

if TYPE_CHECKING:
    from bayesjm.model.graph.additions import Additions


class Nuts:
    """Chains that can be run more than once, each time from where they stopped.

    Warm-up has two halves. The first explores from points scattered around the pilot, and its draws
    and gradients give the dense mass matrix. The second tunes the step size under that matrix.
    """

    def __init__(
        self,
        problem: Problem,
        added: "Additions | None",
        chains: int,
        cores: int,
        sampler: str,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> None:
        self._problem, self._cores, self._sampler, self._shown = problem, cores, sampler, progressbar
        self._density = Density(problem, compiling(progressbar), added)
        self._rng, self._added = rng, added
        began = time.perf_counter()
        self._density.precondition(
            self._density.start[: self._density.head], pilot_mixing(self._density, self._rng)
        )
        _fit_skew(self._density)
        self._starts = self._rng.normal(size=(chains, len(self._density.start)))
        if added:
            self._starts = _with_density(self._density, self._starts, added.names)
        self._seconds = time.perf_counter() - began

    def run(
        self, draws: int, max_treedepth: int, score_step: int, *, tune: int, thin: int, target_accept: float
    ) -> Estimate:
        """Warm up, then keep one in ``thin`` draws, and the scores of one in ``score_step`` of those."""
        began, density, size = time.perf_counter(), self._density, self._starts.shape[1]
        every = score_step == 1 or (self._added and SCORES in self._added.reads)
        kept = size if every or (score_step and self._sampler == "pymc") else density.head
        explore = Run(tune // 4, tune // 3, 1, min(target_accept, 0.8), min(max_treedepth, 7), density.head)
        final = Run(tune - explore.tune - explore.draws, draws, thin, target_accept, max_treedepth, kept)
        few = np.empty((len(self._starts), -(-draws // score_step) if score_step else 0, size))

        def watch(own: Density, chain: int, draw: int, x: np.ndarray) -> None:
            if draw % score_step == 0:
                few[chain, draw // score_step] = x

        if score_step and kept < size:
            final = replace(final, watch=watch)
        with bar("Sampling", len(self._starts) * (tune + draws * thin), self._shown) as progress:
            self._explore(explore, progress.update)
            if self._sampler == "pymc":
                from bayesjm.inference.nuts.pymc_chains import run_pymc_chains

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
        return self._estimate(
            x, x[:, ::score_step] if score_step and kept == size else few, stats, thin, score_step
        )

    def _seeds(self) -> np.ndarray:
        return self._rng.integers(2**31, size=len(self._starts))

    def _explore(self, run: Run, advance: Callable[[int], Any]) -> None:
        density, head = self._density, self._density.head
        gradients, last = np.empty((len(self._starts), run.draws, head)), self._starts.copy()

        def watch(own: Density, chain: int, draw: int, x: np.ndarray) -> None:
            gradients[chain, draw], last[chain] = own(x)[1][:head], x

        x, _ = run_chains(
            density, self._starts, replace(run, watch=watch), self._seeds(), self._cores, advance
        )
        pooled = x.reshape(-1, head)
        centre, mixing = pooled.mean(axis=0), learned_mixing(pooled, gradients.reshape(-1, head))
        last[:, :head] = np.linalg.solve(mixing, (last[:, :head] - centre).T).T
        density.precondition(density.centre + density.mixing @ centre, density.mixing @ mixing)
        whitened = density.skew.place(density.scores_in(last))[0]
        _fit_skew(density)
        density.scores_in(last)[:] = density.skew.locate(whitened)
        self._starts = last

    def _estimate(
        self, x: np.ndarray, with_scores: np.ndarray, stats: dict[str, np.ndarray], thin: int, score_step: int
    ) -> Estimate:
        problem, added, free = self._problem, self._added, self._density.name(x[..., : self._density.head])
        values = problem.place(free)[0]
        scores = self._scores(with_scores) if problem.structure.trajectories and score_step else None
        if added and SCORES in added.reads:
            values[SCORES] = self._scores(x)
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
        weights = Layout(problem.structure).weights_in(values)
        estimate = Estimate(
            "nuts",
            problem.structure,
            values.parameters,
            weights,
            self._seconds,
            scores=scores,
            sample_stats=stats,
            info=info,
        )
        if added:
            estimate.added = Added(added.variables(values, free[ADDED]), added.coords, set(added.reads))
            estimate.info |= {"added": added.names} | ({"added_to_density": True} if added.has_terms else {})
        return estimate

    def _scores(self, x: np.ndarray) -> np.ndarray:
        """Give the scores of these draws, working on a few at a time."""
        scores = np.empty(self._density.scores_in(x).shape)
        batch = max(1, 2**14 // scores.shape[-1])
        for chain, begin in np.ndindex(len(scores), -(-scores.shape[1] // batch)):
            own = chain, slice(begin * batch, (begin + 1) * batch)
            scores[own] = self._problem.place(self._density.name(x[own]))[0][SCORES]
        return scores


def _fit_skew(density: Density) -> None:
    """Fit the scores' map with the parameters at their centre."""

    def slope(skew: Skew, scores: np.ndarray) -> np.ndarray:
        if skew is not density.skew:
            density.precondition(density.centre, density.mixing, skew)
        return density.scores_in(density(np.append(np.zeros(density.head), scores))[1])

    if len(density.start) > density.head:
        density.precondition(density.centre, density.mixing, fitted_skew(density.skew, slope))


def _with_density(density: Density, starts: np.ndarray, names: list[str]) -> np.ndarray:
    """Draw the chains' starts in towards the pilot, until the terms that the user added allow them."""
    for start in starts:
        shares = (share for share in (1, 0.5, 0.2, 0.05, 0.001) if np.isfinite(density(share * start)[0]))
        if (share := next(shares, None)) is None:
            raise InputError(
                f"With {name_some(names)} added, the log density is not finite where sampling starts."
            )
        start *= share
    return starts
