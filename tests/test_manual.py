"""Run the manual's ```python blocks and the notebooks, in this process. A ```py block is a fragment."""

import ast
import inspect
import re
import runpy
import textwrap
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pandas as pd
import pooch
import pytest

import bayesjm as bjm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
RUNNER = runpy.run_path(str(ROOT / "scripts" / "run_notebooks.py"))

# Small runs rightly warn. Those warnings are listed by pytest; any other is an error.
pytestmark = [
    pytest.mark.filterwarnings("default::bayesjm.errors.BayesjmWarning"),
    pytest.mark.filterwarnings("default:Estimated shape parameter of Pareto"),
    # Raised inside arviz_plots, by its rank and forest plots.
    pytest.mark.filterwarnings("default:Dataset.to_array is deprecated:FutureWarning"),
]


def python_blocks(text):
    """Give each block after enough empty lines that a traceback shows its line in the page."""
    found = re.finditer(r"^( *)```python\n(.*?)^\1```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2]) for match in found]


def execute(blocks):
    """Run (name, source) pairs in one namespace, and render each last value as a notebook would."""
    namespace = {"__name__": "__main__", "display": repr}
    for name, source in blocks:
        module = ast.parse(source, name)
        last = module.body.pop() if module.body and isinstance(module.body[-1], ast.Expr) else None
        try:
            exec(compile(module, name, "exec"), namespace)
            if last:
                repr(eval(compile(ast.Expression(last.value), name, "eval"), namespace))
        finally:
            plt.close("all")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    RUNNER["copy_examples"](tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BAYESJM_QUICK", "1")
    monkeypatch.setattr(pooch.Pooch, "fetch", lambda *_, **__: pytest.fail("an example tried to download"))
    monkeypatch.setattr(plt, "show", lambda: None)
    plt.switch_backend("agg")
    with plt.rc_context(), pd.option_context("display.float_format", None, "display.precision", 6):
        yield tmp_path


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_page_runs(page, folder):
    execute((str(page), block) for block in python_blocks(page.read_text("utf-8")))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, folder, monkeypatch, request):
    cells = [cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    if any("ctn0094" in cell for cell in cells):
        monkeypatch.setenv("BAYESJM_CTN0094", str(request.getfixturevalue("ctn_folder")))
    monkeypatch.chdir(folder / "notebooks")
    # These two magics only set how figures are shown.
    plain = (re.sub(r"(?m)^%(config|matplotlib) .*", "", cell) for cell in cells)
    execute((f"{path.name}, code cell {k}", cell) for k, cell in enumerate(plain, 1))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_with_the_outputs_of_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert not [each for each in outputs if each.output_type == "error" or "\r" in each.get("text", "")]
    assert not RUNNER["local_paths"](notebook)


def test_blocks_share_names_and_a_failure_points_at_its_line():
    page = "```python\nx = 0\n```\n```py\nnot run\n```\n1. Then\n   ```python\n   1 / x\n   ```\n"
    with pytest.raises(ZeroDivisionError) as caught:
        execute(("page", block) for block in python_blocks(page))
    assert caught.traceback[-1].lineno + 1 == 9


def test_stored_outputs_keep_warnings_and_lose_bars_and_paths():
    noise = (
        "\rSampling:  10%\rSampling:  90%\r      \rRunning longer.\n"
        "\n\rFolds: 1/5\x1b[A\n\r   \r\x1b[A/a/cell.py:3: DataWarning: Look here.\n  fit = model.sample()\n"
    )
    assert RUNNER["tidy"](noise) == "Running longer.\nDataWarning: Look here.\n"


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert not [name for name in bjm.__all__ if not re.search(rf"(?m)^::: bayesjm\.\S*\b{name}\b", page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_fragments_are_python(page):
    for fragment in re.findall(r"(?ms)^```py\n(.*?)^```", page.read_text("utf-8")):
        ast.parse(fragment)


def test_the_index_links_every_page():
    index = (ROOT / "docs" / "index.md").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"]({page.name})" not in index] == ["index.md"]


def test_every_remedy_is_an_option():
    calls = (bjm.JointData, bjm.JointModel, bjm.JointModel.sample, bjm.Fit.predict)
    options = {name for call in calls for name in inspect.signature(call).parameters}
    named = set(re.findall(r"[`(](\w+)=", (ROOT / "docs" / "symptoms.md").read_text("utf-8")))
    assert "cause" in named and not named - options


def test_the_recipe_for_upgrading_gives_each_column_its_own_prior():
    namespace = {}
    exec(python_blocks((ROOT / "docs" / "upgrading.md").read_text("utf-8"))[0], namespace)
    structure, _ = namespace["model"].description("a test")
    assert not structure.event.whitened_prior and not structure.event.spline.in_log_time


def test_the_version_is_the_same_everywhere():
    assert (
        tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"] == bjm.__version__
    )
    assert f"\nversion: {bjm.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
