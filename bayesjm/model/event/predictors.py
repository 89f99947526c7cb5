"""What sets subjects' hazards apart besides their scores, as the likelihood reads it."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjm.data.formulas.levels import complete_columns, level_position
from bayesjm.files.cells import label
from bayesjm.limits import check_limit
from bayesjm.model.arrays import map_arrays
from bayesjm.model.event.description import Event
from bayesjm.model.imputation import ColumnLaw, repeated
from bayesjm.model.parts.hazard_effect import HazardEffect

# A new site's frailty, in standard deviations, is integrated out by the trapezoid rule.
_NEW_SITE = np.linspace(-4, 4, 21)


@dataclass(frozen=True)
class EffectColumns:
    """A further effect on the hazard, with its columns by subjects."""

    effect: HazardEffect = field(repr=False)
    columns: np.ndarray


@dataclass(frozen=True)
class Membership:
    """Each subject's site.

    Attributes
    ----------
    index : ndarray of int
        Its position among the fitted sites. A new site has 0.
    new, standard : ndarray or None
        If any site is new: a number from 1 up that tells each from the others, and its standardised frailty.
    """

    index: np.ndarray
    new: np.ndarray | None = None
    standard: np.ndarray | None = None


@dataclass(frozen=True)
class Form:
    """The sizes that cut β, η and their changes into causes and shapes, and those ``shapes`` by step."""

    n_causes: int
    n_columns: int
    shapes: tuple[np.ndarray, ...]
    n_changing: int
    scores_change: bool

    @classmethod
    def of(cls, event: Event) -> Self | None:
        """Give it, unless the hazards are proportional and of one cause."""
        if changes := event.changes:
            shapes = tuple(changes.shapes)
            return cls(event.n_causes, len(event.scale), shapes, len(changes.columns), changes.scores)
        return cls(event.n_causes, len(event.scale), (), 0, False) if event.causes else None


@dataclass(frozen=True, kw_only=True)
class Predictors:
    """Some subjects' predictors.

    Attributes
    ----------
    covariates : ndarray
        Standardised, of shape (columns, subjects).
    stratum : ndarray of int
        Each subject's baseline hazard.
    effects : tuple of EffectColumns
    form : Form or None
    changing, cure : ndarray or None
        The covariates whose effects change; and ones above the standardised columns of the cure's formula.
    site : Membership or None
    completions : Completions or None
        If something about a subject may be unknown. The fields above then hold a typical value in its place.
    """

    covariates: np.ndarray
    stratum: np.ndarray
    effects: tuple[EffectColumns, ...] = ()
    form: Form | None = None
    changing: np.ndarray | None = None
    cure: np.ndarray | None = None
    site: Membership | None = None
    completions: "Completions | None" = None

    @property
    def own_fields(self) -> dict[str, Any]:
        """The fields that this class declares, without a subclass's."""
        return {each.name: getattr(self, each.name) for each in fields(Predictors)}

    @property
    def one_direction(self) -> bool:
        """Whether the scores act through a single number, ξ'β."""
        return self.form is None or (self.form.n_causes == 1 and not self.form.scores_change)

    @property
    def is_plain(self) -> bool:
        """Whether each subject's law is that of one proportional hazard."""
        return self.form is None and self.cure is None and self.completions is None

    def of(self, subjects: slice) -> "Predictors":
        """Keep a run of the subjects."""
        own: dict[str, Any] = self.own_fields | {"form": None, "completions": None}
        kept = map_arrays(lambda _, each: each[..., subjects], Predictors(**own))
        return replace(kept, form=self.form, completions=self.completions and self.completions.of(subjects))


@dataclass(frozen=True)
class Completions:
    """A row for each value that a subject's missing covariates, and their new site's frailty, could have.

    Attributes
    ----------
    rows : Predictors
    owner, first : ndarray of int
        Each row's subject, in rising order; and each subject's first row.
    laws : tuple of ColumnLaw
        Those of the incomplete columns.
    log_weight : ndarray
        The log of each row's weight for its frailty, or 0.
    """

    rows: Any
    owner: np.ndarray
    first: np.ndarray
    laws: tuple[ColumnLaw, ...]
    log_weight: np.ndarray

    def of(self, subjects: slice) -> "Completions":
        """Keep a run of the subjects."""
        begin, end, _ = subjects.indices(len(self.first))
        rows = slice(*np.searchsorted(self.owner, [begin, end]))
        return Completions(
            self.rows.of(rows),
            self.owner[rows] - begin,
            self.first[subjects] - rows.start,
            tuple(law.of(rows) for law in self.laws),
            self.log_weight[rows],
        )


def predictors(
    event: Event, table: pd.DataFrame, ids: np.ndarray, before: pd.DataFrame | None = None
) -> Predictors:
    """Code a table of subjects as the fitted ones were coded.

    If some of its columns were set to chosen values, what is missing is imputed from the table ``before``.
    """
    imputation = event.imputation
    typical = _coded(event, imputation.typical(table) if imputation else table, ids)
    if not imputation and (typical.site is None or typical.site.new is None):
        return typical
    # The frailty varies slowest among a subject's rows, so that one random number serves a whole site.
    new = (
        np.zeros(len(ids), bool) if typical.site is None or typical.site.new is None else typical.site.new > 0
    )
    owner, node = repeated(np.where(new, len(_NEW_SITE), 1))
    source_table = before if imputation and before is not None else table
    rows, laws = source_table.iloc[owner].reset_index(drop=True), tuple[ColumnLaw, ...]()
    if imputation:
        check_limit("completions", int(imputation.counts(rows).prod(axis=0, dtype=float).sum()))
        rows, source = imputation.completed(rows)
        owner, node = owner[source], node[source]
        laws = tuple(ColumnLaw.at(imputation, k, rows, ids[owner]) for k in range(len(imputation.incomplete)))
        if before is not None:
            rows = rows.assign(
                **{name: table[name].to_numpy()[owner] for name in table if _was_set(table, before, name)}
            )
    coded, standard = _coded(event, rows, ids[owner]), _NEW_SITE[node] * new[owner]
    if coded.site and coded.site.new is not None:
        coded = replace(coded, site=replace(coded.site, standard=standard))
    first = np.searchsorted(owner, np.arange(len(ids)))
    return replace(typical, completions=Completions(coded, owner, first, laws, -(standard**2) / 2))


def _was_set(table: pd.DataFrame, before: pd.DataFrame, name: str) -> bool:
    return name not in before or not table[name].equals(before[name])


def _coded(event: Event, table: pd.DataFrame, ids: np.ndarray) -> Predictors:
    covariates = ((event.design.matrix(table, ids) - np.array(event.centre)) / np.array(event.scale)).T
    stratum = np.zeros(len(ids)) if event.strata is None else event.strata.codes(table, ids)
    effects = [EffectColumns(effect, design.matrix(table, ids).T.copy()) for effect, design in event.effects]
    return Predictors(
        covariates=np.ascontiguousarray(covariates),
        stratum=stratum.astype(np.int64),
        effects=tuple(effects),
        form=Form.of(event),
        changing=covariates[list(event.changes.columns)] if event.changes and event.changes.columns else None,
        cure=np.vstack([np.ones(len(ids)), event.cure.columns(table, ids)]) if event.cure else None,
        site=_membership(event, table, ids) if event.frailty else None,
    )


def _membership(event: Event, table: pd.DataFrame, ids: np.ndarray) -> Membership:
    assert event.frailty is not None
    (values,) = complete_columns(table, event.frailty.columns, ids).values()
    which, distinct = pd.factorize(values)
    known = event.frailty.names
    index = np.array([level_position(label(each), known) for each in distinct], np.int64)[which]
    if (index >= 0).all():
        return Membership(index)
    return Membership(np.maximum(index, 0), (which + 1) * (index < 0), np.zeros(len(ids)))
