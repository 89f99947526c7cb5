"""The data sets and model options that are timed."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from baselines.coordinates import coordinates
from baselines.density import Form
from baselines.inputs import Arrays, Inputs, prepare

import bayesjm

MODELS = Path(__file__).parents[2] / "models"
CTN = "ctn_cocaine"


@dataclass(frozen=True)
class Case:
    """The two tables, and a model file's ``[model]`` table."""

    trajectories: pd.DataFrame
    subjects: pd.DataFrame
    options: dict[str, Any]

    def model(self) -> "bayesjm.JointModel":
        """Give the package's model, with the paper's hazard, which is the one that the baselines have."""
        options = self.options | {"hazard": "linear"}
        return bayesjm.JointModel(bayesjm.JointData(self.trajectories, self.subjects), **options)

    def write(self, folder: Path) -> None:
        """Write the tables for `read`."""
        folder.mkdir()
        self.trajectories.to_csv(folder / "trajectories.csv", index=False)
        self.subjects.to_csv(folder / "subjects.csv", index=False)

    def for_baseline(self, *, centred: bool, textbook: bool = False) -> tuple[Inputs, Arrays, Form]:
        """Give a baseline's inputs, arrays and form.

        Two things come from the package, so that the posteriors are the same: the default priors'
        names and numbers, and the table of the normalising constant of the eigenfunctions' prior.
        """
        from bayesjm.model.parts.stiefel import bingham_table
        from bayesjm.model.splines.basis import orthonormal_basis

        inputs = prepare(self.trajectories, self.subjects, self.options)
        roughness = orthonormal_basis(self.options["n_basis"]).roughness
        table = bingham_table(tuple(roughness), inputs.n_components)
        arrays, layout = coordinates(inputs, centred=centred, textbook=textbook)
        arrays |= inputs.arrays
        arrays |= dict(zip(("bingham_least", "bingham_scales", "bingham_weights"), table, strict=True))
        priors = bayesjm.Priors()
        stated = priors.to_dict() | {"hazard_roughness": priors.hazard_roughness_for(False).to_dict()}
        arrays = {name: np.array(array, float) for name, array in arrays.items()}
        return inputs, arrays, Form(layout, stated, textbook)


def read(design: str, folder: Path) -> Case:
    """Read trajectories.csv and subjects.csv, for the model of this design."""
    trajectories = pd.read_csv(folder / "trajectories.csv")[["id", "time", "value"]]
    return Case(trajectories, pd.read_csv(folder / "subjects.csv"), _model_file(design)["model"])


def simulate(
    design: str, seed: int, *, n_subjects: int | None = None, points: int | None = None, shared: bool = True
) -> Case:
    """Simulate a design, at its own size unless told otherwise; times that are not shared are uniform."""
    from bayesjm.simulation.cohorts import draw_cohort
    from bayesjm.simulation.design import Design

    stated = _model_file(design)
    if points is not None:
        trajectory = stated["simulation"]["trajectory"]
        del trajectory["grid"]
        trajectory["grid" if shared else "points"] = points
    cohort = draw_cohort(Design.from_dict(stated["simulation"]), random_seed=seed, n_subjects=n_subjects)
    return Case(cohort.trajectories, cohort.subjects, stated["model"])


def load(design: str, seed: int, ctn: Path | None) -> Case:
    """Give the real data, which no seed changes, or a simulated cohort."""
    return read(design, ctn) if design == CTN and ctn else simulate(design, seed)


def _model_file(design: str) -> dict[str, Any]:
    return tomllib.loads((MODELS / f"{design}.toml").read_text(encoding="utf-8"))
