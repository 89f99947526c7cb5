"""Check the options for real diaries, and fix what they take from the data."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bayesjm.checking import whole_number
from bayesjm.data import JointData
from bayesjm.data.formulas.design import Design
from bayesjm.errors import InputError, name_some, unknown_name
from bayesjm.model.coding import Coding
from bayesjm.model.parts.memory import Memory
from bayesjm.model.selection import MOST_NEEDED
from bayesjm.model.splines.cycle import MOST_CYCLES, MOST_HARMONICS
from bayesjm.model.structure import Trajectory

#: Each with the value that leaves it off.
DIARY_OPTIONS: dict[str, Any] = {
    "memory": None,
    "scores": "normal",
    "at_least": None,
    "period": None,
    "periodic_components": False,
    "trajectory_covariates": None,
}
# Harmonics are added while the times tell each from the splines and the earlier ones by this share of its
# size.
_LEAST_NEW = 0.05


def with_diary_options(
    part: Trajectory, data: JointData, options: Mapping[str, Any], *, own_basis: bool
) -> Trajectory:
    """Add one trajectory's options to it; ``own_basis`` says that the user chose ``n_basis``."""
    curves = data.curves[part.name]
    if not isinstance(options["scores"], str) or options["scores"] not in ("normal", "flexible"):
        raise unknown_name("scores", options["scores"], ("normal", "flexible"))
    part = replace(part, flexible=options["scores"] == "flexible")
    if options["memory"] is not None:
        part = replace(
            part,
            memory=Memory.specify(
                options["memory"], part.name, curves, data.ids, in_noise=part.family.has_unit
            ),
        )
    if (design := Design.from_formula(options["trajectory_covariates"], data.table, data.ids)).names:
        matrix = design.matrix(data.table, data.ids)
        part = replace(
            part,
            covariates=Coding(
                design, tuple(matrix.mean(axis=0).tolist()), tuple(matrix.std(axis=0).tolist())
            ),
        )
    if not isinstance(options["periodic_components"], bool):
        raise InputError(
            f"periodic_components must be true or false, not {options['periodic_components']!r}."
        )
    if options["period"] is not None:
        part = _with_cycle(part, curves.time, options["period"], options["periodic_components"], own_basis)
    elif options["periodic_components"]:
        raise InputError("periodic_components needs a period.")
    if options["at_least"] is not None:
        part = replace(part, at_least=whole_number("at_least", options["at_least"], 0))
        _check_rule(part)
        part.check_enrolled(curves, data.ids)
    return part


def _with_cycle(
    part: Trajectory, time: np.ndarray, period: Any, in_components: bool, own_basis: bool
) -> Trajectory:
    if (
        isinstance(period, bool)
        or not isinstance(period, Real)
        or not 2 <= part.length / max(float(period), 1e-300) < MOST_CYCLES
    ):
        raise InputError(
            f"period must fit from 2 to {MOST_CYCLES:,} times into the window of {part.name!r}, whose "
            f"length is {part.length:g}; got {period!r}."
        )
    if not own_basis:
        # More splines than this would follow the cycle themselves.
        most = max(int(1.25 * part.length / float(period)) + 3, part.n_components + 2)
        part = replace(part, n_basis=min(part.n_basis, most))
    times, harmonics = np.unique(time), 0
    columns = part.design(times)
    while harmonics < MOST_HARMONICS:
        angle = 2 * np.pi * (harmonics + 1) * (times - times[0]) / float(period)
        waves = np.column_stack([np.cos(angle), np.sin(angle)])
        new = waves - columns @ np.linalg.lstsq(columns, waves)[0]
        if np.linalg.eigvalsh(new.T @ new)[0] < _LEAST_NEW * len(times) / 2:
            break
        columns, harmonics = np.hstack([columns, waves]), harmonics + 1
    if not harmonics:
        raise InputError(
            f"The times of {part.name!r} cannot tell a cycle of period {period:g} from its {part.n_basis} "
            "splines. It needs three or more times within a period, and perhaps a smaller n_basis."
        )
    return replace(part, period=float(period), harmonics=harmonics, periodic_components=in_components)


def _check_rule(part: Trajectory) -> None:
    if not part.at_least:
        return
    lowest, zero = (
        part.family.allows(-np.arange(1.0, 101), np.ones(())),
        part.family.allows(np.zeros(1), np.ones(())),
    )
    if part.family.has_unit or lowest.any() or not zero.all():
        raise InputError(
            f"at_least counts values above 0, so it needs a family whose lowest value is 0, not "
            f"{part.family.name} "
            "as it is here. For amounts, use hurdle_lognormal."
        )
    if part.at_least > (1 if part.memory else MOST_NEEDED):
        raise InputError(
            f"at_least can be up to {MOST_NEEDED}, and only 1 together with memory; got {part.at_least}."
        )


def check_together(parts: list[Trajectory], options: Mapping[str, Any]) -> None:
    """Refuse what cannot go together across trajectories, and options that no trajectory is left to use."""
    if not parts and (
        unused := [
            name
            for name, off in DIARY_OPTIONS.items()
            if options[name] is not off and not np.array_equal(options[name], off)
        ]
    ):
        raise InputError(
            f"The model has no trajectory with components, so it cannot use {name_some(unused)}."
        )
    if len({part.flexible for part in parts}) > 1:
        raise InputError("scores must be the same for all trajectories, since their scores share one law.")
    if sum(bool(part.at_least) for part in parts) > 1:
        raise InputError(f"at_least applies to one trajectory. Name it, as in {{{parts[0].name!r}: 1}}.")
