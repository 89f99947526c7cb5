"""The log density and its gradient as functions of one vector, for compiling."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import pytensor.tensor as pt
from pytensor import grad
from pytensor.graph.replace import clone_replace

from bayesjm.compiler.merging import merged
from bayesjm.model.arrays import map_arrays
from bayesjm.model.graph.problem import Problem
from bayesjm.model.graph.shortcuts import likelihood_terms
from bayesjm.model.graph.skew import Skew
from bayesjm.model.layout import split
from bayesjm.model.parts.block import add_terms, log_density
from bayesjm.model.parts.score_law import SCORES


def vector_density(problem: Problem, linked: Sequence[str] = ()) -> tuple[list[Any], list[Any], list[Any]]:
    """Give the inputs, the log density with its gradient, and the inputs that grow with the subjects.

    The problem, which is condensed, may hold a share of a cohort. The input ``among`` then gives its first
    subject and the cohort's size, and ``weight`` its part of the prior. The gradient is in the parameters'
    coordinates and its own subjects' scores.

    With ``linked``, the function is the link to terms that are computed elsewhere from the values of those
    names. It takes the terms' slope in each value too, and gives the values and the terms' gradient.
    """
    data = {
        id(a): pt.tensor(name, dtype=a.dtype, shape=problem.known_lengths(name, a))
        for name, a in problem.arrays().items()
    }
    symbolic: Problem = map_arrays(lambda _, array: data[id(array)], problem)
    starts = {name: start for name, start in symbolic.start.items() if name != SCORES}
    free, size = {name: start.type(name) for name, start in starts.items()}, problem.structure.n_components
    among, weight = pt.lvector("among"), pt.dscalar("weight")
    skew = Skew(*(pt.tensor(dtype="float64", shape=(*[size] * rank, None)) for rank in (1, 2, 1)))

    values, priors = symbolic.place(free)
    add_terms(priors, symbolic.prior_terms(values))
    logp = weight * log_density(priors)
    if size:
        free[SCORES] = skew.shift.type(SCORES)
        whitened, slopes = skew.place(free[SCORES])
        values[SCORES], jacobian = symbolic.coordinates[SCORES].place(whitened, values)
        logp += log_density(jacobian) + pt.log(pt.mul(*(slopes[k] for k in range(size)), 1.0)).sum()
    outer = {name: pt.tensor(dtype="float64", shape=(None,) * values[name].ndim) for name in linked}
    known: dict[Any, Any] = {}
    if linked:
        logp = log_density({name: values[name] * slope for name, slope in outer.items()})
    else:
        likelihood, known = likelihood_terms(symbolic.observations, values)
        logp += log_density(likelihood)
    logp, *pairs = merged([logp, *chain(*known.items())])
    known = dict(zip(pairs[::2], pairs[1::2], strict=True))
    each = grad(logp, list(free.values()), known_grads=known, disconnected_inputs="ignore")
    slopes = dict(zip(free, each, strict=True))

    x, centre, mixing = pt.vector("x"), pt.vector("centre"), pt.matrix("mixing")
    head, slope = centre.shape[0], pt.concatenate([*map(slopes.get, starts)])
    pieces = split(centre + mixing @ x[:head], starts)
    if size:
        n = skew.shift.shape[1]
        pieces[SCORES] = pt.stack([x[head + k * among[1] + among[0] :][:n] for k in range(size)])
    # Variables that a user added have the last rows.
    whole = pt.concatenate([slope @ mixing[: slope.shape[0]], *(slopes[SCORES][k] for k in range(size))])
    # A gradient that is not finite spoils the value too, so the sampler has one number to check.
    first = [values[name] for name in linked] or [logp + (whole - whole).sum()]
    outputs = clone_replace([*first, whole], {free[name]: pieces[name] for name in free})
    long = [each for each in data.values() if problem.grows_with_subjects(each.name, each.ndim)]
    maps = [centre, mixing, *vars(skew).values()]
    return [x, *maps, among, weight, *data.values(), *outer.values()], outputs, [x, *maps[2:], *long]
