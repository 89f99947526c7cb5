"""Score tests for terms that the hazard might lack.

A term adds (multiplier) × (shape in time) to the log hazard. Shapes are linear splines like the
baseline's own, so a term only shifts a subject's hazard coefficients, and differences of the fitted
likelihood give its score under every kind of censoring. The scores ξ are integrated out given the
trajectory. Each tested score is made orthogonal to those of the fitted terms (Neyman's C(α)), so that the
test holds at any method's estimate, and not only at a maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from bayesjm.data import JointData
from bayesjm.data.tables.outcomes import resolved_bounds
from bayesjm.model.event.law import EventLaw
from bayesjm.model.scores.quadrature import log_sum
from bayesjm.model.splines.hazard import HazardSpline
from bayesjm.model.structure import Event
from bayesjm.results.checks.residuals import ScoreNodes, scores_given_trajectories

if TYPE_CHECKING:
    from bayesjm.results.record import Record

#: The shapes: powers of the share of events that have come, then the spline's own axis.
CONSTANT, RANK, SQUARE, CUBE, AXIS = range(5)
_STEP = 1e-3
# A score with less than this share of its variance left after projection holds only rounding error.
_NEGLIGIBLE = 1e-7

#: Multipliers, of shape (nodes or 1, terms, subjects), and the shape that they all multiply.
type Terms = tuple[np.ndarray, int]


@dataclass(frozen=True)
class TermSlopes:
    """The terms' total score, with two estimates of its variance.

    Attributes
    ----------
    total : ndarray
        By term.
    products, curvature : ndarray
        The sum of the subjects' outer products, and the observed information.
    """

    total: np.ndarray
    products: np.ndarray
    curvature: np.ndarray

    def efficient(self, tested: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the tested terms' score net of the fitted terms', and a root R of its inverse variance RR'.

        R has a column for each combination of the tested terms that the data say anything about.
        """
        size = np.sqrt(np.diag(self.products)) + 1e-150
        products = self.products / size / size[:, None]
        contrast = np.eye(len(size))[:, tested]
        inverse = np.linalg.pinv(products[np.ix_(fitted, fitted)], rcond=_NEGLIGIBLE, hermitian=True)
        contrast[fitted] -= inverse @ products[np.ix_(fitted, tested)]
        spread, axes = np.linalg.eigh(contrast.T @ products @ contrast)
        root = axes[:, spread > _NEGLIGIBLE] / np.sqrt(spread[spread > _NEGLIGIBLE]) / size[tested, None]
        contrast = contrast * size[tested] / size[:, None]
        # Outer products alone reject too often in small samples, and curvature alone can be negative.
        ratio, axes = np.linalg.eigh(root.T @ contrast.T @ self.curvature @ contrast @ root)
        return self.total @ contrast, root @ axes / np.sqrt(np.maximum(ratio, 1))

    def test(self, tested: np.ndarray, fitted: np.ndarray) -> dict[str, float]:
        """Give the χ² statistic, its degrees of freedom and its p-value, which is NaN if there are none."""
        score, root = self.efficient(tested, fitted)
        statistic, df = float(((score @ root) ** 2).sum()), root.shape[1]
        return {"chi_square": statistic, "df": df, "p_value": chdtrc(df, statistic) if df else np.nan}


def event_ranks(event: Event, data: JointData) -> tuple[np.ndarray, np.ndarray]:
    """Give a few standardised times from start to end, and about what share of the events precede each."""
    assert data.outcomes is not None
    middle = np.mean(resolved_bounds(data.outcomes, event.resolution), axis=0) / event.follow_up
    middle = np.sort(middle[np.isfinite(middle)]) if np.isfinite(middle).any() else np.array([0.5])
    knots = np.unique(np.quantile(middle, [0.1, 0.3, 0.5, 0.7, 0.9], method="nearest").round(9))
    knots = knots[(knots > event.spline.start) & (knots < event.spline.end)]
    below = np.searchsorted(middle, knots - 1e-9) + np.searchsorted(middle, knots + 1e-9)
    return np.array([event.spline.start, *knots, event.spline.end]), np.array(
        [0, *below / (2 * len(middle)), 1]
    )


def term_slopes(
    fit: "Record", data: JointData, terms: Callable[[ScoreNodes], list[Terms]], cause: int | None = None
) -> TermSlopes:
    """Add up the scores of the terms, in the order given, over the subjects.

    They are added to the hazard of the ``cause`` at that position, and by default to every cause's.
    """
    event, point = fit.fitted.structure.event, fit.fitted.point
    assert event is not None
    times, ranks = event_ranks(event, data)
    own = HazardSpline(tuple(times[1:-1]), event.spline.start, end=event.spline.end)
    both = replace(event.spline, knots=tuple(np.union1d(event.spline.knots, own.knots)))

    def widened(spline: HazardSpline, coefficients: np.ndarray) -> np.ndarray:
        wide = np.zeros((*coefficients.shape[:-1], both.size))
        wide[..., [0, 1, *(2 + np.searchsorted(both.knots, spline.knots))]] = coefficients
        return wide

    hazard = widened(event.spline, point.hazard.reshape(both.n_strata, -1)).ravel()
    heights = np.column_stack([ranks[:, None] ** np.arange(AXIS), own.axis(times) / np.ptp(own.axis(times))])
    shapes = np.tile(widened(own, np.linalg.solve(own.design(times), heights).T), both.n_strata)
    if cause is not None:
        shapes = shapes * np.repeat(np.arange(event.n_causes) == cause, event.n_strata * both.size)

    sums = []
    for nodes in scores_given_trajectories(
        replace(fit.fitted.structure, event=replace(event, spline=both)), data, point
    ):
        blocks, law = terms(nodes), EventLaw(nodes.event, replace(point, hazard=hazard))
        score, curvature = _derivatives(nodes, law, EventLaw.logp, shapes, blocks)
        if nodes.event.entry is not None:
            reached = _derivatives(nodes, law, EventLaw.log_survival_to_entry, shapes, blocks)
            score, curvature = score - reached[0], curvature - reached[1]
        sums.append((score.sum(axis=1), score @ score.T, curvature))
    return TermSlopes(*(np.sum(each, axis=0) for each in zip(*sums, strict=True)))


def _derivatives(
    nodes: ScoreNodes,
    law: EventLaw,
    logp: Callable[[EventLaw, np.ndarray], np.ndarray],
    shapes: np.ndarray,
    blocks: list[Terms],
) -> tuple[np.ndarray, np.ndarray]:
    """Give each subject's score of log E[exp logp], and the total information by Louis' formula."""
    centre = logp(law, nodes.risk)
    weight = np.exp(nodes.log_weight + centre - log_sum(nodes.log_weight + centre))

    def along(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = (
            replace(law.parameters, hazard=law.parameters.hazard + step * shape) for step in (_STEP, -_STEP)
        )
        up, down = (logp(EventLaw(law.event, each), nodes.risk) for each in moved)
        return (up - down) / (2 * _STEP), (up + down - 2 * centre) / _STEP**2

    first, second = {}, {}
    for a in sorted({shape for _, shape in blocks}):
        first[a], second[a, a] = along(shapes[a])
    for a, b in combinations(first, 2):
        second[a, b] = second[b, a] = (along(shapes[a] + shapes[b])[1] - second[a, a] - second[b, b]) / 2

    def expected(left: Terms, right: Terms) -> np.ndarray:
        cells = (weight * (second[left[1], right[1]] + first[left[1]] * first[right[1]]))[:, None]
        if len(left[0]) == len(right[0]) == 1:
            cells = cells.sum(axis=0, keepdims=True)
        return ((left[0] * cells) @ right[0].mT).sum(axis=0)

    score = np.vstack([(values * (weight * first[shape])[:, None]).sum(axis=0) for values, shape in blocks])
    return score, score @ score.T - np.block([[expected(left, right) for right in blocks] for left in blocks])


def standard_terms(nodes: ScoreNodes, eigenvalue: np.ndarray) -> np.ndarray:
    """Give the scores and then the covariates, each in standard deviations, as multipliers."""
    covariates = np.broadcast_to(nodes.event.covariates, (len(nodes.scores), *nodes.event.covariates.shape))
    return np.concatenate([nodes.scores / np.sqrt(eigenvalue)[:, None], covariates], axis=1)


def indicators(codes: np.ndarray, count: int) -> np.ndarray:
    """Give a multiplier for each level of a factor."""
    return (codes == np.arange(count)[:, None])[None] * 1.0
