"""What a study calls things, for figures and reports."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from bayesjm.errors import InputError, unknown_name

_LONGEST = 200


@dataclass(frozen=True)
class Names:
    """The words that figures and reports use. Set them with ``fit.names = Names(...)``.

    Parameters
    ----------
    study : str, optional
        A title, such as ``"Mayo PBC trial"``.
    marker : str, optional
        What the trajectory measures, as it reads inside a sentence: ``"log bilirubin"``. Several
        trajectories keep the names that they have in the data.
    event : str, optional
        Likewise: ``"relapse"``.
    time_unit : str, optional
        The unit of both clocks, in the plural: ``"days"``. Leave it out if the clocks differ.
    """

    study: str | None = None
    marker: str | None = None
    event: str | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        for key, text in list(vars(self).items()):
            if text is None:
                continue
            if not isinstance(text, str):
                raise InputError(f"The name {key} must be text; it is {text!r}.")
            text = " ".join(text.split())
            if len(text) > _LONGEST:
                raise InputError(f"The name {key} has {len(text):,} characters; the limit is {_LONGEST}.")
            if any(c < " " or "\ud800" <= c <= "\udfff" for c in text):
                raise InputError(f"The name {key} holds a character that cannot be printed: {text!r}.")
            object.__setattr__(self, key, text or None)

    @classmethod
    def of(cls, given: "Names | Mapping[str, Any] | None") -> "Names":
        """Take names as they are, or from a dict with their keys."""
        if isinstance(given, Names):
            return given
        if not isinstance(given, Mapping | None):
            raise InputError(f'names must be like Names(event="relapse"), or such a dict; got {given!r}.')
        valid = [each.name for each in fields(cls)]
        if wrong := [key for key in given or {} if key not in valid]:
            raise unknown_name("key of names", wrong[0], valid)
        return cls(**given or {})

    def marker_of(self, trajectory: str, *, several: bool) -> str | None:
        """Give what a trajectory is called, or None if it has only the default column's name."""
        return trajectory if several else self.marker or (None if trajectory == "value" else trajectory)

    def with_unit(self, text: str) -> str:
        """Add the unit of time to an axis's label: ``Follow-up time (days)``."""
        return f"{text} ({self.time_unit})" if self.time_unit else text

    def duration(self, time: str) -> str:
        """Put a written time into a sentence: ``30 days``, or without a unit ``time 30``."""
        return f"{time} {self.time_unit}" if self.time_unit else f"time {time}"


def capital(text: str) -> str:
    """Begin a title with a capital, unless the first word has a spelling of its own, as eGFR has."""
    first = text.partition(" ")[0]
    return text[:1].upper() + text[1:] if first.isascii() and first.islower() else text
