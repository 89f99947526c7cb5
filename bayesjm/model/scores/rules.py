"""Quadrature rules for a standard normal."""

from functools import cache
from itertools import product

import numpy as np

_LARGEST_PRODUCT = 130
_QUASI_RANDOM_POINTS = 64


@cache
def normal_rule(size: int, along: int, across: int) -> tuple[np.ndarray, np.ndarray]:
    """Give nodes, of shape (nodes, size), and weights for a standard normal.

    The first axis gets ``along`` nodes and each other axis ``across``. Where that product would be
    large, the other axes share antithetic Sobol points with exact first and second moments.
    """
    first, first_weights = np.polynomial.hermite_e.hermegauss(along)
    if across ** (size - 1) <= _LARGEST_PRODUCT:
        line, line_weights = np.polynomial.hermite_e.hermegauss(across)
        index = np.array(list(product(range(across), repeat=size - 1)), int)
        rest, rest_weights = line[index], line_weights[index].prod(axis=1)
    else:
        from scipy.stats import qmc

        rest = qmc.MultivariateNormalQMC(np.zeros(size - 1), seed=0).random(_QUASI_RANDOM_POINTS)
        rest = rest @ np.linalg.inv(np.linalg.cholesky(rest.T @ rest / len(rest))).T
        rest, rest_weights = np.vstack([rest, -rest]), np.ones(2 * len(rest))
    nodes = np.column_stack([np.repeat(first, len(rest)), np.tile(rest, (along, 1))])
    weights = np.outer(first_weights, rest_weights).ravel()
    return nodes, weights / weights.sum()
