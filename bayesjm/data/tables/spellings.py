"""Notice a level of a factor that was typed in two ways."""

import re
import unicodedata
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

from bayesjm.errors import DataWarning, name_some
from bayesjm.limits import LIMITS


def review_levels(column: str, where: str, texts: np.ndarray) -> None:
    """Warn of levels that differ only in width, accents, spacing or a closing stop. Nothing is merged."""
    counts = pd.Series(texts).value_counts()
    if len(counts) > LIMITS["levels"][0]:  # names or notes, which cannot be a factor
        return
    groups = defaultdict(list)
    for level in counts.index:
        groups[_bare(level)].append(level)
    # Letter case alone may be meant, as in the genotypes Aa and aa. A formula that uses them warns of it.
    alike = [group for group in groups.values() if len({level.casefold() for level in group}) > 1]
    if alike:
        shown = (" and ".join(f"{level!r} ({counts[level]:,})" for level in group) for group in alike)
        warnings.warn(
            f"Column {column!r} of {where} has levels that look like spellings of one, and are kept apart: "
            f"{name_some(shown)}. If they mean the same, correct the cells.",
            DataWarning,
            stacklevel=2,
        )


def _bare(level: str) -> str:
    """Reduce a level to what its spellings share. Signs stay, since A+ is not A-, nor 1.5 the same as 15."""
    text = unicodedata.normalize("NFKD", level).casefold().replace("’", "'")
    text = "".join(character for character in text if unicodedata.category(character) != "Cf")
    text = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", re.sub("[‐-―−]", "-", text))
    text = " ".join(text.split()).rstrip(" .,;:!。、").strip('"“”')
    return re.sub(r"(?<=[^\W\d_])[-_](?=[^\W_])|(?<!\d) | (?!\d)", "", text)
