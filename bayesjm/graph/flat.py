"""All the parameters as one vector, for saving and for sending between processes."""

import numpy as np

from bayesjm.graph.arrays import map_arrays, named_arrays
from bayesjm.graph.parameters import Parameters
from bayesjm.graph.structure import Structure


def flatten(parameters: Parameters) -> np.ndarray:
    """Put all the parameters end to end along the last axis."""
    leading = parameters.eigenvalue.shape[:-1]
    return np.concatenate([each.reshape(*leading, -1) for each in named_arrays(parameters).values()], axis=-1)


def unflatten(structure: Structure, flat: np.ndarray) -> Parameters:
    """Undo `flatten`."""
    parts, p, event, at = structure.trajectories, structure.n_components, structure.event, 0
    template = Parameters(
        tuple(np.empty(part.n_basis) for part in parts),
        tuple(np.empty((part.n_basis, part.n_components)) for part in parts),
        tuple(np.empty(len(part.family.nuisance)) for part in parts),
        np.empty(p),
        np.empty((p, p)) if len(parts) > 1 else None,
        *((np.empty(p), np.empty(len(event.scale)), event.spline.penalised) if event else ()),
    )

    def take(_: str, like: np.ndarray) -> np.ndarray:
        nonlocal at
        at += like.size
        return flat[..., at - like.size : at].reshape((*flat.shape[:-1], *like.shape))

    return map_arrays(take, template)
