"""Climb the penalised observed-data likelihood by Newton steps from Louis' information."""

from functools import cached_property

import numpy as np

from bayesjm.graph.likelihood import penalties
from bayesjm.graph.parameters import Parameters, Smoothing
from bayesjm.inference.cohort import Cohort, Nodes
from bayesjm.inference.expansion import Tangent, expanded, in_order
from bayesjm.inference.louis import louis

# An angle cannot be uncertain by more than a turn, however little the data say of a vanishing component.
_TURN_INFORMATION = 0.1
# Past this log hazard ratio for one standard deviation, the event has become a function of the risk.
_LARGEST_EFFECT = 12
_DAMPINGS = (0, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10, 100, 1e4)


class State:
    """The likelihood at one value of the parameters; its derivatives are computed when first asked for.

    Attributes
    ----------
    log_likelihood, penalty, objective : float
        The observed-data log-likelihood on the standardised scale, the penalties, and their difference.
    """

    def __init__(
        self, cohort: Cohort, parameters: Parameters, smoothing: Smoothing, near: list[Nodes] | None = None
    ) -> None:
        structure = cohort.structure
        self.cohort, self.smoothing, self.parameters = cohort, smoothing, parameters
        self.wide = expanded(structure, parameters)
        self.rules = cohort.quadrature(self.wide, near)
        self.log_likelihood = float(sum(rule.marginal.sum() for rule in self.rules))
        roughness = tuple(part.basis.roughness for part in structure.trajectories)
        penalised = structure.event.spline.penalised if structure.event else None
        self.penalty = float(sum(penalties(parameters, smoothing, roughness, penalised).values()))
        self.objective = self.log_likelihood - self.penalty

    @cached_property
    def tangent(self) -> Tangent:
        """The free coordinates here."""
        return Tangent(self.cohort.structure, self.parameters)

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        slope, complete, missing = louis(self.cohort, self.wide, self.rules)
        jacobian, stiffness = self.tangent.jacobian(), self.tangent.penalty(self.smoothing)[1]
        stiffness = stiffness + np.diag(_TURN_INFORMATION * self.tangent.is_turn)
        information = (
            jacobian.T @ (complete - missing) @ jacobian
            + stiffness
            - self.tangent.bending(slope, self.smoothing)
        )
        scale = np.sqrt(np.abs(((complete @ jacobian) * jacobian).sum(axis=0)) + np.diag(stiffness) + 1e-8)
        return slope, information, scale

    @property
    def information(self) -> np.ndarray:
        """Minus the objective's Hessian in the free coordinates."""
        return self._derivatives[1]

    def gradient(self, slopes: np.ndarray | None = None) -> np.ndarray:
        """Give the objective's gradient, from estimates of the expanded one; by default, quadrature's."""
        slopes = self._derivatives[0] if slopes is None else slopes
        return slopes @ self.tangent.jacobian() - self.tangent.penalty(self.smoothing)[0]

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        _, information, scale = self._derivatives
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        return values, vectors / scale[:, None]

    @property
    def is_peak(self) -> bool:
        """Whether the objective curves down in every direction."""
        return bool(self._spectrum[0].min() > 0)

    @property
    def has_run_away(self) -> bool:
        """Whether an effect on the hazard is on its way to infinity."""
        wide = self.wide
        return wide.hazard is not None and bool((np.abs([*wide.beta, *wide.eta]) > _LARGEST_EFFECT).any())

    @cached_property
    def distance(self) -> float:
        """The length of the Newton step, in standard errors."""
        return float(np.linalg.norm(self.root().T @ self.gradient()))

    def root(self, damping: float = 0) -> np.ndarray:
        """Give a root of the inverse information, made positive; damping bends steps towards EM's."""
        values, vectors = self._spectrum
        return vectors / np.sqrt(np.abs(values) + damping + 1e-14)

    def after(self, step: np.ndarray) -> "State | None":
        """Give the state after a step, or None if the step leaves the range of floating point."""
        with np.errstate(all="ignore"):
            moved = in_order(self.cohort.structure, self.tangent.moved(step))
            state = State(self.cohort, moved, self.smoothing, self.rules)
        return state if np.isfinite(state.objective) else None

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
            return state, True
        following, level = state.climbed(state.gradient(), 0.02 * (state.distance < 1), level)
        if following is None:
            break
        state = following
    return state, False
