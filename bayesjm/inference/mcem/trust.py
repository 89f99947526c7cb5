"""Judge where a climb of the likelihood ended, and say what cannot be trusted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesjm.errors import ConvergenceWarning, IdentifiabilityWarning, name_some
from bayesjm.inference.estimate import Finding
from bayesjm.inference.mcem.newton import State
from bayesjm.model.scores.conditional import conditional

# A covariate is suspect if the log hazard ratio across its range has a standard error above this.
_SUSPECT_ERROR = 2
_LARGEST_UNSEEN_SD = 4
# Intervals fall short when an unseen risk of this SD is also this large a part of the whole: its variance
# over the seen part's, over the root of the number of events. The fit's own standard errors cannot tell,
# since they are smallest just when the effects come out too small.
_NOTABLE_UNSEEN_SD, _LOOSE = 0.8, 0.06
# A normal likelihood falls by 2 at two standard errors; these bounds allow a third's error in the width.
_NORMAL_FALL = (2 / 1.5**2, 2 * 1.5**2)
# A component whose variance is below this share of its trajectory's has vanished.
_VANISHED = 1e-4


def findings(state: State, converged: bool, known: Sequence[str]) -> list[Finding]:
    """Give the warnings that a maximum deserves; ``known`` names any scores that lead the covariates."""
    structure, root, positions = state.cohort.structure, state.root(), _main_coordinates(state, known)
    errors = {name: float(np.linalg.norm(root[at])) for name, at in positions.items()}
    sds = dict(zip(structure.component_names, np.sqrt(state.parameters.eigenvalue), strict=True))
    vanishing = [name for name, sd in sds.items() if not sd > 2 * errors[f"eigenvalue[{name}]"]]
    loose = _unbounded_covariates(state, positions, errors)
    problems: list[Finding] = []
    if state.has_run_away or loose:
        cause = (
            f"The data cannot bound {name_some(loose)}, as when nobody in a group has the event. Merge groups"
            if loose
            else f"A log hazard ratio grows without limit. Try {'fewer components or ' * bool(sds)}a smaller "
            "hazard_variance"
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
            f"{'fewer components, ' * (len(sds) > 1)}more smoothing, more iterations, or NUTS.",
        ))  # fmt: skip
    if vanishing:
        problems.append((
            IdentifiabilityWarning,
            f"The variance of component {name_some(vanishing)} cannot be told from zero, so its "
            "eigenfunction and β mean little, and it may act as a frailty that inflates η. Try fewer "
            "components.",
        ))  # fmt: skip
    elif sds and structure.event and not state.has_run_away:
        problems += _frailty_findings(state)
    return problems


def _frailty_findings(state: State) -> list[Finding]:
    blocks, wide = state.cohort.blocks, state.wide
    normal = conditional(blocks[0].without_event(), state.rules[0].sites, wide)
    events = np.sum([block.event.failed.sum(axis=1) for block in blocks if block.event], axis=0)
    found = [
        _loose_risk(
            (normal.standardise(beta[:, None]) ** 2).sum(axis=0).mean(),
            beta @ wide.score_covariance() @ beta,
            n,
        )
        for beta, n in zip(wide.beta_by_cause, events, strict=True)
    ]
    return next((each for each in found if each), [])


def _loose_risk(unseen: float, total: float, n_events: float) -> list[Finding]:
    spread = np.sqrt(unseen)
    if spread > _LARGEST_UNSEEN_SD:
        return [(
            IdentifiabilityWarning,
            f"The part of the risk that the trajectories do not show is very large (SD {spread:.1f} on the "
            "log hazard). The scores are acting as a frailty, which inflates β and η and makes their "
            "standard errors unreliable. Try fewer components, or NUTS.",
        )]  # fmt: skip
    if spread > _NOTABLE_UNSEEN_SD and unseen > _LOOSE * np.sqrt(n_events) * (total - unseen):
        return [(
            IdentifiabilityWarning,
            f"The trajectories measure the risk too loosely for {n_events:.0f} events: they show only "
            f"{1 - unseen / total:.0%} of its variance. β and η may be a good deal larger than these "
            "intervals allow, which then cover about 80% of the time. Use NUTS for them.",
        )]  # fmt: skip
    return []


def vanished(state: State) -> np.ndarray:
    """Mark the components that have no variance left, and so no β."""
    eigenvalue, owner = state.parameters.eigenvalue, state.cohort.structure.owner
    return eigenvalue < _VANISHED * np.maximum(np.bincount(owner, eigenvalue)[owner], 0.01)


def normality(state: State) -> tuple[pd.DataFrame, list[Finding]]:
    """Tabulate how far the likelihood falls at two standard errors, and warn if that is far from 2."""
    rows = [
        [name, _fall(state, at, -2), _fall(state, at, 2)] for name, at in _main_coordinates(state).items()
    ]
    table = pd.DataFrame(rows, columns=["parameter", "below", "above"])
    skewed = table.parameter[~(table.below.between(*_NORMAL_FALL) & table.above.between(*_NORMAL_FALL))]
    if not len(skewed):
        return table, []
    return table, [(
        ConvergenceWarning,
        f"Do not trust the Laplace approximation: the likelihood is far from normal in "
        f'{name_some(skewed)} (see fit.tables["normality"]). Use NUTS.',
    )]  # fmt: skip


def _fall(state: State, at: int, errors: float) -> float:
    """Give how far the objective falls when one coordinate moves by so many errors, and the rest follow."""
    root = state.root()
    end = state.after(errors * root @ root[at] / np.linalg.norm(root[at]), anchor=True)
    return np.inf if end is None else state.objective - end.objective


def _unbounded_covariates(state: State, positions: dict[str, int], errors: dict[str, float]) -> list[str]:
    """Find effects whose likelihood levels off, where a climb stops although there is no maximum."""
    columns = [block.event.covariates for block in state.cohort.blocks if block.event]
    if not columns:
        return []
    where, ranges = state.tangent.free["eta"], np.ptp(np.hstack(columns), axis=1)
    ranges = np.tile(ranges, state.cohort.structure.n_causes)
    names = [name for name, at in positions.items() if where.start <= at < where.stop]
    return [
        name
        for name, span, eta in zip(names, ranges, state.parameters.eta, strict=True)
        if errors[name] * span > _SUSPECT_ERROR and _fall(state, positions[name], 2 * np.sign(eta)) < 0.3
    ]


def _main_coordinates(state: State, known: Sequence[str] = ()) -> dict[str, int]:
    """Give the position, among the free coordinates, of each √d, β√d, η and other effect's parameter."""
    structure, free = state.cohort.structure, state.tangent.free
    names = {"eigenvalue": [f"eigenvalue[{name}]" for name in structure.component_names]}
    if event := structure.event:
        names["beta"] = [f"beta[{name}]" for name in event.by_cause(structure.component_names)]
        names["eta"] = [*known, *(f"eta[{name}]" for name in event.by_cause(event.design.names))]
        names |= {each.name: [each.name] for each in event.effect_parameters}
    return {
        name: free[block].start + k for block in names if block in free for k, name in enumerate(names[block])
    }
