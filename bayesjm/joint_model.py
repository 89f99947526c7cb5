"""The joint model: data and options in, fits out."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import joblib
from threadpoolctl import threadpool_limits

from bayesjm import __version__
from bayesjm.checking import Seed, whole_number
from bayesjm.data import JointData
from bayesjm.errors import InputError, name_some, suggesting, unknown_name
from bayesjm.fitting import Fitting, default_efforts
from bayesjm.follow_up import without_far_times
from bayesjm.inference.jobs.progress import say
from bayesjm.inference.jobs.workers import Workers
from bayesjm.inference.mcem import maximum, two_stage
from bayesjm.inference.mcem.criteria import CRITERIA
from bayesjm.inference.mcem.selection import Search
from bayesjm.inference.smoothing import from_user_units
from bayesjm.inference.start.axis import Axes, axis_implied_by, weigh_axes
from bayesjm.inference.start.choice import Choice
from bayesjm.inference.start.components import choose_components
from bayesjm.inference.start.pilot import pilot_estimate
from bayesjm.limits import check_limit
from bayesjm.model.arrays import named_arrays
from bayesjm.model.graph.problem import Problem
from bayesjm.model.observations import observe
from bayesjm.model.parts.family import Family
from bayesjm.model.parts.hazard_effect import HazardEffect
from bayesjm.model.priors import Priors
from bayesjm.model.structure import Structure
from bayesjm.results.fit import Fit
from bayesjm.specification import complete_cases, grid_axes, specify
from bayesjm.trial_options import given_options, refuse_method

if TYPE_CHECKING:
    import pymc

    from bayesjm.model.graph.watching import Graph


class JointModel:
    """Functional PCA of each subject's trajectory, feeding the hazard of a later event.

    Parameters
    ----------
    data : JointData
        Without outcomes, the model is functional PCA alone.
    family : str, Family or dict
        ``gaussian``, ``bernoulli``, ``binomial``, ``poisson``, ``negative_binomial``, ``student_t``,
        ``ordinal``, ``hurdle_lognormal``, ``zero_inflated_poisson``, ``zero_inflated_negative_binomial``,
        or a `bayesjm.parts.Family` of your own.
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
        The number of knots in the log baseline hazard, K, or their times. By default min(N / 4, 30),
        and unless ``hazard`` is "linear", two fewer than the distinct times at most.
    hazard : {"auto", "linear", "log"}
        Whether the log baseline hazard is piecewise linear in time, or in log time. "auto" lets the data
        choose, and the fit's ``info["hazard"]`` and ``info["hazard_reason"]`` say which and why.
    strata : str or list of str, optional
        A column whose levels each get a baseline hazard, or several for one in each combination.
    resolution : float, optional
        The unit that event times were rounded up to, so that an exact t means (t − resolution, t].
        An event at time 0, or at entry, lies in the first unit after it.
    priors : Priors or dict, optional
        Those that should differ from the defaults.
    drop_missing : bool
        Leave out subjects who lack a covariate, in place of raising an error.
    effects : HazardEffect or sequence of them, optional
        Further terms of the log hazard, each a `bayesjm.parts.HazardEffect` of your own.
    memory : float or sequence of float, optional
        † Lags on the trajectory's clock, such as ``[1, 7]``. The values at those lags enter the linear
        predictor; for ``gaussian`` and ``student_t`` the noise is autoregressive instead.
    scores : {"normal", "flexible"}
        Whether each score's law may be skewed, or have two or three modes.
    at_least : int, optional
        † The rule of entry: only people with so many values that are not 0 were enrolled.
    period : float, optional
        † The length of a cycle in the mean function, such as 7 days.
    periodic_components : bool
        † Whether the eigenfunctions have that cycle too.
    trajectory_covariates : str, optional
        † A formula for covariates that shift the subject's latent curve.
    time_varying : str or list of str, optional
        Terms of ``covariates``, or ``"scores"``, whose effects may change over follow-up, such as
        ``"arm + scores"``. Their rows of the summary are then averages over the events, and
        ``fit.curve("log_hazard_ratio")`` has the curves.
    cure : str, optional
        A formula for the log odds of never having the event; ``"1"`` gives everyone the same.
    frailty : str, optional
        A column, such as the site, whose levels each have a normal effect on the log hazard.
    impute_missing : bool or list of str
        Keep the subjects who lack a covariate of the hazard or the cure, and average over its values
        inside the model. Only `sample` can. A list names columns that new subjects may lack too, although the
        fitted ones have them.

    Attributes
    ----------
    data : JointData
        The subjects that are fitted.
    priors : Priors
        All the priors.
    """

    @suggesting
    def __init__(
        self,
        data: JointData,
        *,
        family: str | Family | Mapping[str, str | Family] = "gaussian",
        covariates: str | None = None,
        n_components: int | str | Mapping[str, int | str] = "auto",
        n_basis: int | Mapping[str, int] | None = None,
        window: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
        hazard_knots: int | Sequence[float] | None = None,
        hazard: str = "auto",
        strata: str | Sequence[str] | None = None,
        resolution: float | None = None,
        priors: Priors | Mapping[str, Any] | None = None,
        drop_missing: bool = False,
        effects: HazardEffect | Sequence[HazardEffect] | None = None,
        memory: float | Sequence[float] | Mapping[str, Any] | None = None,
        scores: str = "normal",
        at_least: int | Mapping[str, int] | None = None,
        period: float | Mapping[str, float] | None = None,
        periodic_components: bool | Mapping[str, bool] = False,
        trajectory_covariates: str | Mapping[str, str] | None = None,
        time_varying: str | Sequence[str] | None = None,
        cure: str | None = None,
        frailty: str | None = None,
        impute_missing: bool | Sequence[str] = False,
    ) -> None:
        if not isinstance(data, JointData):
            raise InputError(f"data must be a JointData, not a {type(data).__name__}.")
        self._options = {name: value for name, value in locals().items() if name not in ("self", "data")}
        given_options(self._options)
        self.data = complete_cases(data, self._options) if drop_missing else data
        self.data, self._ended = without_far_times(self.data, hazard_knots)
        if not isinstance(priors, Priors | Mapping | None):
            raise InputError(f"priors must be a Priors or a dict of priors by name, not {priors!r}.")
        self.priors = priors if isinstance(priors, Priors) else Priors.from_dict(dict(priors or {}))
        self._structure, self._automatic = specify(self.data, self.priors, self._options)
        self._graph: Graph | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A graph that nobody changed is quicker to build again than to copy, and `pickle` cannot take it.
        changed = self._graph and (self._graph.added_names() or self._graph.changed_data())
        return vars(self) | {"_graph": self._graph if changed else None}

    def with_data(self, data: JointData) -> "JointModel":
        """Give a model with the same options for other data, such as the training part of a fold."""
        self._refuse_additions("with_data")
        return JointModel(data, **self._options)

    def description(self, purpose: str) -> tuple[Structure, dict[str, Any]]:
        """Give the structure and options, from which ``purpose`` builds models of its own.

        It is for bayesjm's own modules, and refuses a model whose graph was changed.
        """
        self._refuse_additions(purpose)
        if self._graph and (changed := self._graph.changed_data()):
            raise InputError(f"{purpose} cannot use data set on the graph: {name_some(changed)}.")
        return self._structure, self._options

    @property
    def n_components(self) -> int | dict[str, int]:
        """The number of components after any "auto" is settled, by name if there are several trajectories."""
        return self._components.structure.component_counts

    @cached_property
    def _components(self) -> Choice:
        with threadpool_limits(1):
            return choose_components(self._structure, self._automatic, self.data)

    @cached_property
    def _axes(self) -> Axes:
        with threadpool_limits(1):
            return weigh_axes(self._components.structure, self.data)

    def _choice(self, progressbar: bool, smoothing: Any = None, grid: Any = None) -> Choice:
        """Settle all that was left to the data, and say how."""
        from_user_units(self._structure, smoothing)
        if any(self._automatic):
            say("Choosing the number of components.", progressbar)
            say(self._components.info["components_reason"], progressbar)
        asked = self._options["hazard"]
        choice = self._components.then(
            self._axes.choose(asked, axis_implied_by(self.priors, smoothing, grid))
        )
        if asked == "auto" and choice.structure.event:
            say(choice.info["hazard_reason"], progressbar)
        return (
            choice.then(Choice(choice.structure, info={"follow_up_reason": self._ended}))
            if self._ended
            else choice
        )

    @property
    def pymc_model(self) -> "pymc.Model":
        """The generative PyMC graph, in the user's units.

        `sample` honours what is added to it and data that are set on it. The other methods honour the
        data, and refuse additions.
        """
        if self._graph is None:
            from bayesjm.model.graph.watching import Graph

            self._graph = Graph(self._problem(None, progressbar=False), self.data)
        return self._graph.model

    @pymc_model.setter
    def pymc_model(self, graph: Any) -> None:
        if self._graph is None or graph is not self._graph.model:
            raise InputError(
                "pymc_model cannot be replaced. Add to it, or sample another graph with pm.sample."
            )

    def _refuse_additions(self, method: str) -> None:
        if self._graph and (names := self._graph.added_names()):
            raise InputError(
                f"{method} cannot use what was added to pymc_model: {name_some(names)}. Use sample(), or "
                "build the model again without it."
            )

    def _fitting(self, method: str, *options: Any) -> Fitting:
        """Begin a fit to the data as the graph has them."""
        if method != "sample":
            self._refuse_additions(method)
            refuse_method(self._structure, method)
        fitting = Fitting(self._graph.data() if self._graph else self.data, self.priors, *options)
        if self._graph and (changed := self._graph.changed_data()):
            fitting.info["data_set"] = list(changed)
        return fitting

    def _problem(self, smoothing: Any, *, progressbar: bool, data: JointData | None = None) -> Problem:
        structure, data = self._choice(progressbar, smoothing).structure, data or self.data
        fixed, observations = from_user_units(structure, smoothing), observe(structure, data)
        with threadpool_limits(1):
            pilot = (data is self.data and self._axes.pilot(structure)) or pilot_estimate(
                structure, observations
            )
            information = pilot.event and pilot.event.information
            return Problem.around(
                structure, observations, self.priors, pilot.parameters, pilot.weights, fixed, information
            )

    @suggesting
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
        followed by up to two longer ones. The last is returned, and timed with the rest.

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
            Whether to compute the group ``log_likelihood``. By default, under the same limit, unless
            the scores are flexible; `Fit.loo` computes it when it is missing.
        """
        if nuts_sampler not in ("nutpie", "pymc"):
            raise unknown_name("nuts_sampler", nuts_sampler, ("nutpie", "pymc"))
        if target_accept is not None and not (isinstance(target_accept, float) and 0 < target_accept < 1):
            raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        given = {
            "draws": 1000 if draws is None else whole_number("draws", draws, 10),
            "tune": whole_number("tune", tune, 40),
            "chains": whole_number("chains", chains, 1),
            "max_treedepth": whole_number("max_treedepth", max_treedepth, 1),
            "nuts_sampler": nuts_sampler,
        }
        check_limit("all_draws", int(draws or 1000) * int(chains))
        fitting = self._fitting("sample", random_seed, cores, store_scores, log_likelihood, progressbar)
        problem = self._problem(smoothing, progressbar=progressbar, data=fitting.data)
        if self._graph and problem.structure.to_dict() != self._graph.problem.structure.to_dict():
            self._refuse_additions("A hazard_variance for the other axis")
        added = self._graph.additions() if self._graph else None
        efforts = default_efforts(problem.structure, self.data)
        if draws is not None or target_accept is not None:
            efforts = ((target_accept or max(0.9, efforts[0][0]), 1),)
        return fitting.by_nuts(problem, added, self._choice(False, smoothing), efforts, given)

    @suggesting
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
            As in `sample`. What is not fixed here is selected on a 5 × 5 grid, which leans to a
            flexible hazard.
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
            A folder that keeps finished grid points and replicates, so that a call with the same
            ``random_seed`` resumes.
        """
        if isinstance(tolerance, bool) or not isinstance(tolerance, int | float) or not 0 < tolerance <= 1:
            raise InputError(f"tolerance must be a number above 0 and at most 1, not {tolerance!r}.")
        limit = whole_number("max_iterations", max_iterations, 1)
        fitting = self._fitting("mcem", random_seed, cores, store_scores, log_likelihood, progressbar)
        workers = Workers(cores, cluster, checkpoint, progressbar)
        choice, search = self._search(smoothing, criterion, grid, workers, fitting.data)
        method = partial(maximum.by_mcem, rng=fitting.rng, tolerance=tolerance, max_iterations=limit)
        return fitting.by_maximum("mcem", choice, search, method, bootstrap, maximum.by_quadrature)

    @suggesting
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
        fitting = self._fitting("two_stage", random_seed, cores, store_scores, log_likelihood, progressbar)
        workers = Workers(cores, cluster, checkpoint, progressbar)
        choice, search = self._search(smoothing, criterion, None, workers, fitting.data)
        method = two_stage.by_two_stages if self._structure.trajectories else maximum.by_quadrature
        return fitting.by_maximum("two-stage", choice, search, method, bootstrap)

    @suggesting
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
        refuse_method(self._structure, "raw_pca")
        two_stage.raw_structure(self._structure, self.data)
        fitting = self._fitting("raw_pca", random_seed, cores, store_scores, log_likelihood, progressbar)
        workers = Workers(cores, cluster, checkpoint, progressbar)
        choice, search = self._search(smoothing, criterion, None, workers, fitting.data)
        choice = replace(choice, structure=two_stage.raw_structure(choice.structure, self.data))
        return fitting.by_maximum("raw-pca", choice, search, two_stage.by_raw_pca, bootstrap)

    @suggesting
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

        Smoothing that is not fixed is a rough estimate. The fit counts as not converged if the
        likelihood is far from normal around the maximum; ``tables["normality"]`` has how far it falls at
        two standard errors on each side, which should be 2. The parameters are as in `sample`.
        """
        fitting = self._fitting("laplace", random_seed, cores, store_scores, log_likelihood, progressbar)
        choice = self._choice(progressbar, smoothing)
        search = Search(
            from_user_units(choice.structure, smoothing), workers=Workers(progressbar=progressbar)
        )
        return fitting.by_maximum("laplace", choice, search, maximum.by_laplace)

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
        return methods[method](**(options or {}))

    def _search(
        self, smoothing: Any, criterion: str, grid: Any, workers: Workers, data: JointData
    ) -> tuple[Choice, Search]:
        if criterion not in CRITERIA:
            raise unknown_name("criterion", criterion, CRITERIA)
        # The options are checked before any time is spent on the choices.
        axes = grid_axes(
            self._structure, grid, from_user_units(self._structure, smoothing), self.data.n_subjects
        )
        if "n_components" in axes:
            choice = self._choice(False, smoothing, grid).without("components", "components_reason")
        else:
            choice = self._choice(workers.progressbar, smoothing, grid)
        fixed = from_user_units(choice.structure, smoothing)
        axes = grid_axes(choice.structure, grid, fixed, self.data.n_subjects)
        if workers.checkpoint is not None:
            described = (
                __version__,
                choice.structure.to_dict(),
                choice.structure.code_keys(),
                named_arrays(observe(self._structure, data)),
            )
            workers = replace(workers, identity=joblib.hash(described))
        return choice, Search(fixed, criterion, axes, workers=workers)
