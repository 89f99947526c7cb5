"""MCEM's E-step: Metropolis-Hastings draws of every subject's scores at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesjm.inference.mcem.compiled_terms import Nodes
from bayesjm.inference.mcem.newton import State
from bayesjm.model.observations import Observations
from bayesjm.model.scores.conditional import conditional

# One proposal in ten is this much wider, so that a tail heavier than the normal's is still visited.
_WIDE_SHARE, _WIDE_SCALE = 0.1, 2.5
_BURN_IN = 10
_DRAWS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Expectation:
    """Batch means of ℓ_C and of its gradient in the expanded vector.

    Attributes
    ----------
    logp, gradient : ndarray
        A row for each of about R^(1/3) batches, and no fewer than 8.
    n_draws : int
        R, the draws of each subject's scores.
    acceptance : float
        The share of proposals accepted.
    """

    logp: np.ndarray
    gradient: np.ndarray
    n_draws: int
    acceptance: float


def expectation_step(state: State, n_draws: int, rng: np.random.Generator) -> Expectation:
    """Average over at least ``n_draws`` draws from each subject's conditional law."""
    cohort, n_batches = state.cohort, max(8, round(n_draws ** (1 / 3)))
    length = -(-n_draws // (2 * n_batches))
    logp, gradient, accepted = np.zeros(n_batches), [0.0] * n_batches, 0
    for block, rule in zip(cohort.blocks, state.rules, strict=True):
        for batch, scores, values, moves in chain(state, block, rule, n_batches, length, rng):
            logp[batch] += values.sum()
            gradient[batch] = gradient[batch] + cohort.gradient(block, state.wide, scores)  # type: ignore[call-overload]
            accepted += moves
    each = 2 * length
    total = each * n_batches * sum(block.n_subjects for block in cohort.blocks)
    return Expectation(logp / each, np.array(gradient) / each, each * n_batches, accepted / total)


def chain(
    state: State, block: Observations, rule: Nodes, n_batches: int, length: int, rng: np.random.Generator
) -> Iterator[tuple[int, np.ndarray, np.ndarray, int]]:
    """Run two independence samplers a subject; yield each stretch's batch, draws, ℓ_C and accepted moves.

    The proposal is adapted to the subject and to the present parameters: it is the normal approximation
    to the conditional law. The two samplers get opposite proposals and the same uniforms. Each is an
    ordinary chain, and their errors largely cancel.
    """
    normal, (p, n) = conditional(block, rule.sites, state.wide), rule.scores.shape[1:]
    longest = max(1, _DRAWS_AT_ONCE // n)
    stretches = [(-1, _BURN_IN)] + [
        (b, min(longest, length - at)) for b in range(n_batches) for at in range(0, length, longest)
    ]
    held_scores, held_logp, held_ratio = np.zeros((1, 2, p, n)), np.zeros((1, 2, n)), np.full((2, n), -np.inf)
    for batch, steps in stretches:
        standard = rng.standard_normal((steps, p, n)) * np.where(
            rng.random((steps, 1, n)) < _WIDE_SHARE, _WIDE_SCALE, 1
        )
        half_square = (standard * standard).sum(axis=1) / 2
        narrow = (1 - _WIDE_SHARE) * np.exp(half_square * (_WIDE_SCALE**-2 - 1))
        log_proposal = np.log(narrow + _WIDE_SHARE / _WIDE_SCALE**p) - half_square / _WIDE_SCALE**2
        offset = normal.spread(standard)
        scores = np.stack([normal.mean + offset, normal.mean - offset], axis=1)
        logp = state.cohort.logp(block, state.wide, scores.reshape(-1, p, n)).reshape(steps, 2, n)
        ratio = logp - log_proposal[:, None]
        bar, moved = ratio + rng.standard_exponential((steps, 1, n)), np.empty((steps, 2, n), bool)
        for step in range(steps):
            np.copyto(held_ratio, ratio[step], where=np.greater(bar[step], held_ratio, out=moved[step]))

        # Position 0 is where the chain stood before this stretch.
        source = np.maximum.accumulate(moved * np.arange(1, steps + 1)[:, None, None], axis=0)
        scores = np.take_along_axis(np.concatenate([held_scores, scores]), source[:, :, None], axis=0)
        logp = np.take_along_axis(np.concatenate([held_logp, logp]), source, axis=0)
        held_scores, held_logp = scores[-1:], logp[-1:]
        if batch >= 0:
            yield batch, scores.reshape(-1, p, n), logp, int(moved.sum())
