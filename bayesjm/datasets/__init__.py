"""Public example data. Each loader returns a trajectories table and a subjects table."""

from bayesjm.datasets.ctn import ctn0094
from bayesjm.datasets.mayo import pbc

__all__ = ["ctn0094", "pbc"]
