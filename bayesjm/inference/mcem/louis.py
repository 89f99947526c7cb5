"""The observed information by Louis' formula, E[−ℓ''] − Var[ℓ'], over each subject's scores."""

import numpy as np
from scipy.linalg import block_diag

from bayesjm.inference.mcem.compiled_terms import CompiledTerms, Nodes, node_slices
from bayesjm.inference.mcem.shape_slopes import ShapeSlopes
from bayesjm.model.observations import Observations
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.block import Values
from bayesjm.model.predictor import filtered
from bayesjm.model.selection import needs_quadrature

_STEP = 1e-6


def louis(
    cohort: CompiledTerms, wide: Parameters, rules: list[Nodes]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the observed-data gradient, E[−ℓ_C''] and Var[ℓ_C'], in the expanded vector."""
    each = (_block(cohort, block, wide, rule) for block, rule in zip(cohort.blocks, rules, strict=True))
    total = next(each)
    for part in each:
        total = (total[0] + part[0], total[1] + part[1], total[2] + part[2])
    return total


def _block(
    cohort: CompiledTerms, block: Observations, wide: Parameters, rule: Nodes
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # The rows of (1, scores) that multiply each trajectory's mean and eigenfunctions.
    own_rows = [np.r_[0, own.start + 1 : own.stop + 1] for own in cohort.structure.component_slices]
    functions = [
        [
            cohort.function(name, block, wide, i)
            for name in ("curve_derivatives", "own_derivatives")[: 1 + bool(len(own))]
        ]
        for i, own in enumerate(wide.nuisance)
    ]
    shapes = ShapeSlopes(wide, tuple(cohort.structure.owner.tolist())) if block.flexible else None
    n_shared = sum(each.n_free for each in cohort.layout.shared if each.home != "score_shape")
    shared = cohort.function("shared_derivatives", block, wide)
    size = max(where.stop for where in cohort.layout.expanded.values())
    mean, second, shared_hessian = (
        np.zeros((size, block.n_subjects)),
        np.zeros((size, size)),
        np.zeros((n_shared, n_shared)),
    )
    sums: list[list[np.ndarray]] = [[] for _ in functions]

    depth = max([n_shared] + [len(curve.value) for curve in block.curves])
    for some in node_slices(block, len(rule.scores), depth):
        scores, weights = rule.scores[some], rule.weights[some]
        root = np.sqrt(weights)
        factors = np.concatenate([root[None], scores.transpose(1, 0, 2) * root])
        slopes = []
        for i, (of_curves, *of_own) in enumerate(functions):
            projected, *fresh = of_curves(scores, weights)
            slopes.append(
                (factors[own_rows[i], None] * projected.transpose(1, 0, 2)).reshape(-1, *root.shape)
            )
            for function in of_own:
                own, *second_derivatives = function(scores, weights)
                slopes.append(own * root)
                fresh += second_derivatives
            sums[i] = [a + b for a, b in zip(sums[i], fresh, strict=True)] if sums[i] else fresh
        if n_shared:
            own, hessian = shared(scores, weights)
            slopes.append(own * root)
            shared_hessian += hessian
        if shapes:
            slopes.append(shapes.at(scores) * root)
        rooted = np.concatenate(slopes)
        mean += np.einsum("grn,rn->gn", rooted, root)
        flat = rooted.reshape(size, -1)
        second += flat @ flat.T

    hessians = []
    for curve, nuisance, rows, (curvature, *rest) in zip(
        block.curves, wide.nuisance, own_rows, sums, strict=True
    ):
        by_row = curvature[np.ix_(rows, rows)]
        hessian = filtered(curve, nuisance).gram(by_row if curve.slot is None else curve.by_time(by_row))
        if rest:
            across = np.hstack([rest[0], rest[1].mT.reshape(len(nuisance), -1)])
            hessian = np.block([[hessian, across.T], [across, rest[2]]])
        hessians.append(hessian)
    own_shapes, across = shapes.curvature(rule.scores, rule.weights) if shapes else ((), np.zeros((0, 0)))
    slope, complete = mean.sum(axis=1), -block_diag(*hessians, shared_hessian, *own_shapes)
    if across.size:
        couplings, terms = cohort.layout.expanded["coupling"], cohort.layout.expanded["score_shape"]
        complete[couplings, terms], complete[terms, couplings] = -across, -across.T
    if needs_quadrature(block):
        more = _of_entry(cohort, block, wide)
        slope, complete = slope + more[0], complete - more[1]
    return slope, complete, second - mean @ mean.T


def _of_entry(cohort: CompiledTerms, block: Observations, wide: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Give the gradient and, by differences of that, the Hessian of a term that holds no score."""

    def slope(parameters: Parameters) -> np.ndarray:
        return np.concatenate(cohort.function("entry_gradient", block, parameters)(), axis=None)

    centre, values, rows = slope(wide), cohort.layout.values(wide), []
    for name in cohort.layout.expanded:
        for unit in np.eye(values[name].size):
            moved = values[name] + _STEP * unit.reshape(values[name].T.shape).T
            rows.append((slope(Values(values.blocks, values | {name: moved}).parameters) - centre) / _STEP)
    return centre, (np.array(rows) + np.array(rows).T) / 2
