"""Model files."""

import tomllib
from os import PathLike
from pathlib import Path

from bayesjm.data.simulation import Simulation, draw_cohort
from bayesjm.data.simulation_design import Design


def simulate(
    model_file: str | PathLike[str], *, random_seed: int | None = None, n_subjects: int | None = None
) -> Simulation:
    """Simulate a cohort from a model file's ``[simulation]`` table."""
    design = Design.from_dict(tomllib.loads(Path(model_file).read_text("utf-8-sig"))["simulation"])
    return draw_cohort(design, random_seed=random_seed, n_subjects=n_subjects)
