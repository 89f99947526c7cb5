"""What a study does with one simulated cohort."""

import hashlib
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bayesjm import __version__
from bayesjm.errors import BayesjmWarning
from bayesjm.joint_model import JointModel
from bayesjm.model_files.analysis import ModelFile
from bayesjm.results.fit import Fit
from bayesjm.simulation.cohorts import Simulation
from bayesjm.studies.truth import aligned

#: The columns of MCEM's selection table, and then the default ``n_components``.
CRITERIA = ("paper_aic", "aic", "bic", "auto")
# What unlucky data can raise. Anything else is a fault, and ends the study.
_FAILURES = (ValueError, ArithmeticError, RuntimeError)


@dataclass(frozen=True)
class Replicate:
    """A function from a seed to the results of one fit, which a checkpoint can keep.

    Attributes
    ----------
    analysis : ModelFile
        The design, the model and the method.
    n_subjects : int
    checks : bool
        Whether to run the model checks on the fit.
    candidates : tuple of int
        If there are any, the numbers of components to choose among, in place of estimating.
    """

    analysis: ModelFile
    n_subjects: int
    checks: bool = False
    candidates: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        """The method, or "selection"."""
        return "selection" if self.candidates else self.analysis.method

    def fingerprint(self) -> str:
        """Digest all that decides a result, apart from the seed."""
        analysis = self.analysis
        assert analysis.design is not None
        settings = [analysis.model_options, analysis.priors, analysis.fit_options]
        stated = [
            __version__,
            analysis.design.source,
            analysis.method,
            *(sorted(s.items()) for s in settings),
        ]
        return hashlib.sha256(
            repr([*stated, self.n_subjects, self.checks, self.candidates]).encode()
        ).hexdigest()

    def __call__(self, seed: int) -> dict[str, Any]:
        """Simulate and fit. A failure and the package's warnings become part of the result."""
        analysis = self.analysis.override(seed=seed)
        cohort, began = analysis.simulate(n_subjects=self.n_subjects), time.process_time()
        work: Callable[..., dict[str, Any]] = (
            self._select if self.candidates else partial(self._estimate, cohort=cohort)
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                result = work(analysis, analysis.model(cohort))
            except _FAILURES as error:
                result = {"status": "failed", "error": f"{type(error).__name__}: {error}"}
        messages = [result.pop("error")] if "error" in result else []
        for each in caught:
            if issubclass(each.category, BayesjmWarning):
                messages.append(f"{each.category.__name__}: {each.message}")
            else:
                warnings.warn(each.message, stacklevel=1)
        seconds = time.process_time() - began
        return result | {"seed": seed, "cpu_seconds": seconds, "messages": " ".join(dict.fromkeys(messages))}

    def _estimate(self, analysis: ModelFile, model: JointModel, cohort: Simulation) -> dict[str, Any]:
        assert analysis.design is not None
        fit = analysis.fit(model)
        result = aligned(fit, analysis.design, cohort.complete_subjects) | _verdict(fit)
        return result | {"p_values": _p_values(fit, analysis.seed) if self.checks else {}}

    def _select(self, analysis: ModelFile, model: JointModel) -> dict[str, Any]:
        grid = {**(analysis.fit_options.get("grid") or {}), "n_components": list(self.candidates)}
        fit = analysis.override(fit_options={"grid": grid}).fit(model)
        table = fit.tables["selection"]
        # As in MCEM's own choice, a point without a maximum competes only if all are such.
        table = table[table["converged"] | (not table["converged"].any())]
        chosen = {name: int(table["n_components"][table[name].idxmin()]) for name in CRITERIA[:-1]}
        automatic = replace(analysis, model_options=analysis.model_options | {"n_components": "auto"})
        return _verdict(fit) | {"chosen": chosen | {"auto": automatic.model(model.data).n_components}}


def _verdict(fit: Fit) -> dict[str, Any]:
    status = "converged" if fit.converged else "unconverged"
    return {"status": status, "n_components": fit.fitted.structure.n_components}


def _p_values(fit: Fit, seed: int | None) -> dict[str, float]:
    """Run each check that applies, and name its tests."""
    structure, found = fit.fitted.structure, {}
    if structure.trajectories:
        for row in fit.check_trajectories(random_seed=seed).table.itertuples():
            found[row.statistic + f"[{row.trajectory}]" * (len(structure.trajectories) > 1)] = row.p_value
    if structure.event and (structure.trajectories or structure.event.scale):
        # The draws make only the bands, which are not used.
        by_risk = fit.check_survival(by="risk", draws=20, random_seed=seed).table["p_value"]
        found["survival_by_risk"] = min(by_risk.min() * by_risk.count(), 1.0)
        found["proportional_hazards"] = fit.check_proportional_hazards().table["p_value"].iloc[-1]
    return {name: float(value) for name, value in found.items()}
