"""A fitted model, whichever method made it."""

import os

from bayesjm.results.record import Record
from bayesjm.results.storage import read_tree


class Fit(Record):
    """A fitted model. `JointModel`'s methods and `load` make one; all answer the same calls."""


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit, without compiling anything.

    Parameters
    ----------
    path : str or path
        A file from `Fit.save`, or a folder that holds ``fit.nc``.
    """
    return Fit(read_tree(path))
