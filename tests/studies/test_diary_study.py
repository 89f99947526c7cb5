"""A study of a diary with memory, a cycle, covariates and exposures, from its flags to its table."""

import pandas as pd

from bayesjm.cli.main import main

DESIGN = """
[model]
family = "poisson"
n_components = 1
memory = 1
period = 7

[simulation]
n_subjects = 150
covariates.age = { distribution = "normal", mean = 4 }
covariates.arm = { distribution = "categorical", levels = ["a", "b"] }

[simulation.trajectory]
family = "zero_inflated_poisson"
zero_probability = 0.2
window = [1, 21]
grid = 21
mean = "-1"
eigenfunctions = ["1"]
eigenvalues = [4]
exposure = [1, 5]
memory = { 1 = 0.2, 7 = 0.1 }
period = 7
cycle = "0.4*sin(2*pi*t/7)"
covariate_effects = { age = 0.3, arm = { b = -0.5 } }
"""


def test_every_new_row_is_set_beside_its_truth(tmp_path):
    (tmp_path / "diary.toml").write_text(DESIGN)
    flags = "--family zero_inflated_poisson --memory 1,7 --trajectory-covariates age+arm --methods laplace"
    words = [*flags.split(), *"--replicates 1 --seed 1 --cores 1".split(), "--out", str(tmp_path / "out")]  # noqa: SIM905
    assert main(["study", str(tmp_path / "diary.toml"), *words]) == 0
    rows = pd.read_csv(tmp_path / "out" / "replicates.csv")
    assert {"memory[7]", "trajectory_effect[arm[b]]", "zero_probability"} <= set(rows["parameter"])
    assert ((rows["estimate"] - rows["truth"]).abs() < 4 * rows["se"]).all(), rows
    # Missing the cycle would add 1.6 to this, and missing the covariates' average 18.
    assert pd.read_csv(tmp_path / "out" / "curves.csv").set_index("curve")["ise"]["mean_function"] < 0.8
