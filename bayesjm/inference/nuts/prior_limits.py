"""Say where an effect's posterior is the prior's doing."""

import numpy as np

from bayesjm.data import JointData
from bayesjm.errors import IdentifiabilityWarning, name_some
from bayesjm.inference.estimate import Finding
from bayesjm.model.parts.whitening import subject_groups
from bayesjm.model.structure import Event

# A column is nearly determined by the others if its effect's standard size is this many times the usual.
_NEARLY_COLLINEAR = 30


def prior_findings(event: Event | None, data: JointData) -> list[Finding]:
    """Name the groups without an event, and the columns that a prior of the user's own holds too tightly."""
    if event is None or data.outcomes is None:
        return []
    design, failed, findings = event.design, np.isfinite(data.outcomes.right), list[Finding]()
    groups = subject_groups(design.matrix(data.table, data.ids), design.names, data.table[design.columns])
    if empty := [
        f"{name} ({each.sum()} subjects)" for name, each in groups.items() if not failed[each].any()
    ]:
        findings.append((
            IdentifiabilityWarning,
            f"Nobody with {name_some(empty)} had the event. The data bound that hazard ratio on one side "
            "only, so its estimate and its other limit come from the prior.",
        ))  # fmt: skip
    held = np.linalg.norm(event.whitening, axis=1) > _NEARLY_COLLINEAR
    if held.any() and not event.whitened_prior:
        findings.append((
            IdentifiabilityWarning,
            f"The columns {name_some(np.array(design.names)[held])} are nearly collinear, so your prior for "
            "eta, which is for each column alone, holds their contrast near 0. Centre the variables, or use "
            "the default prior.",
        ))  # fmt: skip
    return findings
