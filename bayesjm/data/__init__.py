"""Files and DataFrames in, checked arrays out."""

from bayesjm.data.joint import JointData
from bayesjm.data.records import Curves, Outcomes
from bayesjm.files.reading import read_table

__all__ = ["Curves", "JointData", "Outcomes", "read_table"]
