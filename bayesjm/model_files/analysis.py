"""Model files: the data, model, priors, method and simulation design of an analysis, in TOML."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayesjm
from bayesjm.checking import Seed
from bayesjm.data import JointData
from bayesjm.errors import InputError, unknown_name
from bayesjm.limits import LIMITS, check_limit
from bayesjm.model_files.toml_text import check_flat_lists, check_table, keywords, read_toml
from bayesjm.results.names import Names
from bayesjm.simulation.cohorts import Simulation, draw_cohort
from bayesjm.simulation.design import Design

if TYPE_CHECKING:
    from bayesjm.joint_model import JointModel
    from bayesjm.results.fit import Fit


_TABLES = ("data", "model", "priors", "fit", "simulation", "names")
_FILES = ("trajectories", "subjects")
_DATASETS = ("pbc", "ctn0094")
_METHODS = {
    "nuts": "sample",
    "mcem": "mcem",
    "two-stage": "two_stage",
    "raw-pca": "raw_pca",
    "laplace": "laplace",
}


@dataclass(frozen=True)
class ModelFile:
    """An analysis as a model file states it. ``ModelFile()`` is an empty file.

    Attributes
    ----------
    data_options : dict
        Keywords of ``JointData``, or ``dataset`` and its loader's keywords.
    model_options : dict
        Keywords of ``JointModel``.
    priors : dict
        For ``Priors.from_dict``.
    method : str
    seed : int or None
    fit_options : dict
        The method's other keywords.
    design : Design or None
        The ``[simulation]`` table.
    names : Names
        The ``[names]`` table, which a fit is given.
    """

    data_options: dict[str, Any] = field(default_factory=dict)
    model_options: dict[str, Any] = field(default_factory=dict)
    priors: dict[str, Any] = field(default_factory=dict)
    method: str = "nuts"
    seed: int | None = None
    fit_options: dict[str, Any] = field(default_factory=dict)
    design: Design | None = None
    names: Names = field(default_factory=Names)

    @classmethod
    def read(cls, path: str | PathLike[str], *, for_fitting: bool = True) -> "ModelFile":
        """Read and check a model file.

        Parameters
        ----------
        path : path
            A TOML file, or the bare name of one that ships with bayesjm, such as "paper_gaussian".
            Paths inside it are relative to its folder.
        for_fitting : bool
            Whether to check ``[model]``, ``[priors]`` and ``[fit]`` against the fitting code, which
            has to be imported for that.
        """
        path = Path(path)
        if not path.is_file() and str(path) == path.stem:
            path = shipped_model(path.stem)
        content = read_toml(path)
        try:
            stated = cls._from_tables(content, path.absolute().parent)
            if for_fitting:
                stated._check_fitting()
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return stated

    @classmethod
    def _from_tables(cls, content: dict[str, Any], folder: Path) -> "ModelFile":
        for name, table in content.items():
            if not isinstance(table, dict):
                raise InputError(f"{name!r} must be under a heading in single brackets, such as [model].")
            if name not in _TABLES:
                raise unknown_name("table", name, _TABLES)
        data, model, priors, fit = (content.get(name, {}) for name in _TABLES[:4])
        for table, key in [(data, "trajectories"), (data, "subjects"), (data, "folder"), (fit, "checkpoint")]:
            if key in table:
                table[key] = _resolve(key, table[key], folder)

        valid = keywords(JointData) | {"dataset": str, "missing": list[Any] | dict[str, Any]}
        if "dataset" in data:
            valid |= keywords(_loader(data["dataset"]))
        # Paths were checked as they were resolved.
        check_table("data", data, valid | dict.fromkeys(valid.keys() & {*_FILES, "folder"}))
        method, seed = fit.pop("method", "nuts"), fit.pop("seed", None)
        if seed is not None and (type(seed) is not int or seed < 0):
            raise InputError(f"In [fit], seed must be a whole number, 0 or more; it is {seed!r}.")
        design = Design.from_dict(content["simulation"]) if "simulation" in content else None
        check_table("names", names := content.get("names", {}), keywords(Names))
        return cls(data, model, priors, method, seed, fit, design, Names(**names))

    def _check_fitting(self) -> None:
        check_table("model", self.model_options, keywords(bayesjm.JointModel, without=["data", "priors"]))
        check_table("fit", self.fit_options, {"method": str, "seed": int} | _method_keywords(self.method))
        for name, table in {
            "model": self.model_options,
            "priors": self.priors,
            "fit": self.fit_options,
        }.items():
            check_flat_lists(name, table)
        for key, value in self.fit_options.items():
            if key in LIMITS and isinstance(value, int):
                check_limit(key, value)
        bayesjm.Priors.from_dict(self.priors)

    def override(
        self,
        *,
        data_options: Mapping[str, Any] | None = None,
        model_options: Mapping[str, Any] | None = None,
        fit_options: Mapping[str, Any] | None = None,
        names: Mapping[str, str] | None = None,
        method: str | None = None,
        seed: int | None = None,
    ) -> "ModelFile":
        """Give a copy with some settings replaced.

        With another method, those of the file's ``[fit]`` options that it does not take are left out.
        """
        kept = self.fit_options
        if method is not None:
            kept = {key: value for key, value in kept.items() if key in _method_keywords(method)}
        return replace(
            self,
            data_options={**self.data_options, **(data_options or {})},
            model_options={**self.model_options, **(model_options or {})},
            fit_options={**kept, **(fit_options or {})},
            names=replace(self.names, **(names or {})),
            method=method or self.method,
            seed=self.seed if seed is None else seed,
        )

    @property
    def is_simulated(self) -> bool:
        """Whether the file names no data, and its design supplies them."""
        return self.design is not None and not self.data_options.keys() & {*_FILES, "dataset"}

    def simulate(self, *, random_seed: Seed = None, n_subjects: int | None = None) -> Simulation:
        """Draw a cohort from the design; the seed defaults to the file's."""
        if self.design is None:
            raise InputError("This model file has no [simulation] table, so there is no design to simulate.")
        seed = self.seed if random_seed is None else random_seed
        return draw_cohort(self.design, random_seed=seed, n_subjects=n_subjects)

    def data_arguments(self) -> dict[str, Any]:
        """Give the keywords for ``JointData``, after loading a data set or simulating if need be."""
        options = dict(self.data_options)
        if self.is_simulated:
            cohort = self.simulate()
            tables = {"trajectories": cohort.trajectories, "subjects": cohort.subjects}
            return {**tables, **cohort.data_options, **options}
        if "dataset" in options:
            loader = _loader(options.pop("dataset"))
            own = {key: options.pop(key) for key in keywords(loader) if key in options}
            if not all(name in options for name in _FILES):
                return dict(zip(_FILES, loader(**own), strict=True)) | options
        if not options.keys() & set(_FILES):
            raise InputError(
                "No data. Give --trajectories and --subjects, or a model file with [data] or [simulation]."
            )
        return options

    def data(self) -> JointData:
        """Read, load or simulate the data."""
        return JointData(**self.data_arguments())

    def model(self, data: JointData | Simulation) -> "JointModel":
        """Build the file's model, with its priors, on any data."""
        if isinstance(data, Simulation):
            data = JointData(data.trajectories, data.subjects, **data.data_options)
        priors = bayesjm.Priors.from_dict(self.priors) if self.priors else None
        return bayesjm.JointModel(data, priors=priors, **self.model_options)

    def fit(self, model: "JointModel") -> "Fit":
        """Fit a model by the file's method, seed and options, and give the fit the file's names."""
        fit = model.fit(self.method, {"random_seed": self.seed, **self.fit_options})
        fit.names = self.names
        return fit


def simulate(
    model_file: str | PathLike[str], *, random_seed: Seed = None, n_subjects: int | None = None
) -> Simulation:
    """Simulate a cohort from a model file's ``[simulation]`` table.

    Parameters
    ----------
    model_file : path
        A TOML file, or the bare name of one that ships with bayesjm, such as "paper_gaussian".
    random_seed : int, SeedSequence or Generator, optional
        Defaults to the file's ``[fit] seed``, if it has one.
    n_subjects : int, optional
        In place of the design's own size.

    Returns
    -------
    Simulation
        The two tables, with the true values, scores, event times and curves.

    Examples
    --------
    >>> cohort = simulate("paper_gaussian", random_seed=1)
    >>> cohort.trajectories.shape, cohort.truth["eigenvalue[1]"]
    ((2000, 3), 9.0)
    """
    stated = ModelFile.read(model_file, for_fitting=False)
    return stated.simulate(random_seed=random_seed, n_subjects=n_subjects)


def shipped_model(name: str) -> Path:
    """Find a model file that ships with bayesjm, by its name without ``.toml``."""
    package = Path(bayesjm.__file__).parent
    # A wheel carries models/ inside the package; a checkout has it alongside.
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    files = {path.stem: path for path in sorted(folder.glob("*.toml"))}
    if name not in files:
        raise unknown_name("model file", name, files)
    return files[name]


def _method_keywords(method: object) -> dict[str, Any]:
    if not isinstance(method, str) or method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    return keywords(getattr(bayesjm.JointModel, _METHODS[method]), without=["random_seed"])


def _loader(name: object) -> Callable[..., Any]:
    if name not in _DATASETS:
        raise unknown_name("dataset", name, _DATASETS)
    return getattr(bayesjm.datasets, str(name))


def _resolve(key: str, value: object, folder: Path) -> Path | dict[str, Any]:
    """Make a path, or a table of paths by trajectory, independent of the working directory."""
    if isinstance(value, dict) and key == "trajectories":
        return {name: _resolve(name, entry, folder) for name, entry in value.items()}
    if not isinstance(value, str):
        raise InputError(f"{key} must be a path in quotes; it is {value!r}.")
    # In "data\new.csv", TOML reads \n as a line break.
    if any(character < " " for character in value):
        raise InputError(f"{key} is read as {value!r}. Write paths with / or in 'single quotes'.")
    path = Path(value.replace("\\", "/"))
    return folder / (path.expanduser() if path.parts[:1] == ("~",) else path)
