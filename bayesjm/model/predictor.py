"""A trajectory's linear predictor at each cell of its table, given the subject's earlier values.

It is X_i(t) = μ(t) + ψ(t)'ξ_i, plus any covariates' shift, log exposure and lags. Under autoregressive noise
it is instead whatever leaves the innovation, on its usual scale, when taken from the value. Either way it is
linear in the scores, and the values are independent given it, which is all that the rest of the package
relies on.
"""

from dataclasses import replace

import numpy as np

from bayesjm.model.arrays import Array
from bayesjm.model.observations import CurveArrays
from bayesjm.model.parameters import Parameters


def noise_weights(curve: CurveArrays, nuisance: Array) -> tuple[Array, Array]:
    """Give `Memory.noise_weights` for each row of the design."""
    assert curve.memory and curve.noise_lags
    held = nuisance[..., len(curve.family.parameters) :]
    return curve.memory.noise_weights(held, curve.noise_lags.present, curve.noise_lags.exponent)


def at_cells(curve: CurveArrays, by_row: Array) -> Array:
    """Spread numbers for the design's rows (the last axis) over the table."""
    return by_row[..., None] if curve.slot is None else by_row[..., curve.slot]


def basis_by_row(curve: CurveArrays, nuisance: Array) -> Array:
    """Give what a curve's coefficients multiply, of shape (..., q, rows of the design)."""
    basis: Array = curve.design.T if curve.slot is None else curve.design_by_row
    if curve.noise_lags is None:
        return basis
    weights, sd = noise_weights(curve, nuisance)
    return (basis - (weights[..., None, :] * curve.noise_lags.basis).sum(axis=-3)) / sd[..., None, :]


def filtered(curve: CurveArrays, nuisance: np.ndarray) -> CurveArrays:
    """Give the table with `basis_by_row` as its design, for sums over the cells."""
    return curve if curve.noise_lags is None else replace(curve, design=basis_by_row(curve, nuisance).T)


def functions_at_cells(curve: CurveArrays, parameters: Parameters, index: int) -> tuple[Array, Array]:
    """Give μ and ψ at the table's cells, of shapes (..., rows, subjects) and (..., p, rows, subjects).

    When subjects share their times, the last axis is left out.
    """
    basis, mean = basis_by_row(curve, parameters.nuisance[index]), parameters.mean[index]
    mean = mean @ basis if curve.noise_lags is None else (mean[..., None] * basis).sum(axis=-2)
    functions = parameters.loadings(index).mT @ basis
    return (mean, functions) if curve.slot is None else (mean[..., curve.slot], functions[..., curve.slot])


def offset_at_cells(curve: CurveArrays, nuisance: Array) -> Array | None:
    """Give the rest of the predictor, if there is any, as a table or a row of one."""
    at, n_lags = len(curve.family.parameters), len(curve.memory.lags) if curve.memory else 0
    terms = [] if curve.log_exposure is None else [curve.log_exposure]
    if curve.covariates is not None:
        terms.append((nuisance[..., at + n_lags :] @ curve.covariates)[..., None, :])
    if curve.earlier is not None and curve.noise_lags is None:
        terms += [nuisance[..., at + k, None, None] * curve.earlier[k] for k in range(n_lags)]
    elif curve.earlier is not None:
        weights, sd = noise_weights(curve, nuisance)
        terms = [each * at_cells(curve, (1 - weights.sum(axis=-2)) / sd) for each in terms]
        terms.append(curve.value * at_cells(curve, 1 - 1 / sd))
        terms += [curve.earlier[k] * at_cells(curve, weights[..., k, :] / sd) for k in range(n_lags)]
    return sum(terms[1:], terms[0]) if terms else None


def latent_curve(curve: CurveArrays, parameters: Parameters, index: int, scores: Array) -> Array:
    """Give the whole predictor at the table's cells."""
    mean, functions = functions_at_cells(curve, parameters, index)
    if curve.slot is None:
        latent = mean[..., None] + functions.mT @ scores
    else:
        latent = mean + (functions * scores[..., None, :]).sum(axis=-3)
    offset = offset_at_cells(curve, parameters.nuisance[index])
    return latent if offset is None else latent + offset
