"""The observed information by Louis' formula, E[−ℓ''] − Var[ℓ'], over each subject's scores."""

import numpy as np
from scipy.linalg import block_diag

from bayesjm.inference.mcem.compiled_terms import CompiledTerms, Nodes, node_slices
from bayesjm.model.observations import Observations
from bayesjm.model.parameters import Parameters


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
    functions = [cohort.function("curve_derivatives", block, wide, i) for i in range(len(block.curves))]
    n_shared = sum(each.n_free for each in cohort.layout.shared)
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
        for i, function in enumerate(functions):
            projected, curvature, *rest = function(scores, weights)
            slopes.append(
                (factors[own_rows[i], None] * projected.transpose(1, 0, 2)).reshape(-1, *root.shape)
            )
            slopes += [own[None] * root for own in rest[::3]]
            fresh = [curvature, np.array(rest[1::3]), np.array(rest[2::3])]
            sums[i] = [a + b for a, b in zip(sums[i], fresh, strict=True)] if sums[i] else fresh
        if n_shared:
            own, hessian = shared(scores, weights)
            slopes.append(own * root)
            shared_hessian += hessian
        rooted = np.concatenate(slopes)
        mean += np.einsum("grn,rn->gn", rooted, root)
        flat = rooted.reshape(size, -1)
        second += flat @ flat.T

    hessians = []
    for curve, rows, (curvature, mixed, nuisance) in zip(block.curves, own_rows, sums, strict=True):
        by_time = (lambda cells: cells) if curve.slot is None else curve.by_time
        hessian = curve.gram(by_time(curvature[np.ix_(rows, rows)]))
        if len(nuisance):
            across = (by_time(mixed[:, rows]) @ curve.design).reshape(len(nuisance), -1)
            hessian = np.block([[hessian, across.T], [across, nuisance]])
        hessians.append(hessian)
    return mean.sum(axis=1), -block_diag(*hessians, shared_hessian), second - mean @ mean.T
