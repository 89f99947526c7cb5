"""Files and DataFrames in, checked arrays out."""

from bayesjm.data.files import read_table
from bayesjm.data.joint import JointData
from bayesjm.data.records import Curves, Outcomes

__all__ = ["Curves", "JointData", "Outcomes", "read_table"]
