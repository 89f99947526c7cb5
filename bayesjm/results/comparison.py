"""Set fits of the same subjects side by side."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.model.layout import row_rank
from bayesjm.results.matching import Match, match_fits
from bayesjm.results.record import Record

_COLUMNS = ["parameter", "fit", "estimate", "se", "lower", "upper", "difference", "se_ratio"]
_COLUMNS += ["seconds", "converged", "overlap", "fitted_as"]


def compare(fits: Mapping[str, Record] | Sequence[Record], *, level: float = 0.95) -> pd.DataFrame:
    """Tabulate fits of the same subjects, with their components aligned.

    The fits may differ in method, number of components, basis, covariates and priors. Components are
    renumbered and reversed to agree with those of the earlier fits, and never rotated.

    Parameters
    ----------
    fits : dict or sequence of Fit
        Two or more, by name; those in a sequence are named after their methods. A row's reference is
        the first fit that has it.
    level : float
        The intervals' probability.

    Returns
    -------
    DataFrame
        A row for each ``parameter`` and ``fit``, with ``estimate, se, lower, upper`` and then:

        - ``difference``, from the reference's estimate, in the reference's standard errors (for a hazard
          ratio, on the log scale). The fits share their data, so this is a distance and not a test.
        - ``se_ratio``, this standard error over the reference's, on the same scale.
        - ``seconds`` and ``converged``, of the whole fit.
        - ``overlap``, the cosine between a component's eigenfunction and the reference's. Well below 1,
          the two fits' rows describe different things.
        - ``fitted_as``, the row's name in the fit's own summary, and whether it was reversed.

    Raises
    ------
    InputError
        If the fits were made on different subjects.
    """
    return comparison_table(match_fits(fits), level)


def comparison_table(matches: dict[str, Match], level: float) -> pd.DataFrame:
    """Do the work of `compare`, for fits that are already matched."""
    by_parameter: dict[str, list[dict[str, Any]]] = {}
    for name, match in matches.items():
        renamed, run = _renamed_rows(match), {"seconds": match.fit.seconds, "converged": match.fit.converged}
        for row in match.fit.summary(level=level).to_dict("records"):
            own = row["parameter"]
            parameter, sign, overlap = renamed.get(own, (own, 1, np.nan))
            row |= run | {"parameter": parameter, "fit": name, "overlap": overlap, "fitted_as": own}
            by_parameter.setdefault(parameter, []).append(_reversed(row) if sign < 0 else row)
    rows = []
    for parameter in sorted(by_parameter, key=row_rank):
        estimate, se = (np.array([row[key] for row in by_parameter[parameter]]) for key in ("estimate", "se"))
        # An undetermined estimate has no finite distance from another.
        with np.errstate(divide="ignore", invalid="ignore"):
            if parameter.startswith("hazard_ratio["):
                estimate, se = np.log(estimate), se / estimate
            distances = zip(
                by_parameter[parameter], (estimate - estimate[0]) / se[0], se / se[0], strict=True
            )
        rows += [row | {"difference": gap, "se_ratio": ratio} for row, gap, ratio in distances]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _renamed_rows(match: Match) -> dict[str, tuple[str, float, float]]:
    """Give the shared name, the sign and the overlap of each row that alignment can change."""
    structure, rows = match.fit.fitted.structure, {}
    names, ends = structure.component_names, structure.event.by_cause([""]) if structure.event else []
    for old, new in zip(names, match.components, strict=True):
        rows[f"score_skewness[{old}]"] = f"score_skewness[{new.label}]", new.sign, new.overlap
        for form, end in product(("beta[{}", "hazard_ratio[score {}, per SD"), ends):
            rows[f"{form.format(old)}{end}]"] = f"{form.format(new.label)}{end}]", new.sign, new.overlap
        for form in ("eigenvalue[{}]", "variance_explained[{}]", "score_kurtosis[{}]"):
            rows[form.format(old)] = form.format(new.label), 1, new.overlap
    for j, k in zip(*structure.correlated_pairs, strict=True):
        a, b = sorted((match.components[k], match.components[j]), key=lambda each: each.position)
        shared = f"correlation[{a.label}, {b.label}]"
        rows[f"correlation[{names[k]}, {names[j]}]"] = shared, a.sign * b.sign, min(a.overlap, b.overlap)
    for part, shared in zip(structure.trajectories, match.trajectories, strict=True):
        for each in part.family.parameters:
            own = f"{each.name}[{part.name}]" if len(structure.trajectories) > 1 else each.name
            rows[own] = f"{each.name}[{shared}]" if match.several else each.name, 1, np.nan
    return rows


def _reversed(row: dict[str, Any]) -> dict[str, Any]:
    values, se = np.array([row["estimate"], row["upper"], row["lower"]]), row["se"]
    if row["parameter"].startswith("hazard_ratio["):
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            values, se = 1 / values, se / values[0] ** 2
    else:
        values = -values
    changed = dict(zip(("estimate", "lower", "upper"), values, strict=True))
    return row | changed | {"se": se, "fitted_as": f"{row['fitted_as']}, reversed"}
