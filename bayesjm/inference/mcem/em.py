"""Monte Carlo EM, accelerated by parameter expansion and by Newton steps from Louis' information."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.inference.mcem.criteria import expansion_offset, unit_shift
from bayesjm.inference.mcem.metropolis import expectation_step
from bayesjm.inference.mcem.newton import State

_FIRST_DRAWS, _MOST_DRAWS = 96, 50_000


def run_mcem(
    state: State,
    rng: np.random.Generator,
    *,
    tolerance: float,
    max_iterations: int,
    advance: Callable[[], Any],
) -> tuple[State, bool, pd.DataFrame]:
    """Iterate from ``state``; give the last state, whether it converged, and the history.

    The gradient comes from the Metropolis draws alone, so the point where it vanishes does too.
    Quadrature supplies the curvature, and guards each step against a fall in the likelihood.

    Plain EM creeps, so a small change says little. The Newton step measures the distance that is left.
    The run stops when that distance, in standard errors, is within its Monte Carlo error, and that
    error is at most ``tolerance`` in every coordinate.
    """
    history, n_draws, level, converged, shift = [], _FIRST_DRAWS, 0, False, unit_shift(state.cohort)
    for iteration in range(1, max_iterations + 1):
        drawn = expectation_step(state, n_draws, rng)
        gradients, root = state.gradient(drawn.gradient), state.root()
        whitened, root_batches = gradients @ root, np.sqrt(len(gradients))
        steps = whitened @ root.T / np.linalg.norm(root, axis=1)
        step, error = np.abs(steps.mean(axis=0)).max(), steps.std(axis=0, ddof=1).max() / root_batches
        history.append({
            "iteration": iteration,
            "log_likelihood": state.objective + shift,
            "expected_logp": drawn.logp.mean() - state.penalty + shift + expansion_offset(state),
            "mc_error": drawn.logp.std(ddof=1) / root_batches,
            "n_draws": drawn.n_draws,
            "acceptance": drawn.acceptance,
            "step": step,
            "step_error": error,
        })  # fmt: skip
        advance()

        # Noise alone costs a step half its squared length, so that much of a fall is no fault.
        noise = whitened.var(axis=0, ddof=1).sum() / len(gradients)
        following, level = state.climbed(gradients.mean(axis=0), min(noise, 1) + 0.02 * (step < 1), level)
        within_noise = step <= 3 * error + tolerance
        state = following or state
        converged = within_noise and error <= tolerance and not state.has_run_away
        if converged and (higher := state.escaped()) is not None:
            state, converged = higher, False
        if converged or state.has_run_away or sum(row["n_draws"] >= _MOST_DRAWS for row in history) > 2:
            break
        if step <= 6 * error + 1 or following is None:
            wanted = 1.3 * (error / tolerance) ** 2
            n_draws = int(min(drawn.n_draws * np.clip(wanted, 1, 16 if within_noise else 3), _MOST_DRAWS))
    return state, bool(converged), pd.DataFrame(history)
