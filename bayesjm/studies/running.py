"""Replicate a design, and judge methods against its truth."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesjm.checking import whole_number
from bayesjm.errors import ConvergenceWarning, InputError, unknown_name
from bayesjm.figures.canvas import png
from bayesjm.files.output import check_outputs, write_csv, write_output
from bayesjm.inference.jobs.parallel import run_tasks
from bayesjm.limits import check_limit
from bayesjm.model_files.analysis import ModelFile
from bayesjm.studies import figures as study_figures
from bayesjm.studies import tables as study_tables
from bayesjm.studies.replicate import Replicate
from bayesjm.studies.truth import true_curves

# The replicates share the cores, and nothing that is kept for each subject is used.
_LEAN = {"cores": 1, "progressbar": False, "log_likelihood": False, "store_scores": False}


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The results of `study`. Each table is also written, as a CSV file of its name.

    A column that ends in ``_mcse`` is a Monte Carlo standard error. ``failed`` counts the replicates
    that gave no estimate. Unconverged fits are counted too, and stay in every figure.

    Attributes
    ----------
    table : DataFrame
        By ``method`` and ``parameter``: ``truth, mean, sd, mean_se, rmse, coverage, failed``, their
        errors, ``unconverged``, ``median``, and ``power``, the share of 95% intervals that exclude 0.
    replicates : DataFrame
        A row for each replicate, method and parameter.
    fits : DataFrame
        A row for each replicate and method, with its ``seed``, ``status`` and ``messages``.
    curves : DataFrame
        By ``method`` and ``curve``: the mean integrated squared error ``ise``, and the ``coverage`` of
        the pointwise 95% band, averaged over time.
    pointwise : DataFrame
        The curves by ``time``: the ``truth``, the estimates' ``median, q05, q95``, and ``coverage``.
    selection : DataFrame
        The ``share`` of replicates in which each ``criterion`` picks each ``n_components``, if asked.
    checks : DataFrame
        The share of replicates in which each model check ``rejected`` at 0.05, if asked.
    """

    table: pd.DataFrame
    replicates: pd.DataFrame
    fits: pd.DataFrame
    curves: pd.DataFrame
    pointwise: pd.DataFrame
    selection: pd.DataFrame
    checks: pd.DataFrame

    def plot_curves(self) -> Figure:
        """Draw each true curve with the median, 5% and 95% of its estimates."""
        return study_figures.curves_figure(self.pointwise)

    def plot_estimates(self) -> Figure:
        """Draw every replicate's estimates beside the truth."""
        return study_figures.estimates_figure(self.replicates)

    def __repr__(self) -> str:
        shown = self.table[[*self.table.loc[:, :"failed"], "unconverged", "power"]]
        sections = {f"{self.fits['replicate'].max()} replicates": shown, "Curves": self.curves}
        sections |= {"Choice of components": self.selection, "Model checks": self.checks}
        return "\n\n".join(
            f"{title}\n{table.to_string(index=False, float_format='{:.4g}'.format, na_rep='')}"
            for title, table in sections.items()
            if len(table)
        )


_TABLES = {f"{field.name}.csv": field.name for field in fields(Study)}
_FIGURES = {"curves.png": Study.plot_curves, "estimates.png": Study.plot_estimates}


def study(
    model_file: str | PathLike[str],
    *,
    replicates: int,
    out: str | PathLike[str] | None = None,
    methods: str | Sequence[str] | None = None,
    n_subjects: int | None = None,
    model_options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Mapping[str, Any]] | None = None,
    select_components: Sequence[int] | None = None,
    checks: bool = False,
    random_seed: int | None = None,
    cores: int | None = None,
    cluster: Any = None,
    progressbar: bool = True,
) -> Study:
    """Simulate a model file's design many times, fit each cohort, and set the results beside the truth.

    Every method sees the same cohorts. Each fit's components take the order and signs of the true ones
    that they are nearest to.

    Parameters
    ----------
    model_file : path
        A TOML file with a ``[simulation]`` table, or the name of a shipped one such as "paper_gaussian".
    replicates : int
        The number of cohorts.
    out : path, optional
        A folder for the tables and figures. It keeps each finished fit, so a later call that repeats
        this one, or adds replicates or methods to it, runs only what is missing.
    methods : str or sequence of str, optional
        Names as in `JointModel.fit`; by default the file's method.
    n_subjects : int, optional
        In place of the design's own size.
    model_options : dict, optional
        Keywords of `JointModel`, laid over the file's ``[model]``. The window defaults to the design's.
    fit_options : dict of dict, optional
        Keywords by method, such as ``{"nuts": {"draws": 500}}``, laid over the file's ``[fit]``.
    select_components : sequence of int, optional
        Count how often MCEM's criteria pick each of these numbers of components, and what "auto" picks.
    checks : bool
        Whether to run the model checks on every fit, and count their rejections.
    random_seed : int, optional
        By default the file's seed, or else 1.
    cores : int, optional
        How many fits run at once; all cores by default. The results do not depend on it.
    cluster : distributed.Client or str, optional
        A Dask client or scheduler address, used in place of local cores.
    progressbar : bool

    Returns
    -------
    Study

    Warns
    -----
    ConvergenceWarning
        If any fit failed or did not converge.
    """
    analysis = _with_true_window(ModelFile.read(model_file).override(model_options=model_options))
    assert analysis.design is not None
    design = analysis.design
    size = design.n_subjects if n_subjects is None else whole_number("n_subjects", n_subjects, 1)
    seed = next(each for each in (random_seed, analysis.seed, 1) if each is not None)
    seed, count = whole_number("random_seed", seed, 0), whole_number("replicates", replicates, 1)
    check_limit("simulated_subjects", size)
    if cores not in (None, -1):
        whole_number("cores", cores)
    seeds = [int(np.random.SeedSequence([seed, number]).generate_state(1)[0]) for number in range(count)]

    methods = [methods or analysis.method] if methods is None or isinstance(methods, str) else methods
    candidates = tuple(sorted({whole_number("select_components", p, 1) for p in select_components or ()}))
    options = dict(fit_options or {})
    used = [*methods, *["mcem"] * bool(candidates)]
    if wrong := [name for name in options if name not in used]:
        raise unknown_name("method in fit_options:", wrong[0], used)
    jobs = [Replicate(_by(analysis, name, options), size, checks) for name in dict.fromkeys(methods)]
    if candidates:
        if len(design.trajectories) != 1:
            raise InputError("select_components needs a design with exactly one trajectory.")
        jobs.append(Replicate(_by(analysis, "mcem", options), size, candidates=candidates))
    if not jobs:
        raise InputError("Give at least one method.")
    if out is not None:
        check_outputs(Path(out, name) for name in [*_TABLES, *_FIGURES])

    results = {}
    for job in jobs:
        fingerprint = f"{job.fingerprint()[:16]}-{seed}"
        results[job.name] = run_tasks(
            job,
            seeds,
            n_jobs=cores,
            cluster=cluster,
            checkpoint=None if out is None else Path(out, "finished", f"{job.name}-{fingerprint}"),
            fingerprint=fingerprint,
            progressbar=progressbar,
            description=job.name,
        )
    fits = study_tables.fit_rows(results)
    if (fits["status"] == "failed").all():
        raise InputError(f"Every fit failed. The first said: {fits['messages'][0]}")
    selection = study_tables.selection_table(results.pop("selection", []), candidates)
    rows = study_tables.replicate_rows(results, design.truth)
    curves, pointwise = study_tables.curve_tables(results, true_curves(design))
    table, rejections = study_tables.parameter_table(rows), study_tables.check_table(results)
    found = Study(table, rows, fits, curves, pointwise, selection, rejections)
    if out is not None:
        _write(found, Path(out))
    _warn(fits)
    return found


def _with_true_window(analysis: ModelFile) -> ModelFile:
    """Fit on the design's window, since ∫ψ² dt = 1 on the data's range would mean another truth."""
    if analysis.design is None:
        raise InputError("This model file has no [simulation] table, so there is no design to study.")
    windows = {name: part.window for name, part in analysis.design.trajectories.items()}
    window = next(iter(windows.values())) if len(windows) == 1 else windows or None
    return replace(analysis, model_options={"window": window} | analysis.model_options)


def _by(analysis: ModelFile, method: str, options: Mapping[str, Mapping[str, Any]]) -> ModelFile:
    """Give the analysis by one method, with those of the file's options that it takes."""
    # One fit's checkpoint or cluster cannot serve many.
    stated = {
        key: value for key, value in analysis.fit_options.items() if key not in ("checkpoint", "cluster")
    }
    if "random_seed" in options.get(method, {}):
        raise InputError("Give random_seed to study itself, which draws a seed for each replicate.")
    return replace(analysis, fit_options=stated | _LEAN).override(
        method=method, fit_options=options.get(method)
    )


def _write(found: Study, out: Path) -> None:
    for file, name in _TABLES.items():
        write_csv(getattr(found, name), out / file)
    for file, draw in _FIGURES.items():
        write_output(out / file, png(draw(found), dpi=110))


def _warn(fits: pd.DataFrame) -> None:
    for method, own in fits.groupby("method", sort=False):
        failed, unconverged = (own[own["status"] == status] for status in ("failed", "unconverged"))
        if len(failed):
            message = f"{len(failed)} of {len(own)} {method} fits failed, and the figures describe the rest."
            warnings.warn(f"{message} The first said: {failed['messages'].iloc[0]}", ConvergenceWarning, 3)
        if len(unconverged):
            message = f"{len(unconverged)} of {len(own)} {method} fits did not converge."
            warnings.warn(
                f"{message} They stay in the figures; the table of fits says why.", ConvergenceWarning, 3
            )
