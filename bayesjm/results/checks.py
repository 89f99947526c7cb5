"""Ways to ask whether a fitted model describes its data."""

from bayesjm.results.checks_common import Check
from bayesjm.results.checks_event import residuals
from bayesjm.results.checks_hazard import check_proportional_hazards
from bayesjm.results.checks_survival import check_survival
from bayesjm.results.checks_trajectory import check_trajectories

__all__ = ["Check", "check_proportional_hazards", "check_survival", "check_trajectories", "residuals"]
