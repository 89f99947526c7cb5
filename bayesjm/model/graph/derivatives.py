"""The graph's own terms and their PyTensor derivatives, at many values of the scores at once.

Maximum likelihood works in expanded form: the scores are divided by √d, and Θ and β multiplied by it.
The likelihood's functions are the same ones that the PyMC model calls. Scores have shape
(nodes, p, subjects), and ``shared`` holds the values of `Layout.shared`, whose ``blocks`` are given too.
"""

from dataclasses import replace
from itertools import chain
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad, pushforward

from bayesjm.compiler.merging import merged
from bayesjm.model.arrays import Array, join, map_arrays, named_arrays
from bayesjm.model.layout import split
from bayesjm.model.likelihood import complete_logp, subject_terms, trajectory_logp, value_logp
from bayesjm.model.observations import Observations, has_long_axis
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.block import Block, Values
from bayesjm.model.predictor import basis_by_row, latent_curve
from bayesjm.model.selection import entry_logp, needs_quadrature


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
    return _slopes(total, curves, shared)


def entry_gradient(
    observations: Observations, curves: Parameters, shared: dict[str, Array], blocks: list[Block]
) -> list[Array]:
    """Give the gradient of the subjects' `entry_logp` alone, as `gradient` does."""
    (total,) = merged([entry_logp(observations, _with_shared(curves, blocks, shared)).sum()])
    return _slopes(total, curves, shared)


def _slopes(total: Array, curves: Parameters, shared: dict[str, Array]) -> list[Array]:
    each = chain(*zip(curves.mean, curves.eigenvectors, curves.nuisance, strict=True), shared.values())
    return [slope.T for slope in grad(total, list(each), disconnected_inputs="ignore")]


def curve_derivatives(
    observations: Observations, curves: Parameters, scores: Array, weights: Array, index: int
) -> list[Array]:
    """Differentiate one trajectory's term twice in its curves; the predictor is linear in them.

    Returns the gradient in each subject's spline coefficients, by node; and the weighted sum of the
    second derivative in the predictor times each product of two of (1, scores), by row or cell.
    """
    curve, nuisance = observations.curves[index], curves.nuisance[index]
    latent, basis = latent_curve(curve, curves, index, scores), basis_by_row(curve, nuisance)
    slope = grad(value_logp(curve, latent, nuisance).sum(), latent)
    factors = pt.concatenate([pt.ones_like(weights)[:, None], scores], axis=1)
    pairs = (factors * weights[:, None])[:, :, None] * factors[:, None]
    bend = pairs[..., None, :] * grad(slope.sum(), latent)[:, None, None]
    if curve.slot is None:
        return [basis @ slope, bend.sum(axis=(0, 4))]
    return [(basis[:, curve.slot] * slope[:, None]).sum(axis=-2), bend.sum(axis=0)]


def own_derivatives(
    observations: Observations, curves: Parameters, scores: Array, weights: Array, index: int
) -> list[Array]:
    """Give one trajectory's gradient in its ``nuisance``, by parameter, node and subject.

    Then, for each of those parameters, the weighted sum of its second derivatives with θ_μ, Θ and them all.
    Each gets a copy of the three, so one forward and one reverse pass serve.
    """
    directions = pt.eye(curves.nuisance[index].shape[0])
    zeros, copies, changed = 0 * directions[:, 0], [], {}
    for name in ("mean", "eigenvectors", "nuisance"):
        held = getattr(curves, name)
        copies.append(pt.shape_padright(zeros, held[index].ndim) + held[index])
        changed[name] = (*held[:index], copies[-1][:, None], *held[index + 1 :])
    terms = trajectory_logp(observations.curves[index], replace(curves, **changed), index, scores)
    slopes = pushforward(terms, copies[-1], directions)
    return [slopes, *grad((slopes * weights).sum(), copies, disconnected_inputs="ignore")]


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
    elsewhere = ["trajectory_logp", *["entry_logp"] * needs_quadrature(observations)]
    elsewhere += ["score_logp"] * ("coupling" not in shared)
    slopes = pushforward(
        sum(term for name, term in terms.items() if name not in elsewhere), copies, directions
    )
    return [slopes, grad((slopes * weights).sum(), copies)]


_FUNCTIONS: dict[str, Any] = {
    each.__name__: each
    for each in (logp, gradient, entry_gradient, curve_derivatives, own_derivatives, shared_derivatives)
}
