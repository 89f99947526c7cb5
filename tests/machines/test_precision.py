"""The user's PyTensor settings do not lower the precision."""

import json
import os
import subprocess
import sys

FIT = """
import json, warnings
import bayesjm as bjm

warnings.simplefilter("ignore", bjm.ConvergenceWarning)
subjects = bjm.simulate("paper_gaussian", random_seed=1, n_subjects=60).subjects
model = bjm.JointModel(bjm.JointData(None, subjects), covariates="z", hazard_knots=1)
short = {"draws": 10, "tune": 60, "chains": 1, "nuts_sampler": "pymc", "log_likelihood": False}
found = model.sample(random_seed=1, progressbar=False, **short).idata["posterior"]["eta"].values.tolist()
"""
REPORT = """
import pytensor
print(json.dumps([found, pytensor.config.floatX, sorted({v.dtype for v in model.pymc_model.free_RVs})]))
"""


def test_float32_in_the_settings_changes_no_digit(tmp_path):
    # An empty cache, so that the graphs are really built under these settings.
    settings = {"PYTENSOR_FLAGS": "floatX=float32", "BAYESJM_CACHE": str(tmp_path)}
    command = [sys.executable, "-c", FIT + REPORT]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    here = {}
    exec(FIT, here)
    assert json.loads(done.stdout) == [here["found"], "float32", ["float64"]]
