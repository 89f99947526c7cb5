"""A table as a journal prints it, with the numbers behind it."""

from dataclasses import dataclass, field

import pandas as pd

from bayesjm.results.record import Record

NOT_CONVERGED = "THE FIT DID NOT CONVERGE. Do not rely on these numbers."


@dataclass(frozen=True)
class PrintedTable:
    """One table of a manuscript.

    Attributes
    ----------
    caption : str
    cells : DataFrame
        Rounded text, for Word and LaTeX.
    numbers : DataFrame
        With every digit, for CSV.
    notes : list of str
        What is printed beneath it.
    """

    caption: str
    cells: pd.DataFrame
    numbers: pd.DataFrame
    notes: list[str] = field(default_factory=list)

    @property
    def shares(self) -> list[float]:
        """Each column's share of the page's width. Headings and long cells are left to wrap."""
        longest = [
            max(*map(len, str(name).split() or [""]), len(str(name)) / 2, *(len(cell) for cell in column))
            for name, column in self.cells.items()
        ]
        widths = [3 + min(each, 24 + each / 4) for each in longest]
        return [each / sum(widths) for each in widths]

    def __str__(self) -> str:
        return "\n".join([self.caption, self.cells.to_string(index=False), *self.notes])


def interval_name(fit: Record, level: float) -> str:
    """Write ``95% credible interval``, or ``confidence`` for methods other than NUTS."""
    return f"{100 * level:g}% {'credible' if fit.method == 'nuts' else 'confidence'} interval"
