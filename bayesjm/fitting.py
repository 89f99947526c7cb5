"""Run a method and turn its estimate into a finished fit."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bayesjm.checking import Seed, generator, whole_number
from bayesjm.compiler.runtime import running_time
from bayesjm.data import JointData
from bayesjm.errors import InputError
from bayesjm.inference.estimate import Estimate
from bayesjm.inference.jobs.progress import say
from bayesjm.inference.jobs.threads import using_cores
from bayesjm.inference.mcem import uncertainty
from bayesjm.inference.mcem.selection import Search
from bayesjm.inference.nuts.prior_limits import prior_findings
from bayesjm.inference.start.choice import Choice
from bayesjm.limits import check_limit
from bayesjm.model.graph.problem import Problem
from bayesjm.model.observations import observe
from bayesjm.model.priors import Priors
from bayesjm.model.structure import Structure
from bayesjm.results.assembly import assemble
from bayesjm.results.checks.screening.running import with_screening
from bayesjm.results.convergence import earlier_divergences
from bayesjm.results.fit import Fit
from bayesjm.results.prediction.score_draws import draw_scores

if TYPE_CHECKING:
    from bayesjm.model.graph.additions import Additions

# What a default run tries in turn until it converges: target acceptance, and transitions a kept draw.
_EFFORTS, _GENTLE_EFFORTS = ((0.85, 1), (0.95, 2), (0.99, 5)), ((0.95, 1), (0.98, 2), (0.99, 5))
_FEW_SUBJECTS, _FEW_VALUES = 300, 40
_ATTEMPT_COLUMNS = ("target_accept", "thin", "n_transitions", "n_divergent")
# Arrays with an entry for each draw and subject are kept by default up to this many numbers.
_PER_SUBJECT_LIMIT = 2 * 10**7


def default_efforts(structure: Structure, data: JointData) -> tuple[tuple[float, int], ...]:
    """Give the runs to try. A loosely known hazard has tight corners, and such models are quick to sample."""
    event, few = structure.event, data.n_subjects < _FEW_SUBJECTS
    loose = event and (not structure.trajectories or event.cure or (event.spline.in_log_time and few))
    efforts = _GENTLE_EFFORTS if loose else _EFFORTS
    vague = any(
        not each.family.has_unit and len(data.curves[each.name].time) < _FEW_VALUES * data.n_subjects
        for each in structure.trajectories
    )
    if event and few and vague:
        # Short discrete diaries hardly measure the scores, so β mixes too slowly for the shortest run.
        return tuple((accept, 2 * attempt) for attempt, (accept, _) in enumerate(efforts, 1))
    return efforts


class Fitting:
    """One call of a fitting method, with the options that all methods share checked at once.

    ``info`` holds facts for the fit to carry.
    """

    def __init__(
        self,
        data: JointData,
        priors: Priors,
        seed: Seed,
        cores: int | None,
        store_scores: bool | int | None,
        log_likelihood: bool | None,
        progressbar: bool,
    ) -> None:
        if not isinstance(store_scores, bool | None):
            whole_number("store_scores (unless True or False)", store_scores, 1)
        self.rng, self._seed = generator(seed), int(seed) if isinstance(seed, int | np.integer) else None
        self._cores = int(joblib.cpu_count()) if cores is None else whole_number("cores", cores, 1)
        self.data, self._priors, self._shown = data, priors, progressbar
        self._store_scores, self._log_likelihood = store_scores, log_likelihood
        self.info: dict[str, Any] = {}

    def by_nuts(
        self,
        problem: Problem,
        added: "Additions | None",
        choice: Choice,
        efforts: tuple[tuple[float, int], ...],
        given: dict[str, Any],
    ) -> Fit:
        """Sample with each effort in turn, until the fit converges; ``given`` holds the user's settings."""
        from bayesjm.inference.nuts.sampler import Nuts

        choice = choice.then(
            Choice(choice.structure, problems=prior_findings(choice.structure.event, self.data))
        )
        step = self._score_step(problem.structure, given["chains"] * given["draws"])
        with threadpool_limits(1), using_cores(self._cores):
            nuts = Nuts(
                problem, added, given["chains"], self._cores, given["nuts_sampler"], self.rng, self._shown
            )
            attempts: list[dict[str, Any]] = []
            for attempt, (accept, thin) in enumerate(efforts, 1):
                # Chains that were only too short gain nothing from smaller steps.
                if attempt == 2 and not attempts[0]["n_divergent"]:
                    accept = attempts[0]["target_accept"]
                if attempt > 1:
                    say("Not converged yet. Running longer.", self._shown)
                own = {"tune": given["tune"] * thin, "thin": thin, "target_accept": accept}
                estimate = nuts.run(given["draws"], given["max_treedepth"], step, **own)
                estimate.info |= given | own | {"attempts": attempt}
                attempts.append({key: estimate.info[key] for key in _ATTEMPT_COLUMNS})
                if attempt > 1:
                    estimate.tables["attempts"] = pd.DataFrame(attempts)
                    estimate.problems += earlier_divergences(attempts[:-1])
                fit = self._assemble(estimate, choice)
                if fit.converged:
                    break
            return self._finish(fit)

    def by_maximum(
        self,
        name: str,
        choice: Choice,
        search: Search,
        method: uncertainty.Method,
        bootstrap: int = 0,
        refit: uncertainty.Method | None = None,
    ) -> Fit:
        """Maximise by ``method``; bootstrap replicates use ``refit`` if that differs."""
        if whole_number("bootstrap", bootstrap, 0):
            whole_number("bootstrap (unless 0)", bootstrap, uncertainty.FEWEST_REPLICATES)
            if choice.structure.event and choice.structure.event.frailty:
                raise InputError(
                    "bootstrap cannot be combined with frailty: resampling subjects would hold the sites "
                    "fixed, and give intervals that are too narrow. Leave it out, or use NUTS."
                )
        with threadpool_limits(1), using_cores(self._cores):
            began, maximum = running_time(), method(choice.structure, self.data, search)
            estimate = uncertainty.with_normal_draws(name, maximum, self.rng)
            if bootstrap:
                seed = int(self.rng.integers(2**31))
                estimate = uncertainty.with_bootstrap(
                    estimate, refit or method, self.data, bootstrap, seed, search.workers
                )
            estimate.seconds = running_time() - began
            if any(table.endswith("selection") for table in estimate.tables):
                estimate.info["criterion"] = search.criterion
            structure, draws = estimate.structure, estimate.draws
            if structure.trajectories and (step := self._score_step(structure, draws.eigenvalue.shape[1])):
                # The comparators' scores know nothing of the event.
                seen = observe(structure, self.data, event=name in ("mcem", "laplace"))
                estimate.scores = draw_scores(structure, seen, maximum.point, draws[:, ::step], self.rng)
                estimate.info["score_step"] = step
            return self._finish(self._assemble(estimate, choice))

    def _score_step(self, structure: Structure, n_draws: int) -> int:
        size = n_draws * self.data.n_subjects * structure.n_components
        if self._store_scores:
            check_limit("numbers", size // self._store_scores, "store_scores")
        if self._log_likelihood:
            check_limit("numbers", n_draws * self.data.n_subjects, "log_likelihood")
        return int(size <= _PER_SUBJECT_LIMIT if self._store_scores is None else self._store_scores)

    def _assemble(self, estimate: Estimate, choice: Choice) -> Fit:
        estimate = replace(
            estimate,
            info=estimate.info | {"random_seed": self._seed} | choice.info | self.info,
            tables=estimate.tables | choice.tables,
            problems=estimate.problems + choice.problems,
        )
        return Fit(assemble(estimate, self.data, self._priors), parts=estimate.structure.plugins)

    def _finish(self, fit: Fit) -> Fit:
        fit = Fit(with_screening(fit, self.data), parts=fit.fitted.structure.plugins)
        for category, sentence in fit.warnings:
            warnings.warn(sentence, category, skip_file_prefixes=(str(Path(__file__).parent),))
        # These integrals have no good shortcut, and would take longer than the fit.
        slow = fit.fitted.structure.flexible
        size = self.data.n_subjects * np.prod(fit.fitted.draws.eigenvalue.shape[:2])
        if size <= _PER_SUBJECT_LIMIT and not slow if self._log_likelihood is None else self._log_likelihood:
            say("Computing each subject's log-likelihood.", self._shown)
            fit.compute_log_likelihood(kinds="joint", cores=self._cores)
        return fit
