"""The check of proportional hazards."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from bayesjm.errors import InputError
from bayesjm.results.checks.common import MOST_SUBJECTS, Check, sizes, some_subjects
from bayesjm.results.checks.remedies import for_hazards
from bayesjm.results.checks.residuals import ScoreNodes
from bayesjm.results.checks.score_tests import (
    CONSTANT,
    CUBE,
    RANK,
    SQUARE,
    Terms,
    indicators,
    standard_terms,
    term_slopes,
)
from bayesjm.results.prediction.subjects import require_event

if TYPE_CHECKING:
    from bayesjm.results.record import Record

_FAILED = 0.05


def check_proportional_hazards(fit: "Record", *, max_subjects: int | None = MOST_SUBJECTS) -> Check:
    """Test whether the effect of each score and covariate stays the same over time.

    This is a score test on the observed-data likelihood, so it is valid under interval censoring and
    allows for the scores being unknown. The alternative is a log hazard ratio that moves in step with the
    share of events that have come, as in Grambsch and Therneau's test with ranked times.

    Parameters
    ----------
    fit : Fit
        With an event, and a component or a covariate.
    max_subjects : int or None
        A larger cohort is checked on a fixed random sample of this size, with a warning at the default.

    Returns
    -------
    Check
        ``table`` has ``term, chi_square, df, p_value`` and, where that is below 0.05, a ``remedy``. It
        ends with a row for all terms together. For a term in ``time_varying`` the test is of a trend
        that its fitted curve misses.
        ``curves`` has ``term, change, lower, upper, p_value``: a one-step estimate, with its 95% interval,
        of how much the log hazard ratio per standard deviation rises from the first event to the last.
    """
    event = require_event(fit.fitted.structure, "check_proportional_hazards")
    names = [f"score {name}" for name in fit.fitted.structure.component_names] + event.design.names
    if not names:
        raise InputError("check_proportional_hazards needs a component or a covariate; this fit has neither.")
    data = some_subjects(fit.data, max_subjects)

    def terms(nodes: ScoreNodes) -> list[Terms]:
        values = standard_terms(nodes, fit.fitted.point.eigenvalue)
        strata = indicators(nodes.event.stratum, event.n_strata)
        # A cubic stands for the baseline's many penalised coefficients.
        return [(values, RANK), (values, CONSTANT), *((strata, s) for s in (CONSTANT, RANK, SQUARE, CUBE))]

    rows, changes, overall = [], [], []
    labels = np.reshape(event.by_cause(names), (event.n_causes, -1))
    for cause, own in enumerate(labels):
        scores, tested = term_slopes(fit, data, terms, cause), np.arange(len(names))
        fitted = np.setdiff1d(np.arange(len(scores.total)), tested)
        for name, term in zip(own.tolist(), tested[:, None], strict=True):
            rows.append({"term": name} | scores.test(term, fitted))
            score, root = scores.efficient(term, fitted)
            se = abs(root.item()) if root.size else np.nan
            changes.append([name, *(score[0] * se**2 + se * ndtri([0.5, 0.025, 0.975])), rows[-1]["p_value"]])
        overall.append(scores.test(tested, fitted))
    # The causes' scores are uncorrelated, so their statistics add up.
    statistic, df = (sum(each[key] for each in overall) for key in ("chi_square", "df"))
    together = {"chi_square": statistic, "df": df, "p_value": chdtrc(df, statistic) if df else np.nan}
    table = pd.DataFrame([*rows, {"term": "all terms"} | together])
    table["remedy"] = [
        for_hazards(fit, term) if p < _FAILED else ""
        for term, p in zip(table.term, table.p_value, strict=True)
    ]
    curves = pd.DataFrame(changes, columns=["term", "change", "lower", "upper", "p_value"])
    return Check("proportional_hazards", table, curves, *sizes(data, fit))
