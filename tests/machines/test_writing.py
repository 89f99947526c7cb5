"""Every path that writes a file loses nothing and leaks nothing."""

import errno
import os
import signal
import struct
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bayesjm as bjm
from bayesjm.cli import commands
from bayesjm.figures.canvas import canvas
from bayesjm.files.output import write_csv, write_output
from bayesjm.files.writing import write_file
from bayesjm.inference.jobs.parallel import run_tasks
from bayesjm.report import page as report

SAVED = Path(__file__).parents[1] / "saved" / "format_1_mcem.nc"
pytestmark = pytest.mark.xdist_group("writing")


@pytest.fixture(scope="module")
def fit():
    loaded = bjm.load(SAVED)
    # Fewer groups are quicker to write.
    return bjm.Fit(loaded.idata.filter(lambda node: node.name in (None, "standardised")))


@pytest.fixture(params=["fit", "report", "figure", "table"])
def write(request, fit, monkeypatch):
    monkeypatch.setattr(report, "report_page", lambda fit, subjects: "<p>é</p>")
    return {
        "fit": fit.save,
        "report": lambda path: bjm.plots.write_report(fit, path),
        "figure": canvas(None, 1, 1).savefig,
        "table": lambda path: write_csv(pd.DataFrame({"a": [1]}), path),
    }[request.param]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".sha256")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def failing(error):
    def fail(*args, **kwargs):
        raise error

    return fail


def test_a_tilde_is_the_home_folder(write, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    write("~/new/out.png")
    assert list(contents(tmp_path)) == ["home/new/out.png"] and os.listdir() == ["home"]


def test_a_tilde_serves_checkpoints_and_loading_too(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    run_tasks(str, [1], checkpoint="~/pieces", fingerprint="job", progressbar=False)
    write_file("~/fit.nc", SAVED.read_bytes())
    assert os.listdir() == ["home"] and len(os.listdir("home/pieces")) == 1
    assert bjm.load("~").method == "mcem"


def test_a_new_file_has_the_usual_mode_and_an_old_one_keeps_its_own(write, tmp_path):
    path, plain = tmp_path / "out.png", tmp_path / "plain"
    write(path), plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    for mode in (0o600, 0o664):
        path.chmod(mode)
        write(path)
        assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize(
    ("step", "error", "message"),
    [
        ("fsync", OSError(errno.ENOSPC, "No space left on device"), r"Cannot write .*out\.png.*No space"),
        ("replace", PermissionError(errno.EACCES, "Access is denied"), "open in another program"),
        ("fsync", KeyboardInterrupt(), None),
        ("replace", KeyboardInterrupt(), None),
    ],
)
def test_a_failure_leaves_the_old_file_and_no_copy(write, tmp_path, monkeypatch, step, error, message):
    path = tmp_path / "out.png"
    write_output(path, b"old")
    with monkeypatch.context() as patch:
        patch.setattr(os, step, failing(error))
        with pytest.raises(bjm.InputError if message else KeyboardInterrupt, match=message):
            write(path)
    assert contents(tmp_path) == {"out.png": b"old"}
    write(path)
    assert path.read_bytes() != b"old"


def test_read_only_files_and_folders_are_refused(write, folder, tmp_path, unprivileged):
    write(tmp_path / "imports.png")
    path = folder / "out.png"
    with unprivileged():
        write_output(path, b"old")
        path.chmod(0o444)
        with pytest.raises(bjm.InputError, match="read-only"):
            write(path)
        folder.chmod(0o555)
        with pytest.raises(bjm.InputError, match="no permission to write in"):
            write(folder / "new" / "out.png")
    assert contents(folder) == {"out.png": b"old"}


FULL_DISK_THEN_KILL = """
import os, resource, signal, sys
import bayesjm as bjm, xarray as xr

fit = bjm.Fit(xr.load_datatree(sys.argv[1]))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, -1))
try:
    fit.save("fit.nc")
except OSError as error:
    print(error, flush=True)
resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
fit.save("fit.nc")
"""


def test_a_real_failure_midway_and_a_kill(tmp_path):
    (tmp_path / "fit.nc").write_bytes(b"old")
    # Without -B, the limit on a file's size would cut Python's bytecode files short.
    command = [sys.executable, "-B", "-c", FULL_DISK_THEN_KILL, SAVED]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (-signal.SIGKILL, "")
    assert "File too large. The old file is unchanged." in done.stdout
    left = contents(tmp_path)
    assert left.pop("fit.nc") == b"old"
    try:
        os.close(os.open(tmp_path, os.O_TMPFILE | os.O_WRONLY))
    except (AttributeError, OSError):
        assert len(left) == 1
    else:
        assert not left


def test_without_nameless_files_a_private_copy_is_private_and_old_ones_are_cleared(tmp_path, monkeypatch):
    path, modes = tmp_path / "fit.nc", []
    for name in (".fit.nc.0123abcd.partial", ".fit.nc.mine.partial", "fit.nc"):
        (tmp_path / name).touch(0o600)
        os.utime(tmp_path / name, (0, 0))
    (tmp_path / ".fit.nc.ffffffff.partial").touch()  # another process is writing this one
    monkeypatch.setattr(os, "link", failing(OSError(errno.EOPNOTSUPP, "Not supported")))
    monkeypatch.setattr(os, "fchown", lambda descriptor, *_: modes.append(os.fstat(descriptor).st_mode))
    write_file(path, b"new")
    assert {mode & 0o777 for mode in modes} == {0o600}
    assert contents(tmp_path) == {
        "fit.nc": b"new",
        ".fit.nc.mine.partial": b"",
        ".fit.nc.ffffffff.partial": b"",
    }


def test_the_owner_and_group_are_kept_or_else_the_groups_rights_go(folder, give_away, unprivileged):
    path = folder / "f"
    path.touch(), give_away(path), path.chmod(0o640)
    write_file(path, b"by root")
    assert (path.stat().st_uid, path.stat().st_gid, path.stat().st_mode & 0o777) == (12345, 12345, 0o640)
    os.chown(path, folder.stat().st_uid, -1)
    with unprivileged():
        write_file(path, b"by someone outside that group")
    assert path.stat().st_mode & 0o777 == 0o600


def test_an_access_list_is_kept(tmp_path):
    # The owner and user 12345 may read, and the group may not, though the mode's group bits say so.
    entries = [(1, 6, -1), (2, 4, 12345), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    (path := tmp_path / "f").touch()
    try:
        os.setxattr(path, "system.posix_acl_access", access)
    except (AttributeError, OSError):
        pytest.skip("this file system has no access lists")
    write_file(path, b"new")
    assert os.getxattr(path, "system.posix_acl_access") == access


def test_links_pipes_long_names_and_things_that_are_no_path(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / ("é" * 127))
    write_file(tmp_path / "link", b"new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / ("é" * 127)).read_bytes() == b"new"
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(tmp_path / "pipe", b"through")
        assert reader.read() == b"through"
    for path in (None, 3, "a\0b", tmp_path, "", tmp_path / "link" / "f", tmp_path / ("x" * 300)):
        with pytest.raises(bjm.InputError):
            write_file(path, b"")


def test_a_figure_takes_its_format_as_matplotlib_does(tmp_path):
    figure = canvas(None, 1, 1)
    figure.savefig(tmp_path / "a.PDF"), figure.savefig(tmp_path / "b", dpi=10)
    figure.savefig(tmp_path / "c", format="svg")
    starts = {name: content[:4] for name, content in contents(tmp_path).items()}
    assert starts == {"a.PDF": b"%PDF", "b.png": b"\x89PNG", "c": b"<?xm"}


def test_a_command_keeps_a_fit_whose_file_was_taken_meanwhile(fit, tmp_path):
    (tmp_path / "fit.nc").write_bytes(b"theirs")
    with pytest.raises(bjm.InputError, match=r"new fit is saved as .*fit-\w+\.nc"):
        commands._save(fit, tmp_path / "fit.nc")
    (spare,) = tmp_path.glob("fit-*.nc")
    assert (tmp_path / "fit.nc").read_bytes() == b"theirs" and spare.read_bytes()[1:4] == b"HDF"
    assert spare.stat().st_mode & 0o777 == 0o600
