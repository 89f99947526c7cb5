"""The variables and terms that a user has added to the PyMC graph, as functions of the model's own values."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob import transformed_conditional_logp
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, replace_rvs_by_values
from pytensor.compile import SharedVariable
from pytensor.gradient import disconnected_grad
from pytensor.graph import rewrite_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs

from bayesjm.compiler.fallback import PyTensorFunction
from bayesjm.compiler.runtime import double_precision
from bayesjm.errors import InputError, name_some
from bayesjm.model.graph.problem import Problem
from bayesjm.model.layout import end_to_end
from bayesjm.model.parts.block import Values
from bayesjm.model.parts.eigenfunctions import Turns
from bayesjm.model.parts.score_law import SCORES
from bayesjm.model.quantities import Variables
from bayesjm.model.scores.shape import reversed_by


class Additions:
    """What was added to a graph, with the user's data as they are now.

    It may hold any operation, so PyTensor evaluates it, and not bayesjm's compiler.

    Attributes
    ----------
    names : list of str
        Of the added variables, potentials and deterministics.
    start : ndarray
        The added free variables' initial values, transformed and end to end.
    has_terms : bool
        Whether any of it changes the posterior.
    reads, density_reads : dict
        The shapes of the model's own values that any of it depends on, and that its log density does.
    coords : dict
        The labels of its dimensions.
    """

    def __init__(self, graph: pm.Model, names: list[str], problem: Problem) -> None:
        self.names = names
        free, observed, potentials, deterministics = (
            [each for each in listed if each.name in names]
            for listed in (graph.free_RVs, graph.observed_RVs, graph.potentials, graph.deterministics)
        )
        if discrete := [each.name for each in free if not each.dtype.startswith("float")]:
            raise InputError(
                f"NUTS cannot sample the discrete {name_some(discrete)}. Marginalise, or use pm.sample."
            )
        point = graph.initial_point(random_seed=0) if free else {}
        starts = {graph.rvs_to_values[each]: point[graph.rvs_to_values[each].name] for each in free}
        self.start = np.concatenate([np.zeros(0), *starts.values()], axis=None)
        own = {each: each.type(each.name) for each in graph.free_RVs if each.name not in names}
        mapping = {
            "rvs_to_values": dict(graph.rvs_to_values) | own,
            "rvs_to_transforms": dict(graph.rvs_to_transforms) | dict.fromkeys(own),
        }
        shapes = {block.name: block.shape for block in problem.blocks} | {
            SCORES: np.shape(problem.start.get(SCORES, 0))
        }
        to_user = {block.name: block.to_user for block in problem.blocks}
        to_user[SCORES] = lambda value: value.mT * problem.structure.score_unit
        with double_precision():
            terms = transformed_conditional_logp(free + observed, **mapping) if free + observed else []
            terms = [*terms, *replace_rvs_by_values(potentials, **mapping)]
            shown = replace_rvs_by_values(free + deterministics, **mapping)
            self._inputs = {each.name: pt.tensor(each.name, shape=shapes[each.name]) for each in own}
            self._free = pt.tensor(shape=self.start.shape)
            slices = end_to_end({value.name: start.size for value, start in starts.items()})
            changes = {
                v: self._free[slices[v.name]].reshape(a.shape).astype(v.dtype) for v, a in starts.items()
            }
            signed = _with_pilots_signs(problem, self._inputs)
            changes |= {each: to_user[each.name](signed[each.name]) for each in own.values()}
            total = sum((term.sum() for term in terms), pt.zeros(()))
            self._logp, *self._shown = _with_data_fixed([total, *shown], changes)
        self.has_terms = bool(terms)
        self.reads, self.density_reads = (
            {name: shapes[name] for name, each in self._inputs.items() if each in used}
            for used in (set(graph_inputs([self._logp, *self._shown])), set(graph_inputs([self._logp])))
        )
        self._dims = {each.name: _dims(graph, each) for each in free + deterministics}
        used = {dim for dims in self._dims.values() for dim in dims}
        self.coords = {dim: list(labels) for dim, labels in graph.coords.items() if dim in used and labels}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "density"}

    @cached_property
    def density(self) -> PyTensorFunction:
        """Takes the values in ``density_reads`` and its own coordinates; gives the density and each slope."""
        inputs = [*(self._inputs[name] for name in self.density_reads), self._free]

        def graph() -> Any:
            slopes = pytensor.grad(self._logp, inputs, disconnected_inputs="ignore")
            return inputs, [self._logp, *slopes], ()

        return PyTensorFunction(graph)

    def variables(self, values: Values, free: np.ndarray) -> Variables:
        """Give the added free variables and deterministics, from values by chain and draw."""
        inputs, shape = [*(self._inputs[name] for name in self.reads), self._free], free.shape[:2]
        with double_precision():
            function = pytensor.function(inputs, self._shown, mode="FAST_COMPILE", on_unused_input="ignore")
        arguments = [*(np.broadcast_to(values[name], shape + own) for name, own in self.reads.items()), free]
        rows = [function(*(each[at] for each in arguments)) for at in np.ndindex(shape)]
        columns = zip(self._dims.items(), zip(*rows, strict=True), strict=True)
        return {name: (dims, np.reshape(each, shape + each[0].shape)) for (name, dims), each in columns}


def _with_pilots_signs(problem: Problem, values: dict[str, Any]) -> dict[str, Any]:
    """Reverse any component that points away from the pilot's.

    Otherwise a term that disagrees with the data about β's sign could be met by reversing the component.
    """
    signed, signs = dict(values), []
    for name, turns in problem.coordinates.items():
        if isinstance(turns, Turns):
            overlap = (values[name] * turns.frame[:, : turns.n_components]).sum(axis=0)
            signs.append(disconnected_grad(pt.where(overlap < 0, -1.0, 1.0)))
            signed[name] = values[name] * signs[-1]
    if signs:
        sign, (rows, columns) = pt.concatenate(signs), problem.structure.correlated_pairs
        repeats = {
            b.name: b.n_free // len(problem.structure.owner)
            for b in problem.blocks
            if b.home in ("beta", "beta_change")
        }
        factors = {name: pt.concatenate([sign] * count) for name, count in repeats.items()}
        factors |= {SCORES: sign[:, None], "coupling": sign[rows] * sign[columns]}
        if "score_shape" in values:
            factors["score_shape"] = reversed_by(1.0, sign).ravel()
        signed |= {name: values[name] * factor for name, factor in factors.items() if name in values}
    return signed


def _dims(graph: pm.Model, variable: Any) -> list[str]:
    named = graph.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    return [dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(named)]


def _with_data_fixed(outputs: list[Any], replacements: dict[Any, Any]) -> list[Any]:
    """Make the replacements, hold the data at their values, and give invalid parameters no density."""
    data = [each for each in graph_inputs(outputs) if isinstance(each, SharedVariable)]
    changes = replacements | {each: pt.constant(each.get_value()) for each in data}
    outputs = clone_replace(outputs, {old: old.type.filter_variable(new) for old, new in changes.items()})
    return rewrite_graph(outputs, include=(), custom_rewrite=in2out(local_check_parameter_to_ninf_switch))
