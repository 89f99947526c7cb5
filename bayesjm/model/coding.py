"""A formula's columns on the standardised scale."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjm.data.formulas.design import Design


@dataclass(frozen=True)
class Coding:
    """A formula's columns, as (column − centre) / scale."""

    design: Design
    centre: tuple[float, ...]
    scale: tuple[float, ...]

    def columns(self, table: pd.DataFrame, ids: np.ndarray) -> np.ndarray:
        """Give the standardised columns by subjects."""
        return np.ascontiguousarray(((self.design.matrix(table, ids) - self.centre) / np.array(self.scale)).T)

    def to_dict(self) -> dict[str, Any]:
        """Describe it in plain values."""
        return vars(self) | {"design": self.design.to_dict()}

    @classmethod
    def from_dict(cls, described: dict[str, Any]) -> Self:
        """Undo `to_dict`."""
        return cls(Design.from_dict(described["design"]), *(tuple(described[k]) for k in ("centre", "scale")))


def with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    """Turn the lists that JSON made back into tuples."""
    return {key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}
