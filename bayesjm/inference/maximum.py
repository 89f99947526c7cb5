"""Methods that maximise the joint likelihood: MCEM, and the quick Laplace approximation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.data import JointData
from bayesjm.errors import ConvergenceWarning, IdentifiabilityWarning, name_some
from bayesjm.graph.conditional import conditional
from bayesjm.graph.parameters import Parameters
from bayesjm.graph.structure import Structure
from bayesjm.inference.cohort import observe_blocks
from bayesjm.inference.criteria import criteria
from bayesjm.inference.estimate import Finding
from bayesjm.inference.mcem import run_mcem
from bayesjm.inference.newton import State, maximise
from bayesjm.inference.progress import bar
from bayesjm.inference.selection import Search, Selection, select
from bayesjm.inference.smoothing import Weights, as_weights

# A covariate is suspect if the log hazard ratio across its range has a standard error above this.
_SUSPECT_ERROR = 2
_LARGEST_UNSEEN_SD = 4
# A normal likelihood falls by 2 at two standard errors; these bounds allow a third's error in the width.
_NORMAL_FALL = (2 / 1.5**2, 2 * 1.5**2)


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
    rows = [
        [name, _fall(state, at, -2), _fall(state, at, 2)] for name, at in _main_coordinates(state).items()
    ]
    table = maximum.tables["normality"] = pd.DataFrame(rows, columns=["parameter", "below", "above"])
    skewed = table.parameter[~(table.below.between(*_NORMAL_FALL) & table.above.between(*_NORMAL_FALL))]
    if len(skewed):
        maximum.problems.append((
            ConvergenceWarning,
            f"Do not trust the Laplace approximation: the likelihood is far from normal in "
            f'{name_some(skewed)} (see fit.tables["normality"]). Use NUTS.',
        ))  # fmt: skip
    return maximum


def describe(state: State, converged: bool, selection: Selection, known: Sequence[str] = ()) -> Maximum:
    """Wrap the state where a climb ended; ``known`` names any scores that lead the covariates."""
    structure, root, tangent = state.cohort.structure, state.root(), state.tangent
    positions = _main_coordinates(state, known)
    errors = {name: float(np.linalg.norm(root[at])) for name, at in positions.items()}
    sds = dict(zip(structure.component_names, np.sqrt(state.parameters.eigenvalue), strict=True))
    vanishing = [name for name, sd in sds.items() if not sd > 2 * errors[f"eigenvalue[{name}]"]]
    loose = _unbounded_covariates(state, positions, errors)
    problems = list(selection.problems)
    if state.has_run_away or loose:
        cause = (
            f"The data cannot bound {name_some(loose)}, as when nobody in a group has the event. Merge groups"
            if loose
            else "A log hazard ratio grows without limit. Try fewer components or a smaller hazard_variance"
        )
        problems.append((
            ConvergenceWarning,
            f"The likelihood has no finite maximum, so do not report these estimates. {cause}, or use NUTS, "
            "whose priors keep effects finite.",
        ))  # fmt: skip
    elif not converged or not (state.is_peak or vanishing):
        problems.append((
            ConvergenceWarning,
            "The fit did not converge to a maximum of the likelihood. Do not report these estimates. Try "
            "fewer components, more smoothing, more iterations, or NUTS.",
        ))  # fmt: skip
    if vanishing:
        problems.append((
            IdentifiabilityWarning,
            f"The variance of component {name_some(vanishing)} cannot be told from zero, so its "
            "eigenfunction and β mean little, and it may act as a frailty that inflates η. Try fewer "
            "components.",
        ))  # fmt: skip
    elif not state.has_run_away and (spread := _unseen_sd(state)) > _LARGEST_UNSEEN_SD:
        problems.append((
            IdentifiabilityWarning,
            f"The part of the risk that the trajectories do not show is very large (SD {spread:.1f} on the "
            "log hazard). The scores are acting as a frailty, which inflates β and η and makes their "
            "standard errors unreliable. Try fewer components, or NUTS.",
        ))  # fmt: skip
    return Maximum(
        structure,
        state.parameters,
        as_weights(state.smoothing),
        tangent.size,
        lambda standard: tangent.moved(standard @ root.T),
        problems,
        {} if selection.table is None else {"selection": selection.table},
        dict(criteria(state)),
    )


def _fall(state: State, at: int, errors: float) -> float:
    """Give how far the objective falls when one coordinate moves by so many errors, and the rest follow."""
    root = state.root()
    end = state.after(errors * root @ root[at] / np.linalg.norm(root[at]))
    return np.inf if end is None else state.objective - end.objective


def _unbounded_covariates(state: State, positions: dict[str, int], errors: dict[str, float]) -> list[str]:
    """Find effects whose likelihood levels off, where a climb stops although there is no maximum."""
    columns = [block.event.covariates for block in state.cohort.blocks if block.event]
    if not columns:
        return []
    names, ranges = list(positions)[len(positions) - len(columns[0]) :], np.ptp(np.hstack(columns), axis=1)
    return [
        name
        for name, span, eta in zip(names, ranges, state.parameters.eta, strict=True)
        if errors[name] * span > _SUSPECT_ERROR and _fall(state, positions[name], 2 * np.sign(eta)) < 0.3
    ]


def _unseen_sd(state: State) -> float:
    """Give the typical standard deviation of ξ'β given a subject's trajectories."""
    block, wide = state.cohort.blocks[0], state.wide
    if not block.curves or block.event is None:
        return 0.0
    normal = conditional(block.without_event(), state.rules[0].sites, wide)
    return float(np.sqrt((normal.standardise(wide.beta[:, None]) ** 2).sum(axis=0).mean()))


def _main_coordinates(state: State, known: Sequence[str] = ()) -> dict[str, int]:
    """Give the position, among the free coordinates, of each √d, β√d and η."""
    structure, tangent = state.cohort.structure, state.tangent
    names = [f"eigenvalue[{name}]" for name in structure.component_names]
    if structure.event:
        names += [f"beta[{name}]" for name in structure.component_names] + list(known)
        names += [f"eta[{name}]" for name in structure.event.design.names]
    return dict(zip(names, [*tangent.sd_positions, *tangent.shared_positions], strict=False))
