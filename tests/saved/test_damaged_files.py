"""A damaged or edited file gives a fit that works, or an InputError. FUZZ_EXAMPLES sets a longer search."""

import json
import os
import warnings
from contextlib import suppress
from functools import cache, reduce
from operator import getitem
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesjm as bjm
from bayesjm.results.saving import storage

pytestmark = pytest.mark.xdist_group("damaged files")
PATH = Path(__file__).with_name("format_1_mcem.nc")


def examples(count):
    return settings(derandomize=True, deadline=None, max_examples=int(os.environ.get("FUZZ_EXAMPLES", count)))


@cache
def whole(method="mcem"):
    return xr.load_datatree(PATH.with_stem(f"format_1_{method}"))


def opened(tree):
    """Load a tree as if from a file, without the time that one takes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage, "_open", lambda path: tree)
        return bjm.load("edited.nc")


def works_or_is_refused(load):
    # Absurd values may overflow, and say so.
    with warnings.catch_warnings(action="ignore"), suppress(bjm.InputError):
        fit = load()
        assert repr(fit) and fit.priors and fit.seconds is not None and isinstance(fit.tables, dict)
        assert len(fit.summary()) and len(fit.curve("log_baseline_hazard"))
        assert len(fit.predict(fit.data.subset([0]), times=[5], draws=2)) == 1


def places(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*path, key)
            yield from places(value[key], (*path, key))


def edited(path, value, method="mcem"):
    tree = whole(method).copy()
    stored = json.loads(tree.attrs["specification"])
    holder = reduce(getitem, path[:-1], stored)
    if value is ...:
        del holder[path[-1]]
    else:
        holder[path[-1]] = value
    tree.attrs["specification"] = json.dumps(stored)
    return tree


NUMBERS = [0, 1, -1, 3, 0.5, 10**6, 10**30, 1e308, 1e-308, np.nan, np.inf]
VALUES = [
    ...,
    None,
    True,
    "",
    "x",
    "age",
    "poisson",
    "nuts",
    [],
    [1],
    ["a", "b"],
    [[]],
    {},
    {"a": 1},
    *NUMBERS,
]


@examples(120)
@given(st.sampled_from(["mcem", "nuts"]), st.data())
def test_any_edit_of_the_specification(method, data):
    stored = json.loads(whole(method).attrs["specification"])
    path = data.draw(
        st.sampled_from([each for each in places(stored) if each[0] != "priors" or len(each) < 3])
    )
    tree = edited(path, data.draw(st.sampled_from(VALUES)), method)
    works_or_is_refused(lambda: opened(tree))


CHANGES = {
    "text": lambda v: v.astype(str),
    "whole": lambda v: v.copy(data=np.arange(v.size).reshape(v.shape)),
    "negative": lambda v: v.copy(data=-np.arange(v.size, dtype=float).reshape(v.shape)),
    "nan": lambda v: v.copy(data=np.full(v.shape, np.nan)),
    "infinite": lambda v: v.copy(data=np.full(v.shape, np.inf)),
    "zero": lambda v: v.copy(data=np.zeros(v.shape, v.dtype)),
    "huge": lambda v: v.copy(data=np.full(v.shape, 2**62, v.dtype)),
    "short": lambda v: xr.Variable((*v.dims[:-1], "other"), v.values[..., 1:]),
    "empty": lambda v: xr.Variable((*v.dims[:-1], "other"), v.values[..., :0]),
    "single": lambda v: xr.Variable("other", [1.0]),
    "deeper": lambda v: xr.Variable((*(f"{d}_" for d in v.dims), "other"), v.values[..., None]),
    "turned": lambda v: v.T,
}


@examples(60)
@given(st.sampled_from(["mcem", "nuts"]), st.sampled_from([*CHANGES, "drop", "group", "attrs"]), st.data())
def test_any_edit_of_a_group(method, change, data):
    tree = whole(method).copy()
    group = data.draw(st.sampled_from(list(tree.children)))
    content = tree[group].to_dataset()
    name = data.draw(st.sampled_from(list(content.variables)))
    del tree[group]
    if change in CHANGES:
        tree[group] = content.drop_vars(name).assign({name: CHANGES[change](content.variables[name])})
    elif change != "group":
        tree[group] = content.drop_vars(name) if change == "drop" else content.drop_attrs()
    works_or_is_refused(lambda: opened(tree))


@examples(5)
@given(st.randoms(use_true_random=True), st.sampled_from([b"", b"GCOL", b"OHDR", b"\x89HDF"]))
def test_any_damage_to_the_bytes(tmp_path_factory, rng, mark):
    content, size = bytearray(PATH.read_bytes()), rng.choice([1, 8, 512])
    at = max(content.find(mark, rng.randrange(len(content))), 0) + rng.randrange(100)
    content[at : at + size] = rng.choice([bytes(size), b"\xff" * size, rng.randbytes(size)])
    (path := tmp_path_factory.mktemp("damaged") / "fit.nc").write_bytes(content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage, "_SECONDS", 2)
        works_or_is_refused(lambda: bjm.load(path))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("trajectories", 0, "n_basis"), 10**9, "limit of 500"),
        (("trajectories", 0, "n_basis"), 5, "number of its parameters"),
        (("trajectories", 0, "n_basis"), 7, "number of its parameters"),
        (("trajectories", 0, "window"), [20, 0], "not an interval"),
        (("event", "spline", "n_strata"), 10**9, "strata"),
        (("event", "spline", "knots"), [0.4, 0.1], "not in order"),
        (("event", "scale", 0), 0, "units"),
        (("event", "design", "formula"), "z + age + log(age) + site", "edited"),
        (("event", "design", "formula"), "open('f')", "not allowed in a formula"),
    ],
)
def test_a_model_that_cannot_be_the_saved_one_is_refused(path, value, message):
    with pytest.raises(bjm.InputError, match=rf"edited\.nc is damaged.*{message}"):
        opened(edited(("structure", *path), value))


def test_added_fields_and_groups_are_let_through():
    tree = edited(("note",), {"by": "me"})
    tree["mine"] = xr.Dataset({"x": 1})
    assert opened(tree).summary().equals(opened(whole().copy()).summary())


def link_to_itself(file):
    file["posterior/loop"] = file["posterior"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda file: file.create_dataset("x", (10**6, 10**6), "f8", chunks=(9, 9)),
            r"limit of [\d,]+ bytes",
        ),
        (lambda file: file.create_dataset("x", data=["a" * 10**5] + [""] * 10**4), r"limit of [\d,]+ bytes"),
        (lambda file: file.create_dataset("x", (4,), "u1", external=[("mine", 0, 4)]), "another file"),
        (lambda file: file.update(x=h5py.ExternalLink("other.nc", "/")), "x is a link"),
        (link_to_itself, "loop is a link"),
    ],
)
def test_what_a_file_claims_is_limited(tmp_path, spoil, message):
    (path := tmp_path / "fit.nc").write_bytes(PATH.read_bytes())
    with h5py.File(path, "r+") as file:
        spoil(file)
    with pytest.raises(bjm.InputError, match=message):
        bjm.load(path)


def test_the_number_of_variables_is_limited(monkeypatch):
    monkeypatch.setattr(storage, "_MOST_ENTRIES", 20)
    with pytest.raises(bjm.InputError, match="limit of 20 groups and variables"):
        bjm.load(PATH)


def test_damage_that_sends_hdf5_into_an_endless_loop(tmp_path, monkeypatch):
    content = bytearray(PATH.read_bytes())
    at = content.index(b"GCOL") + 16  # the first object of a heap of text gets a length of 0
    content[at : at + 32] = bytes(32)
    (tmp_path / "fit.nc").write_bytes(content)
    monkeypatch.setattr(storage, "_SECONDS", 0.5)
    with pytest.raises(bjm.InputError, match="damaged"):
        bjm.load(tmp_path)


def test_one_changed_digit_is_noticed(tmp_path):
    content = storage.tree_bytes(whole())
    number = whole()["standardised"]["point"].values[3].tobytes()
    content = content.replace(number, bytes([number[0] ^ 1]) + number[1:])
    (tmp_path / "fit.nc").write_bytes(content.replace(b'"follow_up": 20.0', b'"follow_up": 21.0'))
    with pytest.warns(bjm.DataWarning, match=r"saved, in specification, standardised/point\. "):
        bjm.load(tmp_path)
