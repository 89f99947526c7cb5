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
from bayesjm.model.layout import split
from bayesjm.model.parts.block import add_terms, log_density
from bayesjm.model.parts.score_law import SCORES


def vector_density(problem: Problem, linked: Sequence[str] = ()) -> tuple[list[Any], list[Any], list[Any]]:
    """Give the inputs, the log density with its gradient, and the inputs that grow with the subjects.

    With ``linked``, the function is the link to terms that are computed elsewhere from the values of those
    names. It takes the terms' slope in each value too, and gives the values and the terms' gradient.
    """
    data = {
        id(a): pt.tensor(name, dtype=a.dtype, shape=problem.known_lengths(name, a))
        for name, a in problem.arrays().items()
    }
    symbolic: Problem = map_arrays(lambda _, array: data[id(array)], problem)
    free = {name: start.type(name) for name, start in symbolic.start.items()}
    values, terms = symbolic.place(free)
    outer = {name: pt.tensor(dtype="float64", shape=(None,) * values[name].ndim) for name in linked}
    if linked:
        terms, known = {name: values[name] * slope for name, slope in outer.items()}, {}
    else:
        likelihood, known = likelihood_terms(symbolic.observations, values)
        add_terms(terms, symbolic.prior_terms(values) | likelihood)
    logp, *pairs = merged([log_density(terms), *chain(*known.items())])
    known = dict(zip(pairs[::2], pairs[1::2], strict=True))
    each = grad(logp, list(free.values()), known_grads=known, disconnected_inputs="ignore")
    slopes = dict(zip(free, each, strict=True))

    x, centre, mixing = pt.vector("x"), pt.vector("centre"), pt.matrix("mixing")
    starts = {name: start for name, start in symbolic.start.items() if name != SCORES}
    pieces, slope = (
        split(centre + mixing @ x[: centre.shape[0]], starts),
        pt.concatenate([*map(slopes.get, starts)]),
    )
    # Variables that a user added have the last rows.
    gradient = [slope @ mixing[: slope.shape[0]]]
    if SCORES in free:
        n, rows = symbolic.start[SCORES].shape[1], range(problem.structure.n_components)
        pieces[SCORES] = pt.stack([x[centre.shape[0] + k * n :][:n] for k in rows])
        gradient += [slopes[SCORES][k] for k in rows]
    whole = pt.concatenate(gradient)
    # A gradient that is not finite spoils the value too, so the sampler has one number to check.
    first = [values[name] for name in linked] or [logp + (whole - whole).sum()]
    outputs = clone_replace([*first, whole], {free[name]: pieces[name] for name in free})
    long = [each for each in data.values() if problem.grows_with_subjects(each.name, each.ndim)]
    return [x, centre, mixing, *data.values(), *outer.values()], outputs, [x, *long]
