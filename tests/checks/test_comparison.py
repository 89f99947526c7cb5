from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_up_fits import ZOO, curve, made_up, model_for, simulate, zoo_fit

import bayesjm as bjm
from bayesjm.model.layout import flatten
from bayesjm.results.alignment import Relabelling

NUMBERS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def cohort():
    return simulate(n_subjects=80)


def relabelled(fit, source, sign):
    """The same fit, as if its components had come out in another order and with other signs."""
    moves, tree = Relabelling(np.array(source), np.array(sign, float)), fit.idata.copy(deep=True)
    tree["standardised"]["point"].values = flatten(
        moves.of_parameters(fit.fitted.structure, fit.fitted.point)
    )
    moved = moves[None, None].of_parameters(fit.fitted.structure, fit.fitted.draws)
    tree["standardised"]["draws"].values = flatten(moved)
    return bjm.Fit(tree)


def test_order_and_signs_of_components_change_nothing():
    fit = zoo_fit("everything")
    other = relabelled(fit, [1, 0, 2], [-1, 1, -1])
    assert not np.allclose(fit.summary(level=0.9).estimate, other.summary(level=0.9).estimate)
    table = bjm.compare({"a": fit, "b": other}, level=0.9)
    a, b = (table[table.fit == name].set_index("parameter") for name in "ab")
    pd.testing.assert_frame_equal(a[NUMBERS], fit.summary(level=0.9).set_index("parameter")[NUMBERS])
    pd.testing.assert_frame_equal(a[NUMBERS], b[NUMBERS])
    np.testing.assert_allclose(b[["difference", "se_ratio"]], [[0, 1]] * len(b), atol=1e-9)
    assert b.fitted_as["beta[use:2]"] == "beta[use:1], reversed"
    assert b.fitted_as["beta[use:1]"] == "beta[use:2]"


def test_overlaid_eigenfunctions_are_aligned_too():
    fit = zoo_fit("gaussian")
    figure = bjm.plots.comparison_curves([fit, relabelled(fit, [1, 0], [-1, 1])])
    assert len(figure.axes) == 6
    for axes in figure.axes:
        first, second = (line.get_ydata() for line in axes.lines if line.get_label().startswith("nuts"))
        np.testing.assert_allclose(first, second)


def test_differences_are_in_the_first_fits_standard_errors(cohort):
    model = model_for(cohort)
    first = made_up(model, truth=cohort, noise=0.05)
    second = made_up(model, point=replace(first.fitted.point, eta=first.fitted.point.eta + 0.2), noise=0.1)
    table = bjm.compare([first, second]).set_index(["fit", "parameter"])
    a, b = (fit.summary().set_index("parameter").loc["eta[age]"] for fit in (first, second))
    for row in ("eta[age]", "hazard_ratio[age]"):
        found = table.loc["mcem (2)", row]
        assert found.difference == pytest.approx((b.estimate - a.estimate) / a.se) and found.difference > 3
        assert found.se_ratio == pytest.approx(2) and found.seconds == 1.5


def test_fits_may_differ_in_components_basis_and_window(cohort):
    options = {"none": {"n_components": 0}, "one": {"n_components": 1, "n_basis": 9, "window": (-1, 11)}}
    fits = {name: made_up(model_for(cohort, **own)) for name, own in options.items()}
    fits["two"] = relabelled(made_up(model_for(cohort), truth=cohort), [1, 0], [1, -1])
    table = bjm.compare(fits).set_index(["parameter", "fit"])
    owners = table.reset_index().groupby("parameter").fit.agg(" ".join)
    assert owners[["eta[z]", "beta[1]", "beta[2]"]].tolist() == ["none one two", "one two", "two"]
    assert table.estimate["beta[1]", "two"] == pytest.approx(0.25)
    assert table.estimate["eigenvalue[2]", "two"] == pytest.approx(3)
    # The truth's first eigenfunction is constant, so the cosine is the other's mean over its RMS.
    shape = fits["one"].curve("eigenfunction", times=np.linspace(0, 10, 2001)).estimate
    assert table.overlap["beta[1]", "two"] == pytest.approx(shape.mean() / np.sqrt((shape**2).mean()), 1e-3)
    for draw in (bjm.plots.comparison_forest, bjm.plots.comparison_curves):
        assert [text.get_text() for text in draw(fits).legends[0].texts] == list(fits)


def test_one_trajectory_is_matched_with_its_namesake_among_several():
    design, options = ZOO["everything"]
    cohort = simulate(n_subjects=80, **design)
    counts = {name: 2 * (name == "use") for name in cohort.design.trajectories}
    alone = made_up(model_for(cohort, n_components=counts, **options))
    rows = (
        bjm.compare({"alone": alone, "both": zoo_fit("everything")}).set_index("parameter").loc["beta[use:1]"]
    )
    assert rows.fitted_as.tolist() == ["beta[1]", "beta[use:1]"] and (rows.overlap > 0.95).all()


def test_row_order_and_column_names_do_not_make_other_subjects(cohort):
    subjects = cohort.subjects[::-1].assign(id=lambda table: table.id.astype(str) + ".0")
    data = bjm.JointData(cohort.trajectories.rename(columns={"value": "mood"}), subjects, value="mood")
    again = bjm.JointModel(data, covariates="z + age", n_components=2, n_basis=6, hazard_knots=4)
    table = bjm.compare([made_up(model_for(cohort)), made_up(again)])
    assert (table.groupby("parameter").size() == 2).all()


def test_other_subjects_are_refused(cohort):
    model = model_for(cohort)
    fit, fewer = made_up(model), made_up(model.with_data(model.data.subset(np.arange(1, 80))))
    with pytest.raises(bjm.InputError, match=r"80 and 79 subjects, and only one has the ids 1\."):
        bjm.compare([fit, fewer])
    with pytest.raises(bjm.InputError, match=r"different subjects.*their ids agree"):
        bjm.compare([fit, made_up(model_for(simulate(1, n_subjects=80)))])


def test_other_values_of_the_same_subjects_are_pointed_out(cohort):
    doubled = replace(cohort, trajectories=cohort.trajectories.assign(value=lambda table: 2 * table.value))
    with pytest.warns(bjm.DataWarning, match="trajectory 'value' differ"):
        bjm.compare([made_up(model_for(cohort)), made_up(model_for(doubled))])


def test_what_is_not_several_fits_is_refused():
    fit = made_up(model_for(simulate(n_subjects=40, trajectory=curve("poisson"))))
    for wrong, message in [(fit, "two or more"), ([fit], "two or more"), ([fit, "fit.nc"], "not a str")]:
        with pytest.raises(bjm.InputError, match=message):
            bjm.compare(wrong)
