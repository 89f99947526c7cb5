import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesjm import DataWarning, InputError
from bayesjm.data.design import Design, Levels, incomplete_rows

N = 30
IDS = np.array([f"s{i}" for i in range(N)], dtype=object)


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    columns = {"age": rng.uniform(20, 60, N), "female": np.arange(N) % 2 * 1.0, "trial": list("bac") * 10}
    return pd.DataFrame(columns | {"dose mg/kg": rng.uniform(1, 2, N)})


def test_names_and_treatment_coding(table):
    design = Design.from_formula("age*female + trial", table, IDS)
    assert design.names == ["age", "female", "trial[b]", "trial[c]", "age:female"]
    assert design.columns == ["age", "female", "trial"]
    age = table["age"]
    assert_allclose(
        design.matrix(table, IDS)[:3], [[age[0], 0, 1, 0, 0], [age[1], 1, 0, 0, age[1]], [age[2], 0, 0, 1, 0]]
    )


@pytest.mark.parametrize(
    "formula",
    [
        "(age + female + trial)**2",
        "trial:age",
        "trial/female",
        "bs(age, df=4) + female",
        "poly(age, 2):female",
        "scale(log(age)) + center(age) + I(age**2 / 10)",
        "np.log(`dose mg/kg`) + `dose mg/kg`",
        "C(trial, contr.treatment('c')) + C(female)",
    ],
)
def test_agrees_with_formulaic_and_keeps_its_state_through_json(table, formula):
    design = Design.from_formula(formula, table, IDS)
    expected = formulaic.model_matrix(formula, table).to_numpy(dtype=float)[:, 1:]
    assert_allclose(design.matrix(table, IDS), expected)
    loaded = Design.from_dict(json.loads(json.dumps(design.to_dict(), allow_nan=False)))
    assert loaded.names == design.names
    assert_allclose(loaded.matrix(table.iloc[[7]], IDS[[7]]), expected[[7]])


def test_a_natural_spline_spans_no_constant(table):
    design = Design.from_formula("cr(age, df=3)", table, IDS)
    loaded = Design.from_dict(json.loads(json.dumps(design.to_dict())))
    assert len(design.names) == 3
    assert_allclose(loaded.matrix(table.iloc[:2], IDS[:2]), design.matrix(table, IDS)[:2])


@pytest.mark.parametrize("formula", [None, "", "1", "0"])
def test_no_covariates(table, formula):
    assert Design.from_formula(formula, table, IDS).matrix(table[[]], IDS).shape == (N, 0)


def test_reference_level_comparisons_and_letter_case(table):
    design = Design.from_formula("C(Trial, reference='b') + I((AGE > 40) & (trial == 'a')) - 1", table, IDS)
    assert design.names[:2] == ["Trial[a]", "Trial[c]"] and design.columns == ["trial", "age"]
    assert_array_equal(design.matrix(table, IDS)[:, 2], (table["age"] > 40) & (table["trial"] == "a"))


def test_prediction_keeps_the_training_levels(table):
    design = Design.from_formula("trial", table, IDS)
    reordered = pd.DataFrame({"trial": pd.Categorical(["c", "a"], categories=["c", "a"])})
    assert_array_equal(design.matrix(reordered, IDS[:2]), [[0, 1], [0, 0]])
    with pytest.raises(InputError, match=r"level 'z' \(ids s1\).*a, b, c"):
        design.matrix(pd.DataFrame({"trial": ["a", "z"]}), IDS[:2])


def test_a_level_that_alone_reads_as_a_number():
    design = Design.from_formula("x", pd.DataFrame({"x": ["no", "unsure", "yes"]}), IDS[:3])
    assert_array_equal(design.matrix(pd.DataFrame({"x": [1.0]}), IDS[:1]), [[0, 1]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + one", "one is constant"),
        ("same", "same is constant"),
        ("age + female + cents", "cents is determined by age\\."),
        ("gaps", "'gaps' for ids s3"),
        ("typo", r"also 4O \(ids s2\)"),
        ("log(female)", "not finite for ids s0, s2"),
        ("log(trial)", "trial is text"),
        ("agee", "Did you mean 'age'"),
        ("age^2", r"write I\(age\*\*2\)"),
        ("y ~ age", "only the covariates"),
        ("age +* (", "Cannot read"),
        ("C(trial, reference='z')", "Unknown level"),
        ("bs(age, dff=4)", "Did you mean 'df'"),
        ("poly(age, 1000)", "from 1 to 30"),
        ("*".join(f"x{i}" for i in range(40)), "past the limit"),
        ("(age + female + trial)**40", "past the limit"),
    ],
)
def test_unusable_formulas(table, formula, message):
    table = table.assign(one=1, same="x", cents=table["age"] * 100 + 5, gaps=table["age"].mask(IDS == "s3"))
    table["typo"] = table["age"].astype(str).mask(IDS == "s2", "4O")
    with pytest.raises(InputError, match=message):
        Design.from_formula(formula, table, IDS)


@pytest.mark.parametrize(
    "formula",
    [
        "print(age)",
        "I(age.sum())",
        "np.mean(age)",
        "I(age[0])",
        "I([x for x in age])",
        "bs(age, df=len(age))",
    ],
)
def test_only_listed_transforms_run_even_from_a_saved_fit(table, formula):
    saved = Design.from_formula("age", table, IDS).to_dict() | {"formula": formula}
    for build in (lambda: Design.from_formula(formula, table, IDS), lambda: Design.from_dict(saved)):
        with pytest.raises(InputError, match=r"not allowed|plain number"):
            build()


def test_units_do_not_make_covariates_collinear(table):
    table = table.assign(tiny=table["age"] * 1e-12, huge=table["dose mg/kg"] * 1e9 + 1e12)
    assert Design.from_formula("tiny + huge", table, IDS).names == ["tiny", "huge"]


def test_too_many_levels_and_near_duplicates():
    with pytest.raises(InputError, match=r"'x'.*levels in a factor"):
        Design.from_formula("x", pd.DataFrame({"x": [f"v{i}" for i in range(300)]}), np.arange(300))
    with pytest.warns(DataWarning, match="letter case.*Male, male"):
        Design.from_formula("x", pd.DataFrame({"x": ["Male", "male", "female"]}), IDS[:3])


def test_incomplete_rows(table):
    table.loc[1, "age"], table.loc[2, "trial"], table.loc[3, "female"] = np.nan, None, np.nan
    assert_array_equal(np.flatnonzero(incomplete_rows("log(age) + trial", table)), [1, 2])
    assert_array_equal(incomplete_rows(None, table), [False] * N)


def test_strata_levels():
    table = pd.DataFrame({"site": [10.0, 2.0, 10.0]})
    levels = Levels.from_dict(json.loads(json.dumps(Levels.from_column(table, "site", IDS[:3]).to_dict())))
    assert levels.names == ["2", "10"]
    assert_array_equal(levels.codes(table, IDS[:3]), [1, 0, 1])
    with pytest.raises(InputError, match="level '3'"):
        levels.codes(pd.DataFrame({"site": [3]}), IDS[:1])
