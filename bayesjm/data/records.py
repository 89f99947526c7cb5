"""The checked arrays that every later layer works from."""

from dataclasses import dataclass

import numpy as np

from bayesjm.files.cells import natural_key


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
    cause : ndarray of str, optional
        The name of each event's cause; ``""`` for the censored, and for an event of unknown cause.
    """

    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray
    cause: np.ndarray | None = None

    @property
    def causes(self) -> tuple[str, ...]:
        """The distinct names of the causes, sorted."""
        return () if self.cause is None else tuple(sorted(set(self.cause) - {""}, key=natural_key))

    @property
    def times(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``left``, ``right`` and ``entry``."""
        return self.left, self.right, self.entry

    def of(self, index: np.ndarray | slice) -> "Outcomes":
        """Return the outcomes at these positions or under this mask."""
        return Outcomes(**{name: array[index] for name, array in vars(self).items() if array is not None})

    def with_times(self, left: np.ndarray, right: np.ndarray, entry: np.ndarray) -> "Outcomes":
        """Return the same subjects' outcomes at other times. Whoever is now censored has no cause."""
        cause = None if self.cause is None else np.where(np.isfinite(right), self.cause, "")
        return Outcomes(left, right, entry, cause)
