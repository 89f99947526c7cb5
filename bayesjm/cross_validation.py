"""K-fold cross-validation of a model's predictions of the event."""

import hashlib
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjm import __version__
from bayesjm.checking import Seed, generator, whole_number
from bayesjm.data import JointData
from bayesjm.data.formulas.design import Design
from bayesjm.data.per_subject import PerSubject, per_subject
from bayesjm.errors import DataWarning, InputError, name_some
from bayesjm.inference.jobs.parallel import run_tasks
from bayesjm.joint_model import JointModel
from bayesjm.limits import check_limit
from bayesjm.model.event.predictors import predictors
from bayesjm.model.structure import Event
from bayesjm.results.accuracy.judging import Accuracy, checked_horizons, held_out, judge, judged_outcomes
from bayesjm.results.prediction.subjects import require_event
from bayesjm.trial_options import with_stand_ins

_MOST_DEALS = 50


def cross_validate(
    model: JointModel,
    *,
    folds: int | PerSubject = 5,
    method: str = "nuts",
    options: Mapping[str, Any] | None = None,
    times: ArrayLike | None = None,
    cause: str | None = None,
    groups: int | None = None,
    draws: int = 1000,
    random_seed: Seed = None,
    cores: int | None = None,
    cluster: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> Accuracy:
    """Refit a model without each fold of subjects, and judge its predictions of their events.

    Whatever the model chooses from data, such as knots or the number of components, is chosen again in
    each fold. The held-out predictions are pooled and then judged as in `Fit.accuracy`. An effect that
    only a fold's own subjects could estimate, such as that of a rare level, is left out there with a warning.

    Parameters
    ----------
    model : JointModel
    folds : int, str, array_like, Series or dict
        The number of folds, which are balanced for strata and censoring; or each subject's fold: a
        column's name, values labelled by id, or values in the subjects' order.
    method, options
        As in `JointModel.fit`.
    times, cause, groups, draws
        As in `Fit.accuracy`.
    random_seed : int or Generator, optional
        For the folds and the fits. Models with the same subjects, strata and seed get the same folds.
    cores : int, optional
        How many folds are fitted at once; all cores by default. The result does not depend on it.
    cluster : distributed.Client or str, optional
        A Dask client or scheduler address, used in place of local cores.
    checkpoint : path, optional
        A folder that keeps finished folds, so that the same call resumes. It needs ``random_seed``.
    progressbar : bool

    Returns
    -------
    Accuracy
    """
    if not isinstance(model, JointModel):
        raise InputError(f"cross_validate refits, so it needs a JointModel, not a {type(model).__name__}.")
    structure, stated = model.description("cross_validate")
    data, event = model.data, require_event(structure, "cross_validate")
    if "random_seed" in (options or {}):
        raise InputError("Give random_seed to cross_validate itself, which draws a seed for each fold.")
    if checkpoint is not None and random_seed is None:
        raise InputError("A checkpoint needs random_seed, or a second call would draw other folds.")
    outcomes, rng = judged_outcomes(data, event.resolution), generator(random_seed)
    horizons, draws = checked_horizons(times, outcomes, groups), whole_number("draws", draws)
    stratum = predictors(event, data.table, data.ids).stratum
    if cores not in (None, -1):
        whole_number("cores", cores)
    keys = (outcomes.left, np.isfinite(outcomes.right), stratum)
    cause = None if cause is None else event.causes[event.cause_index(cause)]
    fold, names = _assign(per_subject("folds", folds, data), keys, rng)
    if event.strata and (lone := _lone_strata(fold, *keys[1:])):
        raise InputError(
            f"One fold holds every event of these strata, so they have no hazard when it is held out: "
            f"{name_some(event.strata.names[k] for k in lone)}. Use folds that cut across the strata, merge "
            "small strata, or make their column a covariate."
        )
    whole = with_stand_ins(data, [event.design]) if event.imputation else data
    designs = _fold_designs(event, whole, stratum, fold, names)
    tasks = [(k, int(seed)) for k, seed in enumerate(rng.integers(2**31, size=len(names)))]

    # The window and any categories are the whole cohort's, or a held-out subject could fall outside a fold's.
    window = {part.name: part.window for part in structure.trajectories}
    lean = {"progressbar": False, "cores": 1, "log_likelihood": False, "store_scores": False}
    model_options = stated | {
        "window": window,
        "family": {part.name: part.family for part in structure.trajectories} or stated["family"],
        "drop_missing": False,
        # A column's only empty cells may all lie in one fold.
        "impute_missing": [each.name for each in event.imputation.incomplete] if event.imputation else False,
    }
    job = _Job(data, model_options, designs, method, lean | dict(options or {}), fold, horizons, draws, cause)
    results = run_tasks(
        job,
        tasks,
        n_jobs=cores,
        cluster=cluster,
        checkpoint=checkpoint,
        fingerprint=None if checkpoint is None else job.fingerprint(tasks) + "".join(structure.code_keys()),
        progressbar=progressbar,
        description="Folds",
    )
    risk, log_score = np.empty((len(horizons), data.n_subjects)), np.empty(data.n_subjects)
    for k, result in enumerate(results):
        risk[:, fold == k], log_score[fold == k] = result["risk"], result["log_score"]
    judged = judge(data.ids, outcomes, horizons, risk, log_score, groups, cause)
    judged.subjects.insert(1, "fold", names[fold])
    return judged


def _assign(
    folds: Any, keys: tuple[np.ndarray, ...], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give each subject's fold, numbered from 0, and the folds' names."""
    n = len(keys[0])
    if np.ndim(folds):
        if np.shape(folds) != (n,):
            raise InputError(f"folds must be a number, or hold one label for each of the {n} subjects.")
        fold, names = pd.factorize(np.asarray(folds), sort=True)
        if len(names) < 2 or (fold < 0).any():
            raise InputError("folds needs at least two different labels, and none missing.")
        check_limit("folds", len(names))
        return fold, names
    count = whole_number("folds", folds, 2)
    if count > n:
        raise InputError(f"There are {count} folds but only {n} subjects.")
    # Each run of similar subjects is dealt out to the folds in a fresh order.
    for _ in range(_MOST_DEALS):
        order, fold = np.lexsort((rng.random(n), *keys)), np.empty(n, int)
        fold[order] = rng.permuted(np.tile(np.arange(count), (-(-n // count), 1)), axis=1).ravel()[:n]
        if not _lone_strata(fold, *keys[1:]):
            break
    return fold, np.arange(1, count + 1)


def _lone_strata(fold: np.ndarray, failed: np.ndarray, stratum: np.ndarray) -> list[int]:
    """Give the strata whose events all lie in one fold."""
    spread = pd.Series(fold[failed]).groupby(stratum[failed]).nunique()
    return spread.index[spread == 1].tolist()


def _fold_designs(
    event: Event, data: JointData, stratum: np.ndarray, fold: np.ndarray, names: np.ndarray
) -> list[Design]:
    """Code the covariates without each fold, before anything is fitted."""
    designs = []
    for k, name in enumerate(names):
        kept = fold != k
        try:
            designs.append(event.design.for_part(data.table[kept], data.ids[kept], stratum[kept]))
        except InputError as error:
            raise InputError(f"With fold {name} held out: {error}") from None
    if lost := [
        f"{term} (fold {name})" for name, each in zip(names, designs, strict=True) for term in each.left_out
    ]:
        warnings.warn(
            f"These effects cannot be estimated without a fold, whose subjects are predicted without them: "
            f"{name_some(lost)}. A level that no other fold has counts as the commonest one.",
            DataWarning,
            stacklevel=3,
        )
    return designs


@dataclass(frozen=True)
class _Job:
    """All that a worker needs to fit without one fold and predict it."""

    data: JointData
    model_options: dict[str, Any]
    designs: list[Design]
    method: str
    options: dict[str, Any]
    fold: np.ndarray
    times: np.ndarray
    draws: int
    cause: str | None

    def __call__(self, task: tuple[int, int]) -> dict[str, np.ndarray]:
        k, seed = task
        try:
            options: dict[str, Any] = self.model_options | {"covariates": self.designs[k]}
            model = JointModel(self.data.subset(self.fold != k), **options)
            fit = model.fit(self.method, self.options | {"random_seed": seed})
            return held_out(fit, self.data.subset(self.fold == k), self.times, self.draws, seed, self.cause)
        except InputError as error:
            raise InputError(f"With fold {k + 1} of {self.fold.max() + 1} held out: {error}") from None

    def fingerprint(self, tasks: list[tuple[int, int]]) -> str:
        settings = (__version__, self.model_options, self.method, sorted(self.options.items()), self.draws)
        digest = hashlib.sha256(repr((settings, self.cause, tasks, list(self.data.curves))).encode())
        digest.update(self.data.table.to_csv().encode())
        arrays = [
            a for record in (self.data.outcomes, *self.data.curves.values()) for a in vars(record).values()
        ]
        for array in (self.fold, self.times, *arrays):
            digest.update(
                b""
                if array is None
                else array.astype(str if array.dtype == object else array.dtype).tobytes()
            )
        return digest.hexdigest()
