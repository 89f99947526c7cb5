"""What the data settled about a model before it was fitted."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from bayesjm.inference.estimate import Finding
from bayesjm.model.structure import Structure


@dataclass(frozen=True)
class Choice:
    """A structure, with the tables, reasons and warnings that its fit should carry."""

    structure: Structure
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    problems: list[Finding] = field(default_factory=list)

    def then(self, later: "Choice") -> "Choice":
        """Add a choice that was made on top of this one."""
        return Choice(
            later.structure,
            self.tables | later.tables,
            self.info | later.info,
            self.problems + later.problems,
        )

    def without(self, *names: str) -> Self:
        """Forget the tables and reasons of a choice that is overruled."""
        tables, info = (
            {k: v for k, v in each.items() if k not in names} for each in (self.tables, self.info)
        )
        return replace(self, tables=tables, info=info)
