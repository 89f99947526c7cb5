"""Find the information about shrunk effects that `bayesjm.inference.mcem.spreads` needs."""

from dataclasses import replace

import numpy as np

from bayesjm.inference.mcem.compiled_terms import CompiledTerms
from bayesjm.inference.mcem.newton import State, maximise
from bayesjm.inference.mcem.spreads import groups
from bayesjm.model.parameters import Parameters, Weights
from bayesjm.model.parts.shrunk import Shrunk

_ROUNDS = 2


def first_state(cohort: CompiledTerms, parameters: Parameters, weights: Weights) -> State:
    """Give the state to climb from. If effects are shrunk, its structure holds their information."""
    layout, rough = cohort.layout, np.zeros(max(where.stop for where in cohort.layout.free.values()))
    if not (shrunk := [block for block in layout.estimated if isinstance(block, Shrunk)]):
        return State(cohort, parameters, weights)
    for block in shrunk:
        rough[layout.free[block.name]] = sum(
            block.rough_information(b.event) for b in cohort.blocks if b.event
        )
    state = State(_with(cohort, {key: rough[own] for key, _, own in groups(layout)}), parameters, weights)
    for _ in range(_ROUNDS):
        peak = maximise(state, tolerance=0.3)[0]
        if peak.has_run_away:
            break
        state = State(_with(cohort, _information(peak)), peak.parameters, weights, peak.rules)
    return state


def _with(cohort: CompiledTerms, information: dict[str, np.ndarray]) -> CompiledTerms:
    assert cohort.structure.event is not None
    event = replace(
        cohort.structure.event, shrunk_information={k: v.tolist() for k, v in information.items()}
    )
    return CompiledTerms(replace(cohort.structure, event=event), cohort.blocks, cohort.announce)


def _information(state: State) -> dict[str, np.ndarray]:
    """Give the eigenvalues of each group's information, with all else estimated and the SDs held."""
    each, penalty = list(groups(state.cohort.layout)), state.tangent.penalty(state.weights)[1]
    root = state.root()
    covariance, held = root @ root.T, [at for _, at, _ in each]
    covariance -= covariance[:, held] @ np.linalg.solve(covariance[np.ix_(held, held)], covariance[held])
    return {
        key: np.maximum(1 / np.linalg.eigvalsh(covariance[np.ix_(own, own)]) - penalty[own[0], own[0]], 0)
        for key, _, own in each
    }
