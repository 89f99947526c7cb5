"""Maps from the whole line, where numbers are estimated, to the ranges in which they are reported."""

from collections.abc import Callable
from typing import NamedTuple

from bayesjm.model.arrays import Array, expit, namespace, softplus


class Link(NamedTuple):
    """The map, its inverse, and the logarithm of its slope less a constant."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]


def _logit(p: Array) -> Array:
    return namespace(p).log(p / (1 - p))


#: By the name of the scale on which a summary forms its intervals.
LINKS = {
    "identity": Link(lambda x: x, lambda x: x, lambda x: 0 * x),
    "log": Link(lambda x: namespace(x).exp(x), lambda x: namespace(x).log(x), lambda x: x),
    "logit": Link(expit, _logit, lambda x: x - 2 * softplus(x)),
    "arctanh": Link(
        lambda x: 2 * expit(2 * x) - 1,
        lambda r: _logit((1 + r) / 2) / 2,
        lambda x: 2 * x - 2 * softplus(2 * x),
    ),
}
