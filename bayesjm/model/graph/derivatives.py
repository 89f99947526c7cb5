"""The graph's own terms and their PyTensor derivatives, at many values of the scores at once.

Maximum likelihood works in expanded form: the scores are divided by √d, and Θ and β multiplied by it.
The likelihood's functions are the same ones that the PyMC model calls. Scores have shape
(nodes, p, subjects), and ``shared`` holds the values of `Layout.shared`, whose ``blocks`` are given too.
"""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad, pushforward

from bayesjm.compiler.merging import merged
from bayesjm.model.arrays import Array, join, map_arrays, named_arrays
from bayesjm.model.layout import split
from bayesjm.model.likelihood import complete_logp, latent_curve, subject_terms, value_logp
from bayesjm.model.observations import Observations, has_long_axis
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.block import Block, Values


def symbolic(
    name: str, arguments: dict[str, Any], fixed: dict[str, Any]
) -> tuple[list[Any], list[Any], list[Any]]:
    """Apply this module's function ``name`` to symbolic stand-ins for the arrays in ``arguments``.

    Returns the inputs, the outputs, and the inputs whose last axis grows with the subjects.
    """
    stand_ins = map_arrays(lambda key, a: pt.tensor(key, dtype=a.dtype, shape=(None,) * a.ndim), arguments)
    inputs = named_arrays(stand_ins)
    long = [
        each
        for key, each in inputs.items()
        if not key.startswith(("curves", "shared")) and has_long_axis(key, each.ndim)
    ]
    return list(inputs.values()), _FUNCTIONS[name](**stand_ins, **fixed), long


def _with_shared(curves: Parameters, blocks: list[Block], shared: dict[str, Array]) -> Parameters:
    return replace(curves, **Values(blocks, shared).fields())


def logp(
    observations: Observations,
    curves: Parameters,
    shared: dict[str, Array],
    scores: Array,
    blocks: list[Block],
) -> list[Array]:
    """Give ℓ_C by node and subject."""
    return [pt.atleast_2d(complete_logp(observations, _with_shared(curves, blocks, shared), scores))]


def gradient(
    observations: Observations,
    curves: Parameters,
    shared: dict[str, Array],
    scores: Array,
    blocks: list[Block],
) -> list[Array]:
    """Give ℓ_C's gradient, summed over nodes and subjects, as `Layout.expanded` lists it; Θ is by rows."""
    (total,) = merged([logp(observations, curves, shared, scores, blocks)[0].sum()])
    each = chain(*zip(curves.mean, curves.eigenvectors, curves.nuisance, strict=True), shared.values())
    return [slope.T for slope in grad(total, list(each), disconnected_inputs="ignore")]


def curve_derivatives(
    observations: Observations, curves: Parameters, scores: Array, weights: Array, index: int
) -> list[Array]:
    """Differentiate one trajectory's term twice; X is linear in the curves, so derivatives in X suffice.

    Returns the gradient in each subject's spline coefficients, by node; and the weighted sum of the
    second derivative times each product of two of (1, scores), by time or cell. Then, for each nuisance
    parameter: its gradient by node and subject, its mixed derivative likewise summed, and its Hessian row.
    """
    curve, nuisance = observations.curves[index], curves.nuisance[index]
    latent = latent_curve(curve, curves, index, scores)
    cells = value_logp(curve, latent, nuisance)
    slope = grad(cells.sum(), latent)
    factors = pt.concatenate([pt.ones_like(weights)[:, None], scores], axis=1)
    weighted = factors * weights[:, None]

    def total(values: Array) -> Array:
        return values.sum(axis=(0, values.ndim - 1) if curve.slot is None else 0)

    if curve.slot is None:
        results = [curve.design.T @ slope]
    else:
        design: Array = curve.design_by_row
        results = [(design[:, curve.slot] * slope[:, None]).sum(axis=-2)]
    results.append(
        total(
            (weighted[:, :, None] * factors[:, None])[..., None, :] * grad(slope.sum(), latent)[:, None, None]
        )
    )
    for direction in np.eye(len(curve.family.parameters)):
        own = pushforward(cells, nuisance, pt.as_tensor(direction)).sum(axis=-2)
        mixed = total(weighted[..., None, :] * grad(own.sum(), latent)[:, None])
        results += [own, mixed, grad((own * weights).sum(), nuisance)]
    return results


def shared_derivatives(
    observations: Observations,
    curves: Parameters,
    shared: dict[str, Array],
    scores: Array,
    weights: Array,
    blocks: list[Block],
) -> list[Array]:
    """Give the gradient in ``shared`` by parameter, node and subject, and the weighted sum of the Hessians.

    Each parameter gets a copy of the vector, so one forward and one reverse pass serve them all.
    """
    vector = join(list(shared.values()))
    directions = pt.eye(vector.shape[0])
    copies = directions * 0 + vector
    terms = subject_terms(observations, _with_shared(curves, blocks, split(copies[:, None], shared)), scores)
    slopes = pushforward(
        sum(term for name, term in terms.items() if name != "trajectory_logp"), copies, directions
    )
    return [slopes, grad((slopes * weights).sum(), copies)]


_FUNCTIONS: dict[str, Any] = {
    each.__name__: each for each in (logp, gradient, curve_derivatives, shared_derivatives)
}
