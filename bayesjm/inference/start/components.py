"""Choose the number of components from each trajectory alone.

The outcomes are not looked at, so the choice cannot flatter β's intervals, and nothing is compiled.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.data import JointData
from bayesjm.data.order import spread_over_ids
from bayesjm.inference.start.choice import Choice
from bayesjm.inference.start.pilot import pilot_fpca
from bayesjm.model.observations import observe, unit_offset
from bayesjm.model.scores.quadrature import marginal_logp
from bayesjm.model.scores.working import fit_sites
from bayesjm.model.structure import Structure, Trajectory

_MOST_COMPONENTS, _MOST_SUBJECTS, _SMALLEST_SHARE = 6, 2000, 0.01


def choose_components(structure: Structure, automatic: tuple[bool, ...], data: JointData) -> Choice:
    """Settle the number of components of each trajectory that is marked as automatic."""
    if not any(automatic):
        return Choice(structure)
    some = spread_over_ids(data, _MOST_SUBJECTS)
    counts, rows, sentences = [], [], []
    for part, choose in zip(structure.trajectories, automatic, strict=True):
        count = part.n_components
        if choose:
            tried, count, why = _add_components(part, some)
            rows += [row | {"selected": row["n_components"] == count} for row in tried]
            whose = f" for {part.name}" * (len(automatic) > 1)
            sentences.append(f"Chose {count} component{'s' * (count > 1)}{whose}: {why}.")
        counts.append(count)
    if some.n_subjects < data.n_subjects:
        sentences.append(f"The choice rests on {some.n_subjects:,} evenly spaced subjects.")
    return Choice(
        structure.with_components(tuple(counts)),
        {"components": pd.DataFrame(rows)},
        {"components_reason": " ".join(sentences)},
    )


def _add_components(part: Trajectory, data: JointData) -> tuple[list[dict[str, Any]], int, str]:
    alone, rows = Structure((replace(part, flexible=False),), None), list[dict[str, Any]]()
    observations = observe(alone, data)
    most = min(_MOST_COMPONENTS, part.n_basis - 1, data.n_subjects - 1)
    for count in range(1, most + 1):
        fit = pilot_fpca(replace(part, n_components=count), observations.curves[0])
        terms = marginal_logp(observations, fit_sites(observations, fit.parameters), fit.parameters)
        log_likelihood = float((terms + unit_offset(alone, observations)).sum())
        bic = -2 * log_likelihood + float(np.log(data.n_subjects)) * fit.df
        share = float(fit.parameters.eigenvalue[-1] / fit.parameters.eigenvalue.sum())
        rows.append({
            "trajectory": part.name,
            "n_components": count,
            "log_likelihood": log_likelihood,
            "df": fit.df,
            "bic": bic,
            "last_share": share,
        })  # fmt: skip
        if count > 1 and (rise := bic - rows[-2]["bic"]) > 0:
            return rows, count - 1, f"one more would raise the trajectory's BIC by {rise:.1f}"
        if share < _SMALLEST_SHARE:
            return rows, count - 1, f"one more would explain only {share:.2%} of the curves' variance"
    return rows, most, f"the trajectory's BIC was still falling, and {most} is the most that is tried"
