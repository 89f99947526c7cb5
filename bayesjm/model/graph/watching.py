"""The graph that a user holds, and what they have done to it since it was built."""

from copy import copy
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from bayesjm.data import JointData
from bayesjm.errors import InputError, name_some
from bayesjm.model.graph.additions import Additions
from bayesjm.model.graph.build import build_model
from bayesjm.model.graph.inputs import Inputs
from bayesjm.model.graph.problem import Problem


class Graph:
    """A problem's PyMC ``model``."""

    def __init__(self, problem: Problem, data: JointData) -> None:
        self.problem, self._inputs = problem, Inputs(problem.structure, data)
        self.model = build_model(problem, self._inputs)
        self._built = {name: self._definition(name) for name in self.model.named_vars}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Graph":
        self.added_names()
        twin = copy(self)
        twin.model = self.model.copy()
        twin._built = {name: twin._definition(name) for name in self._built}  # noqa: SLF001
        return twin

    def _definition(self, name: str) -> list[Any]:
        """List the objects that make a variable what it is."""
        model, variable = self.model, self.model.named_vars.get(name)
        if variable is None:
            return []
        roles = (model.free_RVs, model.observed_RVs, model.potentials, model.deterministics)
        tables = (model.rvs_to_values, model.rvs_to_transforms, model.rvs_to_initial_values)
        # A random variable's first input is its generator, which PyMC swaps to seed it.
        parents = variable.owner.inputs[1:] if variable in model.basic_RVs else []
        return [
            variable,
            *(variable in each for each in roles),
            *(t.get(variable) for t in tables),
            *ancestors(parents),
        ]

    def added_names(self) -> list[str]:
        """Name what was added, data aside; refuse any other change to the graph's shape."""
        if edited := [
            name
            for name, was in self._built.items()
            if list(map(id, was)) != list(map(id, self._definition(name)))
        ]:
            raise InputError(
                f"These parts of pymc_model were removed or redefined: {name_some(edited)}. bayesjm fits the "
                "graph with what was added to it and with its data as set; sample any other with pm.sample."
            )
        listed = (*self.model.basic_RVs, *self.model.potentials, *self.model.deterministics)
        return [each.name for each in listed if each.name not in self._built]

    def additions(self) -> Additions | None:
        """Give what was added, if anything was."""
        return Additions(self.model, names, self.problem) if (names := self.added_names()) else None

    def changed_data(self) -> dict[str, np.ndarray]:
        """Give the model's own data that were set to other values."""
        now = {name: self.model[name].get_value() for name in self._inputs.arrays}
        return {
            name: each for name, each in now.items() if not np.array_equal(each, self._inputs.arrays[name])
        }

    def data(self) -> JointData:
        """Give the cohort that the graph now describes."""
        return self._inputs.checked(changed) if (changed := self.changed_data()) else self._inputs.data
