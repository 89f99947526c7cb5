"""Turn a maximum into draws: from its normal approximation, or by resampling subjects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.data import JointData
from bayesjm.errors import BayesjmWarning, ConvergenceWarning
from bayesjm.inference.estimate import TANGENT_STEP, Estimate
from bayesjm.inference.jobs.workers import Workers
from bayesjm.inference.mcem.maximum import Maximum
from bayesjm.inference.mcem.selection import Search
from bayesjm.model.layout import flatten, unflatten
from bayesjm.model.structure import Structure

type Method = Callable[[Structure, JointData, Search], Maximum]

NORMAL_DRAWS = 1000
#: The fewest bootstrap replicates from which anything is estimated.
FEWEST_REPLICATES = 10
_LARGEST_FAILED_SHARE = 0.1


def with_normal_draws(method: str, maximum: Maximum, rng: np.random.Generator) -> Estimate:
    """Draw one chain from the normal approximation, in opposite pairs so that it is centred."""
    half = rng.standard_normal((1, NORMAL_DRAWS // 2, maximum.size))
    return Estimate(
        method,
        maximum.structure,
        maximum.moved(np.concatenate([half, -half], axis=1)),
        maximum.weights,
        0.0,
        point=maximum.point,
        tangents=maximum.moved(TANGENT_STEP * np.eye(maximum.size)),
        tables=maximum.tables,
        info=maximum.info,
        problems=maximum.problems,
    )


def with_bootstrap(
    estimate: Estimate, method: Method, data: JointData, replicates: int, seed: int, workers: Workers
) -> Estimate:
    """Replace the draws by refits to resampled subjects, at the same knots and smoothing."""
    job = _Refit(method, estimate.structure, data, Search(estimate.weights, start=estimate.point), seed)
    key = (estimate.method, seed, estimate.weights, flatten(estimate.draws[0, 0]).tolist())
    # A replicate takes about 30 ms, and 0.2 ms more for each subject.
    seconds = replicates * (0.03 + 2e-4 * data.n_subjects)
    results = workers.run("bootstrap", job, range(replicates), seconds=seconds, key=key)
    failure = [result["failure"] for result in results]
    table = pd.DataFrame({"replicate": np.arange(1, replicates + 1), "failure": failure})
    table.insert(1, "converged", table.failure == "")
    failed, problems = int((~table.converged).sum()), list(estimate.problems)
    enough = replicates - failed >= FEWEST_REPLICATES
    if failed:
        serious = failed > _LARGEST_FAILED_SHARE * replicates or not enough
        outcome = (
            "Standard errors and bands come from the rest, and may be too narrow"
            if enough
            else "Too few are left, so standard errors and bands are from the normal approximation"
        )
        problems.append((
            ConvergenceWarning if serious else BayesjmWarning,
            f"{failed} of {replicates} bootstrap replicates failed to converge (see "
            f'fit.tables["bootstrap"]). {outcome}. Try fewer components, or NUTS.',
        ))  # fmt: skip
    info = estimate.info | {"bootstrap": replicates, "bootstrap_failed": failed}
    estimate = replace(estimate, tables=estimate.tables | {"bootstrap": table}, info=info, problems=problems)
    if not enough:
        return estimate
    points = np.array([[result["point"] for result in results if not result["failure"]]])
    return replace(estimate, draws=unflatten(estimate.structure, points), tangents=None)


@dataclass(frozen=True)
class _Refit:
    method: Method
    structure: Structure
    data: JointData
    search: Search
    seed: int

    def __call__(self, replicate: int) -> dict[str, Any]:
        n = self.data.n_subjects
        resampled = self.data.subset(np.random.default_rng([self.seed, replicate]).integers(n, size=n))
        maximum = self.method(self.structure, resampled, self.search)
        failures = [sentence for category, sentence in maximum.problems if category is ConvergenceWarning]
        return {"point": flatten(maximum.point), "failure": " ".join(failures)}
