"""Draw the subjects' trajectories, given their scores and covariates."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from bayesjm.errors import InputError
from bayesjm.simulation.design import Design
from bayesjm.simulation.families import CONTINUOUS, remembered, value_law
from bayesjm.simulation.memory import turns
from bayesjm.simulation.trajectory import TrajectoryDesign

_MAX_VALUE = 1e150


def draw_diaries(
    design: Design, scores: np.ndarray, people: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame | None:
    """Give the long table of every trajectory, with ids that count from 1."""
    table, start = None, 0
    for name, part in design.trajectories.items():
        own = scores[:, start : start + part.eigenvalues.size]
        start += part.eigenvalues.size
        new = _draw_one(name, part, own, part.covariate_shift(people), rng)
        new = new.rename(
            columns={"value": design.value_column(name), "exposure": design.exposure_column(name)}
        )
        table = new if table is None else table.merge(new, how="outer", on=["id", "time"])
    trials = {part.parameters["trials"] for part in design.trajectories.values() if part.family == "binomial"}
    if len(trials) > 1:
        raise InputError("Binomial trajectories share one trials column, so they need the same trials.")
    return table.assign(trials=trials.pop()) if table is not None and trials else table


def meets_entry_rule(design: Design, diaries: pd.DataFrame, size: int) -> np.ndarray:
    """Say who has as many non-zero values as each trajectory's ``at_least`` asks."""
    enrolled = np.ones(size, dtype=bool)
    for name, part in design.trajectories.items():
        counts = np.bincount(diaries["id"] - 1, diaries[design.value_column(name)] > 0, size)
        enrolled &= counts >= part.at_least
    return enrolled


def _draw_one(
    name: str, part: TrajectoryDesign, scores: np.ndarray, shift: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    subject, time, seen = _draw_times(part, len(scores), rng)
    latent = (
        part.mean(time) + np.einsum("ik,ik->i", part.eigenfunctions(time), scores[subject]) + shift[subject]
    )
    extras = {}
    if part.exposure is not None:
        extras["exposure"] = rng.uniform(part.exposure[0], part.exposure[1], time.size)
        latent += np.log(extras["exposure"])
    values = _draw_values(part, latent, subject, time, rng) if np.isfinite(latent).all() else latent
    if (wild := ~(np.abs(values) < _MAX_VALUE)).any():
        raise InputError(
            f"The simulated {name!r} is {values[wild][0]:g} at time {time[wild][0]:g}. "
            "Check the trajectory's mean, eigenfunctions and noise."
        )
    if part.family not in (*CONTINUOUS, "hurdle_lognormal"):
        values = values.astype(int)
    columns = {"id": subject + 1, "time": time, "value": values, **extras}
    return pd.DataFrame({key: column[seen] for key, column in columns.items()})


def _draw_times(
    part: TrajectoryDesign, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray | slice]:
    """Give each value's subject and time, sorted by both, and which of the values are observed."""
    fewest, most = part.points
    counts = rng.integers(fewest, most + 1, size)
    subject = np.repeat(np.arange(size), counts)
    if part.grid is None:
        time = rng.uniform(part.window[0], part.window[1], subject.size)
        return subject, time[np.lexsort((time, subject))], slice(None)
    seen = rng.permuted(np.arange(part.grid.size) < counts[:, None], axis=1)
    if part.memory is not None:
        # A day that nobody recorded still had a value, which later days remember.
        return np.repeat(np.arange(size), part.grid.size), np.tile(part.grid, size), seen.ravel()
    return subject, np.broadcast_to(part.grid, seen.shape)[seen], slice(None)


def _draw_values(
    part: TrajectoryDesign,
    latent: np.ndarray,
    subject: np.ndarray,
    time: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    def draw(at: np.ndarray) -> np.ndarray:
        return value_law(part.family, part.parameters, at).rvs(size=at.size, random_state=rng)

    if part.memory is not None:
        if part.family in CONTINUOUS:
            return latent + part.memory.noise(subject, time, lambda size: draw(np.zeros(size)))
        trace = partial(remembered, part.family, part.parameters)
        return part.memory.lagged_values(subject, time, latent, draw, trace)
    if not (rho := part.autocorrelation):
        return draw(latent)
    # A Gaussian copula: AR(1) noise for Gaussian values, and unchanged margins for every family.
    noise = rng.standard_normal(latent.size)
    for rows in turns(subject, start=1):
        noise[rows] = rho * noise[rows - 1] + np.sqrt(1 - rho**2) * noise[rows]
    return value_law(part.family, part.parameters, latent).ppf(special.ndtr(noise))
