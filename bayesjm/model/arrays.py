"""Let one formula serve both NumPy arrays and PyTensor variables.

The likelihood is written against `namespace`, so the graph and prediction share it, and PyTensor is
imported only when a graph is being built. Leading axes are draws or nodes; subjects are the last axis.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import scipy.special

type Array = Any

_CACHE_CELLS = 2**16


def is_symbolic(*arrays: Array) -> bool:
    """Tell whether any argument is a PyTensor variable."""
    return any([hasattr(array, "get_parents") for array in arrays])


def namespace(*arrays: Array) -> ModuleType:
    """Give ``pytensor.tensor`` if any argument is symbolic, and ``numpy`` otherwise."""
    if is_symbolic(*arrays):
        import pytensor.tensor

        return pytensor.tensor
    return np


def softplus(x: Array) -> Array:
    """Compute log(1 + eˣ) without overflow."""
    if is_symbolic(x):
        return namespace(x).softplus(x)
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def expit(x: Array) -> Array:
    """Compute 1 / (1 + e⁻ˣ)."""
    return namespace(x).sigmoid(x) if is_symbolic(x) else scipy.special.expit(x)


def gammaln(x: Array) -> Array:
    """Compute log Γ(x)."""
    return namespace(x).gammaln(x) if is_symbolic(x) else scipy.special.gammaln(x)


def combine(weights: Array, scores: Array) -> Array:
    """Give w'ξ_i for each subject."""
    return (weights[..., :, None] * scores).sum(axis=-2)


def log_sum_runs(terms: Array, owner: Array, first: Array) -> Array:
    """Give log Σ exp over runs of the last axis; ``owner`` numbers the runs, which begin at ``first``."""
    if not is_symbolic(terms):
        peak = np.maximum.reduceat(terms, first, axis=-1)
        peak = np.where(np.isfinite(peak), peak, 0)
        return peak + np.log(np.add.reduceat(np.exp(terms - peak[..., owner]), first, axis=-1))
    xp = namespace(terms)
    # A sum that underflows gives −inf, at a point that the sampler would never have kept.
    return xp.log(xp.zeros_like(terms[..., first])[..., owner].inc(xp.exp(terms)))


def join(arrays: list[Array]) -> Array:
    """Concatenate along the last axis."""
    return arrays[0] if len(arrays) == 1 else namespace(*arrays).concatenate(arrays, axis=-1)


def stack(arrays: list[Array], axis: int) -> Array:
    """Stack along a new axis; NumPy arrays need only broadcast together."""
    alike = is_symbolic(*arrays) or len({np.shape(array) for array in arrays}) == 1
    return namespace(*arrays).stack(arrays if alike else np.broadcast_arrays(*arrays), axis=axis)


def fixed_length(array: Array) -> int:
    """Give the length of the last axis, which a symbolic array must have declared."""
    return int(array.type.shape[-1] if is_symbolic(array) else array.shape[-1])


def batches(count: int, cells: int) -> Iterator[slice]:
    """Cut ``count`` items of ``cells`` numbers each into runs that stay in the processor's cache."""
    step = max(1, _CACHE_CELLS // max(cells, 1))
    return (slice(begin, begin + step) for begin in range(0, count, step))


def map_arrays(function: Callable[[str, Array], Array], tree: Any, name: str = "") -> Any:
    """Rebuild nested dataclasses, tuples and dicts with ``function(name, array)`` in place of each array.

    A field that is kept out of its dataclass's ``repr`` is a description that no graph reads, and stays.
    """
    prefix = f"{name}_" if name else ""
    if isinstance(tree, np.ndarray | np.floating) or is_symbolic(tree):
        return function(name, tree)
    if isinstance(tree, tuple):
        return tuple(map_arrays(function, item, f"{prefix}{i}") for i, item in enumerate(tree))
    if isinstance(tree, dict):
        return {key: map_arrays(function, item, prefix + key) for key, item in tree.items()}
    if is_dataclass(tree) and not isinstance(tree, type) and getattr(tree, "holds_arrays", True):
        shown = [f.name for f in fields(tree) if f.repr]
        return replace(tree, **{key: map_arrays(function, getattr(tree, key), prefix + key) for key in shown})
    return tree


def named_arrays(tree: Any, name: str = "") -> dict[str, Array]:
    """List the arrays of nested dataclasses, tuples and dicts, named as `map_arrays` names them."""
    found: dict[str, Array] = {}
    map_arrays(found.setdefault, tree, name)
    return found
