import subprocess
import sys

import arviz as az
import h5py
import pandas as pd
import pytest
import xarray as xr
from study_designs import STUDIES, quietly, simulated

import bayesjm as bjm

pytestmark = pytest.mark.xdist_group("saved fits")


@pytest.fixture(scope="module")
def tables():
    cohort = simulated("gaussian", n_subjects=40)
    ids = {1: "007", 2: "7", 3: "Zoë", 4: "患者", 5: "<b>x</b>", 6: "=1+1", 7: "a/b"}
    trajectories, subjects = (
        table.assign(id=table.id.map(lambda i: ids.get(i, f"s{i}")))
        for table in (cohort.trajectories, cohort.subjects)
    )
    extra = {"mg/day": cohort.scores[::-1, 0], "site": ["Zürich", "a/b"] * 20, "note": [None, "x"] * 20}
    return trajectories, subjects.assign(**extra)


@pytest.fixture(scope="module")
def fit(tables):
    options = STUDIES["gaussian"][1] | {"covariates": "`mg/day` + site", "resolution": None, "strata": None}
    return quietly(bjm.JointModel(bjm.JointData(*tables), **options).sample, draws=30, tune=60, chains=2)


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_everything_comes_back(fit, path, tables):
    loaded = bjm.load(path)
    assert loaded.idata.equals(fit.idata) and az.from_netcdf(path)["posterior"].equals(fit.idata["posterior"])
    pd.testing.assert_frame_equal(loaded.summary(level=0.9), fit.summary(level=0.9))
    assert (loaded.info, loaded.priors, loaded.problems) == (fit.info, fit.priors, fit.problems)
    assert list(loaded.data.ids) == list(tables[1].id)
    assert "eta[mg/day]" in set(loaded.summary().parameter)


def test_the_file_has_the_promised_layout(path):
    tree = az.from_netcdf(path)
    assert {name: tree["posterior"][name].dims[2:] for name in PROMISED} == PROMISED
    assert tree["posterior"].attrs["sampling_time"] > 0 and tree.attrs["bayesjm_format"] >= 1
    assert tree["sample_stats"]["diverging"].dtype == bool
    assert [each.shape for each in tree["log_likelihood"].values()] == [(2, 30, 40)]


PROMISED = {
    "beta": ("component",),
    "eta": ("covariate",),
    "eigenvalue": ("component",),
    "score": ("subject", "component"),
    "mean_function": ("time",),
    "eigenfunction": ("component", "time"),
    "coefficient_function": ("time",),
    "log_baseline_hazard": ("event_time",),
}


def test_saving_over_the_file_just_loaded(fit, path):
    bjm.load(path).save(path)
    assert bjm.load(path).idata.equals(fit.idata)
    assert list(path.parent.iterdir()) == [path]


PREDICT = """
import sys
import bayesjm as bjm, pandas as pd

fit = bjm.load("fit.nc")
fit.predict(*pd.read_pickle("tables.pickle"), times=[4, 10], random_seed=1).to_pickle("predicted.pickle")
assert not {"pytensor", "numba", "bayesjm.compiler.object_code"} & set(sys.modules)
"""


def test_a_new_process_predicts_the_same_without_compiling(fit, path, tables):
    pd.to_pickle(tables, path.parent / "tables.pickle")
    done = subprocess.run([sys.executable, "-c", PREDICT], cwd=path.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    expected = fit.predict(*tables, times=[4, 10], random_seed=1)
    pd.testing.assert_frame_equal(
        pd.read_pickle(path.parent / "predicted.pickle"), expected, check_exact=True
    )


def from_the_future(path):
    with h5py.File(path, "r+") as file:
        file.attrs["bayesjm_format"] = 99


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "no saved fit"),
        (lambda path: path.write_text("id,left\n"), "not a netCDF file"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf"), "not a fit"),
        (from_the_future, "format 99.*Upgrade"),
    ],
)
def test_other_files_are_refused_with_the_cause(path, spoil, message):
    spoil(path)
    with pytest.raises(bjm.InputError, match=message):
        bjm.load(path)
