"""Choose the baseline hazard's axis, time or log time, by the evidence for each.

The axis decides β. A baseline that cannot fall as fast as the data do is made up for by a larger frailty,
and so by larger effects; one that cannot rise as fast, by smaller. No diagnostic of the chains shows it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.data import JointData
from bayesjm.data.order import spread_over_ids
from bayesjm.data.records import Outcomes
from bayesjm.data.tables.outcomes import resolved_bounds
from bayesjm.errors import IdentifiabilityWarning
from bayesjm.inference.estimate import Finding
from bayesjm.inference.smoothing import LogTimeVariance
from bayesjm.inference.start.choice import Choice
from bayesjm.inference.start.pilot import Pilot, pilot_curves
from bayesjm.model.observations import observe
from bayesjm.model.parameters import HAZARD
from bayesjm.model.priors import Priors
from bayesjm.model.splines.hazard import log_time_start
from bayesjm.model.structure import Event, Structure

AXES = {"linear": "time", "log": "log time"}
_MOST_SUBJECTS = 5000
# Log time leaves the scale of the effects to the data, where time leans on the hazard's shape. So a wrong
# choice of time costs more, and it needs this log Bayes factor in its favour.
_MARGIN = 2.0
# Nor may it win by inflating the effects by more than this factor: a large frailty under a rising hazard
# can pass for one that falls at first.
_MOST_INFLATION = 1.1
# An axis that the data would not choose draws a warning if the other moves an effect by so many errors.
_FAR = 2.0


def on_axis(event: Event, outcomes: Outcomes, axis: str) -> Event:
    """Give the same event, with its spline on the named axis."""
    start = 0.0
    if axis == "log":
        right = resolved_bounds(outcomes, event.resolution)[1] / event.follow_up
        start = log_time_start(right, outcomes.entry / event.follow_up, event.spline.knots)
    return replace(event, spline=replace(event.spline, start=start))


def axis_implied_by(priors: Priors, smoothing: Any, grid: Any) -> tuple[str, str] | None:
    """Give the axis that a stated σ_b belongs to, and the option that states it.

    σ_b has the axis's unit. A plain number is in time, as in the paper; one from a fit is on that fit's axis.
    """
    stated = [
        (value, f"{HAZARD} in {option}")
        for option, given in (("smoothing", smoothing), ("grid", grid))
        if isinstance(given, Mapping) and (value := given.get(HAZARD)) is not None
    ]
    if priors.hazard_roughness is not None:
        stated.append((None, "the prior hazard_roughness"))
    if not stated:
        return None
    return "log" if isinstance(stated[0][0], LogTimeVariance) else "linear", stated[0][1]


@dataclass(frozen=True)
class Axes:
    """A structure and a pilot fit for each axis; FPCA alone has one of each, under no name.

    ``whole`` says whether the pilots saw every subject.
    """

    structures: dict[str, Structure]
    pilots: dict[str, Pilot]
    whole: bool

    def pilot(self, structure: Structure) -> Pilot | None:
        """Give the pilot of one of these structures, if it will serve for the whole cohort."""
        axis = next(axis for axis, each in self.structures.items() if each is structure)
        return self.pilots[axis] if self.whole else None

    def choose(self, asked: str, implied: tuple[str, str] | None) -> Choice:
        """Settle the option ``hazard``; ``implied`` is from `axis_implied_by`."""
        fits = {axis: pilot.event for axis, pilot in self.pilots.items() if pilot.event}
        if not fits:
            return Choice(self.structures[""])
        lead = fits["linear"].log_evidence - fits["log"].log_evidence
        best, evidence = _preferred(lead, fits["linear"].inflation / fits["log"].inflation)
        axis, why = best, evidence
        if asked != "auto":
            axis, why = asked, f'hazard="{asked}" was set; {evidence}'
        elif implied:
            axis, why = implied[0], f"{implied[1]} is stated for that axis; {evidence}"
        problems: list[Finding] = []
        if (
            moved := (np.abs(fits[best].effects - fits[axis].effects) / fits[axis].errors).max(initial=0)
        ) > _FAR:
            problems.append((
                IdentifiabilityWarning,
                f"The baseline hazard is held to a spline in {AXES[axis]}: {why}. In {AXES[best]} an effect "
                f'would differ by about {moved:.1f} standard errors. Set hazard="{best}".',
            ))  # fmt: skip
        table = pd.DataFrame({"hazard": list(fits), "log_bayes_factor": [lead, -lead]})
        table["selected"] = table["hazard"] == axis
        info = {
            "hazard": axis,
            "hazard_reason": f"The log baseline hazard is a spline in {AXES[axis]}: {why}.",
        }
        return Choice(self.structures[axis], {"hazard": table}, info, problems)


def _preferred(lead: float, inflation: float) -> tuple[str, str]:
    """Give the axis and the reason, from time's log Bayes factor and its inflation over log time's."""
    evidence = (
        f"the data favour {AXES['linear' if lead > 0 else 'log']} by a log Bayes factor of {abs(lead):.1f}"
    )
    if lead <= _MARGIN:
        return "log", evidence + f", short of the {_MARGIN:g} that it needs" * (lead > 0)
    if inflation > _MOST_INFLATION:
        return (
            "log",
            f"{evidence}, but only through a frailty that makes the effects {inflation:.1f} times as large",
        )
    return "linear", evidence


def weigh_axes(structure: Structure, data: JointData) -> Axes:
    """Fit the trajectories roughly, and then the event on each axis."""
    some = spread_over_ids(data, _MOST_SUBJECTS)
    observations = observe(structure, some, event=False)
    curves = pilot_curves(structure, observations)
    structure = structure.with_information(curves.information)
    if structure.event is None or data.outcomes is None:
        return Axes({"": structure}, {"": curves}, some is data)
    structures = {
        axis: replace(structure, event=on_axis(structure.event, data.outcomes, axis)) for axis in AXES
    }
    pilots = {
        axis: curves.with_event(each, observe(replace(each, trajectories=()), some))
        for axis, each in structures.items()
    }
    return Axes(structures, pilots, some is data)
