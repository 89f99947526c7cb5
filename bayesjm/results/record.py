"""The part of a fit that only reads its tree."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesjm import errors
from bayesjm.checking import times_within
from bayesjm.data import JointData
from bayesjm.errors import BayesjmWarning, InputError, unknown_name
from bayesjm.inference.smoothing import LogTimeVariance
from bayesjm.model import quantities
from bayesjm.model.layout import Layout, unflatten
from bayesjm.model.parameters import HAZARD, Parameters
from bayesjm.model.priors import Priors
from bayesjm.model.structure import Structure
from bayesjm.results import tree
from bayesjm.results.cohort_facts import CohortFacts
from bayesjm.results.convergence import all_diagnostics
from bayesjm.results.names import Names
from bayesjm.results.saving.sharing import check_shareable, wants_subjects, without_subjects
from bayesjm.results.saving.storage import write_tree
from bayesjm.results.summary import posterior_summary, tail_probabilities, wald_summary


@dataclass(frozen=True)
class Fitted:
    """All that bayesjm's own modules may know of a fit beyond its public face: the model, standardised."""

    structure: Structure
    tree: xr.DataTree

    @cached_property
    def draws(self) -> Parameters:
        """The aligned, standardised parameters, by chain and draw."""
        return unflatten(self.structure, self.tree["standardised"]["draws"].to_numpy())

    @cached_property
    def point(self) -> Parameters:
        """The estimate; for NUTS, the posterior mean with Θ made orthonormal."""
        return unflatten(self.structure, self.tree["standardised"]["point"].to_numpy())


class Record:
    """Estimates and facts about a fit, all read from one tree.

    Attributes
    ----------
    idata : xarray.DataTree
        Everything about the fit, ready for ArviZ. For methods other than NUTS, ``posterior`` holds
        bootstrap replicates, or else draws from the estimate's normal approximation.
    method : str
        ``nuts``, ``mcem``, ``two-stage``, ``raw-pca`` or ``laplace``.
    smoothing : dict
        h_μ, h_ψ and σ_b² in the user's units (posterior medians if they were sampled), in the form
        that the fitting methods' ``smoothing`` takes.
    info : dict
        Plain facts about the run, such as its settings and, for MCEM, its criteria.
    versions : dict
        Of the packages that made the fit.
    """

    def __init__(self, idata: xr.DataTree, *, parts: Sequence[Any] = ()) -> None:
        self.idata = idata
        self._stored = json.loads(idata.attrs["specification"])
        self.method: str = self._stored["method"]
        self.smoothing: dict[str, Any] = self._stored["smoothing"]
        self.info: dict[str, Any] = self._stored["info"]
        self.versions: dict[str, str] = self._stored["versions"]
        self.fitted = Fitted(Structure.from_dict(self._stored["structure"], parts), idata)
        if (event := self.fitted.structure.event) and event.spline.in_log_time:
            self.smoothing = self.smoothing | {HAZARD: LogTimeVariance(self.smoothing[HAZARD])}

    @cached_property
    def data(self) -> JointData:
        """The data that were fitted; an `InputError` if the fit was saved without them."""
        if not self.has_subjects:
            raise InputError(
                "This needs the fitted subjects, and the fit was saved without them (subjects=False). It "
                "gives its estimates and curves, and predicts for subjects whose tables you pass. For "
                "anything else, use the full fit."
            )
        return tree.read_data(self.idata, self.fitted.structure, self.data_options)

    @property
    def has_subjects(self) -> bool:
        """Whether the fit holds its subjects, as it does unless saved with ``subjects=False``."""
        return "without_subjects" not in self._stored

    @property
    def data_options(self) -> dict[str, Any]:
        """The options that the data were read with, and that new tables are read with too."""
        return dict(self._stored["data_options"])

    @cached_property
    def cohort_facts(self) -> CohortFacts:
        """The number of subjects, and the other facts of the cohort that stay when they are left out."""
        if self.has_subjects:
            return CohortFacts.of(self.fitted.structure, self.data)
        return CohortFacts(**self._stored["without_subjects"])

    @property
    def names(self) -> Names:
        """What figures and reports call the study, the marker, the event and the unit of time.

        Assign a `Names`, or a dict with its keys. They are saved with the fit.
        """
        return Names.of(self._stored.get("names"))

    @names.setter
    def names(self, names: Names | Mapping[str, str | None] | None) -> None:
        self._stored["names"] = asdict(Names.of(names))
        stored = json.loads(self.idata.attrs["specification"]) | {"names": self._stored["names"]}
        self.idata.attrs["specification"] = json.dumps(stored)

    @property
    def priors(self) -> Priors:
        """The model's priors; only NUTS uses them."""
        return Priors.from_dict(self._stored["priors"])

    @property
    def n_components(self) -> int | dict[str, int]:
        """The number of components, by name if there are several trajectories."""
        return self.fitted.structure.component_counts

    @property
    def seconds(self) -> float:
        """How long the method ran, compilation aside."""
        return float(self.idata["posterior"].attrs["sampling_time"])

    @property
    def problems(self) -> list[str]:
        """The sentences of every warning that the fit raised."""
        return [sentence for _, sentence in self._stored["findings"]]

    @property
    def warnings(self) -> list[tuple[type[BayesjmWarning], str]]:
        """The class and the sentence of every warning that the fit raised."""
        return [
            (getattr(errors, name, BayesjmWarning), sentence) for name, sentence in self._stored["findings"]
        ]

    @property
    def converged(self) -> bool:
        """Whether the fit raised no `ConvergenceWarning`."""
        return all(category != "ConvergenceWarning" for category, _ in self._stored["findings"])

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The run's tables, such as MCEM's ``history`` and ``selection``, and ``components`` for "auto"."""
        return {
            name.removeprefix("table_"): tree.read_table_group(group.to_dataset())
            for name, group in self.idata.children.items()
            if name.startswith("table_")
        }

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates in the user's units.

        Parameters
        ----------
        level : float
            The intervals' probability.

        Returns
        -------
        DataFrame
            ``parameter, estimate, se, lower, upper``, then ``r_hat, ess_bulk, ess_tail`` for NUTS or
            ``p_value`` otherwise. After the parameters come hazard ratios (exp of the estimated
            logarithm) and each component's share of its trajectory's modelled variance.
        """
        if (standard_errors := self._stored["standard_errors"]) is not None:
            table = wald_summary(
                Layout(self.fitted.structure).rows(self.fitted.point), standard_errors, level
            )
            # β is a ratio of two zeros for a component without variance.
            for name in self.info.get("vanished", []):
                rows = table["parameter"].str.startswith(
                    tuple(
                        f"{row}{end}"
                        for row in (f"beta[{name}", f"hazard_ratio[score {name}, per SD")
                        for end in "]|"
                    )
                )
                table.loc[rows, "estimate":] = np.nan
            return table
        if level == 0.95:
            return self.tables["summary"].copy()
        return posterior_summary(Layout(self.fitted.structure).rows(self.fitted.draws), level)

    def diagnostics(self) -> pd.DataFrame:
        """Give R-hat and effective sample sizes for the summary's rows and for alignment-free curves."""
        if self.method != "nuts":
            raise InputError(
                f"A fit by {self.method} has no chains to diagnose; see `converged` and `tables`."
            )
        return all_diagnostics(self.tables["summary"], self.tables["alignment_free"])

    @property
    def curve_names(self) -> list[str]:
        """The names that `curve` takes for this fit."""
        parts, event = self.fitted.structure.trajectories, self.fitted.structure.event
        names = [*quantities.CURVES[: 3 if event else 2]] * bool(parts)
        names += ["log_baseline_hazard"] * bool(event) + ["log_hazard_ratio"] * bool(event and event.changes)
        return names + ["cycle"] * any(part.period for part in parts)

    def curve(
        self, name: str, *, trajectory: str | None = None, times: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Give a fitted curve with its pointwise band.

        Parameters
        ----------
        name : {"mean_function", "eigenfunction", "coefficient_function", "log_baseline_hazard", "cycle"}
            Or, with ``time_varying``, "log_hazard_ratio": each such term's, for one unit of it.
            The mean function is that at the average of any ``trajectory_covariates``, without ``memory``,
            and includes the cycle. The baseline hazard is that at zero scores and with every column 0.
        trajectory : str, optional
            Whose curve, if there are several trajectories.
        times : array_like, optional
            Where to evaluate it, within the window or the follow-up. By default on an even grid.
        level : float
            The band's probability.

        Returns
        -------
        DataFrame
            ``time, estimate, se, lower, upper``, after any ``cause``, ``component``, ``stratum`` or ``term``.
        """
        structure, event = self.fitted.structure, self.fitted.structure.event
        if name not in self.curve_names:
            raise unknown_name("curve", name, self.curve_names)
        groups: dict[str, list[str]] = {}
        if (
            event
            and event.causes
            and name in ("coefficient_function", "log_baseline_hazard", "log_hazard_ratio")
        ):
            groups["cause"] = list(event.causes)
        if event and name.startswith("log_"):
            time = times_within(times, quantities.event_grid(structure), (0, event.follow_up))
            evaluate = (
                quantities.log_hazard_ratios if name == "log_hazard_ratio" else quantities.log_baseline_hazard
            )
            draws, point = (
                evaluate(structure, each, time) for each in (self.fitted.draws, self.fitted.point)
            )
            if name == "log_hazard_ratio":
                groups["term"] = quantities.changing_terms(structure)
            elif event.strata:
                groups["stratum"] = event.strata.names
        else:
            index = structure.trajectory_index(trajectory)
            part, grid = structure.trajectories[index], quantities.trajectory_grid
            if name == "cycle" and not part.period:
                raise InputError(f"Trajectory {part.name!r} has no period.")
            time = times_within(
                times, (quantities.cycle_grid if name == "cycle" else grid)(structure, index), part.window
            )
            draws, point = (
                quantities.trajectory_curve(structure, each, name, index, time)
                for each in (self.fitted.draws, self.fitted.point)
            )
            if name == "eigenfunction":
                groups = {"component": structure.component_names[structure.component_slices[index]]}
        draws = draws.reshape(-1, point.size)
        lower, upper = np.quantile(draws, tail_probabilities(level), axis=0)
        estimate = draws.mean(axis=0) if self.method == "nuts" else point.ravel()
        columns = {"time": np.resize(time, point.size), "estimate": estimate, "se": draws.std(axis=0, ddof=1)}
        return pd.DataFrame(
            {
                k: np.repeat(v, len(time))
                for k, v in zip(groups, zip(*product(*groups.values()), strict=True), strict=True)
            }
            | columns
            | {"lower": lower, "upper": upper}
        )

    def save(self, path: str | os.PathLike[str], *, subjects: bool = True) -> None:
        """Write the fit to one netCDF file, which `bayesjm.load` and ``arviz.from_netcdf`` open.

        Parameters
        ----------
        path : str or path
        subjects : bool
            By default the file holds the ids and all the data. With False it holds the estimates and
            predicts for new subjects, but has no id, value, score or log-likelihood of any one person.
            Knots and the ends of the window and of follow-up remain, as do the names of factors' levels; a
            `DataWarning` names any level that fewer than five subjects have.
        """
        if not wants_subjects(subjects):
            check_shareable(self)
        write_tree(self.idata if subjects else without_subjects(self), path)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        subjects = f"{self.cohort_facts.n_subjects} subjects{' (left out)' * (not self.has_subjects)}"
        size = f"{subjects}, n_components={self.n_components}"
        return f"<Fit by {self.method}: {size}, {verdict}>"
