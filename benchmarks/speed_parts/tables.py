"""Markdown tables."""

from collections.abc import Iterable, Sequence
from statistics import median
from typing import Any

from speed_parts.jobs import Record


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, n_labels: int = 1) -> str:
    """Lay rows out, with the first ``n_labels`` columns to the left and the figures to the right."""
    rule = ["---"] * n_labels + ["--:"] * (len(header) - n_labels)
    return "\n".join(f"| {' | '.join(map(figure, row))} |" for row in (header, rule, *rows))


def figure(value: Any) -> str:
    """Show a number to three significant figures or to the unit, and a missing one as a dash."""
    if value is None:
        return "–"
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(values: Sequence[float]) -> str:
    """Show the median, with the range if there are several values."""
    ends = f" ({figure(min(values))}–{figure(max(values))})" if len(values) > 1 else ""
    return figure(median(values) if values else None) + ends


def typical(records: Sequence[Record], name: str) -> float | None:
    """Give the median of an entry."""
    return median(record[name] for record in records) if records else None


def ratio(above: float | None, below: float | None) -> float | None:
    """Divide, unless a figure is missing."""
    return None if above is None or not below else above / below
