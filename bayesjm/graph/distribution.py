"""The event time as a PyMC distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Op
from pytensor.tensor.random.op import RandomVariable

from bayesjm.graph.arrays import named_arrays
from bayesjm.graph.hazard import integrate, invert_cumulative
from bayesjm.graph.likelihood import censored_logp
from bayesjm.graph.observations import censoring_kinds, integral_limits
from bayesjm.splines.hazard import HazardSpline, Spans


def _spline(edges: np.ndarray, n_coefficients: int) -> HazardSpline:
    return HazardSpline(tuple(edges[2:-1]), float(edges[1]), int(n_coefficients) // (len(edges) - 1))


class _EventTimeRV(RandomVariable):
    name = "event_time"
    signature = "(k),(n),(n),(e)->(n,b)"
    dtype = "floatX"
    _print_name = ("EventTime", "\\operatorname{EventTime}")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[Any, int]:
        return dist_params[1].shape[-1], 2

    @classmethod
    def rng_fn(
        cls, rng: np.random.Generator, hazard: Any, risk: Any, stratum: Any, edges: Any, size: Any
    ) -> Any:
        batch = np.broadcast_shapes(hazard.shape[:-1], risk.shape[:-1]) if size is None else tuple(size)
        total = rng.exponential(size=(*batch, risk.shape[-1])) * np.exp(-risk)
        hazard = np.broadcast_to(hazard, (*batch, hazard.shape[-1]))
        time = invert_cumulative(_spline(edges.ravel(), hazard.shape[-1]), hazard, total, stratum.ravel())
        return np.stack([np.minimum(time, 1), np.where(time > 1, np.inf, time)], axis=-1)


def _lay_out(bounds: Any, stratum: Any, edges: Any, n_coefficients: Any) -> list[np.ndarray]:
    spans = _spline(edges.ravel(), n_coefficients).spans(*integral_limits(*bounds.T), stratum.ravel())
    return [*named_arrays(spans).values(), *censoring_kinds(*bounds.T)]


class _LayOut(Op):
    """Cut arbitrary bounds into spans while the graph runs."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        example = _lay_out(np.ones((1, 2)), np.zeros(1, int), np.array([0.0, 0.0, 1.0]), 2)
        outputs = [pt.tensor(dtype=each.dtype, shape=(None,) * each.ndim) for each in example]
        return Apply(self, [pt.as_tensor(each) for each in inputs], outputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] * len(node.outputs)] * len(node.inputs)

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        for cell, result in zip(output_storage, _lay_out(*inputs), strict=True):
            cell[0] = result


class EventTime(pm.Continuous):
    """Event times under proportional hazards with a piecewise-linear log baseline.

    A value has a row (left, right] for each subject, on the clock where follow-up ends at 1. Equal
    bounds are an exact time, and an infinite right bound is right-censoring. The log density has a
    term for each subject. Draws are exact times, or (1, inf) for events after follow-up.

    Parameters
    ----------
    hazard : tensor
        The coefficients (a_0, a_1, b), for one stratum after another.
    risk : tensor
        Each subject's log relative hazard.
    stratum : tensor of int
        Each subject's baseline hazard.
    edges : tensor
        `HazardSpline.edges`.
    """

    rv_op = _EventTimeRV()

    @classmethod
    def dist(cls, hazard: Any, risk: Any, stratum: Any, edges: Any, **kwargs: Any) -> Any:
        """Create the distribution outside a model; ``kwargs`` are PyMC's shape arguments."""
        return super().dist([pt.as_tensor(each) for each in (hazard, risk, stratum, edges)], **kwargs)

    def support_point(rv: Any, size: Any, hazard: Any, risk: Any, stratum: Any, edges: Any) -> Any:
        """Give a value of positive density."""
        return pt.full(rv.shape, 0.5)


# PyMC would resize a `logp` method's result to the batch shape, which has no axis for subjects.
@_logprob.register(_EventTimeRV)
def _event_time_logp(op: Op, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any) -> Any:
    (value,), (hazard, risk, stratum, edges) = values, parameters
    # A model's own bounds come already cut into spans, so that no gradient repeats that work.
    if (known := getattr(value.tag, "event_arrays", None)) is not None:
        return censored_logp(*integrate(known.spans, hazard), risk, known.exact, known.interval)
    if value.ndim != 2:
        raise NotImplementedError("EventTime's logp takes one cohort's bounds, of shape (subjects, 2).")
    left, right = value[:, 0], value[:, 1]
    possible = (left >= 0) & (left <= right) & (left < np.inf)
    usable = pt.where(possible[:, None], value, 1.0)
    laid_out: Any = _LayOut()(usable, stratum, edges, hazard.shape[-1])
    *parts, exact, interval = laid_out
    terms = censored_logp(*integrate(Spans(*parts), hazard), risk, exact, interval)
    return pt.where(possible, terms, -np.inf)
