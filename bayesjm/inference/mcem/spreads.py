"""How maximum likelihood treats the standard deviations of frailties and of changes, and a cured share.

The effects that such an SD shrinks are integrated out by Laplace's method. With h the eigenvalues of the
data's information about them, that adds Σ log(1 + σ²h) / 2 to their ridge penalty, so σ is found in the same
climb as all else. A factor σ exp(−σ² / 2) keeps it off 0, where it has no standard error, and off infinity.
"""

from collections.abc import Iterator

import numpy as np

from bayesjm.model.layout import Layout
from bayesjm.model.parameters import OF_TRIALS, Parameters
from bayesjm.model.parts.shrunk import Shrunk
from bayesjm.model.structure import Structure

# Without this ridge on its standardised log odds, a cured share of 0 would have no maximum.
_CURE_SD = 5.0


def groups(layout: Layout) -> Iterator[tuple[str, int, np.ndarray]]:
    """Yield each SD's key, its position among the free coordinates, and those of its effects."""
    for block in layout.estimated:
        if isinstance(block, Shrunk):
            for k in np.flatnonzero(block.member.any(axis=1)):
                own = layout.free[block.name].start + np.flatnonzero(block.member[k])
                yield f"{block.name} {k}", layout.free[block.reads[0]].start + int(k), own


def spread_penalty(
    structure: Structure, layout: Layout, parameters: Parameters
) -> tuple[float, np.ndarray, np.ndarray]:
    """Give the penalty, with its gradient and Hessian in the free coordinates."""
    size, event = max(where.stop for where in layout.free.values()), structure.event
    total, slope, curvature, point = 0.0, np.zeros(size), np.zeros((size, size)), np.zeros(size)
    if event is None:
        return total, slope, curvature
    for name in layout.free.keys() & OF_TRIALS:
        point[layout.free[name]] = getattr(parameters, name)
    if cure := layout.free.get("cure"):
        total, slope[cure] = point[cure] @ point[cure] / (2 * _CURE_SD**2), point[cure] / _CURE_SD**2
        curvature[cure, cure] = np.eye(len(point[cure])) / _CURE_SD**2
    for key, at, own in groups(layout):
        variance, effects = np.exp(2 * point[at]), point[own]
        seen, squares = variance * np.array(event.shrunk_information[key]), effects @ effects / variance
        total += (squares + np.log1p(seen).sum() + variance) / 2 - point[at]
        slope[own], slope[at] = effects / variance, (seen / (1 + seen)).sum() + variance - squares - 1
        curvature[own, own] = 1 / variance
        curvature[own, at] = curvature[at, own] = -2 * effects / variance
        curvature[at, at] = 2 * (squares + (seen / (1 + seen) ** 2).sum() + variance)
    return float(total), slope, curvature
