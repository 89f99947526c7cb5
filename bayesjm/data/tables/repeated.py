"""Find the subjects' own columns in a long table that repeats them on each row."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesjm.errors import InputError, name_some
from bayesjm.files.cells import MISSING, distinct_text, label, parse_numbers
from bayesjm.files.table import Table


def one_row_each(
    table: Table, subject: np.ndarray, ids: np.ndarray, columns: list[str], outcome: list[str]
) -> tuple[Table, dict[str, str]]:
    """Reduce a long table to a row per subject.

    A value may be on each of a subject's rows or on only some. The outcome's columns are taken together,
    because an empty ``right`` beside a ``left`` is a statement, not a gap.

    Returns
    -------
    Table
        The columns that are constant within every subject, in the order of `ids`.
    dict
        For each other column, a message that says where it changes.
    """
    cells, varying = {}, {}
    codes = {name: _value_codes(table, name) for name in outcome}
    stated = np.any([code >= 0 for code in codes.values()], axis=0)
    row_numbers = _first_rows(subject, np.ones(len(subject), dtype=bool), len(ids))
    for name in dict.fromkeys([*outcome, *columns]):
        code = codes[name] if name in codes else _value_codes(table, name)
        given = stated if name in codes else code >= 0
        first = _first_rows(subject, given, len(ids))
        differs = given & (code != code[first[subject]])
        if differs.any():
            row = differs.argmax()
            pair = " and ".join(
                repr(label(cell)[:40]) for cell in table.frame[name].iloc[[first[subject[row]], row]]
            )
            error = changing(name, ids[np.unique(subject[differs])], table.where)
            varying[name] = f"{error} For {ids[subject[row]]} it has {pair}."
        else:
            cells[name] = table.frame[name].iloc[first].array
    frame = pd.DataFrame(cells, index=pd.RangeIndex(len(ids)))
    frame.index = table.frame.index[row_numbers]
    return replace(table, frame=frame), varying


def changing(name: str, ids: np.ndarray, where: str) -> InputError:
    """Build the error for a column that has to be constant within each subject and is not."""
    return InputError(
        f"Column {name!r} of {where} must be the same on all of a subject's rows, "
        f"but changes for ids {name_some(ids)}."
    )


def _first_rows(subject: np.ndarray, given: np.ndarray, n: int) -> np.ndarray:
    """Return each subject's first row that has a value, or failing that any of its rows."""
    first = np.zeros(n, dtype=np.int64)
    first[subject] = np.arange(len(subject))
    rows = np.flatnonzero(given)
    earliest = np.full(n, len(subject))
    np.minimum.at(earliest, subject[rows], rows)
    return np.where(earliest < len(subject), earliest, first)


def _value_codes(table: Table, name: str) -> np.ndarray:
    """Give equal values equal codes (5 and 5.0 too), and missing ones -1."""
    column, missing = table.frame[name], table.options.codes(name)
    try:
        values, bad = parse_numbers(column, table.decimals, missing)
        if not bad.any():
            return pd.factorize(np.where(np.isposinf(values), np.nan, values))[0]
    except InputError:
        pass  # an unclear decimal mark is reported if the column turns out to be the subjects'
    codes, texts = distinct_text(column)
    markers = {*MISSING, *(label(code).lower() for code in missing)}
    return np.where(np.array([text.lower() in markers for text in texts])[codes], -1, codes)
