"""Say where an effect's posterior is the prior's doing."""

from typing import Any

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
    table = event.imputation.typical(data.table) if event.imputation else data.table
    groups = subject_groups(design.matrix(table, data.ids), design.names, table[design.columns])
    outcomes: dict[str, Any] = {name: data.outcomes.cause == name for name in event.causes} or {
        "the event": failed
    }
    for what, had in outcomes.items():
        if empty := [
            f"{name} ({each.sum()} subjects)" for name, each in groups.items() if not had[each].any()
        ]:
            findings.append((
                IdentifiabilityWarning,
                f"Nobody with {name_some(empty)} had {what}. The data bound that hazard ratio on one side "
                "only, so its estimate and its other limit come from the prior.",
            ))  # fmt: skip
    held = np.linalg.norm(event.whitening, axis=1)[: len(design.names)] > _NEARLY_COLLINEAR
    if held.any() and not event.whitened_prior:
        findings.append((
            IdentifiabilityWarning,
            f"The columns {name_some(np.array(design.names)[held])} are nearly collinear, so your prior for "
            "eta, which is for each column alone, holds their contrast near 0. Centre the variables, or use "
            "the default prior.",
        ))  # fmt: skip
    return findings
