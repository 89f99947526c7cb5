"""Effective degrees of freedom and information criteria, in the user's units."""

import numpy as np

from bayesjm.inference.mcem.compiled_terms import CompiledTerms
from bayesjm.inference.mcem.newton import State
from bayesjm.model.observations import unit_offset
from bayesjm.model.parameters import EIGENFUNCTION, HAZARD, MEAN
from bayesjm.model.parts.families import LOG_2PI

CRITERIA = ("aic", "bic", "paper_aic")


def unit_shift(cohort: CompiledTerms) -> float:
    """Give what turns the standardised log-likelihood into one in the user's units."""
    return float(sum(unit_offset(cohort.structure, block).sum() for block in cohort.blocks))


def expansion_offset(state: State) -> float:
    """Give what turns ℓ_C for unit-variance scores into ℓ_C for the user's scores."""
    sd = np.sqrt(state.parameters.eigenvalue) * state.cohort.structure.score_unit
    return -sum(block.n_subjects for block in state.cohort.blocks) * float(np.log(sd).sum())


def criteria(state: State, near: State | None = None) -> dict[str, float]:
    """Give the observed-data log-likelihood, df, AIC and BIC, and the paper's df and AIC.

    ``df`` is the trace of the unpenalised information over the penalised, which no unit changes. The
    information is taken from ``near``, if that is given.
    """
    cohort, near = state.cohort, near or state
    root = near.root()
    shift, n = unit_shift(cohort), sum(block.n_subjects for block in cohort.blocks)
    # The share of each direction's information that the penalty supplies.
    shares = np.linalg.eigvalsh(root.T @ near.tangent.penalty(state.weights)[1] @ root)
    df, log_likelihood = float((1 - np.clip(shares, 0, 1)).sum()), state.log_likelihood + shift

    expected = sum(np.where(r.weights > 0, r.logp, 0).ravel() @ r.weights.ravel() for r in state.rules)
    normal_terms = n * cohort.structure.n_components
    normal_terms += sum(
        curve.sums.count.sum() for block in cohort.blocks for curve in block.curves if curve.sums
    )
    paper_df = paper_degrees_of_freedom(state)
    paper_logp = expected + shift + expansion_offset(state) + normal_terms * LOG_2PI / 2
    return {
        "log_likelihood": log_likelihood,
        "df": df,
        "aic": -2 * log_likelihood + 2 * df,
        "bic": -2 * log_likelihood + float(np.log(n)) * df,
        "paper_df": paper_df,
        "paper_aic": float(-2 * paper_logp + 2 * paper_df),
    }


def paper_degrees_of_freedom(state: State) -> float:
    """Give df(h_μ) + p (df(h_ψ) + 1) + df(σ_b²) + m + p, as the paper counts them."""
    structure, blocks, smoothing, total = state.cohort.structure, state.cohort.blocks, state.weights, 0.0
    for i, part in enumerate(structure.trajectories):
        curves = [block.curves[i] for block in blocks]
        gram = np.sum([each.information(each.mask) for each in curves], axis=0)
        mean = _smoother_trace(gram, smoothing[MEAN, i] / part.scale**2 * part.basis.roughness)
        each = _smoother_trace(gram, smoothing[EIGENFUNCTION, i] * part.length * part.basis.roughness)
        total += mean + part.n_components * (each + 1)
    if event := structure.event:
        left, right = np.vstack([block.event.bounds for block in blocks if block.event]).T
        stratum = np.concatenate([block.event.stratum for block in blocks if block.event])
        terms = event.spline.design(np.where(np.isfinite(right), (left + right) / 2, left))[:, 2:]
        for own in (terms[stratum == each % event.n_strata] for each in range(event.spline.n_strata)):
            total += _smoother_trace(own.T @ own, np.full(terms.shape[1], smoothing[HAZARD, 0]))
        total += len(state.parameters.eta) + len(event.effect_parameters) + len(state.parameters.beta)
    return total


def _smoother_trace(gram: np.ndarray, penalty: np.ndarray) -> float:
    return float(np.trace(np.linalg.solve(gram + np.diag(penalty), gram)))
