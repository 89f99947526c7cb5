"""The checked arrays that every later layer works from."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Curves:
    """One trajectory's observations, sorted by subject, time and value, with no blanks.

    Attributes
    ----------
    subject : ndarray of int
        Each observation's position in ``JointData.ids``.
    time, value : ndarray of float
        In the user's units.
    trials : ndarray of float, optional
        The number of trials behind each value, for the binomial family.
    exposure : ndarray of float, optional
        What each count was counted over, such as a number of days; above 0.
    """

    subject: np.ndarray
    time: np.ndarray
    value: np.ndarray
    trials: np.ndarray | None = None
    exposure: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Curves":
        """Return the observations at these positions or under this mask."""
        return Curves(**{name: array[rows] for name, array in vars(self).items() if array is not None})


@dataclass(frozen=True)
class Outcomes:
    """Each subject's event, known to lie in (left, right].

    Attributes
    ----------
    left, right : ndarray of float
        Equal bounds are an exact time; an infinite ``right`` is right-censoring at ``left``.
    entry : ndarray of float
        When the subject came under observation, event-free; 0 without delayed entry.
    """

    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray
