"""The model's parameters, on the standardised scale that all fitting uses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from bayesjm.model.arrays import Array, map_arrays, namespace, stack
from bayesjm.model.scores.normal import factorised

#: The weights of the penalties, h_μ, h_ψ and 1 / σ_b², by kind and trajectory.
type Weights = dict[tuple[str, int], Array]

MEAN, EIGENFUNCTION, HAZARD = "h_mean", "h_eigenfunction", "hazard_variance"
#: The fields of `Parameters` that the options for trials add.
OF_TRIALS = ("beta_change", "eta_change", "change_sd", "cure", "frailty", "frailty_sd", "imputation")


@dataclass(frozen=True)
class Parameters:
    """One value of every parameter, or many along leading axes.

    Tuples have an item for each trajectory. The p components of all trajectories are numbered together.

    Attributes
    ----------
    mean : tuple of array
        θ_μ, of shape (..., q).
    eigenvectors : tuple of array
        Θ, of shape (..., q, components), with orthonormal columns.
    nuisance : tuple of array
        The family's own parameters, the positive ones as logarithms, and then the coefficients of the
        trajectory's lags and covariates.
    eigenvalue : array
        d, of shape (..., p).
    correlation : array or None
        Of the scores, of shape (..., p, p), when there are several trajectories.
    beta, eta, hazard : array or None
        β, η and the hazard spline's coefficients, when there is an event; one cause's after another's.
    effects : array or None
        The parameters of any further effects on the hazard, end to end and held as ``nuisance`` is.
    score_shape : array or None
        How each score's law departs from the normal, of shape (..., p, terms), if it may.
    beta_change, eta_change, change_sd : array or None
        The weights of the shapes by which effects change over follow-up, and the logarithms of their SDs.
    cure : array or None
        The coefficients of the log odds of never having the event.
    frailty, frailty_sd : array or None
        Each site's log hazard ratio, and the logarithm of their SD.
    imputation : array or None
        The coefficients of the incomplete covariates' laws.
    """

    mean: tuple[Array, ...]
    eigenvectors: tuple[Array, ...]
    nuisance: tuple[Array, ...]
    eigenvalue: Array
    correlation: Array | None = None
    beta: Array = None
    eta: Array = None
    hazard: Array = None
    effects: Array = None
    score_shape: Array = None
    beta_change: Array = None
    eta_change: Array = None
    change_sd: Array = None
    cure: Array = None
    frailty: Array = None
    frailty_sd: Array = None
    imputation: Array = None
    #: The fields that only a model with an event has.
    OF_EVENT: ClassVar[tuple[str, ...]] = ("beta", "eta", "hazard", "effects", *OF_TRIALS)

    def __getitem__(self, index: Any) -> Self:
        """Select along the leading axes."""
        return map_arrays(lambda _, array: array[index], self)

    def without_event(self) -> Self:
        """Keep what the trajectories alone have."""
        off: dict[str, Any] = dict.fromkeys(self.OF_EVENT)
        return replace(self, **off)

    def with_score_effects(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Apply a change to β and to its changes in time, each given as (..., p, any causes and shapes)."""
        size = self.eigenvalue.shape[-1]
        held = {name: getattr(self, name) for name in ("beta", "beta_change") if size}
        changed: dict[str, Any] = {
            name: change(each.reshape(*each.shape[:-1], -1, size).mT).mT.reshape(each.shape)
            for name, each in held.items()
            if each is not None
        }
        return replace(self, **changed)

    @property
    def beta_by_cause(self) -> np.ndarray:
        """β, of shape (..., causes, p)."""
        return self.beta.reshape(*self.beta.shape[:-1], -1, self.eigenvalue.shape[-1])

    def with_node_axis(self) -> Self:
        """Add a last leading axis of 1, for quadrature nodes."""
        leading = (slice(None),) * (self.eigenvalue.ndim - 1)
        return self[(*leading, None)]

    def loadings(self, index: int) -> Array:
        """Give one trajectory's Θ, with zero columns for the other trajectories' components."""
        own = self.eigenvectors[index]
        if len(self.eigenvectors) == 1:
            return own
        before = sum(other.shape[-1] for other in self.eigenvectors[:index])
        return own @ namespace(own).eye(own.shape[-1], self.eigenvalue.shape[-1], before)

    def score_covariance(self) -> Array:
        """Give the covariance matrix of the scores."""
        xp = namespace(self.eigenvalue)
        sd = xp.sqrt(self.eigenvalue)
        correlation = xp.eye(sd.shape[-1]) if self.correlation is None else self.correlation
        return sd[..., :, None] * correlation * sd[..., None, :]

    def score_precision(self) -> Array:
        """Give the inverse of `score_covariance`."""
        xp = namespace(self.eigenvalue)
        if self.correlation is None:
            return xp.eye(self.eigenvalue.shape[-1]) / self.eigenvalue[..., None]
        return factorised(self.score_covariance()).covariance()[..., 0]


def correlation_from(coupling: Array, owner: tuple[int, ...]) -> Array:
    """Map free numbers to a correlation matrix under which one trajectory's scores are uncorrelated.

    ``owner`` gives each component's trajectory. The numbers fill the blocks below the diagonal of a unit
    triangular matrix, and each trajectory's rows of it are then made orthonormal.
    """
    xp, units = namespace(coupling), np.eye(len(owner))
    rows: list[Array] = []
    used = 0
    for k, own in enumerate(owner):
        first = owner.index(own)
        row = (
            units[k] + coupling[..., used : used + first] @ units[:first]
            if first
            else units[k] + 0 * coupling[..., 0, None]
        )
        for earlier in rows[first:]:
            row = row - (row * earlier).sum(axis=-1, keepdims=True) * earlier
        rows.append(row / xp.sqrt((row * row).sum(axis=-1, keepdims=True)))
        used += first
    root = stack(rows, -2)
    return root @ root.mT


def coupling_from(correlation: np.ndarray, owner: tuple[int, ...]) -> np.ndarray:
    """Undo `correlation_from`."""
    root, column = np.linalg.cholesky(correlation), np.array(owner)[:, None]
    return np.linalg.solve(root * (column == owner), root)[..., column > owner]
