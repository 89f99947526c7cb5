"""What a fit with a cured share implies, and whether the follow-up is long enough to bear it out."""

import numpy as np
from scipy.special import expit

from bayesjm.data import JointData
from bayesjm.data.order import spread_over_ids
from bayesjm.errors import IdentifiabilityWarning
from bayesjm.inference.estimate import Finding
from bayesjm.model.event.curves import survival_of
from bayesjm.model.event.predictors import predictors
from bayesjm.model.event.survival import Baseline
from bayesjm.model.event.trial_survival import TrialSurvival
from bayesjm.model.parameters import Parameters
from bayesjm.model.simulating import population_scores
from bayesjm.model.structure import Structure
from bayesjm.results.prediction.score_draws import evenly_spaced

_DRAWS, _SUBJECTS = 100, 500
# Follow-up counts as ended when so few are left, and as too short if so many of the uncured outlast it.
_FEWEST_LEFT, _MOST_WAITING = 5, 0.05


def cured_share(
    structure: Structure, data: JointData, draws: Parameters
) -> tuple[dict[str, float], list[Finding]]:
    """Give the cohort's cured share and the share of the others who outlast follow-up, with any warning."""
    if (event := structure.event) is None or event.cure is None or data.outcomes is None:
        return {}, []
    last = np.sort(np.where(np.isfinite(data.outcomes.right), data.outcomes.right, data.outcomes.left))
    end, some, row = last[-_FEWEST_LEFT:][0], spread_over_ids(data, _SUBJECTS), evenly_spaced(draws, _DRAWS)
    scores = population_scores(row, some.n_subjects, np.random.default_rng(0))
    subjects, start = predictors(event, some.table, some.ids), np.zeros(some.n_subjects)
    with np.errstate(over="ignore", invalid="ignore"):  # an estimate that ran away has a warning of its own
        curves = survival_of(Baseline(event, row.hazard, False), subjects, row, scores, start)
        assert isinstance(curves, TrialSurvival) and curves.cure_odds is not None
        cured, [(_, survival)] = expit(curves.cure_odds).mean(), curves.values("survival", np.array([end]))
    waiting = float((survival.mean() - cured) / (1 - cured))
    findings: list[Finding] = [(
        IdentifiabilityWarning,
        f"Follow-up is too short to tell a cure from a slow hazard: by about time {float(f'{end:.2g}'):g}, "
        f"{waiting:.0%} of those who are not cured would still be waiting for the event. "
        "The cured share and its coefficients, and "
        "how an effect is split between cure and hazard, rest on the hazard's assumed tail. Report survival "
        "within the follow-up, or leave out cure.",
    )]  # fmt: skip
    info = {"cured_share": float(cured), "uncured_beyond_follow_up": waiting}
    return info, findings if waiting > _MOST_WAITING else []
