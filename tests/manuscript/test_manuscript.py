import re
import warnings
import zipfile
from dataclasses import fields

import docx
import numpy as np
import pandas as pd
import pytest
from made_up_fits import made_up, model_for, simulate, zoo_fit

import bayesjm as bjm
from bayesjm.cli.main import main
from bayesjm.manuscript.latex import escaped
from bayesjm.manuscript.sentences import PRIORS
from bayesjm.review.wording import interval

ODD = r"=50% & \b_{x}"


@pytest.fixture(scope="module")
def trial():
    cohort = simulate(n_subjects=90)
    subjects, curves = cohort.subjects.copy(), cohort.trajectories.copy()
    subjects["arm"] = np.resize(["placebo", ODD, "low: 5 mg"], len(subjects))
    subjects["notes"] = "PLANTED note"
    for table in (subjects, curves):
        table["id"] = "PLANTED" + table["id"].astype(str)
    data = bjm.JointData(curves, subjects, **cohort.data_options)
    formula = "age * z + C(arm, reference='placebo')"
    fit = made_up(
        bjm.JointModel(data, covariates=formula, n_components=2, n_basis=6, hazard_knots=4), noise=0.05
    )
    fit.names = {"study": "A & B", "marker": "craving", "event": "relapse", "time_unit": "weeks"}
    return fit


@pytest.fixture(scope="module")
def written(trial, tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    answers = pd.DataFrame([dict.fromkeys(["question", "check", "answer", "finding", "caution"], "β | x")])
    paper = trial.manuscript(
        out, per={"AGE": 10}, times=[5, 10], formats="pdf", review=answers.assign(id="PLANTED1")
    )
    return paper, out


def test_ratios_are_for_the_stated_units(trial):
    eta = trial.summary(level=0.9).set_index("parameter")
    found = trial.hazard_ratios(per={"age": 10}, level=0.9).set_index("parameter")
    for term, step, unit in [("age", 10, "per 10"), ("z", 1, "1 vs 0"), ("age:z", 10, "per 10 × 1 vs 0")]:
        row, ends = found.loc[f"hazard_ratio[{term}]"], ["estimate", "lower", "upper"]
        assert row[ends].tolist() == pytest.approx(np.exp(step * eta.loc[f"eta[{term}]", ends]).tolist())
        assert row.unit == unit
    assert found.unit["hazard_ratio[arm[low: 5 mg]]"] == "low: 5 mg vs placebo"
    assert found.term["hazard_ratio[score 2, per SD]"] == "craving, score 2"
    per_sd = trial.hazard_ratios(per={"age": "sd"}).set_index("term").estimate["age"]
    assert np.log(per_sd) == pytest.approx(eta.estimate["eta[age]"] * trial.data.table.age.std(ddof=0))


def test_differences_are_those_of_contrast_and_the_area_between_the_curves(trial, written):
    found = pd.read_csv(written[1] / "table_differences.csv").set_index(["arm", "quantity", "time"])
    own, settings = found.loc["low: 5 mg"], {"treatment": {"arm": "low: 5 mg"}, "control": {"arm": "placebo"}}
    direct = trial.contrast(**settings, times=[5]).set_index("setting").estimate
    assert own.estimate["survival", 5] == pytest.approx(direct["difference"], abs=1e-3)
    assert own.control_estimate["survival", 5] == pytest.approx(direct["control"], abs=2e-3)
    curves = pd.read_csv(written[1] / "figure_survival.csv").pivot(
        index="time", columns="series", values="estimate"
    )
    gap = curves["arm: low: 5 mg"] - curves["arm: placebo"]
    assert own.estimate["restricted_mean", 10] == pytest.approx(np.trapezoid(gap, gap.index), rel=0.01)


def test_no_file_holds_an_id_or_an_unused_column(written):
    paper, out = written
    assert sorted(paper.files) == sorted(path for path in out.iterdir() if path.is_file())
    with zipfile.ZipFile(out / "manuscript.docx") as archive:
        inside = [archive.read(name) for name in archive.namelist()]
    assert not [
        each for each in [*inside, *(path.read_bytes() for path in paper.files)] if b"PLANTED" in each
    ]


def test_word_and_latex_hold_every_table_with_text_as_typed(written):
    paper, out = written
    document = docx.Document(out / "manuscript.docx")
    for (name, table), found in zip(paper.tables.items(), document.tables, strict=True):
        rows = [list(table.cells), *table.cells.to_numpy().tolist()]
        assert [[cell.text for cell in row.cells] for row in found.rows] == rows
        source = (out / f"table_{name}.tex").read_text("ascii")
        assert all(" & ".join(map(escaped, row)) in source for row in rows)
    assert escaped(ODD) == r"=50\% \& {\textbackslash}b\_\{x\}"
    assert f"'{ODD} vs placebo" in (out / "table_hazard_ratios.csv").read_text("utf-8")


def test_figures_have_a_columns_width_and_draw_their_numbers(written):
    paper, out = written
    for name, each in paper.figures.items():
        box = re.search(rb"MediaBox \[ 0 0 ([\d.]+)", (out / f"figure_{name}.pdf").read_bytes())
        assert float(box[1]) / 72 * 25.4 == pytest.approx(85)
        lines = [line for axes in each.figure.axes for line in axes.lines]
        drawn = np.concatenate([np.ravel(line.get_data()) for line in lines]).astype(float)
        assert np.isin(pd.read_csv(out / f"figure_{name}.csv").estimate.round(9), drawn.round(9)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arm": "arms"}, "Did you mean 'arm'"),
        ({"control": "Placebo"}, "Did you mean 'placebo'"),
        ({"per": {"arm": 2}}, "Valid: age, z"),
        ({"per": {"age": -1}}, "above 0"),
        ({"times": [500]}, "Nobody was followed"),
        ({"width": 3.3}, "millimetres"),
        ({"formats": "tiff"}, "Unknown format"),
        ({"level": 95}, "level must"),
        ({"review": "yes"}, "review must"),
        ({"arms": "z"}, "Did you mean 'arm'"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(trial, tmp_path, options, message):
    with pytest.raises(bjm.InputError, match=message):
        trial.manuscript(tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_an_edited_file_is_never_replaced(trial, tmp_path):
    (tmp_path / "manuscript.docx").write_text("my own words")
    with pytest.raises(bjm.InputError, match="Will not overwrite"):
        trial.manuscript(tmp_path)


@pytest.mark.parametrize(
    ("name", "tables", "figures"),
    [
        ("everything", "cohort hazard_ratios differences parameters", 5),
        ("no_components", "cohort hazard_ratios differences parameters", 2),
        ("baseline_alone", "cohort", 1),
        ("fpca", "cohort parameters", 2),
    ],
)
def test_every_kind_of_model_has_a_manuscript(name, tables, figures):
    fit = zoo_fit(name)
    with warnings.catch_warnings(record=True, action="always") as caught:
        paper = fit.manuscript(arm="z" if "differences" in tables else None, width="double")
    assert list(paper.tables) == tables.split() and len(paper.figures) == figures
    assert any("had entered" in each for each in paper.cautions) == (name == "everything")
    assert ("Priors" in paper.methods) == (fit.method == "nuts")
    assert ("baseline" in paper.methods) == (name != "fpca")
    assert ("component" in paper.methods) == (name in ("everything", "fpca"))
    # Made-up chains are too short to pass.
    assert any(each.category is bjm.ConvergenceWarning for each in caught) != fit.converged
    assert all(
        ("DID NOT CONVERGE" in str(each)) != fit.converged for each in [paper.methods, *paper.tables.values()]
    )


def test_the_methods_state_this_fits_own_facts(gaussian_fit):
    text, worst = gaussian_fit.methods(level=0.9), gaussian_fit.diagnostics().r_hat.max()
    for fact in [
        "100 subjects",
        "2 principal components",
        "8 cubic B-splines",
        "linear in time, with 12 knots",
        "changes of slope, half-normal (scale 30)",
        "4 chains of 1,000 draws",
        "90% credible",
        f"R-hat was {worst:.3f}",
        f"bayesjm {bjm.__version__}",
        "10.1214/15-AOAS852",
    ]:
        assert fact in text
    assert "inflation" not in text and "chosen" not in text and "dispersion" not in text


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"memory": 1}, "autoregressive, at lag 1"),
        ({"trajectory_covariates": "z"}, "shifted by the terms z"),
        ({"scores": "flexible"}, "several modes"),
        ({"strata": "z", "covariates": "age"}, "2 levels of z had its own baseline"),
        ({"resolution": 0.5}, "t − 0.5"),
        ({"hazard": "log", "hazard_knots": 0}, "was linear in log time"),
    ],
)
def test_each_option_is_described_only_when_it_is_on(option, words):
    assert words in made_up(model_for(simulate(n_subjects=40), **option)).methods()
    assert words not in zoo_fit("gaussian").methods()


def test_every_prior_has_its_words():
    assert {each.name for each in fields(bjm.Priors)} <= set(PRIORS)


def test_an_interval_is_never_rounded_onto_no_effect():
    assert interval(2.976, 1.003, 8.831, null=1) == "2.976 (1.003 to 8.831)"
    assert interval(1.0004, 1.0002, 1.0006, null=1) == "1.00040 (1.00020 to 1.00060)"
    assert interval(np.nan, 0, 1) == "not estimable"


def test_the_command_writes_from_a_saved_fit(tmp_path, capsys):
    fit = bjm.Fit(zoo_fit("no_components").idata.copy())
    fit.save(tmp_path / "fit.nc")
    words = ["manuscript", str(tmp_path), "--out", str(tmp_path / "paper"), "--formats", "svg"]
    assert main([*words, "--arm", "z", "--control", "1", "--per", "age=10", "--event-name", "relapse"]) == 0
    shown = capsys.readouterr()
    assert "Free of relapse" in shown.out and "per 10" in shown.out and "personal data" in shown.err
    assert set(pd.read_csv(tmp_path / "paper" / "table_differences.csv").control) == {1}
    assert 'width="240.94' in (tmp_path / "paper" / "figure_survival.svg").read_text("utf-8")  # 85 mm
    assert main(words) == 0 and "from an earlier run" in capsys.readouterr().err
    assert main([*words, "--per", "10"]) == 2
