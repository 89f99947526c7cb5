"""The parts that real trials call for: effects that change, a share who are cured, sites, and imputation."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bayesjm.model.arrays import Array
from bayesjm.model.event.outcomes import EventArrays
from bayesjm.model.parts.block import Block, Row, Values
from bayesjm.model.parts.numbers import Coefficients
from bayesjm.model.parts.shrunk import Shrunk, Spreads
from bayesjm.model.priors import Priors
from bayesjm.model.structure import Structure


def blocks(structure: Structure, priors: Priors) -> Iterator[Block]:
    """Give the blocks of each option that is on."""
    if (event := structure.event) is None:
        return
    if event.changes:
        yield from _changes(structure, priors)
    if cure := event.cure:
        to_users = np.diag(1 / np.array([1, *cure.scale]))
        to_users[1:, 0] = -np.array(cure.centre) / cure.scale
        dims: dict[str, Any] = {"cure_term": ["Intercept", *cure.design.names]}
        yield Cure(
            name="cure",
            home="cure",
            dims=dims,
            prior=priors.cure,
            position=0,
            row="cure[{}]",
            to_users=to_users,
        )
    if sites := event.frailty:
        dims = {"frailty_column": [sites.column]}
        yield Spreads(name="frailty_sd", home="frailty_sd", dims=dims, prior=priors.frailty_sd)
        yield Shrunk(
            name="frailty",
            home="frailty",
            reads=("frailty_sd",),
            dims={"frailty_level": sites.names},
            member=np.ones((1, len(sites.names))),
            rough_information=partial(_events_by_site, len(sites.names)),
        )
    if imputation := event.imputation:
        each = zip(imputation.incomplete, imputation.sizes, strict=True)
        dims = {"imputation_term": [f"{column.name}, {k + 1}" for column, size in each for k in range(size)]}
        yield Unlisted(
            name="imputation", home="imputation", dims=dims, prior=priors.imputation, position=0, row=""
        )


def _changes(structure: Structure, priors: Priors) -> Iterator[Block]:
    """Give an SD for each covariate column that changes and one for all the scores, and then the weights."""
    event = structure.event
    assert event is not None and event.changes is not None
    changes, shapes = event.changes, range(1, len(event.changes.shapes) + 1)
    columns = [event.design.names[k] for k in changes.columns]
    scores = [f"score {name}" for name in structure.component_names] * changes.scores
    groups = columns + ["scores"] * bool(scores)
    yield Spreads(name="change_sd", home="change_sd", dims={"changing": groups}, prior=priors.change_sd)
    for name, terms, group in (
        ("beta_change", scores, [len(columns)] * len(scores)),
        ("eta_change", columns, range(len(columns))),
    ):
        if terms:
            yield Shrunk(
                name=name,
                home=name,
                reads=("change_sd",),
                dims={f"{name}_term": event.by_cause(f"{term}, shape {k}" for k in shapes for term in terms)},
                member=np.tile(np.eye(len(groups))[:, list(group)], len(shapes) * event.n_causes),
                rough_information=partial(_events_by_shape, len(shapes), len(terms)),
            )


def _events_by_site(count: int, event: EventArrays) -> np.ndarray:
    assert event.site is not None
    # Some of what the events say goes to the baseline and the other effects.
    return 0.7 * np.bincount(event.site.index, event.exact + event.interval, count)


def _events_by_shape(n_shapes: int, n_terms: int, event: EventArrays) -> np.ndarray:
    each = np.outer(0.4 * event.failed.sum(axis=1), np.arange(1.0, n_shapes + 1) ** -2)
    return np.repeat(each.ravel(), n_terms)


@dataclass(frozen=True, kw_only=True)
class Cure(Coefficients):
    """The log odds of never having the event. The user's intercept is at zero columns, not average ones."""

    to_users: Array = field(repr=False)

    def to_user(self, value: Array) -> Array:
        return value @ self.to_users

    def from_user(self, value: Array) -> Array:
        return value @ np.linalg.inv(self.to_users)


@dataclass(frozen=True, kw_only=True)
class Unlisted(Coefficients):
    """Coefficients that are of no interest in themselves, and have no rows in the summary."""

    def rows(self, values: Values) -> dict[str, Row]:
        return {}
