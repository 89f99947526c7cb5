"""A fit and a report without the subjects: planted ids and values are searched for in every byte."""

import base64
import io
import json
import re
import warnings
import zlib
from contextlib import suppress
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_up_fits import EVENT, curve, made_up, model_for, simulate, zoo_fit

import bayesjm as bjm
from bayesjm.cli import commands
from bayesjm.cli.main import main
from bayesjm.report import page
from bayesjm.results.saving.sharing import WITHHELD, without_subjects

NUMBERS = {"unused": 987654.321, "age": 1.23456789, "value": 0.87654321, "time": 4.56789123, "score": 7.6543}
NUMBERS |= {"left": 3.21987654, "imputed": 6.54321987, "log_likelihood": -54.321987, "added": 2.3456781}
TEXTS = ["PATIENT-", "Rosalind", "ward7", "90210"]


@cache
def planted():
    strata = {"baseline_hazard": {"north": "0.05", "south": "0.1"}}
    cohort = simulate(n_subjects=60, event=EVENT | strata)
    values, subjects = (
        each.assign(id="PATIENT-" + each.id.astype(str)) for each in (cohort.trajectories, cohort.subjects)
    )
    values.loc[5, ["time", "value"]] = NUMBERS["time"], NUMBERS["value"]
    subjects = subjects.assign(name="Rosalind", unused=NUMBERS["unused"])
    subjects.loc[3, ["age", "left", "right"]] = NUMBERS["age"], NUMBERS["left"], np.nan
    model = model_for(replace(cohort, trajectories=values, subjects=subjects))
    problems = [
        (bjm.ConvergenceWarning, "The scores of PATIENT-3 did not settle."),
        (bjm.DataWarning, "These times lie far out: 3.21987654 (ids 90210)."),
        (bjm.ModelWarning, "Try more draws."),
    ]
    info = {"checkpoint": "/home/ward7/run", "dropped": ["90210"], "hazard": "linear"}
    tables = {
        "influence": pd.DataFrame({"who": ["90210"]}),
        "bootstrap": pd.DataFrame({"converged": [False], "failure": ["No value for ids 90210."]}),
    }
    fit = made_up(model, noise=0.05, problems=problems, info=info, tables=tables)
    posterior, ids = fit.idata["posterior"].to_dataset(), {"subject": fit.data.ids}

    def filled(name, dim, size):
        return ("chain", "draw", dim), np.full((2, 60, size), NUMBERS[name])

    extra = {"score": filled("score", "subject", 60), "imputed": filled("imputed", "imputed_cell", 1)}
    extra["added"] = (("chain", "draw"), np.full((2, 60), NUMBERS["added"]))
    posterior = posterior.assign(extra).assign_coords(ids | {"imputed_cell": ["PATIENT-3, age"]})
    fit.idata["posterior"] = posterior.assign_attrs(note="ward7")
    fit.idata["log_likelihood"] = xr.Dataset({"joint": filled("log_likelihood", "subject", 60)}, ids)
    fit.names = bjm.Names(event="relapse")
    return fit


def unpacked(content):
    """The bytes, with all that they hold as base64, as zlib streams or as HDF5 arrays and attributes."""
    layers = [content, *map(base64.b64decode, re.findall(rb"base64,([\w+/=]+)", content))]
    for layer in list(layers):
        for start in re.finditer(rb"\x78[\x01\x5e\x9c\xda]", layer):
            with suppress(zlib.error):
                layers.append(zlib.decompressobj().decompress(layer[start.start() : start.start() + 10**5]))
    if content.startswith(b"\x89HDF"):

        def read(name, entry):
            layers.append(repr(dict(entry.attrs)).encode())
            if isinstance(entry, h5py.Dataset):
                values = entry[...]
                layers.append(repr(values.tolist()).encode() if values.dtype.hasobject else values.tobytes())

        with h5py.File(io.BytesIO(content)) as file:
            file.visititems(read)
    return b"".join(layers)


def found_in(path):
    content = unpacked(path.read_bytes())
    spellings = {text: [text.encode(code) for code in ("utf-8", "utf-16-le", "utf-32-le")] for text in TEXTS}
    spellings |= {name: [np.float64(x).tobytes(), repr(x)[:8].encode()] for name, x in NUMBERS.items()}
    return {name for name, forms in spellings.items() if any(form in content for form in forms)}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    planted().save(path := tmp_path_factory.mktemp("ward7") / "shared.nc", subjects=False)
    return path, bjm.load(path)


def test_the_export_holds_nothing_that_was_planted_and_the_full_fit_holds_it_all(shared, tmp_path):
    planted().save(tmp_path / "full.nc")
    assert found_in(tmp_path / "full.nc") == {*TEXTS, *NUMBERS}
    assert not found_in(shared[0])
    assert planted().has_subjects and "score" in planted().idata["posterior"]


def test_warnings_keep_their_class_and_lose_their_subjects(shared):
    fit = shared[1]
    assert fit.problems[:3] == [WITHHELD, WITHHELD, "Try more draws."] and not fit.converged
    assert fit.info["hazard"] == "linear" and fit.names.event == "relapse"
    assert "60 subjects (left out)" in repr(fit)


def test_the_export_can_be_saved_again(shared, tmp_path):
    for subjects in (True, False):
        shared[1].save(tmp_path / "again.nc", subjects=subjects)
        assert (tmp_path / "again.nc").stat().st_size == pytest.approx(shared[0].stat().st_size, rel=0.05)
        assert not found_in(tmp_path / "again.nc")


def assert_predicts_alike(full, export, tables):
    calls = [
        lambda fit: fit.summary(level=0.8),
        lambda fit: fit.curve("mean_function", trajectory=fit.fitted.structure.trajectories[0].name),
        lambda fit: fit.predict(*tables, times=[2, 7], draws=30),
        lambda fit: fit.sample_event_times(*tables, draws=5, random_seed=1).to_dataframe("time"),
        lambda fit: fit.contrast(*tables, treatment={"z": 1}, control={"z": 0}, times=[5], draws=30),
    ]
    with warnings.catch_warnings(action="ignore", category=bjm.ExtrapolationWarning):
        for call in calls:
            pd.testing.assert_frame_equal(call(export), call(full), check_exact=True)


def test_the_export_predicts_exactly_as_the_full_fit(shared):
    assert_predicts_alike(planted(), shared[1], planted().data.subset([0, 1, 2]).to_frames())


def test_so_does_that_of_any_layout():
    cohort = simulate(n_subjects=40, trajectory=curve("poisson", exposure=[1, 3]))
    options = {"trajectory_covariates": "age", "memory": 1, "period": 4, "covariates": "z + scale(age)"}
    for full in (zoo_fit("everything"), made_up(model_for(cohort, **options), noise=0.02)):
        export = bjm.Fit(without_subjects(full))
        assert_predicts_alike(full, export, [full.data.subset([0, 1])])
        assert set(export.idata["posterior"]) == set(full.idata["posterior"])


def test_the_export_still_warns_where_a_stratum_ended_early():
    cohort = simulate(trajectory=None, event=EVENT | {"baseline_hazard": {"a": "0.05", "b": "0.1"}})
    table = cohort.subjects
    table.loc[(table.stratum == "b") & ~(table.right <= 9), ["left", "right"]] = 9.123456, np.nan
    export = bjm.Fit(without_subjects(made_up(model_for(cohort))))
    with pytest.warns(bjm.ExtrapolationWarning, match=r"b \(at 9.1\)"):
        export.predict_survival(None, table[table.stratum == "b"][:1], times=[15])


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.data,
        lambda fit: fit.predict(times=[1]),
        lambda fit: fit.contrast(treatment={"z": 1}, control={"z": 0}),
        lambda fit: fit.impute_event_times(),
        lambda fit: fit.loo(),
        lambda fit: fit.residuals(),
        lambda fit: fit.check_survival(),
        lambda fit: fit.check_trajectories(),
        lambda fit: fit.check_proportional_hazards(),
        lambda fit: fit.sample_posterior_predictive(),
        lambda fit: bjm.plots.data(fit),
        lambda fit: bjm.compare({"a": fit, "b": planted()}),
    ],
)
def test_a_call_that_needs_the_subjects_says_so(call, shared):
    with pytest.raises(bjm.InputError, match=r"saved without them \(subjects=False\)"):
        call(shared[1])


def with_covariates(formula, **columns):
    cohort = simulate(n_subjects=40, trajectory=None)
    with warnings.catch_warnings(action="ignore", category=bjm.DataWarning):
        cohort = replace(cohort, subjects=cohort.subjects.assign(**columns))
        return made_up(model_for(cohort, covariates=formula))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("site", r"site = Oslo \(2\)"),
        ("rare", r"rare = 1 \(2\)"),
        ("I(rank > 36)", r"I\(rank > 36\) = 1 \(3\)"),
        ("bs(age, df=4)", "smallest and the largest"),
    ],
)
def test_terms_that_point_to_a_few_people_are_named(formula, message, tmp_path):
    fit = with_covariates(
        formula, rank=range(40), site=["Bern", "Linz"] * 19 + ["Oslo"] * 2, rare=[1, 1] + [0] * 38
    )
    with pytest.warns(bjm.DataWarning, match=message):
        fit.save(tmp_path / "fit.nc", subjects=False)


def test_a_level_for_each_person_is_refused(tmp_path):
    fit = with_covariates("who", who=["a"] * 20 + [f"person {k}" for k in range(20)])
    with pytest.raises(bjm.InputError, match="alone in their level of 'who'"):
        fit.save(tmp_path / "fit.nc", subjects=False)
    with pytest.raises(bjm.InputError, match="True or False"):
        fit.save(tmp_path / "fit.nc", subjects="no")
    assert not list(tmp_path.iterdir())


def test_edited_facts_are_refused(tmp_path):
    tree = without_subjects(planted())
    stored = json.loads(tree.attrs["specification"])
    stored["without_subjects"]["stratum_ends"] = [1.0]
    tree.attrs["specification"] = json.dumps(stored)
    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    with pytest.raises(bjm.InputError, match="facts of the cohort"):
        bjm.load(tmp_path / "fit.nc")


def drawn_numbers(figure):
    arrays = [np.zeros(0)]
    for axes in figure.axes:
        arrays += [line.get_xydata() for line in axes.lines]
        for each in axes.collections:
            arrays += [path.vertices for path in each.get_paths()]
            arrays += [] if each.get_array() is None else [each.get_array().filled(0)]
    return np.concatenate([np.ravel(each) for each in arrays])


def test_the_report_shows_nobody(tmp_path, monkeypatch):
    # Pixels cannot be searched, so each image is replaced by the numbers that it is drawn from.
    monkeypatch.setattr(page, "quick_png", lambda figure, dpi: drawn_numbers(figure).tobytes())
    bjm.plots.write_report(planted(), tmp_path / "full.html")
    assert found_in(tmp_path / "full.html") >= {"PATIENT-", "90210", "ward7", "left", "value"}
    bjm.plots.write_report(planted(), path := tmp_path / "shared.html", subjects=False)
    text = path.read_text("utf-8")
    assert not found_in(path) and "model checks" in text and "Numbers at risk" in text
    assert not {"The data", "Residuals", "Survival", "Trajectories"} & set(re.findall(r'alt="(.*?)"', text))
    counts = re.findall(r"<td>(\d+)(?: \([\d.]+%\))?</td>", text[: text.index('id="figures"')])
    assert counts and not {"1", "2", "3", "4"} & set(counts)


def test_the_command_shares_a_fit_that_predicts_and_never_replaces_the_full_one(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "quick_png", lambda figure, dpi: drawn_numbers(figure).tobytes())
    commands._save(planted(), tmp_path / "full" / "fit.nc")
    assert main(["share", "full", "--out", "full"]) == 2 and "is a full fit" in capsys.readouterr().err
    assert main(["share", "full", "--out", "out", "--study-name", "<i>Ours"]) == 0
    assert "What remains" in capsys.readouterr().err
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert len(files) == 6 and not any(map(found_in, files))

    for name, table in zip("ts", planted().data.subset([0]).to_frames(), strict=True):
        table.to_csv(f"{name}.csv", index=False)
    assert main("predict out --trajectories t.csv --subjects s.csv --id id --out p.csv".split()) == 0  # noqa: SIM905
    assert "holds personal data" in capsys.readouterr().err
    assert main(["report", "out", "--out", "again.html"]) == 0
    text = (tmp_path / "again.html").read_text("utf-8")
    assert "&lt;i&gt;Ours" in text and "checks were not run" in text
