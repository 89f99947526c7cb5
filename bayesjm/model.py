"""The joint model: data and options in, fits out."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from bayesjm import errors
from bayesjm.data import JointData
from bayesjm.errors import InputError, unknown_name
from bayesjm.graph.observations import observe
from bayesjm.graph.priors import Priors
from bayesjm.graph.problem import Problem
from bayesjm.inference.charting import fit_chart
from bayesjm.inference.estimate import Estimate
from bayesjm.inference.pilot import pilot_estimate
from bayesjm.inference.progress import say
from bayesjm.inference.smoothing import from_user_units
from bayesjm.results.assembly import assemble
from bayesjm.results.fit import Fit
from bayesjm.specification import complete_cases, specify, whole_number

if TYPE_CHECKING:
    import pymc

type Seed = int | np.random.Generator | None

# What a default run tries in turn until it converges: target acceptance, and transitions a kept draw.
_EFFORTS = ((0.85, 1), (0.95, 2), (0.99, 5))
# Arrays with an entry for each draw and subject are kept by default up to this many numbers.
_PER_SUBJECT_LIMIT = 2 * 10**7


class JointModel:
    """Functional PCA of each subject's trajectory, feeding the hazard of a later event.

    Parameters
    ----------
    data : JointData
        Without outcomes, the model is functional PCA alone.
    family : str or dict
        ``gaussian``, ``bernoulli``, ``binomial``, ``poisson``, ``negative_binomial`` or ``student_t``.
        With several trajectories, this and the options marked † may be dicts by trajectory name.
    covariates : str, optional
        A formula for the hazard's covariates, such as ``"age + female + trial"``.
    n_components : int or "auto"
        † The number of principal components, p. With 0 the trajectory is left out, which makes the
        model plain interval-censored regression. "auto" chooses by the observed-data BIC.
    n_basis : int, optional
        † The number of B-splines, q. By default a third of the typical subject's number of values,
        between 6 and 30.
    window : (float, float), optional
        † The trajectory's time range. By default that of the data.
    hazard_knots : int or sequence of float, optional
        The number of knots in the log baseline hazard, K, or their times. By default min(N / 4, 30).
    hazard : {"linear", "log"}
        Whether the log baseline hazard is piecewise linear in time, or in log time.
    strata : str, optional
        A column whose levels each get a baseline hazard.
    resolution : float, optional
        The unit that event times were rounded up to, so that an exact t means (t − resolution, t].
    priors : Priors or dict, optional
        Those that should differ from the defaults.
    drop_missing : bool
        Leave out subjects who lack a covariate, in place of raising an error.

    Attributes
    ----------
    data : JointData
        The subjects that are fitted.
    priors : Priors
        All the priors.
    """

    def __init__(
        self,
        data: JointData,
        *,
        family: str | Mapping[str, str] = "gaussian",
        covariates: str | None = None,
        n_components: int | str | Mapping[str, int | str] = "auto",
        n_basis: int | Mapping[str, int] | None = None,
        window: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
        hazard_knots: int | Sequence[float] | None = None,
        hazard: str = "linear",
        strata: str | None = None,
        resolution: float | None = None,
        priors: Priors | Mapping[str, Any] | None = None,
        drop_missing: bool = False,
    ) -> None:
        if not isinstance(data, JointData):
            raise InputError(f"data must be a JointData, not a {type(data).__name__}.")
        self._options = {name: value for name, value in locals().items() if name not in ("self", "data")}
        self.data = complete_cases(data, covariates, strata) if drop_missing else data
        self.priors = priors if isinstance(priors, Priors) else Priors.from_dict(dict(priors or {}))
        self._structure, self._automatic = specify(self.data, self.priors, self._options)
        self._observations = observe(self._structure, self.data)

    def with_data(self, data: JointData) -> "JointModel":
        """Give a model with the same options for other data, such as the training part of a fold."""
        return JointModel(data, **self._options)

    @cached_property
    def pymc_model(self) -> "pymc.Model":
        """The PyMC graph, whose terms NUTS and MCEM both evaluate; `build_model` lists their names."""
        from bayesjm.graph.build import build_model

        return build_model(self._problem(None, progressbar=False))

    def _problem(self, smoothing: Mapping[str, Any] | None, *, progressbar: bool) -> Problem:
        fixed = from_user_units(self._structure, smoothing)
        structure = self._structure
        chart = fit_chart(structure, self._observations, pilot_estimate(structure, self._observations), fixed)
        return Problem(structure, self._observations, chart, self.priors)

    def sample(
        self,
        *,
        draws: int | None = None,
        tune: int = 300,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        nuts_sampler: str = "nutpie",
        target_accept: float | None = None,
        max_treedepth: int = 10,
        smoothing: Mapping[str, Any] | None = None,
        store_scores: bool | int | None = None,
        log_likelihood: bool | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Draw from the posterior with NUTS.

        Unless ``draws`` or ``target_accept`` is given, a run that fails its convergence checks is
        followed by up to two longer ones with smaller steps. The last is returned, and timed with the rest.

        Parameters
        ----------
        draws, tune, chains, cores, random_seed, target_accept, max_treedepth, progressbar
            As in PyMC. By default 1,000 draws a chain, on all cores. The same seed gives the same
            draws on any number of cores.
        nuts_sampler : {"nutpie", "pymc"}
            Whose NUTS makes the draws.
        smoothing : dict, optional
            Any of ``h_mean``, ``h_eigenfunction`` and ``hazard_variance`` to hold fixed, in the user's
            units; another fit's ``smoothing`` will do. The rest are sampled.
        store_scores : bool or int, optional
            Whether to keep the draws of each subject's scores. An integer k keeps every k-th, in the
            group ``thinned_posterior``. By default they are kept up to 20 million numbers.
        log_likelihood : bool, optional
            Whether to compute the group ``log_likelihood``. By default, under the same limit.
        """
        from bayesjm.inference.nuts import Nuts

        if nuts_sampler not in ("nutpie", "pymc"):
            raise unknown_name("nuts_sampler", nuts_sampler, ("nutpie", "pymc"))
        if target_accept is not None and not 0 < target_accept < 1:
            raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        efforts = _EFFORTS if draws is None and target_accept is None else ((target_accept or 0.9, 1),)
        draws = 1000 if draws is None else whole_number("draws", draws, 10)
        tune, chains = whole_number("tune", tune, 40), whole_number("chains", chains, 1)
        max_treedepth, cores = whole_number("max_treedepth", max_treedepth, 1), _cores(cores)
        if store_scores is not None and not isinstance(store_scores, bool):
            whole_number("store_scores", store_scores, 1)

        with threadpool_limits(1):
            problem = self._problem(smoothing, progressbar=progressbar)
            n_scores = chains * draws * self.data.n_subjects * problem.structure.n_components
            score_step = int(n_scores <= _PER_SUBJECT_LIMIT if store_scores is None else store_scores)
            nuts = Nuts(
                problem,
                chains=chains,
                cores=cores,
                sampler=nuts_sampler,
                seed=random_seed,
                progressbar=progressbar,
            )
            for attempt, (accept, thin) in enumerate(efforts, 1):
                if attempt > 1:
                    say(
                        "The run fell short of the convergence checks. Running longer, with smaller steps.",
                        progressbar,
                    )
                settings = {"draws": draws, "tune": tune * thin, "thin": thin, "target_accept": accept}
                estimate = nuts.run(**settings, max_treedepth=max_treedepth, score_step=score_step)  # type: ignore[arg-type]
                estimate.info |= settings | {
                    "chains": chains,
                    "nuts_sampler": nuts_sampler,
                    "attempts": attempt,
                }
                fit = self._assemble(estimate, random_seed)
                if fit.converged:
                    break
            return self._finish(fit, log_likelihood, progressbar)

    def fit(self, method: str = "nuts", options: Mapping[str, Any] | None = None) -> Fit:
        """Fit by the method of this name, passing it ``options`` as keywords."""
        methods: dict[str, Callable[..., Fit]] = {"nuts": self.sample}
        if method not in methods:
            raise unknown_name("method", method, methods)
        valid = inspect.signature(methods[method]).parameters
        if wrong := [name for name in options or {} if name not in valid]:
            raise unknown_name(f"option for {method}:", wrong[0], valid)
        return methods[method](**(options or {}))

    def _assemble(self, estimate: Estimate, seed: Seed) -> Fit:
        seeded = {"random_seed": int(seed) if isinstance(seed, int | np.integer) else None}
        return Fit(assemble(replace(estimate, info=estimate.info | seeded), self.data, self.priors))

    def _finish(self, fit: Fit, log_likelihood: bool | None, progressbar: bool) -> Fit:
        for category, sentence in fit._stored["findings"]:
            warnings.warn(sentence, getattr(errors, category), stacklevel=3)
        return fit


def _cores(cores: int | None) -> int:
    return int(cpu_count()) if cores is None else whole_number("cores", cores, 1)
