"""What every fitting method returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjm.errors import BayesjmWarning
from bayesjm.model.parameters import Parameters, Weights
from bayesjm.model.quantities import Variables
from bayesjm.model.structure import Structure

#: What to warn of: the warning's class and its sentence.
type Finding = tuple[type[BayesjmWarning], str]

#: The fraction of a standard error by which `Estimate.tangents` step.
TANGENT_STEP = 1e-4


class Added(NamedTuple):
    """Draws of what a user added to the graph, their labels, and the model's own variables that they read."""

    variables: Variables
    coords: dict[str, Any]
    reads: set[str]


@dataclass
class Estimate:
    """A method's raw result: standardised, with components not yet aligned.

    Attributes
    ----------
    method : str
        Its name.
    structure : Structure
        The model that was fitted.
    draws : Parameters
        By chain and draw: the posterior, or for other methods the bootstrap or a normal approximation.
    weights : dict
        The smoothing weights, as single values or by chain and draw.
    seconds : float
        The time taken, compilation aside.
    point : Parameters or None
        The maximiser, for methods that have one.
    tangents : Parameters or None
        Small steps from ``point`` along each column of a root of its covariance, for the delta method.
    scores : ndarray or None
        By chain, draw, component and subject; there may be fewer draws than of the parameters.
    sample_stats, tables, info : dict
        The sampler's statistics, any tables such as the history, and plain facts about the run.
    problems : list
        What to warn of.
    added : Added or None
    """

    method: str
    structure: Structure
    draws: Parameters
    weights: Weights
    seconds: float
    point: Parameters | None = None
    tangents: Parameters | None = None
    scores: np.ndarray | None = None
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    problems: list[Finding] = field(default_factory=list)
    added: Added | None = None
