"""Each subject's influence on each effect, from the draws that a fit already has."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesjm.errors import InputError
from bayesjm.model.arrays import batches
from bayesjm.model.layout import flatten, unflatten
from bayesjm.results.loo.pointwise import GROUPS, compute_log_likelihood, subject_terms
from bayesjm.results.record import Record
from bayesjm.results.tree import SAMPLE
from bayesjm.review.effects import Effects
from bayesjm.review.refits import Refits

#: Importance weights with a heavier tail than this cannot be relied on.
LARGEST_K = 0.7
_PULLED_IN = 0.05


@dataclass(frozen=True)
class LeftOut:
    """The effects without each subject in turn.

    Attributes
    ----------
    ids, pareto_k : ndarray
        By subject.
    shift, spread : ndarray
        By subject and effect: how far the estimate moves, and its new standard error, each over the old one.
    """

    ids: np.ndarray
    pareto_k: np.ndarray
    shift: np.ndarray
    spread: np.ndarray

    def of(self, effects: Effects, k: int) -> np.ndarray:
        """Give one effect's estimate, lower and upper bound, each by subject."""
        centre = effects.estimate[k] + effects.se[k] * self.shift[:, k]
        reach = np.array([effects.estimate[k], effects.lower[k], effects.upper[k]]) - effects.estimate[k]
        return centre + reach[:, None] * self.spread[:, k]


def influence(fit: Record, *, level: float) -> pd.DataFrame:
    """Do the work of `Fit.influence`."""
    if is_two_stage(fit):
        raise InputError(
            f"The draws of a {fit.method} fit do not approximate the joint model's posterior, so influence "
            "does not apply to it. Fit by NUTS or MCEM."
        )
    effects = Effects.of(fit, level)
    if not effects.names:
        raise InputError("influence needs a component or a covariate; this fit has neither.")
    found, tables = left_out(fit, effects), []
    for k, name in enumerate(effects.names):
        ends = dict(zip(("estimate", "lower", "upper"), effects.shown(k, found.of(effects, k)), strict=True))
        first = {"id": found.ids, "effect": name, "shift": found.shift[:, k]}
        tables.append(pd.DataFrame(first | ends | {"pareto_k": found.pareto_k}))
    return pd.concat(tables).sort_values("shift", key=np.abs, ascending=False, ignore_index=True)


def is_two_stage(fit: Record) -> bool:
    """Tell whether a fit's draws come from anything but the whole likelihood."""
    structure = fit.fitted.structure
    return fit.method == "raw-pca" or bool(
        fit.method == "two-stage" and structure.trajectories and structure.event
    )


def left_out(fit: Record, effects: Effects) -> LeftOut:
    """Weight the draws by the inverse of each subject's likelihood."""
    import arviz_stats  # noqa: F401  It gives xarray the accessor.

    own = effects
    if fit.info.get("bootstrap"):
        fit = Refits(fit, random_seed=0).normal_approximation()
        own = Effects.of(fit, 0.95)
    own.require_draws()
    values = own.draws[..., [own.names.index(name) for name in effects.names]]
    if GROUPS["joint"] not in fit.idata.children:
        compute_log_likelihood(fit, kinds="joint")
    terms = fit.idata[GROUPS["joint"]]["joint"]
    values = values.reshape(-1, len(effects.names))
    sd = values.std(axis=0)
    standard, pieces = (values - values.mean(axis=0)) / sd, []
    for batch in batches(terms.sizes["subject"], len(values)):
        log_weights, pareto_k = terms.isel(subject=batch).azstats.psislw(r_eff=1.0, dim=list(SAMPLE))
        weights = np.exp(log_weights.transpose("subject", *SAMPLE).to_numpy()).reshape(len(pareto_k), -1)
        weights /= weights.sum(axis=1, keepdims=True)
        mean = weights @ standard
        spread = np.sqrt(np.maximum(weights @ standard**2 - mean**2, 0))
        pieces.append((pareto_k.to_numpy(), mean * sd / effects.se, spread))
    found = LeftOut(terms["subject"].to_numpy(), *map(np.concatenate, zip(*pieces, strict=True)))
    if fit.method != "nuts" and (heavy := found.pareto_k > LARGEST_K).any():
        found.shift[heavy] = _first_order(fit, found.ids[heavy], standard) * sd / effects.se
        found.spread[heavy] = 1
    return found


def _first_order(fit: Record, ids: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """Give the infinitesimal jackknife, −Cov(effect, ℓ_i), by subject and effect.

    A normal approximation has draws that the data rule out, and one of them can take all of a subject's
    weight. So ℓ_i is taken at draws that are pulled in towards the maximum, where it is nearly linear.
    """
    structure, point = fit.fitted.structure, flatten(fit.fitted.point)
    near = point + _PULLED_IN * (flatten(fit.fitted.draws).reshape(len(centred), -1) - point)
    data = fit.data.subset(pd.Index(fit.data.ids).get_indexer(ids))
    terms = subject_terms(fit, data, unflatten(structure, near), ["joint"], tolerance=0, cores=1)["joint"]
    return -terms.T @ centred / (len(centred) * _PULLED_IN)
