"""The search for an interpreter that `make` starts with."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "find-python.sh"
pytestmark = pytest.mark.skipif(not shutil.which("sh"), reason="needs a POSIX shell")


def install(path, body):
    path.parent.mkdir(parents=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


def search(home):
    install(home / "bin" / "python3", "exit 1")  # too old
    environment = {"PATH": str(home / "bin"), "HOME": str(home)}
    return subprocess.run([shutil.which("sh"), SCRIPT], env=environment, capture_output=True, text=True)


def test_a_version_that_only_pyenv_has_is_found(tmp_path):
    install(tmp_path / ".pyenv/versions/3.11.7/bin/python", "exit 1")
    install(tmp_path / ".pyenv/versions/3.12.1/bin/python", f'exec "{sys.executable}" "$@"')
    assert search(tmp_path).stdout.strip() == sys.executable


def test_with_none_there_is_one_sentence(tmp_path):
    done = search(tmp_path)
    assert done.returncode == 1 and done.stdout == ""
    assert done.stderr.startswith("bayesjm needs Python 3.12") and done.stderr.count("\n") == 1
