"""Find public data that are not ours to ship, or skip with the way to get them. No test downloads."""

import os
from pathlib import Path

import pytest

from bayesjm.datasets import ctn_files

_ABSTCAL = "the file of that name in Yong Cui's abstcal, GitHub's ycui1-mda/abstcal"
_BOUNDS = "id, left, right (empty if right-censored)"
ORIGINS = {
    "interval/breast_cosmesis.csv": f"bcos of the R package interval, as {_BOUNDS}, chemo (0/1)",
    "interval/diabetes.csv": f"IR_diabetes of the R package icenReg, as {_BOUNDS}, male (0/1)",
    "fpca/canadian_temperature.csv": (
        "the daily temperatures in CanadianWeather of the R package fda, as id, time (the day), value"
    ),
    "fpca/cd4.csv": "cd4 of the R package refund, as id, time (the month), value (the count)",
    "as_published/relapse_days.sas7bdat": (
        "the SAS file for Singer and Willett (2003), in data-raw/data/raw of GitHub's mccarthy-m-g/alda"
    ),
    "as_published/test_tlfb.csv": _ABSTCAL,
    "as_published/test_visit_wide.csv": _ABSTCAL,
}


def find(name):
    origin, folder = ORIGINS[name], os.environ.get("BAYESJM_TEST_DATA")
    if not folder or not (path := Path(folder, name).expanduser()).is_file():
        pytest.skip(f"Needs {origin}. Save it as FOLDER/{name}, and set BAYESJM_TEST_DATA=FOLDER.")
    return path


def ctn_folder():
    if named := ctn_files.named_folder():
        return named
    if not all((ctn_files.cache_folder() / name).is_file() for name in ctn_files.CHECKSUMS):
        pytest.skip(
            'Needs the CTN-0094 trials. Download them with python -c "import bayesjm; '
            'bayesjm.datasets.ctn0094()", or set BAYESJM_CTN0094 to a folder of their .rda files.'
        )
    return ctn_files.cache_folder()
