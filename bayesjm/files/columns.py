"""Find a column by name, whatever its letter case and spacing."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

from bayesjm.errors import InputError, name_some

INVISIBLE = "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060"


def tidy_name(name: object) -> str:
    """Trim a header and reduce each run of white space in it to one space."""
    text = unicodedata.normalize("NFC", str(name))
    return " ".join(re.sub(f"[{INVISIBLE}]", "", text).split())


def column_key(name: object) -> str:
    """Reduce a header to the form in which two spellings of it are equal."""
    return tidy_name(name).casefold().replace(" ", "_")


def find_column(columns: Iterable[str], name: str) -> str | None:
    """Return the header that spells `name`, exactly if one does, or None."""
    columns = list(columns)
    matches = [c for c in columns if c == name] or [c for c in columns if column_key(c) == column_key(name)]
    if len(matches) > 1:
        raise InputError(f"More than one column could be {name!r}: {name_some(matches)}. Rename one.")
    return matches[0] if matches else None


def require_column(columns: Iterable[str], name: str, where: str, advice: str = "") -> str:
    """Return the header that spells `name`, or raise an error with the nearest one.

    A DataFrame may say under ``attrs["set_aside"]`` why it lacks a column that its file had.
    """
    set_aside = getattr(columns, "attrs", {}).get("set_aside", {})
    columns = list(columns)
    found = find_column(columns, name)
    if found is not None:
        return found
    if column_key(name) in set_aside:
        raise InputError(set_aside[column_key(name)])
    keys = {column_key(c): c for c in columns}
    near = get_close_matches(column_key(name), keys, n=1)
    hint = f" Did you mean {keys[near[0]]!r}?" if near else ""
    has = name_some(columns, 20) or "none"
    raise InputError(f"No column {name!r} in {where}.{hint} Its columns: {has}. {advice}".strip())
