"""How much each prior matters, by power-scaling the draws that a fit already has."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesjm.errors import InputError
from bayesjm.inference.smoothing import from_user_units
from bayesjm.model.layout import Layout
from bayesjm.model.parts.block import Block, Values
from bayesjm.model.priors import Prior, Priors
from bayesjm.results.alignment import Relabelling
from bayesjm.results.loo.pointwise import GROUPS, compute_log_likelihood
from bayesjm.results.record import Record
from bayesjm.results.tree import SAMPLE
from bayesjm.review.effects import Effects

#: ArviZ's threshold, from which a posterior counts as sensitive.
THRESHOLD = 0.05
CONFLICT, STRONG = "prior and data may conflict", "strong prior, weak data"
_COLUMNS = ["prior", "effect", "sensitivity", "likelihood_sensitivity", "shift", "diagnosis"]
# Each less a constant, which power-scaling does not see. PyMC's own would have to be compiled.
_LOG_DENSITIES: dict[str, Any] = {
    "Normal": lambda x, mu, sigma: stats.norm.logpdf(x, mu, sigma),
    "StudentT": lambda x, nu, mu, sigma: stats.t.logpdf(x, nu, mu, sigma),
    "HalfNormal": lambda x, sigma: stats.norm.logpdf(x, 0, sigma),
    "HalfStudentT": lambda x, nu, sigma: stats.t.logpdf(x, nu, 0, sigma),
    "LogNormal": lambda x, mu, sigma: stats.lognorm.logpdf(x, sigma, scale=np.exp(mu)),
    "Exponential": lambda x, lam: -lam * x,
    "Gamma": lambda x, alpha, beta: stats.gamma.logpdf(x, alpha, scale=1 / beta),
    "InverseGamma": lambda x, alpha, beta: stats.invgamma.logpdf(x, alpha, scale=beta),
}


def prior_sensitivity(fit: Record) -> pd.DataFrame:
    """Do the work of `Fit.prior_sensitivity`."""
    import arviz_stats

    if fit.method != "nuts":
        raise InputError(f"A fit by {fit.method} uses no priors, so it has no sensitivity to them.")
    effects, terms = Effects.of(fit, 0.95), log_priors(fit)
    if not effects.names:
        return pd.DataFrame(columns=_COLUMNS)
    effects.require_draws()
    if GROUPS["joint"] not in fit.idata.children:
        compute_log_likelihood(fit, kinds="joint")
    total = fit.idata[GROUPS["joint"]]["joint"].sum("subject").to_numpy()
    tree = xr.DataTree.from_dict({
        "posterior": xr.Dataset({"value": ((*SAMPLE, "effect"), effects.draws)}),
        "log_prior": xr.Dataset({name: (SAMPLE, each) for name, each in terms.items()}),
        "log_likelihood": xr.Dataset({"joint": (SAMPLE, total)}),
    })  # fmt: skip

    def sensitivity(group: str, name: str) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # ArviZ's own use of xarray
            found = arviz_stats.psense(tree, group=group, group_var_names=name, sample_dims=list(SAMPLE))
        return found["value"].to_numpy()

    data, tables = sensitivity("likelihood", "joint"), []
    centred = effects.draws - effects.draws.mean(axis=(0, 1))
    for name, term in terms.items():
        own = sensitivity("prior", name)
        # A posterior mean's slope in the power is its covariance with the log prior.
        slope = np.einsum("cde,cd->e", centred, term - term.mean()) / term.size
        diagnosis = np.where(own < THRESHOLD, "", np.where(data < THRESHOLD, STRONG, CONFLICT))
        columns = name, effects.names, own, data, -0.5 * slope / effects.se, diagnosis
        tables.append(pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True))))
    return pd.concat(tables, ignore_index=True)


def stated_priors(fit: Record) -> dict[str, Prior]:
    """Give the priors that a NUTS fit used, by name, in the order of its blocks."""
    found: dict[str, Prior] = {}
    for block, priors in _blocks(fit):
        found |= {name: getattr(block, key) for key, name in _prior_fields(block, priors).items()}
        if rate := _inflation_rate(block):
            found["inflation"] = Prior("Exponential", lam=rate)
        if _is_fixed_penalty(block):
            found[block.name] = Prior("Normal", sigma=1)
    return found


def log_priors(fit: Record) -> dict[str, np.ndarray]:
    """Give each prior's log density by chain and draw, less a constant, for the numbers it is stated for."""
    values, shape = _sampled_values(fit), fit.fitted.draws.eigenvalue.shape[:2]
    # A block's prior is written for one draw.
    draws = [Values(values.blocks, {k: v[at] for k, v in values.items()}) for at in np.ndindex(shape)]
    terms: dict[str, np.ndarray] = {}

    def add(name: str, term: Any) -> None:
        terms[name] = terms.get(name, 0) + np.reshape(term, shape)

    for block, priors in _blocks(fit):
        names = _prior_fields(block, priors)
        listeners: dict[str, Any] = {key: _Listener() for key in names}
        watched: Any = replace(block, **listeners)
        rest = np.array([watched.log_prior(each) for each in draws]) if names else 0
        for key, name in names.items():
            prior, heard = getattr(block, key), np.array(listeners[key].heard, float)
            given = {k: np.asarray(v) for k, v in prior.parameters}
            add(name, _LOG_DENSITIES[prior.distribution](heard, **given).reshape(len(draws), -1).sum(axis=1))
        if _inflation_rate(block):
            level = replace(watched, rate=0 * watched.rate)
            add("inflation", rest - np.array([level.log_prior(each) for each in draws]))
        if _is_fixed_penalty(block):
            add(block.name, -block.penalty(values)[block.penalty_name])
    return terms


@dataclass
class _Listener:
    """Stands in for a prior, and keeps the numbers that its block states it for."""

    heard: list[np.ndarray] = field(default_factory=list)

    def logp(self, value: np.ndarray) -> float:
        self.heard.append(value)
        return 0.0


def _blocks(fit: Record) -> Iterator[tuple[Block, Priors]]:
    """Yield the blocks that were sampled, with the priors that they hold."""
    structure, priors = fit.fitted.structure, fit.priors
    if structure.event:
        priors = replace(
            priors, hazard_roughness=priors.hazard_roughness_for(structure.event.spline.in_log_time)
        )
    layout, posterior = Layout(structure, priors), fit.idata["posterior"]
    held = [
        each.name for each in layout.weights if each.name not in posterior or _constant(posterior[each.name])
    ]
    yield from ((block, priors) for block in layout.blocks if block.n_free and block.name not in held)


def _constant(draws: Any) -> bool:
    return bool(np.ptp(draws.to_numpy()) == 0)


def _prior_fields(block: Block, priors: Priors) -> dict[str, str]:
    """Give the block's fields that hold a prior, each with its name in `Priors` or else the block's."""
    return {
        key: next((name for name, each in vars(priors).items() if each is prior), block.name)
        for key, prior in vars(block).items()
        if isinstance(prior, Prior)
    }


def _inflation_rate(block: Block) -> float:
    return float(getattr(block, "rate", 0))


def _is_fixed_penalty(block: Block) -> bool:
    """Tell whether the block's whole prior is a penalty with no weight to estimate."""
    own = any(isinstance(each, Prior) for each in vars(block).values())
    return bool(block.penalty_name) and not block.reads and not own


def _sampled_values(fit: Record) -> Values:
    """Give the draws as the sampler had them: priors refer to each trajectory's largest eigenvalue."""
    structure, draws, layout = fit.fitted.structure, fit.fitted.draws, Layout(fit.fitted.structure)
    if structure.trajectories:
        order = np.lexsort((-draws.eigenvalue, np.broadcast_to(structure.owner, draws.eigenvalue.shape)))
        draws = Relabelling(order, np.ones(order.shape)).of_parameters(structure, draws)
    shape, posterior = draws.eigenvalue.shape[:2], fit.idata["posterior"]
    weights = {k: np.broadcast_to(h, shape) for k, h in from_user_units(structure, fit.smoothing).items()}
    for block in layout.weights:
        if block.name in posterior:
            weights[block.key] = block.from_user(posterior[block.name].to_numpy())[..., 0]
    return layout.values(draws, weights)
