"""Simulated studies for the graph's and the fits' tests.

Each kind of model is compiled once, so a design carries as many features as it can.
"""

import warnings
from functools import cache

import bayesjm as bjm
from bayesjm.model.observations import observe
from bayesjm.simulation.cohorts import draw_cohort
from bayesjm.simulation.design import Design

_COUNTS = {
    "n_subjects": 300,
    "score_correlations": [["visits:1", "drinks:1", 0.5], ["visits:2", "drinks:1", -0.3]],
    "trajectories": {
        "visits": {
            "family": "poisson",
            "window": [0, 10],
            "grid": 8,
            "mean": "1.5 - t/20",
            "eigenfunctions": ["1", "5 - t"],
            "eigenvalues": [5, 1.5],
            "beta": [0.3, -0.4],
        },
        "drinks": {
            "family": "negative_binomial",
            "dispersion": 3,
            "window": [-6, 0],
            "points": [3, 6],
            "mean": "1 + t/12",
            "eigenfunctions": ["1"],
            "eigenvalues": [4],
            "beta": [0.25],
        },
    },
    "covariates": {"z": {"distribution": "bernoulli", "eta": -0.7}},
    "event": {
        "baseline_hazard": {"north": "0.25 / sqrt(t)", "south": "t/25"},
        "visits": [2, 5, 10],
        "interval_share": 0.4,
        "entry": [0, 3],
    },
}
_REPORTS = {
    "n_subjects": 200,
    "score_correlations": [["days:1", "mood:1", -0.4]],
    "trajectories": {
        "days": {
            "family": "binomial",
            "trials": 7,
            "window": [1, 6],
            "grid": 6,
            "mean": "1 - t/3",
            "eigenfunctions": ["1"],
            "eigenvalues": [5],
            "beta": [0.3],
        },
        "mood": {
            "family": "student_t",
            "scale": 2,
            "degrees_of_freedom": 4,
            "window": [1, 6],
            "grid": 6,
            "points": [4, 6],
            "mean": "20 + t",
            "eigenfunctions": ["t"],
            "eigenvalues": [60],
            "beta": [-0.08],
        },
    },
    "covariates": {"z": {"distribution": "normal", "mean": 1, "sd": 2, "eta": 0.25}},
    "event": {"baseline_hazard": "0.1", "visits": [3, 8, 15], "interval_share": 0.5},
}
_EVENTS = {
    "n_subjects": 400,
    "covariates": {
        "z": {"distribution": "bernoulli", "eta": 0.7},
        "age": {"distribution": "normal", "mean": 40, "sd": 10, "eta": -0.03},
    },
    "event": {
        "baseline_hazard": {"north": "0.5 / sqrt(t)", "south": "t/10"},
        "follow_up": 8,
        "entry": [0, 4],
    },
}
_PAPER = {"covariates": "z", "n_components": 2, "n_basis": 8, "hazard_knots": 12, "hazard": "linear"}

#: For each study, its design (or a shipped model file) and the model's options.
STUDIES = {
    "gaussian": ("paper_gaussian", _PAPER),
    "bernoulli": ("paper_binary", _PAPER | {"family": "bernoulli"}),
    "poisson+negative_binomial": (
        _COUNTS,
        {
            "family": {"visits": "poisson", "drinks": "negative_binomial"},
            "n_components": {"visits": 2, "drinks": 1},
            "n_basis": {"visits": 6, "drinks": 5},
            "window": {"drinks": (-6, 0)},
            "covariates": "z",
            "strata": "stratum",
            "hazard": "log",
            "hazard_knots": 3,
        },
    ),
    "binomial+student_t": (
        _REPORTS,
        {
            "family": {"days": "binomial", "mood": "student_t"},
            "n_components": 1,
            "n_basis": 5,
            "covariates": "z",
            "hazard_knots": 4,
        },
    ),
    "event alone": (
        _EVENTS,
        {"n_components": 0, "covariates": "z + age", "strata": "stratum", "hazard": "log", "hazard_knots": 4},
    ),
}

_DAILY = {"window": [1, 15], "grid": 15, "eigenfunctions": ["1"], "eigenvalues": [20], "beta": [0.15]}
_DIARY = {
    "n_subjects": 150,
    "covariates": {"z": {"distribution": "bernoulli", "eta": 0.7}},
    "event": {"baseline_hazard": "0.08", "visits": [5, 10, 20], "interval_share": 0.5},
}
_SMALL = {"covariates": "z", "n_components": 1, "n_basis": 4, "hazard_knots": 2, "hazard": "linear"}
_USE = {
    "family": "hurdle_lognormal",
    "mean": "-2.5",
    "amount_level": 3,
    "amount_slope": 0.3,
    "amount_sd": 0.7,
}
_USE |= {"memory": {"1": 0.6, "7": 0.5}, "at_least": 1, "covariate_effects": {"z": 0.5}}
_CRAVING = {"family": "ordinal", "mean": "1", "widths": [1.0, 1.5], "period": 7, "cycle": "sin(2*pi*t/7)"}
_DRINKS = {"family": "zero_inflated_negative_binomial", "mean": "1", "zero_probability": 0.3, "dispersion": 4}
_DRINKS |= {"exposure": [1, 3], "eigenvalues": [8], "points": [9, 13], "memory": {"1": 0.2}}
_MOOD = {"family": "gaussian", "noise_variance": 0.5, "memory": {"1": 0.5, "3": 0.2}, "points": [9, 13]}
_MOOD |= {"covariate_effects": {"z": -0.6}}
#: Every option for real diaries, in two models.
DIARIES = {
    "hurdle_lognormal+ordinal": (
        _DIARY
        | {"trajectories": {"use": _DAILY | _USE, "craving": _DAILY | _CRAVING}, "score_skewness": 1}
        | {"event": _DIARY["event"] | {"entry": [0, 3]}},
        _SMALL
        | {"family": {"use": "hurdle_lognormal", "craving": "ordinal"}, "scores": "flexible"}
        | {"memory": {"use": [1, 7]}, "at_least": {"use": 1}, "trajectory_covariates": {"use": "z"}}
        | {"period": {"craving": 7}},
    ),
    "zero_inflated_negative_binomial+gaussian": (
        _DIARY | {"trajectories": {"drinks": _DAILY | _DRINKS, "mood": _DAILY | _MOOD}},
        _SMALL
        | {"family": {"drinks": "zero_inflated_negative_binomial", "mood": "gaussian"}}
        | {"memory": {"drinks": 1, "mood": [1, 3]}, "trajectory_covariates": {"mood": "z"}}
        | {"period": {"mood": 7}, "periodic_components": {"mood": True}},
    ),
}

_HISTORY = {"window": [0, 10], "grid": 6, "noise_variance": 0.3, "mean": "t/10"}
_HISTORY |= {"eigenfunctions": ["1"], "eigenvalues": [9]}
_Z, _AGE = {"distribution": "bernoulli"}, {"distribution": "normal", "mean": 40, "sd": 10}
_SEEN = {"visits": [7, 14, 30, 60, 90], "interval_share": 0.7}
_TRIAL = {
    "n_subjects": 300,
    "trajectory": _HISTORY | {"beta": [0.2]},
    "covariates": {"z": _Z | {"eta": -0.7}},
    "event": _SEEN | {"baseline_hazard": "0.02"},
}
_RELAPSE = {"baseline_hazard": "0.015", "beta": [0.2], "eta": {"z": -0.7}}
_DROPOUT = {"baseline_hazard": "0.004 * exp(t/90)", "beta": [-0.1], "eta": {"z": 0.4}}
_CURE, _SITES = {"intercept": -1, "effects": {"z": 0.8}}, {"sites": 12, "sd": 0.5}
_GAPS = {
    "age": _AGE | {"depends_on": {"z": 5}, "missing": {"intercept": -2, "effects": {"z": 0.5}, "event": 0.7}},
    "work": {"distribution": "categorical", "levels": ["full", "no", "part"], "missing": 0.15}
    | {"depends_on": {"no": {"z": 0.8}}},
}
_AGE_AND_WORK = {"age": -0.03, "work": {"no": 0.5, "part": 0.2}}
_ALL_CAUSES = {
    "relapse": {
        "baseline_hazard": {"north": "0.2", "south": "0.1 * exp(t/90)"},
        "beta": [0.2],
        "eta": {"z": "-exp(-t/20)"} | _AGE_AND_WORK,
    },
    "dropout": _DROPOUT | {"baseline_hazard": {"north": "0.015", "south": "0.025"}},
}
_ALL_FIVE = {"time_varying": "z", "cure": "z", "frailty": "site", "impute_missing": True}
#: Each option for real trials alone, and all five together with strata and late entry.
TRIALS = {
    "causes": (
        _TRIAL
        | {"trajectory": _HISTORY, "covariates": {"z": _Z}}
        | {
            "event": _SEEN
            | {"causes": {"relapse": _RELAPSE, "dropout": _DROPOUT}, "unknown_cause_share": 0.1}
        },
        _SMALL,
    ),
    "time_varying": (
        _TRIAL
        | {"trajectory": _HISTORY | {"beta": ["0.3 * exp(-t/40)"]}}
        | {"covariates": {"z": _Z | {"eta": "-1.2 * exp(-t/30)"}}},
        _SMALL | {"time_varying": ["z", "scores"]},
    ),
    "cure": (_TRIAL | {"event": _SEEN | {"baseline_hazard": "0.1", "cure": _CURE}}, _SMALL | {"cure": "z"}),
    "frailty": (_TRIAL | {"event": _TRIAL["event"] | {"frailty": _SITES}}, _SMALL | {"frailty": "site"}),
    "impute_missing": (
        _TRIAL
        | {"covariates": _TRIAL["covariates"] | {k: _GAPS[k] | {"eta": e} for k, e in _AGE_AND_WORK.items()}}
        | {"event": _SEEN | {"baseline_hazard": "0.05"}},
        _SMALL | {"covariates": "z + age + work", "impute_missing": True},
    ),
    "trials and diaries": (
        {
            "n_subjects": 400,
            "trajectory": {"family": "bernoulli", "window": [0, 10], "grid": 11, "mean": "-0.5"}
            | {"eigenfunctions": ["1", "5 - t"], "eigenvalues": [20, 8]},
            "covariates": {"z": _Z},
            "event": _SEEN
            | {"causes": {"relapse": _RELAPSE | {"beta": [0.2, 0.1]}, "dropout": _DROPOUT | {"beta": [0, 0]}}}
            | {"entry": [0, 3], "cure": _CURE, "frailty": _SITES},
        },
        _SMALL
        | {"family": "bernoulli", "n_components": 2, "memory": 1, "trajectory_covariates": "z"}
        | {"time_varying": "scores", "cure": "z", "frailty": "site"},
    ),
    "all five": (
        {
            "n_subjects": 400,
            "trajectory": _HISTORY,
            "covariates": {"z": _Z} | _GAPS,
            "event": _SEEN
            | {"causes": _ALL_CAUSES, "unknown_cause_share": 0.1, "entry": [0, 5]}
            | {"cure": _CURE, "frailty": _SITES},
        },
        _SMALL | {"covariates": "z + age + work", "strata": "stratum"} | _ALL_FIVE,
    ),
}


def simulated(name, seed=1, n_subjects=None):
    design = (STUDIES | DIARIES | TRIALS)[name][0]
    if isinstance(design, str):
        return bjm.simulate(design, random_seed=seed, n_subjects=n_subjects)
    return draw_cohort(Design.from_dict(design), random_seed=seed, n_subjects=n_subjects)


def model_of(name, cohort=None, **changes):
    cohort = cohort or simulated(name)
    data = bjm.JointData(cohort.trajectories, cohort.subjects, **cohort.data_options)
    return bjm.JointModel(data, **(STUDIES | DIARIES | TRIALS)[name][1] | changes)


def observed(model):
    """Lay a model's data out for the likelihood."""
    return observe(model._structure, model.data)


def quietly(method, /, **options):
    """Fit on one core. What a fit warns of stays in its `problems`."""
    with warnings.catch_warnings(action="ignore", category=bjm.BayesjmWarning):
        return method(**{"random_seed": 1, "cores": 1, "progressbar": False} | options)


@cache
def posterior_of(name):
    """Sample a study with the default settings, once a process."""
    return quietly(model_of(name).sample, log_likelihood=False)
