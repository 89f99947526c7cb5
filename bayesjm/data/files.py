"""Read a table."""

from typing import Any

import pandas as pd


def read_table(source: Any) -> pd.DataFrame:
    """Read a table."""
    return source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
