"""The reviewer's questions, asked of one fit and answered in one table."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.checking import Seed, whole_number
from bayesjm.errors import ConvergenceWarning, InputError, name_some, unknown_name
from bayesjm.inference.jobs.progress import say
from bayesjm.inference.start.axis import AXES
from bayesjm.joint_model import JointModel
from bayesjm.results.comparison import compare
from bayesjm.results.loo.pointwise import loo
from bayesjm.results.record import Record
from bayesjm.review import priors
from bayesjm.review.effects import ANSWERS, SLIGHT, Effects, on_working_scale, side
from bayesjm.review.influence import LARGEST_K, is_two_stage, left_out
from bayesjm.review.refits import FOLDS, Refits
from bayesjm.review.wording import METHODS, count, interval, without_ids

QUESTIONS = {
    "priors": "Do the priors matter?",
    "subjects": "Does one subject drive the result?",
    "trajectory": "Does the trajectory add to the covariates?",
    "components": "Does the number of components change the conclusion?",
    "baseline": "Does the baseline's form change the conclusion?",
    "method": "Does the method change the conclusion?",
}
COLUMNS = ["question", "check", "answer", "finding", "caution"]
COLUMNS += ["effect", "estimate", "lower", "upper", "shift", "id"]
UNKNOWN, NOT_APPLICABLE = "not known", "does not apply"
# Two eigenfunctions with a smaller cosine than this are different components.
_LEAST_OVERLAP = 0.9
# With a larger share of subjects whose weights are unreliable, a leave-one-out score is too.
_MOST_HEAVY = 0.02
# A log probability is at most 0, give or take the error that its integral is allowed.
_LARGEST_LOG_CHANCE = 0.1

type Row = dict[str, Any]


def review(
    fit: Record,
    *,
    questions: str | Sequence[str] | None,
    every_effect: bool,
    level: float,
    options: Mapping[str, Any] | None,
    random_seed: Seed,
    cores: int | None,
    progressbar: bool,
) -> pd.DataFrame:
    """Do the work of `Fit.review`."""
    asked = [questions] if isinstance(questions, str) else list(QUESTIONS if questions is None else questions)
    if wrong := [name for name in asked if name not in QUESTIONS] or [""] * (not asked):
        raise unknown_name("question", wrong[0], QUESTIONS)
    _check_options(fit, options)
    fit.data  # noqa: B018  A fit that was saved without its subjects is refused here, and not in every row.
    if cores is not None:
        whole_number("cores", cores)
    examiner = _Examiner(fit, level, Refits(fit, random_seed, cores, options), every_effect)
    if not fit.converged:
        warnings.warn("The fit did not converge, so no answer is reliable.", ConvergenceWarning, stacklevel=4)
    rows = []
    for key in (key for key in QUESTIONS if key in asked):
        for check, work in getattr(examiner, key)():
            say(f"{QUESTIONS[key]} {check}".strip(), progressbar)
            rows += [{"question": QUESTIONS[key], "check": check} | row for row in _attempt(fit, work)]
    return pd.DataFrame(rows, columns=COLUMNS)


def _check_options(fit: Record, options: Any) -> None:
    if not isinstance(options, Mapping | None):
        raise InputError(f'options must be a dict such as {{"draws": 500}}, not {options!r}.')
    method = getattr(JointModel, "sample" if fit.method == "nuts" else fit.method.replace("-", "_"))
    valid = [key for key in inspect.signature(method).parameters if key not in ("self", "random_seed")]
    if wrong := [key for key in options or {} if key not in valid]:
        raise unknown_name(f"option for {fit.method}:", wrong[0], valid)


def _attempt(fit: Record, work: Callable[[], list[Row]]) -> list[Row]:
    """Run one check. Whatever goes wrong in it is put in its rows, and spoils no other."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            rows = work()
        except Exception as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            rows = [{"answer": UNKNOWN, "finding": "The check failed.", "cautions": [f"{kind}{error}"]}]
    shared = [str(each.message) for each in caught if not issubclass(each.category, DeprecationWarning)]
    shared += ["The fit itself did not converge."] * (not fit.converged)
    for row in rows:
        cautions = dict.fromkeys(map(without_ids, [*row.pop("cautions", []), *shared]))
        row["caution"] = " ".join(cautions)
        row |= {key: row.get(key, "") for key in ("effect", "id")}
    return rows


def _skipped(why: str) -> tuple[str, Callable[[], list[Row]]]:
    return "", lambda: [{"answer": NOT_APPLICABLE, "finding": why}]


type _Checks = Iterator[tuple[str, Callable[[], list[Row]]]]
_NO_EFFECTS = "The model has no effects."


class _Examiner:
    """Has a method for each of `QUESTIONS`, which yields its checks' names and the work for each."""

    def __init__(self, fit: Record, level: float, refits: Refits, every_effect: bool) -> None:
        self._fit, self._level, self._refits, self._every = fit, level, refits, every_effect
        self._structure, self._effects = fit.fitted.structure, Effects.of(fit, level)

    def priors(self) -> _Checks:
        if self._fit.method != "nuts":
            yield _skipped(f"A fit by {METHODS[self._fit.method]} uses no priors.")
        else:
            yield ("Each prior power-scaled", self._priors) if self._effects.names else _skipped(_NO_EFFECTS)

    def subjects(self) -> _Checks:
        yield ("Each subject left out", self._subjects) if self._effects.names else _skipped(_NO_EFFECTS)

    def trajectory(self) -> _Checks:
        names = [part.name for part in self._structure.trajectories]
        if not (names and self._structure.event):
            yield _skipped(f"The model has no {'event' if names else 'trajectory'}.")
            return
        yield "Against the covariates alone", partial(self._gain, names)
        for name in names if len(names) > 1 else []:
            yield f"Against the model without {name}", partial(self._gain, [name])

    def components(self) -> _Checks:
        parts = self._structure.trajectories
        if not parts:
            yield _skipped("The model has no trajectory.")
        for part in parts:
            for n in filter(None, (part.n_components - 1, part.n_components + 1)):
                check = f"{count(n, 'component')}{f' of {part.name}' * (len(parts) > 1)}"
                refit = partial(self._refits.with_components, part.name, n)
                yield f"{check}, in place of {part.n_components}", partial(self._changed, refit)

    def baseline(self) -> _Checks:
        if not (event := self._structure.event) or not self._effects.names:
            yield _skipped(_NO_EFFECTS if event else "The model has no event.")
            return
        new, old = ("linear", "log") if event.spline.in_log_time else ("log", "linear")
        refit = partial(self._refits.on_axis, new)
        remark = ""
        if (evidence := self._fit.tables.get("hazard")) is not None:
            axis, lead = evidence.loc[evidence["log_bayes_factor"].idxmax(), ["hazard", "log_bayes_factor"]]
            remark = f" The data favour {AXES[axis]} by a log Bayes factor of {lead:.1f}."
        yield f"A spline in {AXES[new]}, in place of {AXES[old]}", partial(self._changed, refit, remark)

    def method(self) -> _Checks:
        if self._structure.event and self._structure.event.imputation:
            yield _skipped("Only NUTS can impute missing covariates.")
            return
        other = "mcem" if self._fit.method == "nuts" else "nuts"
        check = f"{METHODS[other]}, in place of {METHODS[self._fit.method]}"
        if not self._structure.trajectories:
            check = check.replace(METHODS["mcem"], "penalised likelihood")
        work = partial(self._changed, partial(self._refits.by, other))
        yield (check[0].upper() + check[1:], work) if self._effects.names else _skipped(_NO_EFFECTS)

    @cached_property
    def _joint(self) -> tuple[Record, list[str]]:
        """A fit whose draws approximate the posterior, and a caution if it is not the fit itself."""
        if not (staged := self._fit.method in ("two-stage", "raw-pca")) and not self._fit.info.get(
            "bootstrap"
        ):
            return self._fit, []
        stand_in = self._refits.normal_approximation()
        said = "This is for the joint model's normal approximation, since the fit's draws cannot be weighted."
        return stand_in, [said] * staged + self._new_problems(stand_in)

    def _new_problems(self, other: Record) -> list[str]:
        return [f"The refit warned: {each}" for each in other.problems if each not in self._fit.problems]

    def _priors(self) -> list[Row]:
        table = priors.prior_sensitivity(self._fit)
        cautions = ["What was added to the PyMC graph was not scaled."] * bool(self._fit.info.get("added"))
        flagged = table[table["diagnosis"] != ""]
        keys = ["effect"] * self._every
        chosen = table.sort_values("sensitivity", ascending=False, kind="stable")
        # Every prior that matters is named; otherwise the one that comes nearest.
        first = chosen.groupby(keys).head(1) if keys else chosen.head(1)
        named = chosen[chosen["diagnosis"] != ""].drop_duplicates(["prior", *keys])
        rows = []
        for each in pd.concat([named, first]).drop_duplicates().to_dict("records"):
            prior, effect, size = each["prior"], each["effect"], f"{each['sensitivity']:.3f}"
            moves = f"Half as strong a prior would move it by about {abs(each['shift']):.2f} SE."
            finding = (
                f"The largest sensitivity, of {effect} to the prior {prior}, is {size}, "
                f"which is under {priors.THRESHOLD}."
            )
            answer = "no"
            if each["diagnosis"]:
                finding = (
                    f"The prior {prior} bears on {effect} (sensitivity {size}: {each['diagnosis']}). {moves}"
                )
                others = flagged["effect"][(flagged["prior"] == prior) & (flagged["effect"] != effect)]
                finding += f" It also bears on {name_some(others)}." * (len(others) > 0 and not self._every)
                # The whole prior's pull is about twice that of half of it.
                grave = each["diagnosis"] == priors.STRONG or 2 * abs(each["shift"]) >= SLIGHT
                answer = "yes" if grave else "slightly"
            rows.append(({"check": f"The prior {prior}, power-scaled"} if each["diagnosis"] else {}) | {
                "answer": answer,
                "finding": finding,
                "cautions": cautions,
                "effect": effect,
                "shift": each["shift"],
            })  # fmt: skip
        return rows

    def _subjects(self) -> list[Row]:
        fit, cautions = self._joint if is_two_stage(self._fit) else (self._fit, [])
        effects, rows = Effects.of(fit, self._level), list[Row]()
        found = left_out(fit, effects)
        for k in range(len(effects.names)):
            values = found.of(effects, k)
            gravity = effects.gravity(k, *values)
            worst = np.lexsort((np.abs(found.shift[:, k]), gravity))[-1]
            row: Row = _moved(effects, k, values[:, worst]) | {
                "id": str(found.ids[worst]),
                "cautions": list(cautions),
            }
            row["finding"] = f"Without one subject, {row['finding']}"
            if (alike := int((gravity == gravity[worst]).sum())) > 1 and row["answer"] == "yes":
                row["finding"] += f" {alike:,} subjects each have such an effect."
            if heavy := int((found.pareto_k > LARGEST_K).sum()):
                row["cautions"].append(
                    f"The influence of {count(heavy, 'subject')} may be understated "
                    f"(Pareto k above {LARGEST_K})."
                )
            rows.append(row)
        return self._condensed(rows, "Also affected, by this subject or another")

    def _gain(self, names: list[str]) -> list[Row]:
        """Compare how well each subject's event is predicted when the subject is left out."""
        fit, cautions = self._joint
        rival = self._refits.without(names, fit.method)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")  # counted below
            own, other = (loo(each, kind="event") for each in (fit, rival))
        # These are in the order of the ids, and those of cross-validation in the order of the data.
        scores = np.array([each.elpd_i.sel(subject=fit.data.ids).to_numpy() for each in (own, other)])
        cautions = cautions + self._new_problems(rival)
        heavy = int(((own.pareto_k > LARGEST_K) | (other.pareto_k > LARGEST_K)).sum())
        if heavy > _MOST_HEAVY * fit.data.n_subjects:
            if self._structure.event and self._structure.event.imputation:
                failure = (
                    f"Importance sampling was unreliable for {count(heavy, 'subject')}. Use cross_validate."
                )
                return [{"answer": UNKNOWN, "finding": failure, "cautions": cautions}]
            with warnings.catch_warnings(record=True, action="always") as caught:
                scores = np.array([self._refits.held_out_scores(each) for each in (fit, rival)])
            cautions.append(
                f"Importance sampling was unreliable for {count(heavy, 'subject')}, so this is by "
                f"{FOLDS}-fold cross-validation of the penalised likelihood's fit."
            )
            said = sorted(caught, key=lambda each: each.category is not ConvergenceWarning)
            cautions += [
                f"The folds gave {count(len(said), 'warning')}, such as: {w.message}" for w in said[:1]
            ]
        elif heavy:
            cautions.append(f"The terms of {count(heavy, 'subject')} are rough (Pareto k above {LARGEST_K}).")
        assert fit.data.outcomes is not None
        # An exact time has a density, but any other outcome a probability.
        chances = scores[:, fit.data.outcomes.left < fit.data.outcomes.right]
        if not np.isfinite(scores).all() or chances.max(initial=0) > _LARGEST_LOG_CHANCE:
            failure = "Some subjects' log scores could not be computed accurately. Try NUTS."
            return [{"answer": UNKNOWN, "finding": failure, "cautions": cautions}]
        gain = scores[0] - scores[1]
        total, se = gain.sum(), gain.std(ddof=1) * np.sqrt(len(gain))
        answer = "yes" if total > 2 * se else "possibly" if total > se else "no"
        return [{
            "answer": answer if rival.converged else UNKNOWN,
            "finding": f"With it, the log score of left-out subjects' events is {abs(total):.1f} "
            f"{'higher' if total > 0 else 'lower'} (SE {se:.1f}).",
            "cautions": cautions,
            "effect": "elpd_difference",
            "estimate": total,
            "lower": total - 2 * se,
            "upper": total + 2 * se,
            "shift": total / se,
        }]  # fmt: skip

    def _changed(self, refit: Callable[[], Record], remark: str = "") -> list[Row]:
        other, effects = refit(), self._effects
        table = compare({"fit": self._fit, "refit": other}, level=self._level)
        known = set(table["parameter"][table["fit"] == "fit"])
        table = table[table["fit"] == "refit"].set_index("parameter")
        rows, cautions = [], self._new_problems(other)
        for k, name in enumerate(effects.names):
            if name not in table.index:
                continue
            if table["overlap"][name] < _LEAST_OVERLAP or np.isnan(table["estimate"][name]):
                cautions.append(f"{name} is not compared, since the refit has no such component.")
                continue
            estimate, _, lower, upper = on_working_scale(table.loc[[name]], effects.logged[[k]])
            rows.append(_moved(effects, k, np.concatenate([estimate, lower, upper])))
        for name in (each for each in table.index if each not in known and each.startswith("hazard_ratio[")):
            ends = table.loc[name, ["estimate", "lower", "upper"]].to_numpy(float)
            clear = bool(side(ends[1] - 1, ends[2] - 1))
            finding = f"The new {name} is {interval(*ends, null=1)}{', an effect of its own' * clear}."
            numbers = dict(zip(("estimate", "lower", "upper"), ends, strict=True))
            rows.append({"answer": "yes" if clear else "no", "finding": finding, "effect": name} | numbers)
        rows = self._condensed(rows) or [{"answer": UNKNOWN, "finding": "The fits share no effect."}]
        rows[0]["finding"] += remark
        return [
            row | {"cautions": cautions} | ({} if other.converged else {"answer": UNKNOWN}) for row in rows
        ]

    def _condensed(self, rows: list[Row], also: str = "Also affected") -> list[Row]:
        """Keep the gravest row, and name in it the other effects that change."""
        if self._every or not rows:
            return rows
        first, *rest = sorted(
            rows, key=lambda row: (ANSWERS.index(row["answer"]), abs(row.get("shift", 0))), reverse=True
        )
        if others := [row["effect"] for row in rest if row["answer"] != "no"]:
            first["finding"] += f" {also}: {name_some(others)}."
        elif rest:
            first["finding"] += " No other conclusion changes."
        return [first]


def _moved(effects: Effects, k: int, values: np.ndarray) -> Row:
    """Describe another estimate of one effect, given with its interval on the working scale."""
    old = np.array([effects.estimate[k], effects.lower[k], effects.upper[k]])
    shift, null = (values[0] - old[0]) / effects.se[k], float(effects.logged[k] and effects.signed[k])
    before, after = (effects.shown(k, each) for each in (old, values))
    finding = (
        f"{effects.names[k]} goes from {interval(*before, null=null)} to {interval(*after, null=null)}, "
        f"a move of {abs(shift):.2f} SE."
    )
    if effects.signed[k] and (now := side(*values[1:])) != (then := side(*old[1:])):
        verb = "changes sides of" if now and then else "now excludes" if now else "now includes"
        finding += f" Its interval {verb} {null:g}."
    numbers = dict(zip(("estimate", "lower", "upper"), after, strict=True))
    answer = ANSWERS[int(effects.gravity(k, *values))]
    return {"answer": answer, "finding": finding, "effect": effects.names[k], "shift": shift} | numbers
