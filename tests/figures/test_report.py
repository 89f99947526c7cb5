import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from made_up_fits import curve, made_up, model_for, simulate, zoo_fit

import bayesjm as bjm
from bayesjm.figures import numbers
from bayesjm.plots import write_report
from bayesjm.report import answer, checks, exhibits, words
from bayesjm.report import cohort as report_cohort
from bayesjm.report import tables as report_tables
from bayesjm.report import text as report_text

pytestmark = pytest.mark.xdist_group("report")

EVENT = {"The data", "Baseline hazard and survival", "Survival", "Residuals"}
CURVES = {"The data", "Mean and eigenfunctions", "What each component does", "Size of the components"}
CURVES |= {"Trajectories"}
JOINT = {"Hazard ratios", "Proportional hazards", "Which part of the window matters"}
# The report runs no script, so a page around it looks in.
PROBE = """<iframe src="report.html" width="360" height="800" onload="
const page = contentDocument;
document.body.textContent = JSON.stringify({
  images: [...page.images].map(image => image.naturalWidth),
  bold: page.querySelectorAll('b').length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  verdictTop: page.getElementById('verdict').offsetTop,
  hidden: [...page.querySelectorAll('#estimates .table')].map(box => box.scrollWidth - box.clientWidth),
  text: page.body.innerText})"></iframe>"""


@cache
def page_of(name):
    with TemporaryDirectory() as folder:
        write_report(zoo_fit(name), path := Path(folder, "new", "report.html"))
        return path.read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "figures"), [("everything", EVENT | CURVES | JOINT), ("fpca", CURVES), ("baseline_alone", EVENT)]
)
def test_the_page_holds_every_figure_that_applies_and_needs_no_other_file(name, figures):
    page = page_of(name)
    assert set(re.findall(r'<img alt="(.*?)"', page)) == figures
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="(.{5})', page))
    assert "<script" not in page and "<b>" not in page


def test_a_failed_fit_says_so_before_any_number():
    fit, page = zoo_fit("everything"), html.unescape(page_of("everything"))
    assert not fit.converged and page.index("did not converge") < page.index("<table")
    assert all(problem in page for problem in fit.problems) and '<tr class="flagged"><td' in page
    assert "The fit converged;" in page_of("baseline_alone")


def test_only_the_priors_in_use_are_listed():
    def listed(name):
        return set(re.findall(r">(\w+)</td><td[^>]*>[A-Z]\w+\(", page_of(name)))

    # These made-up fits hold their smoothing fixed.
    assert listed("fpca") == {"mean_trend", "score_sd", "noise_sd"} and not listed("baseline_alone")
    assert listed("everything") - listed("fpca") == {
        "beta",
        "eta",
        "correlation",
        "hazard_level",
        "hazard_rise",
    }


def read(text):
    return np.array(text.replace("−", "-").replace(" to ", " ").split(), float)


def test_the_tables_give_the_summary_with_even_digits():
    fit = zoo_fit("poisson")
    summary = fit.summary().set_index("parameter")
    for name, estimate, interval, se, _ in (row.cells for row in report_tables.parameters(fit).rows):
        expected = summary.loc[name, ["estimate", "lower", "upper", "se"]].to_numpy(float)
        np.testing.assert_allclose(read(f"{estimate} {interval} {se}"), expected, atol=expected[3] / 10)
    effects = report_tables.effects(fit)
    shown = " ".join(cell for row in effects.rows for cell in row.cells[1:])
    (decimals,) = {len(each) for each in re.findall(r"\.(\d+)", shown)}
    ratios = summary[summary.index.str.startswith("hazard_ratio")][["estimate", "lower", "upper"]]
    np.testing.assert_allclose(read(shown), ratios.to_numpy().ravel(), atol=0.51 * 10.0**-decimals)
    assert len(report_tables.parameters(fit).rows) == len(summary)


def test_one_extreme_ratio_keeps_its_digits_and_spoils_no_other():
    values = np.array([[2.969, 2.019, 4.772], [1.00002, 1.00001, 1.00003], [1e-7, 0, np.inf], [np.nan] * 3])
    assert numbers.ratio_texts(values) == [
        ["2.97", "2.02", "4.77"],
        ["1.0000200", "1.0000100", "1.0000300"],
        ["1.00e−07", "0.00", "∞"],
        ["", "", ""],
    ]


def sentences(points):
    return [f"{point.lead} {point.text}".strip() for point in points]


def test_the_answer_gives_the_true_directions_in_the_studys_names():
    cohort = simulate()
    fit = made_up(model_for(cohort), truth=cohort, noise=0.01)
    fit.names = bjm.Names("A trial", "craving", "relapse", "weeks")
    level, trend, z, age = sentences(answer.findings(fit))
    assert level.startswith("Higher craving throughout the window went with a higher rate of relapse")
    # The second shape is 5 − t, and its β is −0.3.
    assert trend.startswith("A downward trend in craving") and "a lower rate" in trend
    assert z.startswith("z = 1 (against 0) went with a higher rate of relapse: hazard ratio 2.01")
    assert age.startswith("Higher age went with a lower rate") and "per unit of age" in age
    labels = {
        label
        for exhibit in exhibits.figures(fit)
        for axes in exhibit.figure.axes
        for label in (axes.get_xlabel(), axes.get_ylabel())
    }
    assert {"Craving", "Time in the window (weeks)", "Follow-up time (weeks)"} <= labels
    assert not {"Value", "Follow-up time", "Probability of no event yet"} & labels
    events = np.isfinite(fit.data.outcomes.right).sum()
    assert f"{events} later had relapse, over a median follow-up of 20 weeks" in report_cohort.sentence(fit)


def test_an_interval_that_holds_one_claims_nothing():
    cohort = simulate(trajectory=None)
    said = sentences(answer.findings(made_up(model_for(cohort), truth=cohort, noise=1)))
    assert all("had no clear link" in each for each in said)


def test_terms_that_depend_on_others_get_no_sentence_of_their_own():
    cohort = simulate(trajectory=None)
    cohort = replace(cohort, subjects=cohort.subjects.assign(site=["a", "b|c", "d"] * 50))
    *simple, rest = sentences(answer.findings(made_up(model_for(cohort, covariates="z * age + site"))))
    assert [each.partition(")")[0] for each in simple] == ["site = b|c (against a", "site = d (against a"]
    assert "3 terms that cannot be read alone" in rest


@pytest.mark.parametrize(
    ("shape", "phrase"),
    [
        (lambda t: -1 - 0 * t, "lower x throughout"),
        (lambda t: t**6 - 0.02, "higher x late"),
        (lambda t: t - 0.5, "an upward trend"),
        (lambda t: np.cos(2 * np.pi * t), "lower x in mid-window and higher before and after"),
        (lambda t: np.cos(20 * t), "repeated rises and falls"),
    ],
)
def test_a_shape_is_put_into_words(shape, phrase):
    assert phrase in words.shape_in_words(shape(np.linspace(0, 1, 101)), "x")


def test_the_verdict_covers_the_checks_and_gives_each_failure_its_remedy():
    cohort = simulate(
        event=None, covariates=None, trajectory=curve("student_t", beta=[0, 0], degrees_of_freedom=3)
    )
    fit = made_up(model_for(cohort, family="gaussian"), noise=0.001)
    checked = checks.run_checks(fit, draw=False)
    verdict, failed = answer.verdict(fit, checked), [test for test in checked.tests if test.failed]
    assert fit.converged and not fit.problems and verdict.level == "caution"
    assert f"{len(failed)} of {len(checked.tests)} model checks failed" in verdict.reason
    assert all(each.remedy for each in verdict.concerns)
    assert any("outliers" in each.lead and "student_t" in each.remedy for each in verdict.concerns)
    passed = checks.Checked(tests=[test for test in checked.tests if not test.failed])
    assert answer.verdict(fit, passed).level == "good"
    assert answer.verdict(fit, replace(passed, not_run=["It does not apply."])).level == "caution"


def test_rows_curves_and_warnings_of_unknown_kinds_are_shown(monkeypatch):
    cohort = simulate(trajectory=None, n_subjects=40)
    fit = made_up(model_for(cohort), truth=cohort, noise=0.01, problems=[(UserWarning, "Odd.")])
    summary, names = fit.summary(), ["hazard_ratio[z|death]", "hazard_ratio[new]", "cure[z]", "novel[x]"]
    longer = pd.concat([summary, summary.iloc[[-1] * 4].assign(parameter=names)])
    bands = pd.concat(fit.curve("log_baseline_hazard").assign(term=term) for term in "ab")
    monkeypatch.setattr(fit, "summary", lambda level=0.95: longer)
    monkeypatch.setattr(fit, "curve", lambda *_, **__: bands)
    monkeypatch.setattr(bjm.Fit, "curve_names", ["new_curve"])
    assert "rate of death" in sentences(answer.findings(fit))[-2]
    assert [row.cells[0] for row in report_tables.effects(fit).rows][-2:] == [
        "z = 1, against 0: death",
        "new",
    ]
    assert report_tables.parameters(fit).rows[-1].cells[0] == "novel[x]"
    assert "never to have the event" in answer.how_to_read(fit)[0]
    assert answer.verdict(fit, checks.Checked()).concerns[0].text == "Odd."
    drawn = {each.title: each.figure for each in exhibits.figures(fit)}
    assert [axes.get_title() for axes in drawn["New curve"].axes] == ["a", "b"]


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [
        (1.00002, 3e-6, "1.0000200"),
        (1.00002e-5, 1e-10, "1.000020e−05"),
        (-12345.6, 900, "−12,346"),
        (np.inf, 1, "∞"),
    ],
)
def test_numbers_keep_the_digits_that_matter(value, se, text):
    assert numbers.number(value, se) == text


@pytest.mark.parametrize(
    ("method", "info", "phrase"),
    [
        ("mcem", {"criterion": "bic"}, "observed-data BIC. Standard errors came from Louis"),
        ("mcem", {"bootstrap": 50, "bootstrap_failed": 2}, "48 of 50 resamples"),
        ("mcem", {"bootstrap": 12, "bootstrap_failed": 9}, "Louis"),
        ("two-stage", {}, "ignore the error in the scores"),
        ("raw-pca", {}, "unsmoothed"),
        ("laplace", {}, "maximised directly"),
    ],
)
def test_the_methods_say_where_the_errors_came_from(method, info, phrase):
    cohort = simulate(n_subjects=40)
    assert (
        phrase in report_text.methods(made_up(model_for(cohort), truth=cohort, method=method, info=info))[-1]
    )


def test_a_large_cohort_is_checked_on_a_sample_and_the_page_says_so():
    cohort = simulate(n_subjects=20_000, trajectory=None)
    survival = checks.run_checks(made_up(model_for(cohort), truth=cohort), draw=True).exhibits[0]
    sizes = [int(re.search(r"n = (\d+)", axes.get_title())[1]) for axes in survival.figure.axes]
    assert sum(sizes) == 2000 and "2,000 of the 20,000 subjects" in survival.caption


def test_a_browser_shows_the_figures_and_keeps_labels_as_text(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    (tmp_path / "report.html").write_text(page_of("everything"), "utf-8")
    (tmp_path / "probe.html").write_text(PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [*flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    done = subprocess.run([browser, *words], capture_output=True, encoding="utf-8", timeout=180, check=True)
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", done.stdout, re.DOTALL)[1]))
    assert len(seen["images"]) == len(EVENT | CURVES | JOINT) and min(seen["images"]) > 500
    assert seen["bold"] == 0 and "beta[<b>x</b> $a$:1]" in seen["text"]
    assert seen["hidden"] == [0, 0, 0]
    assert seen["overflow"] == 0 and seen["verdictTop"] < 400
