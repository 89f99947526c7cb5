"""Read the subjects to be predicted, and walk through them in blocks of bounded size."""

import copy
import reprlib
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesjm.checking import Seed, generator, whole_number
from bayesjm.data import JointData
from bayesjm.data.per_subject import PerSubject, event_free_bound, per_subject
from bayesjm.data.records import Outcomes
from bayesjm.data.tables.combining import Trajectories
from bayesjm.errors import InputError, name_some, unknown_name
from bayesjm.files.reading import Source
from bayesjm.inference.jobs.threads import in_threads, pieces, using_cores
from bayesjm.limits import check_limit
from bayesjm.model.observations import Observations, check_window, event_arrays, observe, predictors
from bayesjm.model.parameters import Parameters
from bayesjm.model.structure import Event, Structure
from bayesjm.results.prediction.score_draws import draw_scores, evenly_spaced
from bayesjm.results.record import Record

type NewTrajectories = Trajectories | JointData

# Subjects times draws in one block.
_BLOCK_CELLS = 2**18


def read_subjects(
    fit: Record, trajectories: NewTrajectories, subjects: Source | None, *, outcomes: bool = False
) -> JointData:
    """Read new tables as the fitted ones were read, and check them against the model."""
    if trajectories is None and subjects is None:
        return fit.data
    if not isinstance(trajectories, JointData):
        data = JointData(trajectories, subjects, **fit.data_options, outcomes=outcomes)
    elif subjects is None:
        data = trajectories
    else:
        raise InputError("A JointData already holds its subjects; give no subjects table beside it.")
    if not data.n_subjects:
        raise InputError("There are no subjects to predict.")
    parts, curves = fit.fitted.structure.trajectories, data.curves
    names = [part.name for part in parts]
    if len(names) == len(curves) == 1 and not isinstance(fit.data_options.get("value"), list | dict):
        # A lone trajectory is named after its column, which a new file may head differently.
        curves = dict(zip(names, curves.values(), strict=True))
    if (extra := curves.keys() - names) and names - curves.keys():
        raise unknown_name("trajectory", min(extra), names)
    for part in parts:
        if part.name in curves:
            part.check(curves[part.name], data.ids)
            check_window(part, curves[part.name], data.ids)
            exposed = part.name in fit.cohort_facts.exposed
            if exposed != (curves[part.name].exposure is not None):
                raise InputError(
                    f"{part.name!r} was fitted {'with' if exposed else 'without'} an exposure, so its curve "
                    "is in other units than these data. Read them with the same option exposure."
                )
    data = copy.copy(data)
    data.curves = curves
    return data


def require_event(structure: Structure, what: str) -> Event:
    """Give the model's event, or refuse ``what`` by name."""
    if structure.event is None:
        raise InputError(f"This model is FPCA alone, with no event, so {what} does not apply to it.")
    return structure.event


def checked_times(name: str, value: ArrayLike) -> np.ndarray:
    """Check a grid of times on the event clock."""
    if isinstance(value, Sized) and getattr(value, "shape", None) != ():
        check_limit("times", len(value))
    times = _flat_numbers(name, value)
    if (bad := ~(np.isfinite(times) & (times >= 0))).any():
        raise InputError(f"{name} must be finite and not negative; got {name_some(np.unique(times[bad]))}.")
    return times


def event_free_times(data: JointData, until: PerSubject | None) -> np.ndarray:
    """Give the time up to which each subject is known to be event-free."""
    name = "event_free_until"
    bound = event_free_bound(until, data) if isinstance(until, str) else None
    times = (
        _flat_numbers(name, per_subject(name, 0 if until is None else until, data))
        if bound is None
        else bound
    )
    if len(times) not in (1, data.n_subjects):
        raise InputError(f"{name} has {len(times)} values, for {data.n_subjects} subjects.")
    times = np.broadcast_to(times, data.n_subjects)
    if (bad := ~(np.isfinite(times) & (times >= 0))).any():
        raise InputError(
            f"{name} must be finite and not negative; got {name_some(np.unique(times[bad]))} "
            f"(ids {name_some(data.ids[bad])})."
        )
    return times


def _flat_numbers(name: str, value: Any) -> np.ndarray:
    try:
        # NumPy would turn dates and durations into counts of nanoseconds.
        if np.asarray(value).dtype.kind in "mM":
            raise TypeError
        times = np.atleast_1d(np.asarray(value, float))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be numbers on the event clock, not {reprlib.repr(value)}.") from None
    if times.ndim > 1:
        raise InputError(f"{name} must be one number or a flat list of them.")
    return times


def censored_at(times: np.ndarray) -> Outcomes:
    """Give the outcomes of subjects who are known only to be event-free up to these times."""
    return Outcomes(times, np.full(len(times), np.inf), np.zeros(len(times)))


@dataclass(frozen=True)
class Subjects:
    """Subjects, what is known of their events, and the parameter draws to predict them under."""

    structure: Structure
    point: Parameters
    draws: Parameters
    data: JointData
    known: Outcomes | None = None

    @classmethod
    def of(cls, fit: Record, data: JointData, draws: int, known: Outcomes | None = None) -> "Subjects":
        """Pair subjects with a fit's draws; an outcome that says nothing is dropped."""
        if known is not None and not known.left.any() and np.isinf(known.right).all():
            known = None
        return cls(
            fit.fitted.structure,
            fit.fitted.point,
            evenly_spaced(fit.fitted.draws, whole_number("draws", draws)),
            data,
            known,
        )

    def scores(self, seed: Seed, *, common: bool) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield blocks of subjects, with their scores by draw, component and subject.

        ``common`` is for summaries, whose random numbers only serve to integrate: see `draw_scores`.
        They then have a fixed seed unless one is given.
        """
        blocks, draw = self._blocks(seed, common)
        return ((block, draw(block)) for block in blocks)

    def each_block(
        self, function: Callable[[slice, np.ndarray], None], seed: Seed, cores: int | None
    ) -> None:
        """Call ``function`` with each block and its common `scores`, in threads and in any order."""
        blocks, draw = self._blocks(seed, True)
        with using_cores(cores):
            in_threads(lambda block: function(block, draw(block)), blocks)

    def _blocks(self, seed: Seed, common: bool) -> tuple[list[slice], Callable[[slice], np.ndarray]]:
        structure, data, count = self.structure, self.data, len(self.draws.eigenvalue)
        rng = generator(0 if common and seed is None else seed)
        shared_seed = rng.integers(2**63)
        if self.known is not None:
            event = require_event(structure, "an outcome")
            subjects = predictors(event, data.table, data.ids)

        def draw(block: slice) -> np.ndarray:
            if not structure.trajectories:
                return np.empty((count, 0, block.stop - block.start))
            observations = observe(structure, data.subset(np.arange(block.start, block.stop)), event=False)
            if self.known is not None:
                arrays = event_arrays(event, self.known.of(block), subjects.of(block))
                observations = Observations(observations.curves, arrays)
            own = np.random.default_rng(shared_seed) if common else rng
            return draw_scores(structure, observations, self.point, self.draws, own, common=common)

        return pieces(data.n_subjects, max(count, 256), _BLOCK_CELLS), draw
