import codecs
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesjm as bjm
from bayesjm.model_files.analysis import ModelFile
from bayesjm.model_files.toml_text import check_table, keywords, read_toml

ROOT = Path(__file__).parents[2]
TEXT = '# Étude\n[model]\ncovariates = "âge + z"\nn_basis = 8\n'
CONTENT = {"model": {"covariates": "âge + z", "n_basis": 8}}


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "model.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    encoding=st.sampled_from(["utf-8", "utf-16-le", "utf-16-be"]),
    mark=st.sampled_from(["", "\ufeff"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    tail=st.sampled_from(["", "\x1a"]),
    quotes=st.sampled_from(['""', "“”", "‘’"]),
)
def test_every_way_of_saving_reads_the_same(tmp_path_factory, encoding, mark, ending, tail, quotes):
    text = TEXT.replace('"', quotes[0], 1).replace('z"', "z" + quotes[1]).replace("\n", ending)
    path = tmp_path_factory.getbasetemp() / "saved.toml"
    path.write_bytes((mark + text + tail).encode(encoding))
    assert read_toml(path) == CONTENT


def test_a_code_page_is_accepted_only_where_it_cannot_matter(write):
    assert read_toml(write(TEXT.replace("â", "a").encode("cp1252")))["model"]["covariates"] == "age + z"
    with pytest.raises(bjm.InputError, match=r"covariates.*Save it as UTF-8"):
        read_toml(write(TEXT.encode("cp1252")))
    assert read_toml(write(codecs.BOM_UTF32_LE + TEXT.encode("utf-32-le"))) == CONTENT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[modle]", "Did you mean 'model'"),
        ("seed = 1", "under a heading"),
        ("[model]\nn_component = 2", "Did you mean 'n_components'"),
        ('[model]\nn_basis = "8"', "n_basis must be a whole number"),
        ("[model]\nfamily = gaussian", "line 2.*Text goes in quotes"),
        ("[model]\nresolution = 0,5", "with a point"),
        ("[data]\nsubject = 'a.csv'", "Did you mean 'subjects'"),
        ("[data]\ndataset = 'pcb'", "Did you mean 'pbc'"),
        ("[data]\ndataset = 'ctn0094'\nsubstances = 'x'", "Did you mean 'substance'"),
        ('[data]\nsubjects = "C:\\Users\\a.csv"', "single quotes"),
        ('[data]\nsubjects = "data\\new.csv"', "single quotes"),
        ("[fit]\nmethod = 'nut'", "Did you mean 'nuts'"),
        ("[fit]\ndraw = 10", "Did you mean 'draws'"),
        ("[fit]\ndraws = 1000000000", "draws is past the limit of 100,000"),
        ("[model]\nwindow = [0, [9]]", "window must be a flat list"),
        ("[priors.eta]\ndistribution = []", "Unknown prior distribution"),
        ("[fit]\nseed = -1", "seed must be"),
        ("[simulation]\nn_subject = 5", "Did you mean 'n_subjects'"),
        pytest.param("a = " + "[" * 5000, "nest too deeply", id="nested"),
    ],
)
def test_a_mistake_is_named_with_its_file(write, text, message):
    with pytest.raises(bjm.InputError, match=rf"model\.toml.*{message}"):
        ModelFile.read(write(text))


def test_types_come_from_the_signature():
    def fit(n: int | Literal["auto"], x: float | None, window: Sequence[float], other: int | Path): ...

    check_table("t", {"n": "auto", "x": 1, "window": [0, 1], "other": "any"}, keywords(fit))
    for table, message in [({"n": True}, "a whole number or 'auto'"), ({"window": 3}, "a list")]:
        with pytest.raises(bjm.InputError, match=message):
            check_table("t", table, keywords(fit))


def test_lists_and_tables_reach_the_model_and_the_data(write):
    text = "[data]\nmissing = {age = [99]}\n[model]\nstrata = ['site', 'sex']\nhazard = 'auto'"
    stated = ModelFile.read(write(text))
    assert stated.model_options == {"strata": ["site", "sex"], "hazard": "auto"}
    assert stated.data_options == {"missing": {"age": [99]}}


def test_paths_are_relative_to_the_file(write, tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "s.csv").write_text("who,left,right\na,1,2\nb,3,\n")
    write("[data]\nsubjects = 'data\\s.csv'\nid = 'who'")
    monkeypatch.chdir(tmp_path / "data")
    stated = ModelFile.read("../model.toml", for_fitting=False)
    monkeypatch.chdir(ROOT)
    assert list(stated.data().ids) == ["a", "b"]


def test_overrides_win_and_another_method_sheds_foreign_options(write):
    stated = ModelFile.read(write(TEXT + "[fit]\nseed = 5\ndraws = 10\nprogressbar = false"))
    changed = stated.override(model_options={"n_basis": 6}, method="mcem", seed=0)
    assert changed.model_options == {"covariates": "âge + z", "n_basis": 6}
    assert (changed.method, changed.seed, changed.fit_options) == ("mcem", 0, {"progressbar": False})
    assert stated.override() == stated


def test_named_data_take_the_place_of_a_simulation_or_a_data_set():
    files = {"trajectories": "t.csv", "subjects": "s.csv"}
    for name in ("paper_gaussian", "ctn_cocaine"):
        assert ModelFile.read(name, for_fitting=False).override(data_options=files).data_arguments() == files


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_files_are_valid(path):
    stated = ModelFile.read(path).override(seed=1)
    if stated.is_simulated:
        assert stated.model(stated.simulate()).data.n_subjects == stated.design.n_subjects


def test_the_manuals_examples_are_valid(write):
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/command-line.md").read_text("utf-8"), re.DOTALL)
    analysis, design = (ModelFile.read(write(example)) for example in examples)
    assert analysis.fit_options == {"draws": 2000}
    assert len(design.simulate(random_seed=1).subjects) == 200
