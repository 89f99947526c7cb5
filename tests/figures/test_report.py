import html
import json
import os
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from made_up_fits import made_up, model_for, simulate, zoo_fit

from bayesjm.plots import write_report
from bayesjm.report import page as report
from bayesjm.report import tables as report_tables
from bayesjm.report import text as report_text

pytestmark = pytest.mark.xdist_group("report")

EVENT = {"The data", "Baseline hazard and survival", "Survival", "Residuals"}
CURVES = {"The data", "Mean and eigenfunctions", "What each component does", "Size of the components"}
CURVES |= {"Trajectories"}
JOINT = {"Hazard ratios", "Proportional hazards", "Which part of the window matters"}
# The report runs no script, so a page around it looks in.
PROBE = """<iframe src="report.html" width="420" height="800" onload="
const page = contentDocument;
document.body.textContent = JSON.stringify({
  images: [...page.images].map(image => image.naturalWidth),
  bold: page.querySelectorAll('b').length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  verdictTop: page.getElementById('verdict').offsetTop,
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
    assert "The fit converged." in page_of("baseline_alone")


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


def test_the_tables_give_the_summary_to_a_tenth_of_a_standard_error():
    fit = zoo_fit("poisson")
    ratios, parameters = report_tables.estimates(fit)
    shown = {f"hazard_ratio[{row.cells[0]}]": row.cells for row in ratios.rows}
    shown |= {row.cells[0]: row.cells for row in parameters.rows}
    for row in fit.summary().itertuples():
        numbers = " ".join(shown[row.parameter][1:4]).replace("−", "-").replace(" to ", " ").split()
        expected = [row.estimate, row.se, row.lower, row.upper]
        np.testing.assert_allclose(np.array(numbers, float), expected, atol=row.se / 10, rtol=0)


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
    assert report_tables.number(value, se) == text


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
    survival = next(report._checks(made_up(model_for(cohort), truth=cohort)))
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
    assert seen["overflow"] == 0 and seen["verdictTop"] < 400
