"""Everything that the graph is built from."""

from dataclasses import dataclass

import numpy as np

from bayesjm.graph.arrays import named_arrays
from bayesjm.graph.chart import Chart
from bayesjm.graph.observations import Observations
from bayesjm.graph.priors import Prior, Priors
from bayesjm.graph.structure import Structure


@dataclass(frozen=True)
class Problem:
    """A model's structure, data, coordinates and priors."""

    structure: Structure
    observations: Observations
    chart: Chart
    priors: Priors

    @property
    def hazard_roughness(self) -> Prior:
        """The prior for σ_b."""
        event = self.structure.event
        return self.priors.hazard_roughness_for(event is not None and event.spline.in_log_time)

    def arrays(self) -> dict[str, np.ndarray]:
        """Give the value of each ``pm.Data`` that the log density may read, by name."""
        return named_arrays(self.observations) | named_arrays(self.chart, "chart")

    def kind(self) -> str:
        """Describe the graph; problems of one kind differ in their data alone, and share compiled code."""
        families = [(type(part.family).kernel.__qualname__) for part in self.structure.trajectories]
        ranks = [(name, array.ndim, array.dtype.str) for name, array in self.arrays().items()]
        return repr(
            (families, ranks, self.chart.owner, self.priors.to_dict(), self.hazard_roughness.to_dict())
        )
