"""Whatever is typed as a formula, an expression or a model file gives a result or an InputError.

Set BAYESJM_FUZZ to multiply the number of examples.
"""

import contextlib
import copy
import json
import os
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayesjm as bjm
from bayesjm.data.formulas.design import Design
from bayesjm.data.formulas.levels import Levels
from bayesjm.model_files.analysis import ModelFile
from bayesjm.simulation.expressions import Expression


def fuzz(examples):
    count = examples * int(os.environ.get("BAYESJM_FUZZ", 1))
    return settings(
        derandomize=True, max_examples=count, deadline=None, suppress_health_check=list(HealthCheck)
    )


@contextlib.contextmanager
def result_or_refusal():
    with contextlib.suppress(bjm.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", bjm.BayesjmWarning)
        yield


def grammar(leaves, patterns):
    def joined(parts):
        return st.builds(str.format, st.sampled_from(patterns), parts, parts)

    return st.recursive(st.sampled_from(leaves), joined, max_leaves=6)


def damaged(texts):
    def splice(text, at, cut, new):
        at %= len(text) + 1
        return text[:at] + new + text[at + cut :]

    noise = st.text("()[]{}`'\"\\%~|^*:/+-.,=# \n\x0001ex", max_size=3) | st.text(max_size=2)
    return texts | st.builds(splice, texts, st.integers(0, 2000), st.integers(0, 3), noise)


RNG, N = np.random.default_rng(0), 40
IDS = np.arange(N).astype(str).astype(object)
TABLE = pd.DataFrame(
    {
        "x": RNG.uniform(1, 9, N),
        "z": RNG.integers(0, 2, N) * 1.0,
        "a b": RNG.poisson(1, N) * 1.0,
        "arm": list("AB") * 20,
        "site": np.repeat([1.0, 2.0, 3.0, 4.0], 10),
        "day": pd.date_range("2020-01-01", periods=N).strftime("%Y-%m-%d"),
    }
)
NAMES = ["x", "z", "`a b`", "arm", "site", "day"]
VALUES = grammar(
    [*NAMES, *NAMES, "0", "2", "1e308", "1e-300", "9" * 400, "'A'", "'2020-01-05'", "True", "[2, 3]", "None"],
    [
        *(f"({{}} {sign} {{}})" for sign in ("+", "*", "/", "^", ">", "==", "&")),
        *(f"{name}({{}})" for name in ("-", "log", "exp", "scale", "center", "standardize")),
    ],
)
CALLS = ["I({})", "{{{}}}", "C({})", "C({}, reference={})", "days({}, {})", "poly({}, 3)", "poly({}, {})"]
CALLS += ["bs({}, df=5)", "bs({}, knots={})", "bs({}, df=2, degree=1)", "cr({}, df=3)", "cr({}, knots=[{}])"]
FORMULAS = st.recursive(
    st.sampled_from([*NAMES, "1", "0", "."]) | st.builds(str.format, st.sampled_from(CALLS), VALUES, VALUES),
    lambda parts: st.builds(
        str.format,
        st.sampled_from(
            ["{} + {}", "{} * {}", "{}:{}", "{} - {}", "{} / {}", "({} + {})**2", "({})^{}", "{} %in% {}"]
        ),
        parts,
        parts,
    ),
    max_leaves=4,
)


@fuzz(300)
@given(damaged(FORMULAS), st.booleans())
def test_formulas(formula, stratified):
    strata, design = Levels.from_column(TABLE, "site", IDS) if stratified else None, None
    with result_or_refusal():
        design = Design.from_formula(formula, TABLE, IDS, strata)
    if design is None:
        return
    matrix = design.matrix(TABLE, IDS)
    assert matrix.shape == (N, len(set(design.names))) and np.isfinite(matrix.std(axis=0)).all()
    loaded = Design.from_dict(json.loads(json.dumps(design.to_dict(), allow_nan=False)))
    np.testing.assert_allclose(loaded.matrix(TABLE[:3], IDS[:3]), matrix[:3], atol=1e-9)
    with result_or_refusal():
        part = design.for_part(TABLE[25:], IDS[25:], np.zeros(15))
        assert part.matrix(TABLE, IDS).shape == (N, len(part.names))


EXPRESSIONS = damaged(
    grammar(
        ["t", "t", "pi", "0", "2", "1e308", "1e-300", "9" * 320, "1j", "'t'", "True"],
        ["{} + {}", "{} * {}", "{} / {}", "({})^{}", "-{}", "exp({})", "log({})", "max({}, {})", "sin(*{})"],
    )
)


@fuzz(200)
@given(EXPRESSIONS)
def test_expressions(text):
    with result_or_refusal():
        values = Expression(text)([0, 0.5, 30])
        assert values.shape == (3,) and values.dtype == float


CURVE = {"window": [0, 10], "grid": 5, "points": [1, 4], "mean": "t/9", "eigenfunctions": ["1", "t"]}
CURVE |= {"eigenvalues": [2, 1], "beta": [0.2, 0], "autocorrelation": 0.3}
FAMILIES = [
    {"noise_variance": 1},
    {"family": "binomial", "trials": 3},
    {"family": "negative_binomial", "dispersion": 2},
    {"family": "student_t", "scale": 1, "degrees_of_freedom": 4, "autocorrelation": 0},
]
FILE = {
    "data": {"missing": [99], "time_scale": 1},
    "model": {"covariates": "z", "n_components": 1, "n_basis": 5, "window": [0, 10], "strata": ["stratum"]}
    | {"hazard": "log", "hazard_knots": 2, "resolution": 1, "family": "gaussian", "drop_missing": False},
    "priors": {"eta": {"distribution": "Normal", "mu": 0, "sigma": 1}},
    "fit": {"method": "nuts", "seed": 1, "draws": 100},
    "simulation": {
        "n_subjects": 12,
        "score_skewness": 0.5,
        "score_correlations": [],
        "trajectory": CURVE,
        "covariates": {
            "z": {"distribution": "normal", "mean": 0, "sd": 1, "eta": 0.5},
            "n": {"distribution": "poisson", "mean": 2},
            "u": {"distribution": "uniform", "range": [0, 1]},
            "g": {"distribution": "categorical", "levels": ["a", "b"], "shares": [1, 2], "eta": [0, 1]},
        },
        "event": {"baseline_hazard": {"a": "0.2", "b": "t/9"}, "stratum_shares": [1, 1], "visits": [2, 5]}
        | {"follow_up": 9, "interval_share": 0.5, "dropout_rate": 0.01, "entry": [0, 1], "resolution": 1},
    },
}
NUMBERS = st.sampled_from(
    [0, -1, 1, 3, 0.5, 10**9, 2**63, 10**70, 1e-320, 1e-200, 1e17, 1e200, -1e299, np.inf, np.nan]
)
ANYTHING = NUMBERS | st.recursive(
    NUMBERS | st.booleans() | st.sampled_from(["", "t", "auto", "1", "~", "z"]) | EXPRESSIONS,
    lambda parts: st.lists(parts, max_size=3) | st.dictionaries(st.sampled_from(["a", "value"]), parts),
    max_leaves=4,
)


def places(value, path=()):
    inside = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, each in inside:
        yield (*path, key)
        yield from places(each, (*path, key))


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


@st.composite
def model_files(draw, changes=2):
    content = copy.deepcopy(FILE)
    content["simulation"]["trajectory"] |= draw(st.sampled_from(FAMILIES))
    content["model"]["family"] = content["simulation"]["trajectory"].get("family", "gaussian")
    for _ in range(draw(st.integers(0, changes))):
        *path, key = draw(st.sampled_from(list(places(content))))
        table = content
        for step in path:
            table = table[step]
        table[key] = draw(ANYTHING)
    return "\n".join(f"{name} = {toml(table)}" for name, table in content.items())


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "model.toml"

    def build(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        stated = ModelFile.read(path)
        cohort = stated.simulate()
        assert np.isfinite(cohort.scores).all() and np.isfinite(cohort.trajectories["value"]).all()
        assert (cohort.subjects["left"] <= cohort.subjects["right"]).all()
        return stated.model(stated.data())

    return build


@fuzz(4)
@given(model_files(changes=0))
def test_the_undamaged_model_file_is_valid(build, text):
    assert build(text).data.n_subjects == 12


@fuzz(200)
@given(model_files() | damaged(model_files(changes=0)) | st.binary(max_size=20))
def test_model_files(build, content):
    with result_or_refusal():
        build(content)


HUGE_FORMULAS = {
    "brackets": "(" * 2000 + "x" + ")" * 2000 + " + y",
    "calls": "log(" * 900 + "x" + ")" * 900,
    "signs": "I(" + "-" * 4900 + "x)",
    "sum": "I(" + "+".join(["x"] * 2400) + ")",
    "powers": "I(" + "^".join(["x"] * 2400) + ")",
    "tower": "I(x + 9^9^9^9^9)",
    "power": "(x + z)^" + "9" * 4500,
    "product": ":".join(f"I(x > {k})" for k in range(400)),
    "splines": ":".join(f"poly(x + {k}, 30)" for k in range(8)),
    "long": "x + " * 10**6,
}
HUGE_FILES = {
    "dots": "a" + ".a" * 400_000 + " = 1",
    "quoted dots": "[a" + '."\\"" . “b”' * 50_000 + "]",
    "tables": "a = " + "{a = " * 100 + "1" + "}" * 100,
    "hexadecimal": "[fit]\ndraws = 0x" + "f" * 100_000,
    "decimal": "[fit]\ndraws = " + "9" * 100_000,
    "bytes": "#" * 2_000_000,
    "components": "[simulation.trajectory]\nwindow = [0, 1]\ngrid = 2\nnoise_variance = 1\n"
    + f"eigenfunctions = {['t'] * 20_000}",
    "strata": "[simulation]\nn_subjects = 1\n[simulation.event]\nfollow_up = 1\n"
    + "".join(f"baseline_hazard.s{k} = '1'\n" for k in range(5000)),
}


@pytest.mark.parametrize("name", [*HUGE_FORMULAS, *HUGE_FILES])
def test_huge_input_is_refused_in_little_memory(build, name):
    tracemalloc.start()
    try:
        with pytest.raises(bjm.InputError):
            build(HUGE_FILES[name]) if name in HUGE_FILES else Design.from_formula(
                HUGE_FORMULAS[name], TABLE, IDS
            )
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
