"""Choose p, h and σ_b² on a grid, by an information criterion."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.compiler.runtime import running_time
from bayesjm.errors import IdentifiabilityWarning
from bayesjm.inference.estimate import Finding
from bayesjm.inference.jobs.progress import compiling
from bayesjm.inference.jobs.workers import Workers
from bayesjm.inference.mcem.compiled_terms import CompiledTerms
from bayesjm.inference.mcem.criteria import criteria
from bayesjm.inference.mcem.newton import State, maximise
from bayesjm.inference.mcem.shrinking import first_state
from bayesjm.inference.smoothing import to_user_units
from bayesjm.inference.start.pilot import pilot_estimate
from bayesjm.model.layout import flatten, unflatten
from bayesjm.model.observations import Observations
from bayesjm.model.parameters import HAZARD, Parameters, Weights
from bayesjm.model.structure import Structure

# The default grid is free of units: multiples of the pilot's h, and of an ample standardised σ_b.
_H_FACTORS = 8.0 ** np.arange(-2, 3)
# For a spline in time, and one in log time. Above the ample value, less shrinkage is not worth more variance.
_AMPLE_SD, _SD_FACTORS = (35, 0.5), (2.5 ** np.arange(-3, 2), 2.5 ** np.arange(-2, 3))
# A stiff hazard shrinks β and η, which no criterion of fit minds. So σ_b is taken below its ample value
# only for a gain of more than this.
_CLEAR_GAIN = 4
# At the default grid's edge, a criterion that falls by less than this has levelled off.
_LEVEL = 0.5
_AS_PROMISED = 0.05


@dataclass(frozen=True)
class Search:
    """What to fix, and what to try.

    Attributes
    ----------
    fixed : dict
        Standardised weights that are not searched.
    criterion : str or None
        None searches nothing, and keeps close to the pilot's weights.
    axes : dict
        The user's own values: for ``n_components``, each trajectory's count; for ``h`` and
        ``hazard_variance``, standardised weights. Each is in rising order.
    start : Parameters or None
        Where to begin, in place of the pilot. Every weight must then be fixed.
    workers : Workers
    """

    fixed: Weights
    criterion: str | None = None
    axes: Mapping[str, list[Any]] = field(default_factory=dict)
    start: Parameters | None = None
    workers: Workers = field(default_factory=Workers)


@dataclass(frozen=True)
class Selection:
    """The state to go on from, the table of all that were tried, what to warn of, and facts for the fit."""

    state: State
    table: pd.DataFrame | None
    problems: list[Finding]
    info: dict[str, Any] = field(default_factory=dict)


def select(structure: Structure, blocks: list[Observations], search: Search, name: str = "grid") -> Selection:
    """Maximise the likelihood at each grid point, and give the one that is chosen.

    With one grid point nothing is maximised, and the state is that of the start.
    """
    announce = compiling(search.workers.progressbar)
    if search.start is not None:
        return Selection(State(CompiledTerms(structure, blocks), search.start, search.fixed), None, [])
    counts = search.axes.get("n_components", [tuple(part.n_components for part in structure.trajectories)])
    lines, seconds = [], 0.0
    for k, each in enumerate(map(structure.with_components, counts)):
        pilot = pilot_estimate(each, blocks[0])
        centre = pilot.weights | search.fixed
        curves, hazards = (_axis(kind, each, centre, search) for kind in ("h", HAZARD))
        middle = centre | curves[len(curves) // 2] | hazards[len(hazards) // 2]
        began, state = (
            running_time(),
            first_state(CompiledTerms(each, blocks, announce), pilot.parameters, middle),
        )
        if len(counts) * len(curves) * len(hazards) == 1:
            return Selection(state, None, [])
        peak, found = maximise(state)
        seconds += (running_time() - began) * len(curves) * len(hazards) / 2
        start, each = peak.parameters if found else pilot.parameters, state.cohort.structure
        lines += [_Line(each, start, [centre | h | b for b in hazards], (k, i)) for i, h in enumerate(curves)]

    key = [(line.position, line.weights) for line in lines]
    results = search.workers.run(name, _Walk(blocks), lines, seconds=seconds, key=key)
    points = [(line, j) for line in lines for j in range(len(line.weights))]
    found_at = [row for result in results for row in result["rows"]]
    table = pd.DataFrame(_label(line.structure, line.weights[j]) for line, j in points)
    table = table.join(pd.DataFrame(found_at).drop(columns="point"))
    # A point without a maximum has no criterion to speak of, so it wins only if all are such.
    usable = table.converged if table.converged.any() else np.isfinite(table[search.criterion])
    values = table[search.criterion].where(usable, np.inf).to_numpy()
    cube = values.reshape(len(counts), -1, len(lines[0].weights))
    k, i, j = (int(each) for each in np.unravel_index(values.argmin(), cube.shape))
    info = {}
    if structure.event and HAZARD not in search.axes and cube.shape[2] > 1:
        info["hazard_leeway"] = _CLEAR_GAIN
        near = (cube[k, i] <= cube[k, i, j] + _CLEAR_GAIN) & (
            _SD_FACTORS[structure.event.spline.in_log_time] <= 1
        )
        j = int(np.flatnonzero(near).max(initial=j))
    line, problems = lines[k * cube.shape[1] + i], _edge_findings(cube, (k, i, j), search)
    best = int(np.ravel_multi_index((k, i, j), cube.shape))
    table["selected"] = table.index == best
    parameters = unflatten(line.structure, np.asarray(found_at[best]["point"]))
    state = State(CompiledTerms(line.structure, blocks, announce), parameters, line.weights[j])
    return Selection(state, table, problems, info)


def _axis(kind: str, structure: Structure, centre: Weights, search: Search) -> list[Weights]:
    if kind in search.axes:
        return search.axes[kind]
    keys = [key for key in centre if (key[0] == HAZARD) == (kind == HAZARD) and key not in search.fixed]
    if keys and structure.event and kind == HAZARD:
        axis = structure.event.spline.in_log_time
        weights = (_AMPLE_SD[axis] * _SD_FACTORS[axis]) ** -2
        # Without a search the pilot's value stands, unless it is much stiffer than the ample one.
        kept = weights if search.criterion else [min(centre[HAZARD, 0], (_AMPLE_SD[axis] / 2.5) ** -2)]
        return [{(HAZARD, 0): float(weight)} for weight in kept]
    factors = _H_FACTORS if keys and search.criterion else [1.0]
    return [{key: float(centre[key]) * factor for key in keys} for factor in factors]


@dataclass(frozen=True)
class _Line:
    """The grid points that differ in σ_b² alone."""

    structure: Structure
    start: Parameters
    weights: list[Weights]
    position: tuple[int, int]


@dataclass(frozen=True)
class _Walk:
    """Fit a line outwards from its middle, each point starting from its neighbour."""

    blocks: list[Observations]

    def __call__(self, line: _Line) -> dict[str, Any]:
        cohort, middle = CompiledTerms(line.structure, self.blocks), len(line.weights) // 2
        rows, reached = {}, dict[int, State | None]()
        for j in sorted(range(len(line.weights)), key=lambda j: abs(j - middle)):
            near = reached.get(j + int(np.sign(middle - j)))
            smoothing = line.weights[j]
            state = State(cohort, line.start, smoothing) if near is None else near.with_smoothing(smoothing)
            end, found = _one_step(state), True
            if end is None:
                state, found = maximise(state, tolerance=0.15, max_iterations=25)
                end = state
            reached[j] = state if found else near
            rows[j] = criteria(end, state) | {"converged": found, "point": flatten(end.parameters)}
        return {"rows": [rows[j] for j in sorted(rows)]}


def _one_step(state: State) -> State | None:
    """Give the end of a Newton step that gains what it promised, and so needs no fresh derivatives."""
    if not state.is_peak or state.has_run_away:
        return None
    root = state.root()
    end = state.after(root @ (root.T @ state.gradient()))
    if end is None or end.has_run_away:
        return None
    return end if abs(end.objective - state.objective - state.distance**2 / 2) < _AS_PROMISED else None


def _label(structure: Structure, weights: Weights) -> dict[str, Any]:
    values = {"n_components": structure.component_counts}
    label: dict[str, Any] = {}
    for name, value in (values | to_user_units(structure, weights)).items():
        each = value.items() if isinstance(value, dict) else [(None, value)]
        label |= {name if own is None else f"{name}[{own}]": np.asarray(v).item() for own, v in each}
    return label


def _edge_findings(values: np.ndarray, best: tuple[int, ...], search: Search) -> list[Finding]:
    edges = []
    for axis, name in enumerate(("n_components", "h", HAZARD)):
        along, at = np.moveaxis(values, axis, -1)[best[:axis] + best[axis + 1 :]], best[axis]
        if len(along) == 1 or 0 < at < len(along) - 1:
            continue
        if name == "n_components" and max(search.axes[name][at]) == 1:
            continue
        # Beyond the default grid's smooth end lie only straighter curves, which differ little.
        flexible = (at == 0) == (name == "h")
        if name in search.axes or (flexible and along[at] + _LEVEL < along[1 if at == 0 else -2] < np.inf):
            edges.append(f"the {'smallest' if at == 0 else 'largest'} {name}")
    if not edges:
        return []
    return [(
        IdentifiabilityWarning,
        f"The best {search.criterion} is on the grid's edge, at {' and '.join(edges)}, so a better value may "
        'lie beyond it. See fit.tables["selection"], and try a wider grid.',
    )]  # fmt: skip
