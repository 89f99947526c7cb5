"""The group ``log_likelihood``, and leave-one-subject-out cross-validation from it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from bayesjm.checking import whole_number
from bayesjm.data import JointData
from bayesjm.data.order import id_order
from bayesjm.errors import InputError, unknown_name
from bayesjm.model.arrays import batches
from bayesjm.model.observations import observe, with_rule
from bayesjm.model.parameters import Parameters
from bayesjm.model.selection import entry_logp
from bayesjm.model.structure import Structure
from bayesjm.results import tree
from bayesjm.results.loo.marginal import subject_logp
from bayesjm.results.prediction.score_draws import in_a_row
from bayesjm.results.prediction.subjects import censored_at, require_event
from bayesjm.results.record import Record

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData

#: ArviZ wants one variable in ``log_likelihood``, so each kind has a group of its own.
GROUPS = {"joint": "log_likelihood", "event": "log_likelihood_event"}
TOLERANCE = 0.03
# A draw is far if it lowers the log chance of entry by so much, for one of the latest entrants.
_FAR, _LATEST = 3, 200


def compute_log_likelihood(
    fit: Record,
    *,
    kinds: str | Sequence[str] = ("joint", "event"),
    tolerance: float = TOLERANCE,
    cores: int | None = None,
) -> xr.Dataset:
    """Add each subject's log-likelihood under every draw to ``idata``, with the scores integrated out.

    Parameters
    ----------
    kinds : str or sequence of str
        ``joint`` is log p(trajectories, event | covariates), kept in the group ``log_likelihood``.
        ``event`` is log p(event | trajectories, covariates), kept in ``log_likelihood_event``; FPCA
        alone has none. Both are in the user's units, and given that the subject got into the study.
    tolerance : float
        The root-mean-square error allowed in a subject's integral, for speed. With 0, every draw gets
        the full adaptive quadrature.
    cores : int, optional
        Threads; by default one for each core. The result does not depend on it.

    Returns
    -------
    Dataset
        A variable for each kind, by chain, draw and subject. In ``idata``, and in `loo`, the subjects are
        in the order of their ids, so that fits of the same subjects compare whatever their files' order.
    """
    wanted = [kinds] if isinstance(kinds, str) else list(kinds)
    for kind in wanted:
        if kind not in GROUPS:
            raise unknown_name("kind", kind, GROUPS)
    if not wanted or not tolerance >= 0:
        raise InputError("Give at least one kind, and a tolerance of 0 or more.")
    if "joint" not in wanted:
        require_event(fit.fitted.structure, "the event's log-likelihood")
    cores = int(cpu_count()) if cores is None else whole_number("cores", cores)
    terms = subject_terms(fit, fit.data, in_a_row(fit.fitted.draws), wanted, tolerance=tolerance, cores=cores)
    shape = (*fit.fitted.draws.eigenvalue.shape[:2], -1)
    variables = {kind: (["subject"], values.reshape(shape)) for kind, values in terms.items()}
    found = tree.sampled(variables, {"subject": tree.labels(fit.data.ids)})
    for kind in terms:
        fit.idata[GROUPS[kind]] = xr.DataTree(_by_id(found[[kind]]))
    return found


def _by_id(group: xr.Dataset) -> xr.Dataset:
    """Put the subjects in the order of their ids, since ``arviz.compare`` pairs them by position."""
    order = id_order(group["subject"].to_numpy())
    return group if (np.diff(order) > 0).all() else group.isel(subject=order)


def subject_terms(
    fit: Record, data: JointData, draws: Parameters, kinds: Sequence[str], *, tolerance: float, cores: int
) -> dict[str, np.ndarray]:
    """Give each kind that the model has, by draw and subject, for any subjects with outcomes."""
    structure, terms = fit.fitted.structure, {}
    with threadpool_limits(1):
        whole = subject_logp(structure, data, fit.fitted.point, draws, tolerance=tolerance, cores=cores)
        entry = np.zeros(1) if structure.event is None or data.outcomes is None else data.outcomes.entry
        if "event" in kinds and structure.event and data.outcomes:
            # What is given: the trajectories, and having reached entry without an event.
            given = JointData.from_arrays(data.ids, data.curves, censored_at(entry), data.table)
            known = structure if entry.any() or not structure.trajectories else replace(structure, event=None)
            terms["event"] = subject_logp(
                known, given, fit.fitted.point, draws, tolerance=tolerance, cores=cores
            )
            # The term is a ratio of two integrals. Under a draw that makes entry far less likely than the
            # estimate does, both are tiny and lie outside the estimate's nodes, so they get their own.
            for k in _far_draws(structure, data, fit.fitted.point, draws):
                whole[k], terms["event"][k] = (
                    subject_logp(structure, each, draws[k], draws[k, None], tolerance=0)[0]
                    for each in (data, given)
                )
            np.subtract(whole, terms["event"], out=terms["event"])
        if "joint" in kinds:
            if entry.any() or any(part.at_least for part in structure.trajectories):
                seen = with_rule(structure, observe(structure, data))
                for batch in batches(len(whole), 20 * data.n_subjects):
                    whole[batch] += entry_logp(seen, draws[batch])
            terms["joint"] = whole
    return {kind: terms[kind] for kind in GROUPS if kind in terms}


def _far_draws(structure: Structure, data: JointData, point: Parameters, draws: Parameters) -> np.ndarray:
    if not structure.trajectories or data.outcomes is None or not data.outcomes.entry.any():
        return np.zeros(0, int)
    seen = observe(structure, data.subset(np.argsort(data.outcomes.entry)[-_LATEST:]))
    each = [entry_logp(seen, draws[batch]) for batch in batches(len(draws.eigenvalue), 20 * seen.n_subjects)]
    return np.flatnonzero((np.concatenate(each) - 2 * entry_logp(seen, point)).max(axis=1) > _FAR)


def loo(fit: Record, *, kind: str = "joint", pointwise: bool = True) -> "ELPDData":
    """Estimate how well each subject is predicted when left out, by Pareto-smoothed importance sampling.

    Parameters
    ----------
    kind : {"joint", "event"}
        What is predicted: all of the subject's data, as ``arviz.loo(fit.idata)`` does, or their event from
        their trajectory. The whole subject is left out in both. Only ``event`` can compare models with
        different trajectories, or with none.
    pointwise : bool
        Whether to keep each subject's term, which ``arviz.compare`` needs.

    Returns
    -------
    arviz.ELPDData
    """
    import arviz_stats

    if kind not in GROUPS:
        raise unknown_name("kind", kind, GROUPS)
    if kind == "event":
        require_event(fit.fitted.structure, 'loo(kind="event")')
    if fit.method in ("two-stage", "raw-pca"):
        raise InputError(
            f"The draws of a {fit.method} fit do not approximate the joint model's posterior, so loo does "
            "not apply to it. Use bayesjm.cross_validate."
        )
    if missing := [each for each in ("joint", kind) if GROUPS[each] not in fit.idata.children]:
        compute_log_likelihood(fit, kinds=missing)
    joint, target = (_by_id(fit.idata[GROUPS[each]].to_dataset())[each] for each in ("joint", kind))
    # The joint term is what the subject added to the posterior, so it gives the weights for either kind.
    efficiency = _relative_efficiency(fit)
    log_weights, pareto_k = joint.azstats.psislw(r_eff=efficiency, dim=list(tree.SAMPLE))
    return arviz_stats.loo(
        xr.DataTree.from_dict({"log_likelihood": target.to_dataset()}),
        pointwise=pointwise,
        reff=efficiency,
        log_weights=log_weights,
        pareto_k=pareto_k,
    )


def _relative_efficiency(fit: Record) -> float:
    """Give the typical effective sample size per draw, which sets how much of the tail is smoothed."""
    if fit.method != "nuts":
        return 1.0
    return float(fit.tables["summary"]["ess_bulk"].median() / np.prod(fit.fitted.draws.eigenvalue.shape[:2]))
