"""The graph's terms evaluated on a cohort, a block of subjects at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesjm.compiler.fallback import Evaluator, evaluator
from bayesjm.data import JointData
from bayesjm.data.order import id_order
from bayesjm.model.arrays import named_arrays
from bayesjm.model.layout import Layout
from bayesjm.model.observations import Observations, observe, with_rule
from bayesjm.model.parameters import Parameters
from bayesjm.model.scores.conditional import Sites
from bayesjm.model.scores.quadrature import log_sum, moment_orders, score_nodes
from bayesjm.model.scores.working import fit_sites
from bayesjm.model.structure import Structure

_BLOCK_SIZE = 1000
# Nodes are taken a few at a time, so that the largest working array has about this many entries.
_WORKING_SIZE = 2**16


def observe_blocks(structure: Structure, data: JointData) -> list[Observations]:
    """Deal the subjects out into blocks, which bounds the memory that any step needs."""
    count = -(-data.n_subjects // _BLOCK_SIZE)
    order = id_order(data.ids)
    return [with_rule(structure, observe(structure, data.subset(order[k::count]))) for k in range(count)]


@dataclass(frozen=True)
class Nodes:
    """One block's quadrature rule at some parameters.

    Attributes
    ----------
    sites : Sites
        What it was adapted with.
    scores, weights, logp : ndarray
        The nodes; their probabilities under each subject's conditional law; and ℓ_C at them.
    marginal : ndarray
        Each subject's observed-data log-likelihood.
    """

    sites: Sites
    scores: np.ndarray
    weights: np.ndarray
    logp: np.ndarray
    marginal: np.ndarray


class CompiledTerms:
    """Subjects, with `bayesjm.model.graph.derivatives` compiled. Parameters are in expanded form."""

    def __init__(
        self, structure: Structure, blocks: list[Observations], announce: Callable[[], Any] = lambda: None
    ) -> None:
        self.structure, self.blocks, self.announce = structure, blocks, announce
        self.layout = Layout(structure)
        self._kind = (structure.code_keys(), [each.name for each in self.layout.shared])
        self._owner = tuple(structure.owner.tolist())
        if (
            len(structure.trajectories) > 1
            or structure.flexible
            or any(each.at_least for each in structure.trajectories)
        ):
            self._kind[1].append(str(structure.owner))
        self._calls: dict[str, Evaluator] = {}
        self._arrays: dict[int, tuple[Observations, dict[str, np.ndarray]]] = {}

    def function(
        self, name: str, block: Observations, wide: Parameters, index: int | None = None
    ) -> Callable[..., list[np.ndarray]]:
        """Fix a function's data and parameters; what is left takes the scores, and any weights."""
        curves = replace(wide.without_event(), correlation=None)
        arguments: dict[str, Any] = {"observations": replace(block, owner=self._owner), "curves": curves}
        fixed: dict[str, Any] = {"index": index}
        if index is None:
            # The second derivatives in the scores' shapes come from `ShapeSlopes`.
            blocks = [
                b for b in self.layout.shared if name != "shared_derivatives" or b.home != "score_shape"
            ]
            arguments["shared"], fixed = {each.name: each.read(wide) for each in blocks}, {"blocks": blocks}
        if id(block) not in self._arrays:
            self._arrays[id(block)] = (block, named_arrays(block, "observations"))
        arrays = self._arrays[id(block)][1] | named_arrays(arguments | {"observations": None})
        kind = repr(
            (
                name,
                self._kind,
                index,
                block.rule and block.rule.alike,
                [(key, a.ndim, a.dtype.str) for key, a in arrays.items()],
            )
        )
        leading = [np.asarray(each, order="C") for each in arrays.values()]

        def evaluate(*rest: np.ndarray) -> list[np.ndarray]:
            def graph() -> Any:
                from bayesjm.model.graph.derivatives import symbolic

                return symbolic(name, arguments | dict(zip(("scores", "weights"), rest, strict=False)), fixed)

            if kind not in self._calls:
                self._calls[kind] = evaluator(kind, graph, self.announce)
            return self._calls[kind]([*leading, *rest])

        return evaluate

    def logp(self, block: Observations, wide: Parameters, scores: np.ndarray) -> np.ndarray:
        """Give ℓ_C by node and subject."""
        evaluate = self.function("logp", block, wide)
        return np.concatenate([evaluate(scores[some])[0] for some in node_slices(block, len(scores))])

    def gradient(self, block: Observations, wide: Parameters, scores: np.ndarray) -> np.ndarray:
        """Give ℓ_C's gradient in the expanded vector, added up over nodes and subjects."""
        evaluate = self.function("gradient", block, wide)
        each = [np.concatenate(evaluate(scores[some]), axis=None) for some in node_slices(block, len(scores))]
        return np.sum(each, axis=0)

    def quadrature(self, wide: Parameters, near: list[Nodes] | None = None) -> list[Nodes]:
        """Adapt each block's rule, starting from that of nearby parameters if there is one."""
        rules = []
        for i, block in enumerate(self.blocks):
            sites = fit_sites(block, wide, near[i].sites if near else None, tolerance=0.2)
            scores, log_weights = np.zeros((1, 0, block.n_subjects)), np.zeros(1)
            if block.curves:
                risk_sd = 0.0 if wide.beta is None else float(np.linalg.norm(wide.beta))
                orders = moment_orders(block, len(wide.eigenvalue), risk_sd)
                scores, log_weights = score_nodes(block, sites, wide, orders)
            logp = self.logp(block, wide, scores)
            marginal = log_sum(logp + log_weights)
            rules.append(Nodes(sites, scores, np.exp(logp + log_weights - marginal), logp, marginal))
        return rules


def node_slices(block: Observations, n_nodes: int, depth: int | None = None) -> Iterator[slice]:
    """Cut nodes into runs whose working arrays, ``depth`` entries a node and subject, stay in the cache."""
    depth = depth or 4 + sum(len(curve.value) for curve in block.curves if curve.sums is None)
    step = max(1, _WORKING_SIZE // (depth * block.n_subjects))
    return (slice(begin, begin + step) for begin in range(0, n_nodes, step))
