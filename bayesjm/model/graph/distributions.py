"""Wrap the model's own densities, draws and coordinates as PyMC's distributions and transforms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesjm.model.arrays import Array
from bayesjm.model.graph.numpy_op import Known, expect_python


@dataclass(frozen=True, eq=False)
class SamplerCoordinates(Transform):
    """A transform to the coordinates that bayesjm's own sampler uses, which depend on earlier variables.

    ``place`` gives the variable and the log Jacobian, and ``locate`` undoes it.
    """

    parents: tuple[str, ...]
    start: np.ndarray
    place: Callable[[Array, Known], tuple[Array, Array]]
    locate: Callable[[Array, Known], Array]
    name = "free"

    def _known(self, inputs: tuple[Any, ...]) -> Known:
        return dict(zip(self.parents, inputs[len(inputs) - len(self.parents) :], strict=True))

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Give the coordinates."""
        return pt.specify_shape(self.locate(value, self._known(inputs)), self.start.shape)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Give the variable."""
        return self.place(value, self._known(inputs))[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Give the log Jacobian of `backward`."""
        return self.place(value, self._known(inputs))[1]


def variable(
    name: str,
    dims: tuple[str, ...],
    parents: Known,
    logp: Callable[[Array, Known], Array],
    draw: Callable[[Known, np.random.Generator, int], np.ndarray],
    *,
    coordinates: SamplerCoordinates | None = None,
    observed: Any = None,
) -> Any:
    """Add a random variable to the model on the stack. ``draw`` works along one leading axis."""
    shape = tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)
    names, ranks = list(parents), [each.ndim for each in parents.values()]

    def log_density(value: Any, _: Any, *given: Any) -> Any:
        if [each.ndim for each in (value, *given)] != [len(shape), *ranks]:
            raise NotImplementedError(f"The logp of {name} takes one cohort, without batch dimensions.")
        return logp(pt.specify_shape(value, shape), dict(zip(names, given, strict=True)))

    def random(_: Any, *given: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
        cores = [np.shape(each)[np.ndim(each) - rank :] for each, rank in zip(given, ranks, strict=True)]
        leading = [np.shape(each)[: np.ndim(each) - rank] for each, rank in zip(given, ranks, strict=True)]
        batch = np.broadcast_shapes(*leading) if size is None else tuple(size)
        n = int(np.prod(batch))
        rows = [
            np.broadcast_to(a, batch + core).reshape(n, *core) for a, core in zip(given, cores, strict=True)
        ]
        return draw(dict(zip(names, rows, strict=True)), rng, n).reshape(batch + shape)

    def support_point(_rv: Any, _size: Any, _: Any, *given: Any) -> Any:
        return (
            observed if coordinates is None else coordinates.backward(pt.as_tensor(coordinates.start), *given)
        )

    title = "".join(word.title() for word in name.split("_"))
    expect_python(f"{title}_rv")
    # The first argument is there to carry the shape.
    axes = [",".join(f"a{k}_{i}" for i in range(rank)) for k, rank in enumerate([len(shape), *ranks])]
    return pm.CustomDist(
        name,
        pt.zeros(shape),
        *parents.values(),
        logp=log_density,
        random=random,
        support_point=support_point,
        signature=f"({'),('.join(axes)})->({axes[0]})",
        class_name=title,
        dims=dims or None,
        observed=observed,
        default_transform=coordinates,
    )
