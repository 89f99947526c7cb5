import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesjm import DataWarning, ExtrapolationWarning, InputError
from bayesjm.data.formulas.design import Design, Levels, incomplete_rows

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
        ("`dose mg/kg`^2", r"write I\(`dose mg/kg`\*\*2\)"),
        ("y ~ age", "only the covariates"),
        ("age +* (", "Cannot read"),
        ("C(trial, reference='z')", "Unknown level"),
        ("bs(age, dff=4)", "Did you mean 'df'"),
        ("poly(age, 1000)", "from 1 to 30"),
        ("bs(age, knots=[5, 40])", "inside the range"),
        ("I(age > 40 & female)", "brackets of its own"),
        ("ns(age, 3)", r"write cr\("),
        ("I(age * 1e200)", "too large"),
        ("I(age * 1e-200)", "too small"),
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


@pytest.mark.parametrize(
    ("formula", "name", "expected"),
    [
        ("I(`use` * `years of use`)", "I(use * years of use)", "a * b"),
        ("I(`years of use` * `of use` / `use`)", "I(years of use * of use / use)", "b * c / a"),
        ("log(`dose (mg)` + `it's`)", "log(dose (mg) + it's)", "log(a + b)"),
        ("`dose (mg)`:`a\\b`", "dose (mg):a\\b", "a * c"),
        ("I(body.mass^2 + class)", "I(body.mass ** 2 + class)", "a**2 + b"),
        ("sqrt(âge) + `âge` - âge", "sqrt(âge)", "sqrt(c)"),
        ("log(nº)", "log(nº)", "log(c)"),
        ("I(stage == 'II :)')", "I(stage == 'II :)')", "a > 1.5"),
        ("I(_name0_ / `of use`)", "I(_name0_ / of use)", "b / c"),
    ],
)
def test_names_as_people_write_them(formula, name, expected):
    plain = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (N, 3)), columns=list("abc"))
    same = {"a": ["use", "dose (mg)", "body.mass"], "b": ["years of use", "it's", "class", "_name0_"]}
    same["c"] = ["of use", "a\\b", "âge", "nº"]
    table = pd.DataFrame({each: plain[column] for column, names in same.items() for each in names})
    table["stage"] = np.where(plain["a"] > 1.5, "II :)", "I")
    design = Design.from_formula(formula, table, IDS)
    assert design.names == [name]
    assert_allclose(design.matrix(table, IDS)[:, 0], plain.eval(expected))


@pytest.mark.parametrize("formula", ["bs(age, df=5)", "bs(age, knots=[40], degree=1)", "cr(age, df=3)"])
def test_a_spline_continues_along_its_tangent(table, formula):
    design = Design.from_dict(json.loads(json.dumps(Design.from_formula(formula, table, IDS).to_dict())))
    for end, outwards in [(table["age"].min(), -1), (table["age"].max(), 1)]:
        inside, at, *beyond = design.matrix(
            pd.DataFrame({"age": end + outwards * np.r_[-1e-6, 0, 1, 5]}), IDS[:4]
        )
        assert_allclose(beyond, at + np.outer([1, 5], (at - inside) / 1e-6), atol=1e-5)
    with pytest.warns(ExtrapolationWarning, match="straight line.* to 450"):
        design.matrix(pd.DataFrame({"age": [30, 450]}), IDS[:2])


def test_spline_knots_in_any_order_and_with_many_zeros(table):
    first, second = (Design.from_formula(f"bs(age, knots={k})", table, IDS) for k in ([30, 50], [50, 30]))
    assert_array_equal(first.matrix(table, IDS), second.matrix(table, IDS))
    table["drinks"] = np.maximum(np.arange(N) - 15, 0)
    assert len(Design.from_formula("bs(drinks, df=5)", table, IDS).names) == 5


def test_dates_are_days_since_a_stated_origin(table):
    table["seen on"] = pd.date_range("2020-02-27", periods=N).strftime("%Y-%m-%d")
    table["born"] = pd.Timestamp("2019-02-27") - pd.to_timedelta(np.arange(N) ** 2, "D")
    for formula in ("`seen on`", "age:born", "I(`seen on` - born)"):
        with pytest.raises(InputError, match=r"holds dates.*days\((`seen on`|born), since="):
            Design.from_formula(formula, table, IDS)
    design = Design.from_formula("days(`seen on`, since='2020-01-01') + days(`seen on`, born)", table, IDS)
    assert_array_equal(design.matrix(table, IDS)[:3], [[57, 365], [58, 367], [59, 371]])
    assert len(Design.from_formula("C(`seen on`)", table, IDS).names) == N - 1
    with pytest.raises(InputError, match="times of day"):
        Design.from_formula("at", table.assign(at=[f"08:{k:02}" for k in range(N)]), IDS)


def test_a_reference_level_with_very_few_subjects(table):
    table.loc[4, "trial"] = "A."
    with pytest.warns(DataWarning, match=r"'A\.', which only 1 .*ids s4.*C\(trial, reference='b'\)"):
        Design.from_formula("trial", table, IDS)
    assert Design.from_formula("factor(trial, reference='b')", table, IDS).names[0] == "trial[A.]"


@pytest.mark.parametrize("sites", [["x", "y", "z"], [1.0, 2.0, 7.0]])
@pytest.mark.parametrize("formula", ["arm * site", "arm:site", "site/arm", "arm + C(site):arm"])
def test_an_effect_in_each_stratum(formula, sites):
    table = pd.DataFrame({"arm": list("AB") * 15, "site": sites * 10})
    design = Design.from_formula(formula, table, IDS, Levels.from_column(table, "site", IDS))
    loaded = Design.from_dict(json.loads(json.dumps(design.to_dict())))
    wanted = pd.get_dummies(table["site"]).to_numpy(float) * (table[["arm"]] == "B").to_numpy()
    matrix = loaded.matrix(table, IDS)
    assert np.linalg.matrix_rank(matrix) == np.linalg.matrix_rank(np.hstack([matrix, wanted])) == 3
    if formula == "arm:site":
        assert_array_equal(matrix, wanted)


def test_interactions_with_what_the_strata_fix(table):
    table = table.assign(
        urban=(table["trial"] == "a") * 1.0, dose=table["trial"].map({"a": 1, "b": 2, "c": 4})
    )
    strata = Levels.from_column(table, "dose", IDS)
    assert Design.from_formula("age * urban", table, IDS, strata).names == ["age", "age:urban"]
    with pytest.warns(DataWarning, match=r"trend.*C\(dose\)"):
        assert Design.from_formula("age:dose", table, IDS, strata).names == ["age:dose"]


def test_a_part_codes_a_level_that_it_lacks_as_its_commonest(table):
    table["trial"] = ["a"] * 6 + ["b"] * 10 + ["c"] * 14
    table["rare"] = (np.arange(N) == 0) * 1.0
    whole = Design.from_formula("C(trial, reference='a') + rare + center(age)", table, IDS)
    part = whole.for_part(table[6:], IDS[6:], np.zeros(N - 6))
    assert part.left_out == ["trial[a]", "rare"] and part.names == ["trial[b]", "center(age)"]
    expected = np.column_stack([table["trial"] == "b", table["age"] - table["age"][6:].mean()])
    assert_allclose(part.matrix(table, IDS), expected)


@pytest.mark.parametrize("strata", [["site", "sex"], ("site", "sex", "Site"), "site,sex", ["site + sex"]])
def test_strata_of_several_columns(strata):
    table = pd.DataFrame({"site": [10.0, 2.0, 10.0], "sex": ["M", "M", "F"]})
    levels = Levels.from_dict(json.loads(json.dumps(Levels.from_column(table, strata, IDS[:3]).to_dict())))
    assert levels.names == ["2 / M", "10 / F", "10 / M"]
    assert_array_equal(levels.codes(table, IDS[:3]), [2, 0, 1])
    with pytest.raises(InputError, match=r"level '2 / F' \(ids s0\)"):
        levels.codes(pd.DataFrame({"site": [2], "sex": ["F"]}), IDS[:1])
    assert_array_equal(
        incomplete_rows(None, table.assign(sex=["M", None, "F"]), strata), [False, True, False]
    )
