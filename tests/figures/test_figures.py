"""The figures show the fit's own numbers. The report's tests render them all."""

import io
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from made_up_fits import FAMILIES, curve, made_up, model_for, simulate, zoo_fit
from matplotlib.figure import Figure
from scipy.special import expit

import bayesjm as bjm
from bayesjm import plots
from bayesjm.figures.canvas import plain


def line(axes, label):
    (found,) = (each for each in axes.lines if each.get_label() == label)
    return np.asarray(found.get_xdata(), float), np.asarray(found.get_ydata(), float)


def svg(figure):
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(text := io.StringIO(), format="svg")
    return text.getvalue()


def test_the_heat_map_and_the_intervals_share_their_rows():
    values = pd.DataFrame({"id": list("aabbc"), "time": [1, 2, 1, 2, 2], "value": [1, 2, 3, 4, 5]})
    events = pd.DataFrame({"id": list("abc"), "left": [1, 7, 2], "right": [None, 7, 4]})
    heat, outcome = plots.data(bjm.JointData(values, events)).axes[:2]
    assert [label.get_text() for label in heat.get_yticklabels()] == ["c", "b", "a"]
    np.testing.assert_array_equal(heat.collections[0].get_array().filled(0), [[0, 5], [3, 4], [1, 2]])
    np.testing.assert_array_equal(outcome.collections[1].get_segments(), [[[2, 0], [4, 0]]])
    np.testing.assert_array_equal(
        [line(outcome, "Event"), line(outcome, "Censored")], [[[7], [1]], [[1], [2]]]
    )


def test_a_large_cohort_is_thinned_and_says_so():
    heat = plots.data(zoo_fit("sparse"), max_subjects=35).axes[0]
    assert len(heat.collections[0].get_array()) == 35 and heat.get_ylabel().startswith("35 of 80")


def test_a_components_effect_is_on_the_scale_of_the_values():
    cohort = simulate(trajectory=curve("bernoulli"))
    axes = plots.components(made_up(model_for(cohort), truth=cohort)).axes[0]
    # The first eigenfunction is 1 / √10, and its eigenvalue 10.
    for label, shift in [("Score +1 SD", 1), ("Score 0", 0), ("Score −1 SD", -1)]:
        time, height = line(axes, label)
        np.testing.assert_allclose(height, expit(time / 10 - 0.5 + shift), atol=1e-6)


@pytest.mark.parametrize("at", ["average", "zero"])
def test_the_baseline_is_the_true_one(at):
    cohort = simulate()
    hazard, survival = plots.baseline(made_up(model_for(cohort), truth=cohort), at=at).axes
    relative = np.exp((0.7 * cohort.subjects.z - 0.3 * cohort.subjects.age).mean() * (at == "average"))
    time = hazard.lines[0].get_xdata()
    np.testing.assert_allclose(hazard.lines[0].get_ydata(), 0.06 * np.exp(time / 20) * relative)
    np.testing.assert_allclose(survival.lines[0].get_ydata(), np.exp(-1.2 * np.expm1(time / 20) * relative))


def test_bands_are_those_of_the_fit_at_the_level_asked():
    fit = zoo_fit("gaussian")
    table = fit.curve("coefficient_function", level=0.5)
    heights = plots.coefficient_function(fit, level=0.5).axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == {*table.lower, *table.upper}


def test_an_unbounded_hazard_ratio_is_drawn_with_arrows():
    fit = made_up(model_for(simulate(trajectory=None)))
    fit._stored["standard_errors"]["hazard_ratio[z]"] = 1e6
    figure = plots.hazard_ratios(fit)
    assert {"<", ">"} <= {each.get_marker() for each in figure.axes[0].lines} and "to ∞" in svg(figure)


@pytest.mark.parametrize("name", [*FAMILIES, "everything", "no_components", "fpca"])
def test_a_prediction_shows_what_predict_gives(name):
    fit = zoo_fit(name)
    one, axes = fit.data.subset([6]), plots.prediction(fit, id=7).axes
    if name != "fpca":
        np.testing.assert_allclose(line(axes[-1], "Predicted")[1], fit.predict_survival(one).estimate)
    for each, curves in zip(axes, one.curves.values(), strict=False):
        np.testing.assert_allclose(line(each, "Observed")[1] * (7 if name == "binomial" else 1), curves.value)


def test_a_new_subject_needs_no_outcome_and_no_trajectory():
    figure = plots.prediction(zoo_fit("gaussian"), None, pd.DataFrame({"id": ["$1$"], "z": [1], "age": [0]}))
    assert "Subject $1$" in svg(figure) and [text.get_text() for text in figure.legends[0].texts] == [
        "Predicted"
    ]


def test_calibration_has_a_panel_for_each_horizon():
    fit = zoo_fit("no_components")
    accuracy = fit.accuracy(fit.data, times=[5, 9], draws=20)
    points = np.vstack([axes.lines[-1].get_xydata() for axes in plots.calibration(accuracy).axes])
    np.testing.assert_allclose(points, accuracy.calibration[["predicted", "observed"]])


def test_the_history_shows_each_iteration():
    columns = ["log_likelihood", "step", "n_draws", "acceptance", "step_error"]
    table = pd.DataFrame([[-90, 4, 96, 0.8, 0.5], [-80, 0.1, 300, 0.7, 0.08]], columns=columns)
    model = model_for(simulate(n_subjects=40))
    figure = plots.history(made_up(model, tables={"history": table.assign(iteration=[1, 2])}))
    for axes, column in zip(figure.axes, columns, strict=False):
        low, high = axes.get_ylim()
        assert (
            list(axes.lines[0].get_ydata()) == list(table[column]) and table[column].between(low, high).all()
        )


def test_labels_are_drawn_as_typed():
    fit = zoo_fit("everything")
    drawn = svg(plots.comparison_forest({"_first": fit, r"$\oops{$": fit}))
    assert all(label in drawn for label in ("_first<", r">$\oops{$<", "beta[&lt;b&gt;x&lt;/b&gt; $a$:1]"))
    assert plain("âge 年\x00") == r"âge \u5e74\x00"


def test_figures_can_share_a_page_and_leave_the_settings_alone():
    page, before = Figure(layout="constrained"), mpl.rcParams["font.size"]
    left, right = page.subfigures(1, 2)
    assert (
        plots.scree(zoo_fit("fpca"), figure=left) is plots.components(zoo_fit("fpca"), figure=right) is page
    )
    assert (len(left.axes), len(right.axes), mpl.rcParams["font.size"]) == (1, 2, before)
    assert plots.scree(zoo_fit("fpca"))._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "refused"),
    [
        (
            "fpca",
            "coefficient_function baseline hazard_ratios residuals history prediction check calibration",
        ),
        ("baseline_alone", "eigenfunctions components scree coefficient_function hazard_ratios"),
    ],
)
def test_what_cannot_be_drawn_is_refused_by_name(name, refused):
    for figure in refused.split():
        with pytest.raises(bjm.InputError, match=rf"plots\.{figure} "):
            getattr(plots, figure)(zoo_fit(name))


def test_an_id_is_taken_as_typed_before_it_is_read_as_a_number():
    cohort = simulate(n_subjects=40, trajectory=None)
    ids = ["007", "7.0", *map(str, range(10, 48))]
    fit = made_up(model_for(replace(cohort, subjects=cohort.subjects.assign(id=ids))))
    assert [plots.prediction(fit, id=each).get_suptitle() for each in ("007", 7)] == [
        "Subject 007",
        "Subject 7.0",
    ]
    with pytest.raises(bjm.InputError, match="Unknown id '8'"):
        plots.prediction(fit, id=8)
