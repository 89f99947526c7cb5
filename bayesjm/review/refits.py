"""Build a fit's model again from the fit alone, with one choice changed."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesjm.checking import Seed, generator
from bayesjm.cross_validation import cross_validate
from bayesjm.errors import BayesjmWarning, InputError, name_some
from bayesjm.joint_model import JointModel
from bayesjm.model.layout import Layout
from bayesjm.model.parameters import HAZARD
from bayesjm.model.structure import Event, Trajectory
from bayesjm.results.fit import Fit
from bayesjm.results.record import Record
from bayesjm.trial_options import SCORES

FOLDS = 10
# What fitting settles, or what earlier releases did not store.
_NOT_OPTIONS = {
    "information",
    "start",
    "contrasts",
    "whitened_prior",
    "absorbed",
    "left_out",
    "shrunk_information",
}
_OF_TRAJECTORY = {
    "family": lambda part: part.family,
    "n_components": lambda part: part.n_components,
    "n_basis": lambda part: part.n_basis,
    "window": lambda part: part.window,
    "memory": lambda part: part.memory and list(part.memory.lags),
    "scores": lambda part: "flexible" if part.flexible else "normal",
    "at_least": lambda part: part.at_least or None,
    "period": lambda part: part.period,
    "periodic_components": lambda part: part.periodic_components,
    "trajectory_covariates": lambda part: part.covariates and part.covariates.design,
}


class Refits:
    """Makes fits that differ from one fit in a stated way, and in nothing else.

    ``options`` are for the fitting method of the fit itself, over those that it was run with.
    """

    def __init__(
        self,
        fit: Record,
        random_seed: Seed,
        cores: int | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._fit, self._cores, self._options = fit, cores, dict(options or {})
        self._seed = int(generator(random_seed).integers(2**31))

    @cached_property
    def model_options(self) -> dict[str, Any]:
        """The options that give the fit's model, which is checked by building it."""
        fit, structure = self._fit, self._fit.fitted.structure
        if changed := fit.info.get("added") or fit.info.get("data_set"):
            raise InputError(f"A fit does not keep the changes to its PyMC graph: {name_some(changed)}.")
        options: dict[str, Any] = {"priors": fit.priors} | _trajectory_options(structure.trajectories)
        options |= _event_options(structure.event) if structure.event else {}
        with warnings.catch_warnings(action="ignore", category=BayesjmWarning):
            rebuilt = JointModel(fit.data, **options).description("review")[0]
        if differing := _differences(structure.to_dict(), rebuilt.to_dict(), ""):
            raise InputError(f"The model could not be built again as it was: {name_some(differing)} differ.")
        # Raw PCA's basis, with a knot at every time, is its own doing.
        return options | ({"n_basis": None} if fit.method == "raw-pca" else {})

    def with_components(self, name: str, count: int) -> Fit:
        """Change one trajectory's number of components."""
        options = self.model_options
        changes = {"n_components": options["n_components"] | {name: count}}
        if options["n_basis"]:
            changes["n_basis"] = options["n_basis"] | {name: max(options["n_basis"][name], count + 1)}
        return self._run(options | changes, self._fit.method, held_smoothing(self._fit))

    def without(self, names: list[str], method: str) -> Fit:
        """Leave trajectories out. The baseline gets the axis that suits the rest best, to be a fair rival."""
        options, held = dict(self.model_options), held_smoothing(self._fit)
        kept = [part for part in self._fit.fitted.structure.trajectories if part.name not in names]
        options = {key: value for key, value in options.items() if key not in _OF_TRAJECTORY}
        options |= _trajectory_options(kept)
        options["n_components"] = options.get("n_components", {}) | dict.fromkeys(names, 0)
        if event := self._fit.fitted.structure.event:
            options["time_varying"] = _changing(event, scores=bool(kept))
        if self._fit.method == "raw-pca":
            options["n_basis"] = None
        if HAZARD not in held and self._fit.priors.hazard_roughness is None:
            options["hazard"] = "auto"
        for kind in held.keys() - {HAZARD}:
            left = {name: h for name, h in held.pop(kind).items() if name not in names}
            held |= {kind: left} if left else {}
        return self._run(options, method, held)

    def on_axis(self, hazard: str) -> Fit:
        """Change the baseline's axis. A stated σ_b, or a prior for it, has the old axis's unit and goes."""
        held = {kind: h for kind, h in held_smoothing(self._fit).items() if kind != HAZARD}
        changes = {"hazard": hazard, "priors": replace(self._fit.priors, hazard_roughness=None)}
        return self._run(self.model_options | changes, self._fit.method, held)

    def by(self, method: str) -> Fit:
        """Change the method."""
        return self._run(self.model_options, method, held_smoothing(self._fit))

    def normal_approximation(self) -> Fit:
        """Give draws around the whole likelihood's maximum, at the fit's own smoothing."""
        return self._run(
            self.model_options, "laplace", {} if self._fit.method == "raw-pca" else self._fit.smoothing
        )

    def held_out_scores(self, fit: Record) -> np.ndarray:
        """Give the cross-validated log score of each subject's event, in the same folds for any fit."""
        options, event = Refits(fit, 0).model_options, fit.fitted.structure.event
        assert event is not None
        # A fold's follow-up may end before the last knot.
        options["hazard_knots"] = len(event.spline.knots)
        with warnings.catch_warnings(action="ignore", category=BayesjmWarning):
            model = JointModel(fit.data, **options)
        found = cross_validate(
            model,
            folds=FOLDS,
            method="mcem",
            options={"smoothing": fit.smoothing},
            random_seed=self._seed,
            cores=self._cores,
            progressbar=False,
        )
        return found.subjects["log_score"].to_numpy()

    def _run(self, model_options: dict[str, Any], method: str, smoothing: dict[str, Any]) -> Fit:
        options: dict[str, Any] = {"progressbar": False, "log_likelihood": False, "store_scores": False}
        options |= {"cores": self._cores, "random_seed": self._seed, "smoothing": smoothing}
        if method == self._fit.method:
            options |= _run_options(self._fit) | self._options
        # The data's warnings were given with the first fit, and a fit keeps its own in `problems`.
        with warnings.catch_warnings(action="ignore", category=BayesjmWarning):
            return JointModel(self._fit.data, **model_options).fit(method, options)


def held_smoothing(fit: Record) -> dict[str, Any]:
    """Give the smoothing values that the user fixed; those of trajectories are by name."""
    structure, held = fit.fitted.structure, dict[str, Any]()
    for block in Layout(structure).weights:
        kind, index = block.key
        value = fit.smoothing[kind]
        name = structure.trajectories[index].name if kind.startswith("h_") else None
        if fit.method == "nuts":
            draws = fit.idata["posterior"].get(block.name)
            varied = draws is not None and np.ptp(draws.to_numpy()) > 0
        else:
            column = f"{kind}[{name}]" if isinstance(value, dict) else kind
            tried = [table for key, table in fit.tables.items() if key.endswith("selection")]
            varied = any(column in table and table[column].nunique() > 1 for table in tried)
            # Neither method records what was fixed, where it has no grid to show it.
            varied |= fit.method == "laplace" or (fit.method == "raw-pca" and name is not None)
        if not varied and name is None:
            held[kind] = value
        elif not varied:
            held.setdefault(kind, {})[name] = value[name] if isinstance(value, dict) else value
    return held


def _trajectory_options(parts: list[Trajectory] | tuple[Trajectory, ...]) -> dict[str, Any]:
    return {key: {part.name: read(part) for part in parts} for key, read in _OF_TRAJECTORY.items() if parts}


def _event_options(event: Event) -> dict[str, Any]:
    return {
        "covariates": event.design,
        "hazard_knots": [knot * event.follow_up for knot in event.spline.knots] or 0,
        "hazard": "log" if event.spline.in_log_time else "linear",
        "strata": event.strata and list(event.strata.columns),
        "resolution": event.resolution,
        "effects": [effect for effect, _ in event.effects],
        "time_varying": _changing(event, scores=True),
        "cure": event.cure and (event.cure.design if event.cure.design.names else "1"),
        "frailty": event.frailty and event.frailty.column,
        "impute_missing": event.imputation is not None,
    }


def _changing(event: Event, *, scores: bool) -> list[str] | None:
    if not (changes := event.changes):
        return None
    return [event.design.names[k] for k in changes.columns] + [SCORES] * (changes.scores and scores) or None


def _run_options(fit: Record) -> dict[str, Any]:
    info = fit.info
    if fit.method != "nuts":
        return {
            key: info[key] for key in ("criterion", "bootstrap") if key in info and fit.method != "laplace"
        }
    options: dict[str, Any] = {k: info[k] for k in ("chains", "max_treedepth", "nuts_sampler") if k in info}
    options |= {"tune": info["tune"] // info.get("thin", 1)} if "tune" in info else {}
    # A run of the default length is left free to go on until it converges.
    if info.get("draws", 1000) != 1000:
        options |= {key: info[key] for key in ("draws", "target_accept")}
    return options


def _differences(first: Any, second: Any, where: str) -> list[str]:
    """Name what differs between two of `Structure.to_dict`."""
    if isinstance(first, dict) and isinstance(second, dict):
        keys = [key for key in first | second if key not in _NOT_OPTIONS]
        return [found for key in keys for found in _differences(first.get(key), second.get(key), key)]
    if isinstance(first, list | tuple) and isinstance(second, list | tuple) and len(first) == len(second):
        return [found for a, b in zip(first, second, strict=True) for found in _differences(a, b, where)][:1]
    if isinstance(first, float) and isinstance(second, float):
        return [] if np.isclose(first, second, rtol=1e-9) else [where]
    return [] if first == second else [where]
