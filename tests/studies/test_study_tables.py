"""A study's arithmetic, on made-up results."""

import numpy as np
import pytest

from bayesjm.studies import tables


def result(estimate, half=1.0, status="converged"):
    return {
        "status": status,
        "parameters": {"eta[z]": [estimate, estimate - half, estimate + half, half / 2]},
    }


def summarise(results, truth=1.0):
    return tables.parameter_table(tables.replicate_rows({"m": results}, {"eta[z]": truth})).iloc[0]


def test_failures_are_counted_and_unconverged_fits_stay_in():
    row = summarise([result(0.5), result(1.5), result(4.0, 4.0, "unconverged"), {"status": "failed"}])
    assert (row["failed"], row["unconverged"]) == (1, 1)
    assert row[["mean", "median", "mean_se", "coverage", "power"]].tolist() == pytest.approx(
        [2, 1.5, 1, 1, 1 / 3]
    )
    assert row[["sd", "rmse"]].tolist() == pytest.approx([np.sqrt(6.5 / 2), np.sqrt(9.5 / 3)])


def test_an_interval_that_is_missing_or_beside_the_truth_does_not_cover():
    row = summarise([result(1.0), result(1.0, np.nan), result(3.0), result(-3.0)])
    assert (row["coverage"], row["power"], row["failed"]) == (0.25, 0.5, 0)


def test_a_method_with_no_estimate_keeps_its_row():
    row = summarise([{"status": "failed"}] * 2)
    assert row["failed"] == 2 and row[["mean", "sd", "rmse", "coverage"]].isna().all()


def test_monte_carlo_errors_match_the_spread_between_studies():
    rng, count = np.random.default_rng(0), 150
    # Laplace errors, for which the normal formula for an SD's error is 37% too small.
    rows = [summarise([result(x) for x in rng.laplace(1.2, 0.6, 200)]) for _ in range(count)]
    for name in ("mean", "sd", "rmse", "coverage"):
        stated = np.sqrt(np.mean([row[f"{name}_mcse"] ** 2 for row in rows]))
        assert stated / np.std([row[name] for row in rows]) == pytest.approx(1, abs=4 / np.sqrt(2 * count))


def test_curves_are_judged_where_the_fit_reaches():
    time = np.arange(0.25, 10, 0.5)
    near, far = time + np.array([[1.0], [-1], [2]]), time + np.array([[3.0], [2], [4]])
    far[:, 10:] = np.nan
    results = [{"curves": {"c": near}}, {"curves": {"c": far}}, {"status": "failed"}]
    whole, pointwise = tables.curve_tables({"m": results}, {"c": (time, time)})
    assert whole.loc[0, ["ise", "coverage", "failed"]].tolist() == pytest.approx([(10 + 45) / 2, 0.5, 1])
    assert pointwise["coverage"].tolist() == [0.5] * 10 + [1] * 10
    assert (pointwise.loc[0, ["q05", "median", "q95"]] - time[0]).tolist() == pytest.approx([1.1, 2, 2.9])


def test_a_choice_outside_the_candidates_is_shown():
    picks = [{"chosen": {"paper_aic": 2, "aic": 2, "bic": 1, "auto": auto}} for auto in (2, 4)]
    table = tables.selection_table([*picks, {"status": "failed"}], [1, 2])
    shares = table.set_index(["criterion", "n_components"])["share"]
    assert shares["auto"].to_dict() == {1: 0, 2: 0.5, 4: 0.5} and shares["bic"].to_dict() == {1: 1, 2: 0}
    assert (table["failed"] == 1).all()


def test_checks_count_rejections_among_the_tests_that_ran():
    table = tables.check_table({"m": [{"p_values": {"a": 0.01}}, {"p_values": {"a": 0.5}}, {}]})
    assert table.loc[0, ["rejected", "failed"]].tolist() == [0.5, 1]
