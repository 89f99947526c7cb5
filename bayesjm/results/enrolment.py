"""What a fit with a rule of entry implies about those who were screened."""

import numpy as np

from bayesjm.data import JointData
from bayesjm.data.order import spread_over_ids
from bayesjm.errors import IdentifiabilityWarning
from bayesjm.inference.estimate import Finding
from bayesjm.model.observations import observe, with_rule
from bayesjm.model.parameters import Parameters
from bayesjm.model.selection import entry_logp
from bayesjm.model.structure import Structure

_FEWEST = 0.05


def share_enrolled(
    structure: Structure, data: JointData, point: Parameters
) -> tuple[dict[str, float], list[Finding]]:
    """Give the share of people who meet the rule, for the fit's ``info``, and a warning if it is small."""
    if not any(part.at_least for part in structure.trajectories):
        return {}, []
    seen = with_rule(structure, observe(structure, spread_over_ids(data, 500), event=False))
    share = float(1 / np.exp(entry_logp(seen, point)).mean())
    findings: list[Finding] = [(
        IdentifiabilityWarning,
        f"The fit implies that only {share:.1%} of those screened met the rule of entry. The mean function, "
        "the eigenvalues and hazard ratios per SD then describe people who were hardly seen. Report η and "
        "predictions.",
    )]  # fmt: skip
    return {"share_enrolled": share}, findings if share < _FEWEST else []
