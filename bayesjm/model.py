"""The joint model: data and options in, fits out."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bayesjm import __version__, errors
from bayesjm.data import JointData
from bayesjm.errors import InputError, unknown_name
from bayesjm.graph.arrays import named_arrays
from bayesjm.graph.observations import observe
from bayesjm.graph.priors import Priors
from bayesjm.graph.problem import Problem
from bayesjm.graph.structure import Structure
from bayesjm.inference import maximum, two_stage, uncertainty
from bayesjm.inference.charting import fit_chart
from bayesjm.inference.components import choose_components
from bayesjm.inference.criteria import CRITERIA
from bayesjm.inference.estimate import Estimate
from bayesjm.inference.pilot import pilot_estimate
from bayesjm.inference.progress import say
from bayesjm.inference.selection import Search
from bayesjm.inference.smoothing import from_user_units
from bayesjm.inference.workers import Workers
from bayesjm.native.runtime import running_time
from bayesjm.results.assembly import assemble
from bayesjm.results.cohort import generator
from bayesjm.results.fit import Fit
from bayesjm.results.scores import draw_scores
from bayesjm.specification import complete_cases, grid_axes, specify, whole_number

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
        model plain interval-censored regression. "auto" adds components while the trajectory's own
        BIC falls and each explains at least 1% of the curves' variance, up to 6.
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

    @property
    def n_components(self) -> int | dict[str, int]:
        """The number of components after any "auto" is settled, by name if there are several trajectories."""
        return self._chosen[0].component_counts

    @cached_property
    def _chosen(self) -> tuple[Structure, pd.DataFrame | None, str]:
        if not any(self._automatic):
            return self._structure, None, ""
        with threadpool_limits(1):
            return choose_components(self._structure, self._automatic, self.data)

    def _settled(self, progressbar: bool) -> Structure:
        if any(self._automatic):
            say("Choosing the number of components.", progressbar and "_chosen" not in vars(self))
            say(self._chosen[2], progressbar)
        return self._chosen[0]

    @cached_property
    def pymc_model(self) -> "pymc.Model":
        """The PyMC graph, whose terms NUTS and MCEM both evaluate; `build_model` lists their names."""
        from bayesjm.graph.build import build_model

        return build_model(self._problem(None, progressbar=False))

    def _problem(self, smoothing: Mapping[str, Any] | None, *, progressbar: bool) -> Problem:
        fixed = from_user_units(self._structure, smoothing)
        structure = self._settled(progressbar)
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
        _check_store_scores(store_scores)
        rng = generator(random_seed)

        with threadpool_limits(1):
            problem = self._problem(smoothing, progressbar=progressbar)
            score_step = self._score_step(problem.structure, chains * draws, store_scores)
            nuts = Nuts(
                problem,
                chains=chains,
                cores=cores,
                sampler=nuts_sampler,
                seed=rng,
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
            return self._finish(fit, log_likelihood, cores, progressbar, stacklevel=3)

    def mcem(
        self,
        *,
        random_seed: Seed = None,
        smoothing: Mapping[str, Any] | None = None,
        grid: Mapping[str, Sequence[float]] | None = None,
        criterion: str = "aic",
        bootstrap: int = 0,
        tolerance: float = 0.1,
        max_iterations: int = 100,
        cores: int | None = None,
        cluster: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        store_scores: bool | int | None = None,
        log_likelihood: bool | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Maximise the penalised likelihood by Monte Carlo EM. No prior is used.

        Parameters
        ----------
        random_seed, store_scores, log_likelihood, progressbar
            As in `sample`.
        smoothing : dict, optional
            As in `sample`. What is not fixed here is selected on a 5 × 5 grid around a pilot estimate.
        grid : dict, optional
            Your own values to try, for any of ``n_components``, ``h`` (h_μ = h_ψ, as in the paper) and
            ``hazard_variance``, in the user's units. The fit's ``tables["selection"]`` has every point.
        criterion : {"aic", "bic", "paper_aic"}
            What the selection minimises. The paper's AIC depends on the unit of time.
        bootstrap : int
            How many times to resample the subjects for standard errors and bands. With 0 they come
            from Louis' formula.
        tolerance : float
            The Monte Carlo error allowed in any estimate, as a share of its standard error.
        max_iterations : int
            When to give up, with a warning.
        cores : int, optional
            Processes for the grid and the bootstrap; by default all, if the job is long enough to gain.
            The result does not depend on it.
        cluster : distributed.Client or str, optional
            A Dask client or scheduler address, used in place of local cores.
        checkpoint : path, optional
            A folder that keeps finished grid points and replicates, so that the same call resumes.
        """
        if isinstance(tolerance, bool) or not isinstance(tolerance, int | float) or not 0 < tolerance <= 1:
            raise InputError(f"tolerance must be a number above 0 and at most 1, not {tolerance!r}.")
        rng, limit = generator(random_seed), whole_number("max_iterations", max_iterations, 1)
        method = partial(maximum.by_mcem, rng=rng, tolerance=tolerance, max_iterations=limit)
        workers = self._workers(cores, cluster, checkpoint, random_seed, progressbar)
        search = self._search(smoothing, criterion, grid, workers)
        keep = (store_scores, log_likelihood)
        return self._maximise(
            "mcem", method, maximum.by_quadrature, search, bootstrap, random_seed, rng, keep
        )

    def two_stage(
        self,
        *,
        random_seed: Seed = None,
        smoothing: Mapping[str, Any] | None = None,
        criterion: str = "aic",
        bootstrap: int = 0,
        cores: int | None = None,
        cluster: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        store_scores: bool | int | None = None,
        log_likelihood: bool | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Fit FPCA alone, then the event with the scores' conditional expectations taken as known.

        This is the paper's comparator. It shrinks β and η towards 0, and without ``bootstrap`` its
        standard errors ignore the first stage. The parameters are those of `mcem`.
        """
        method = two_stage.by_two_stages if self._structure.trajectories else maximum.by_quadrature
        workers = self._workers(cores, cluster, checkpoint, random_seed, progressbar)
        search, keep = self._search(smoothing, criterion, None, workers), (store_scores, log_likelihood)
        rng = generator(random_seed)
        return self._maximise("two-stage", method, method, search, bootstrap, random_seed, rng, keep)

    def raw_pca(
        self,
        *,
        random_seed: Seed = None,
        smoothing: Mapping[str, Any] | None = None,
        criterion: str = "aic",
        bootstrap: int = 0,
        cores: int | None = None,
        cluster: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        store_scores: bool | int | None = None,
        log_likelihood: bool | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Do as `two_stage` does, with unsmoothed principal components.

        It needs one Gaussian trajectory that everyone has at the same times. Of ``smoothing``, only
        ``hazard_variance`` is used.
        """
        two_stage.raw_structure(self._structure, self.data)
        method, rng = two_stage.by_raw_pca, generator(random_seed)
        workers = self._workers(cores, cluster, checkpoint, random_seed, progressbar)
        search, keep = self._search(smoothing, criterion, None, workers), (store_scores, log_likelihood)
        return self._maximise("raw-pca", method, method, search, bootstrap, random_seed, rng, keep)

    def laplace(
        self,
        *,
        random_seed: Seed = None,
        smoothing: Mapping[str, Any] | None = None,
        cores: int | None = None,
        store_scores: bool | int | None = False,
        log_likelihood: bool | None = False,
        progressbar: bool = True,
    ) -> Fit:
        """Fit quickly, for exploring: a normal approximation at the observed-data likelihood's maximum.

        Smoothing that is not fixed stays at a pilot estimate. The fit counts as not converged if the
        likelihood is far from normal around the maximum; ``tables["normality"]`` has how far it falls at
        two standard errors on each side, which should be 2. The parameters are as in `sample`.
        """
        workers = self._workers(cores, None, None, random_seed, progressbar)
        search = Search(from_user_units(self._structure, smoothing), workers=workers)
        method, rng, keep = maximum.by_laplace, generator(random_seed), (store_scores, log_likelihood)
        return self._maximise("laplace", method, method, search, 0, random_seed, rng, keep)

    def fit(self, method: str = "nuts", options: Mapping[str, Any] | None = None) -> Fit:
        """Fit by ``nuts``, ``mcem``, ``two-stage``, ``raw-pca`` or ``laplace``, with these keywords."""
        methods: dict[str, Callable[..., Fit]] = {
            "nuts": self.sample,
            "mcem": self.mcem,
            "two-stage": self.two_stage,
            "raw-pca": self.raw_pca,
            "laplace": self.laplace,
        }
        if method not in methods:
            raise unknown_name("method", method, methods)
        valid = inspect.signature(methods[method]).parameters
        if wrong := [name for name in options or {} if name not in valid]:
            raise unknown_name(f"option for {method}:", wrong[0], valid)
        return methods[method](**(options or {}))

    def _workers(self, cores: Any, cluster: Any, checkpoint: Any, seed: Seed, progressbar: bool) -> Workers:
        identity = ""
        if checkpoint is not None:
            if seed is None:
                raise InputError("A checkpoint needs random_seed, or a second call would be another job.")
            identity = joblib.hash((__version__, self._structure.to_dict(), named_arrays(self._observations)))
        return Workers(cores if cores is None else _cores(cores), cluster, checkpoint, progressbar, identity)

    def _search(self, smoothing: Any, criterion: str, grid: Any, workers: Workers) -> Search:
        if criterion not in CRITERIA:
            raise unknown_name("criterion", criterion, CRITERIA)
        fixed = from_user_units(self._structure, smoothing)
        axes = grid_axes(self._structure, grid, fixed, self.data.n_subjects)
        return Search(fixed, criterion, axes, workers=workers)

    def _maximise(
        self,
        name: str,
        method: uncertainty.Method,
        refit: uncertainty.Method,
        search: Search,
        bootstrap: int,
        seed: Seed,
        rng: np.random.Generator,
        keep: tuple[bool | int | None, bool | None],
    ) -> Fit:
        if whole_number("bootstrap", bootstrap, 0):
            whole_number("bootstrap (unless 0)", bootstrap, uncertainty.FEWEST_REPLICATES)
        _check_store_scores(keep[0])
        workers, searched = search.workers, "n_components" in search.axes
        structure = self._structure if searched else self._settled(workers.progressbar)
        if name == "raw-pca":
            structure = two_stage.raw_structure(structure, self.data)
        with threadpool_limits(1):
            began = running_time()
            estimate = uncertainty.with_normal_draws(name, method(structure, self.data, search), rng)
            if bootstrap:
                estimate = uncertainty.with_bootstrap(
                    estimate, refit, self.data, bootstrap, int(rng.integers(2**31)), workers
                )
            estimate.seconds = running_time() - began
            if any(name.endswith("selection") for name in estimate.tables):
                estimate.info["criterion"] = search.criterion
            self._add_scores(estimate, keep[0], rng)
            fit = self._assemble(estimate, seed, automatic=not searched)
            return self._finish(fit, keep[1], workers.cores, workers.progressbar, stacklevel=4)

    def _add_scores(self, estimate: Estimate, wanted: bool | int | None, rng: np.random.Generator) -> None:
        structure = estimate.structure
        step = self._score_step(structure, estimate.draws.eigenvalue.shape[1], wanted)
        if not step or not structure.trajectories or estimate.point is None:
            return
        # The comparators' scores know nothing of the event.
        seen = observe(structure, self.data, event=estimate.method in ("mcem", "laplace"))
        estimate.scores = draw_scores(structure, seen, estimate.point, estimate.draws[:, ::step], rng)
        estimate.info["score_step"] = step

    def _score_step(self, structure: Structure, n_draws: int, wanted: bool | int | None) -> int:
        size = n_draws * self.data.n_subjects * structure.n_components
        return int(size <= _PER_SUBJECT_LIMIT if wanted is None else wanted)

    def _assemble(self, estimate: Estimate, seed: Seed, *, automatic: bool = True) -> Fit:
        info = estimate.info | {"random_seed": int(seed) if isinstance(seed, int | np.integer) else None}
        tables = dict(estimate.tables)
        if automatic and any(self._automatic):
            _, tables["components"], info["components_reason"] = self._chosen
        return Fit(assemble(replace(estimate, info=info, tables=tables), self.data, self.priors))

    def _finish(
        self, fit: Fit, log_likelihood: bool | None, cores: int | None, progressbar: bool, *, stacklevel: int
    ) -> Fit:
        for category, sentence in fit._stored["findings"]:
            warnings.warn(sentence, getattr(errors, category), stacklevel=stacklevel)
        size = self.data.n_subjects * np.prod(fit._draws.eigenvalue.shape[:2])
        if size <= _PER_SUBJECT_LIMIT if log_likelihood is None else log_likelihood:
            say("Computing each subject's log-likelihood.", progressbar)
            fit.compute_log_likelihood(kinds="joint", cores=cores)
        return fit


def _cores(cores: int | None) -> int:
    return int(joblib.cpu_count()) if cores is None else whole_number("cores", cores, 1)


def _check_store_scores(value: Any) -> None:
    if not isinstance(value, bool | None):
        whole_number("store_scores (unless True or False)", value, 1)
