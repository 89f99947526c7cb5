"""The package's shape: public paths that stay, imports that point one way, and one law for the event."""

import re
from importlib import import_module
from pathlib import Path

import pytest

import bayesjm as bjm

PACKAGE = Path(bjm.__file__).parent
RELEASED_PATHS = """
data.joint.JointData data.files.read_table presentation.modelfile.simulate model.JointModel
graph.priors.Priors graph.priors.Prior results.fit.Fit results.fit.load results.comparison.compare
cross_validation.cross_validate
results.accuracy.Accuracy results.checks_common.Check presentation.study.study presentation.study.Study
presentation.cli.main errors.InputError
""".split()  # noqa: SIM905
LAYERS = ["files", "data", "compiler", "model", "simulation", "inference", "results", "figures", "report"]


@pytest.mark.parametrize("path", RELEASED_PATHS)
def test_a_released_import_path_still_works(path):
    module, _, name = path.rpartition(".")
    found = getattr(import_module(f"bayesjm.{module}"), name)
    assert found.__name__ == name and found is getattr(bjm, name, found)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    later = [
        *LAYERS[LAYERS.index(layer) + 1 :],
        "joint_model",
        "fitting",
        "studies",
        "cli",
        "presentation",
        "graph",
    ]
    for path in (PACKAGE / layer).rglob("*.py"):
        assert not set(re.findall(r"from bayesjm\.(\w+)", path.read_text("utf-8"))) & set(later), path


def test_no_result_integrates_the_hazard_for_itself():
    users = {
        path.name
        for layer in LAYERS[6:]
        for path in (PACKAGE / layer).rglob("*.py")
        if "model.event.baseline" in path.read_text("utf-8")
    }
    # That one only watches the baseline's own total converge.
    assert users == {"convergence.py"}
