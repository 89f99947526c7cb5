"""Match the ids of one table to those of another."""

import re

import numpy as np
import pandas as pd

from bayesjm.errors import InputError, name_some

_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


def match_ids(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return each wanted id's position among the known ones, or -1.

    Ids match as text. Failing that, a whole number matches itself with ``.0`` after it, which is what
    software does to an id column with a gap. Nothing else is merged: ``007`` is not ``7``.
    """
    positions = pd.Index(known, dtype=object).get_indexer(pd.Index(wanted, dtype=object))
    if (lost := np.flatnonzero(positions < 0)).size:
        whole: dict[str, int] = {}
        for position, name in enumerate(known):
            key = without_point(name)
            whole[key] = -1 if key in whole else position
        positions[lost] = [whole.get(without_point(name), -1) for name in wanted[lost]]
    return positions


def unmatched(lost: np.ndarray, known: np.ndarray, where: str, other: str) -> InputError:
    """Build the error for ids that have no subject, with the likely cause."""
    near = {name.lstrip("0").casefold(): name for name in known}
    pair = next(((name, near[key]) for name in lost if (key := name.lstrip("0").casefold()) in near), None)
    hint = f" Ids are compared as text, so {pair[0]!r} is not {pair[1]!r}." if pair else ""
    return InputError(f"{where.capitalize()} has ids with no row in {other}: {name_some(lost)}.{hint}")


def refuse_totals(ids: np.ndarray, where: str) -> None:
    """Refuse a last row of totals, which would otherwise be fitted as a subject."""
    if len(ids) > 1 and ids[-1].casefold().rstrip(":") in _TOTALS:
        raise InputError(f"{where.capitalize()} ends with a row of totals ({ids[-1]!r}). Delete that row.")


def refuse_repeats(codes: np.ndarray, ids: np.ndarray, where: str, advice: str = "") -> None:
    """Refuse a table that should have one row per subject and has more."""
    if len(codes) > len(ids):
        twice = name_some(ids[np.bincount(codes) > 1])
        raise InputError(f"{where.capitalize()} has more than one row for ids {twice}. {advice}".strip())


def without_point(name: str) -> str:
    """Drop the ``.0`` from an id that is a whole number."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", name)
