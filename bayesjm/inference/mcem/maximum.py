"""Methods that maximise the joint likelihood: MCEM, and the quick Laplace approximation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.data import JointData
from bayesjm.inference.estimate import Finding
from bayesjm.inference.jobs.progress import bar
from bayesjm.inference.mcem import trust
from bayesjm.inference.mcem.compiled_terms import observe_blocks
from bayesjm.inference.mcem.criteria import criteria
from bayesjm.inference.mcem.em import run_mcem
from bayesjm.inference.mcem.newton import State, maximise
from bayesjm.inference.mcem.selection import Search, Selection, select
from bayesjm.model.parameters import Parameters, Weights
from bayesjm.model.structure import Structure


@dataclass
class Maximum:
    """A point estimate with its normal approximation.

    Attributes
    ----------
    structure, point, weights
        The model, the estimate and the smoothing.
    size, moved : int, callable
        ``moved`` maps that many standard normal numbers (the last axis) to parameters around the estimate.
    problems, tables, info
        As in `Estimate`.
    """

    structure: Structure
    point: Parameters
    weights: Weights
    size: int
    moved: Callable[[np.ndarray], Parameters]
    problems: list[Finding] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)


def by_quadrature(structure: Structure, data: JointData, search: Search) -> Maximum:
    """Maximise the penalised observed-data likelihood directly."""
    selection = select(structure, observe_blocks(structure, data), search)
    return describe(*maximise(selection.state), selection)


def by_mcem(
    structure: Structure,
    data: JointData,
    search: Search,
    *,
    rng: np.random.Generator,
    tolerance: float,
    max_iterations: int,
) -> Maximum:
    """Maximise it by Monte Carlo EM; with no scores there is nothing to draw."""
    if not structure.trajectories:
        return by_quadrature(structure, data, search)
    selection = select(structure, observe_blocks(structure, data), search)
    with bar("MCEM", None, search.workers.progressbar) as progress:
        state, converged, history = run_mcem(
            selection.state, rng, tolerance=tolerance, max_iterations=max_iterations, advance=progress.update
        )
    maximum = describe(state, converged, selection)
    maximum.tables["history"] = history
    maximum.info |= {"iterations": len(history), "acceptance": float(history.acceptance.iloc[-1])}
    return maximum


def by_laplace(structure: Structure, data: JointData, search: Search) -> Maximum:
    """Maximise it directly, and test how nearly normal it is around the maximum."""
    selection = select(structure, observe_blocks(structure, data), search)
    state, converged = maximise(selection.state, tolerance=0.1)
    maximum = describe(state, converged, selection)
    maximum.tables["normality"], problems = trust.normality(state)
    maximum.problems += problems
    return maximum


def describe(state: State, converged: bool, selection: Selection, known: Sequence[str] = ()) -> Maximum:
    """Wrap the state where a climb ended; ``known`` names any scores that lead the covariates."""
    structure, root = state.cohort.structure, state.root()
    info: dict[str, Any] = dict(criteria(state))
    if gone := np.array(structure.component_names)[trust.vanished(state)].tolist():
        info["vanished"] = gone
    return Maximum(
        structure,
        state.parameters,
        state.weights,
        state.tangent.size,
        lambda standard: state.around(standard @ root.T),
        selection.problems + trust.findings(state, converged, known),
        {} if selection.table is None else {"selection": selection.table},
        info | selection.info,
    )
