"""The model's blocks in order, and the one place that knows where each lies in a vector."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayesjm.errors import InputError, name_some
from bayesjm.model.arrays import Array, map_arrays, named_arrays
from bayesjm.model.parameters import Parameters, Weights
from bayesjm.model.parts import baseline, effects, score_law, trajectory, trials
from bayesjm.model.parts.block import Row, Terms, Values, add_terms
from bayesjm.model.parts.numbers import Weight
from bayesjm.model.priors import Priors
from bayesjm.model.structure import Structure

#: Each gives its blocks for a structure. A block may depend on earlier ones only.
PARTS = (
    score_law.blocks,
    trajectory.blocks,
    effects.blocks,
    baseline.blocks,
    trials.blocks,
    score_law.shape_blocks,
)
# The kinds of row in a summary; "" stands for the parameters that families and effects declare.
_ROW_ORDER = ("beta", "eta", "eigenvalue", "", "correlation", "hazard_ratio", "variance_explained")


class Layout:
    """A model's blocks.

    Attributes
    ----------
    blocks : list of Block
        All of them.
    weights, estimated : list of Block
        The penalties' weights, and the rest, which make up `Parameters`.
    shared : list of Block
        Those of the rest, d aside, that belong to no one trajectory.
    """

    def __init__(self, structure: Structure, priors: Priors | None = None) -> None:
        self.blocks = [block for part in PARTS for block in part(structure, priors or _DEFAULT_PRIORS)]
        self.weights = [block for block in self.blocks if isinstance(block, Weight)]
        self.estimated = [block for block in self.blocks if not isinstance(block, Weight)]
        self.shared = [each for each in self.estimated if each.index is None and each.name != "eigenvalue"]

    def check_names(self, taken: tuple[str, ...]) -> None:
        """Refuse declared parameters that share a name with each other, or have one that is ``taken``."""
        dims = {dim for block in self.blocks for dim in block.dims}
        names = [*(block.name for block in self.blocks), *dims.union(taken)]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise InputError(
                f"The model already has something called {name_some(twice)}. Rename the parameter."
            )

    def values(self, parameters: Parameters, weights: Weights | None = None) -> Values:
        """Take the parameters apart into blocks, beside those of the ``weights`` that are given."""
        known = {block.name: block.read(parameters) for block in self.estimated}
        given = {each.name: (weights or {})[each.key] for each in self.weights if each.key in (weights or {})}
        return Values(
            self.blocks, known | {name: np.asarray(h, float)[..., None] for name, h in given.items()}
        )

    def weights_in(self, values: Values) -> Weights:
        """Pick out the penalties' weights."""
        return {block.key: values[block.name][..., 0] for block in self.weights}

    def penalties(self, values: Values) -> Terms:
        """Give what ℓ_P takes from ℓ_C."""
        terms: Terms = {}
        for block in self.blocks:
            add_terms(terms, block.penalty(values))
        return terms

    def draw(self, rng: np.random.Generator, n: int) -> Values:
        """Draw ``n`` values from the prior, along one leading axis."""
        values = Values(self.blocks)
        for block in self.blocks:
            values[block.name] = block.draw(values, rng, n)
        return values

    def rows(self, parameters: Parameters) -> dict[str, Row]:
        """Give every row of the summary."""
        values = self.values(parameters)
        rows = {name: row for block in self.estimated for name, row in block.rows(values).items()}
        kinds = [name.partition("[")[0] for name in rows]
        order = sorted(rows, key=lambda name: (row_rank(name), kinds.index(name.partition("[")[0])))
        return {name: rows[name] for name in order}

    @cached_property
    def free(self) -> dict[str, slice]:
        """Where each block lies among maximum likelihood's free coordinates."""
        return end_to_end({block.name: block.n_free for block in self.estimated})

    @cached_property
    def expanded(self) -> dict[str, slice]:
        """Where each block lies in the expanded vector: each trajectory's entries, then the shared ones."""
        own = [block for block in self.estimated if block.index is not None]
        return end_to_end({block.name: int(np.prod(block.shape)) for block in own + self.shared})


_DEFAULT_PRIORS = Priors()


def row_rank(name: str) -> int:
    """Give the place of a row's kind in a summary."""
    kind = name.partition("[")[0]
    return _ROW_ORDER.index(kind if kind in _ROW_ORDER else "")


def end_to_end(sizes: Mapping[str, Any]) -> dict[str, slice]:
    """Give the slices of a vector that has pieces of these sizes, which may be symbolic."""
    slices, at = {}, 0
    for name, size in sizes.items():
        slices[name], at = slice(at, at + size), at + size
    return slices


def split(vector: Array, like: Mapping[str, Array]) -> dict[str, Array]:
    """Cut the last axis into pieces as long as the vectors ``like``."""
    slices = end_to_end({name: each.shape[0] for name, each in like.items()})
    return {name: vector[..., where] for name, where in slices.items()}


def flatten(parameters: Parameters) -> np.ndarray:
    """Put all the parameters end to end along the last axis, for saving and for other processes."""
    leading = parameters.eigenvalue.shape[:-1]
    return np.concatenate([each.reshape(*leading, -1) for each in named_arrays(parameters).values()], axis=-1)


def unflatten(structure: Structure, flat: np.ndarray) -> Parameters:
    """Undo `flatten`."""
    blocks = Layout(structure).estimated
    template = Values(blocks, {block.name: np.zeros(block.shape) for block in blocks}).parameters
    slices = end_to_end({name: each.size for name, each in named_arrays(template).items()})
    return map_arrays(
        lambda name, like: flat[..., slices[name]].reshape(flat.shape[:-1] + like.shape), template
    )
