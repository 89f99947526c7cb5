"""Turn cells into text and numbers."""

import re

TRUTH = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}


def label(value: object) -> str:
    """Spell a cell as text; a whole number stored as a float loses its ``.0``."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def natural_key(text: str) -> tuple[str, str]:
    """Sort text with its digits in numerical order: s2 before s10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(24), text), text
