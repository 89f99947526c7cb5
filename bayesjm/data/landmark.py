"""Split one clock into two at a landmark: the trajectory up to it, the event from then on."""

import numpy as np

from bayesjm.data.records import Curves, Outcomes

REASONS = {
    "event_before": "had the event by then",
    "censored_before": "were not followed past it",
    "straddling": "had an event that may have come before it",
}


def left_out(outcomes: Outcomes, landmark: float, *, keep_straddling: bool) -> np.ndarray:
    """Return the key in ``REASONS`` for each subject who is not at risk at the landmark, else ``""``."""
    censored = np.isinf(outcomes.right)
    conditions = [
        outcomes.right <= landmark,
        censored & (outcomes.left <= landmark),
        (outcomes.left < landmark) & (not keep_straddling),
    ]
    return np.select(conditions, list(REASONS), default="")


def restart_clock(outcomes: Outcomes, landmark: float) -> Outcomes:
    """Count event times from the landmark."""
    return outcomes.with_times(*(np.maximum(times - landmark, 0.0) for times in outcomes.times))


def up_to(curves: Curves, landmark: float) -> Curves:
    """Keep the observations made by the landmark."""
    # A scaled time such as 3 × 0.1 must not fall a rounding error past a landmark of 0.3.
    return curves.take(curves.time <= landmark * (1 + 1e-12))


def count_left_out(counts: dict[str, int]) -> str:
    """Say in words how many subjects were left out for each reason."""
    return ", ".join(f"{n} {REASONS[why]}" for why, n in counts.items() if n)
