"""Climb the penalised observed-data likelihood by Newton steps from Louis' information."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesjm.inference.mcem.compiled_terms import CompiledTerms, Nodes
from bayesjm.inference.mcem.hazard_draws import anchor_times, anchored
from bayesjm.inference.mcem.louis import louis
from bayesjm.inference.mcem.spreads import spread_penalty
from bayesjm.inference.mcem.tangent import Tangent, expanded, in_order
from bayesjm.model.parameters import Parameters, Weights
from bayesjm.model.parts.inflation import inflation_penalty

# An angle cannot be uncertain by more than a turn, however little the data say of a vanishing component.
_TURN_INFORMATION = 0.1
# Past this log hazard ratio for one standard deviation, the event has become a function of the risk.
_LARGEST_EFFECT = 12
_LEAST_GAIN = 0.004
_DAMPINGS = (0, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10, 100, 1e4)


class State:
    """The likelihood at one value of the parameters; its derivatives are computed when first asked for.

    Attributes
    ----------
    log_likelihood, penalty, objective : float
        The observed-data log-likelihood on the standardised scale, the penalties, and their difference.
    """

    def __init__(
        self, cohort: CompiledTerms, parameters: Parameters, weights: Weights, near: list[Nodes] | None = None
    ) -> None:
        self.cohort, self.parameters = cohort, parameters
        self.wide = expanded(cohort.structure, parameters)
        self.rules = cohort.quadrature(self.wide, near)
        self.log_likelihood = float(sum(rule.marginal.sum() for rule in self.rules))
        self.penalise(weights)

    def penalise(self, weights: Weights) -> None:
        """Set the penalties, before anything that depends on them is asked for."""
        layout, self.weights = self.cohort.layout, weights
        self.penalty = float(sum(layout.penalties(layout.values(self.parameters, weights)).values()))
        self.penalty += inflation_penalty(self.cohort.structure, self.parameters)
        self.penalty += spread_penalty(self.cohort.structure, layout, self.parameters)[0]
        self.objective = self.log_likelihood - self.penalty

    def with_smoothing(self, weights: Weights) -> "State":
        """Give the same point under other penalties, which costs no pass over the data."""
        state = State.__new__(State)
        for name in ("cohort", "parameters", "wide", "rules", "log_likelihood", "tangent", "_louis"):
            setattr(state, name, getattr(self, name))
        state.penalise(weights)
        return state

    @cached_property
    def _louis(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return louis(self.cohort, self.wide, self.rules)

    @cached_property
    def tangent(self) -> Tangent:
        """The free coordinates here."""
        return Tangent(self.cohort.structure, self.parameters, self.cohort.layout)

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        slope, complete, missing = self._louis
        jacobian, stiffness = self.tangent.jacobian(), self.tangent.penalty(self.weights)[1]
        stiffness = stiffness + np.diag(_TURN_INFORMATION * self.tangent.is_turn)
        information = (
            jacobian.T @ (complete - missing) @ jacobian
            + stiffness
            - self.tangent.bending(slope, self.weights)
        )
        # Steps are damped along these directions, each of which has unit complete-data information.
        axes = self.tangent.whitening()
        moves = jacobian @ axes
        size = np.abs(((complete @ moves) * moves).sum(axis=0)) + np.abs(np.diag(stiffness)) + 1e-8
        return slope, information, axes / np.sqrt(size)

    @property
    def information(self) -> np.ndarray:
        """Minus the objective's Hessian in the free coordinates."""
        return self._derivatives[1]

    def gradient(self, slopes: np.ndarray | None = None) -> np.ndarray:
        """Give the objective's gradient, from estimates of the expanded one; by default, quadrature's."""
        slopes = self._derivatives[0] if slopes is None else slopes
        return slopes @ self.tangent.jacobian() - self.tangent.penalty(self.weights)[0]

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        _, information, axes = self._derivatives
        values, vectors = np.linalg.eigh(axes.T @ information @ axes)
        return values, axes @ vectors

    @property
    def is_peak(self) -> bool:
        """Whether the objective curves down in every direction."""
        return bool(self._spectrum[0].min() > 0)

    @property
    def has_run_away(self) -> bool:
        """Whether an effect on the hazard is on its way to infinity."""
        if (event := self.cohort.structure.event) is None:
            return False
        effects = [*self.wide.beta, *np.linalg.solve(event.whitening, self.wide.eta)]
        return bool((np.abs(effects) > _LARGEST_EFFECT).any())

    @cached_property
    def distance(self) -> float:
        """The length of the Newton step, in standard errors."""
        return float(np.linalg.norm(self.root().T @ self.gradient()))

    def root(self, damping: float = 0) -> np.ndarray:
        """Give a root of the inverse information, made positive; damping bends steps towards EM's."""
        values, vectors = self._spectrum
        return vectors / np.sqrt(np.abs(values) + damping + 1e-14)

    def around(self, step: np.ndarray) -> Parameters:
        """Give the parameters after steps that stand for uncertainty, and so keep to the hazard's ridge."""
        moved, event = self.tangent.moved(step), self.cohort.structure.event
        if event is None:
            return moved
        times = anchor_times(event.spline, [block.event for block in self.cohort.blocks if block.event])
        return replace(moved, hazard=anchored(event.spline, times, self.parameters.hazard, moved.hazard))

    def after(self, step: np.ndarray, *, anchor: bool = False) -> "State | None":
        """Give the state after a step, or None if the step leaves the range of floating point."""
        with np.errstate(all="ignore"):
            moved = in_order(self.cohort.structure, self.around(step) if anchor else self.tangent.moved(step))
            state = State(self.cohort, moved, self.weights, self.rules)
        return state if np.isfinite(state.objective) else None

    def escaped(self) -> "State | None":
        """Give a higher state along the direction that curves up most; None unless this is a saddle."""
        if self.is_peak:
            return None
        direction = self.root()[:, 0]
        for length in (1, -1, 0.3, -0.3, 0.1, -0.1):
            state = self.after(
                length * direction / max(1, np.abs(direction[self.tangent.is_turn]).max(initial=0))
            )
            if state is not None and state.objective > self.objective + _LEAST_GAIN:
                return state
        return None

    def climbed(self, gradient: np.ndarray, slack: float, level: int = 0) -> tuple["State | None", int]:
        """Take the least damped step, from ``level`` on, that loses at most ``slack``; give its level too."""
        for trial in range(max(level - 2, 0), len(_DAMPINGS)):
            root = self.root(_DAMPINGS[trial])
            step = root @ (root.T @ gradient)
            if np.abs(step[self.tangent.is_turn]).max(initial=0) > 1:
                continue
            state = self.after(step)
            if state is None:
                continue
            # The rule moves with the parameters, which shifts the objective by its small error. Near
            # the peak that can outweigh the gain, and a shorter Newton step is then the better sign.
            loss = self.objective - state.objective
            if loss <= slack or (loss < 1 and self.is_peak and state.distance < self.distance / 2):
                return state, trial
        return None, level


def maximise(state: State, *, tolerance: float = 0.05, max_iterations: int = 50) -> tuple[State, bool]:
    """Climb with the quadrature's gradient until the maximum is within ``tolerance`` standard errors."""
    level = 0
    for _ in range(max_iterations):
        if state.has_run_away:
            break
        if state.distance < tolerance:
            if (following := state.escaped()) is None:
                return state, True
        else:
            following, level = state.climbed(state.gradient(), 0.02 * (state.distance < 1), level)
        if following is None:
            break
        state = following
    return state, False
