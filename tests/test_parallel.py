import os
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bayesjm import BayesjmWarning, ConvergenceWarning, InputError, source
from bayesjm.inference.jobs import cluster as on_cluster
from bayesjm.inference.jobs.parallel import run_tasks

# One group, so that the worker processes are started once.
pytestmark = pytest.mark.xdist_group("parallel")


@pytest.fixture(scope="module")
def draw():
    # Local functions are sent by value, so workers need not import this file.
    def draw(seed):
        time.sleep(0.05 * (seed == 0))  # the first task finishes late
        if seed == 3:
            warnings.warn("seed 3 is slow", ConvergenceWarning, stacklevel=1)
        return {"x": np.random.default_rng(seed).normal(size=3), "pid": os.getpid()}

    return draw


def assert_draws(results, n):
    expected = [np.random.default_rng(seed).normal(size=3) for seed in range(n)]
    np.testing.assert_array_equal([result["x"] for result in results], expected)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_results_come_in_order_with_their_warnings(draw, n_jobs, capsys):
    with pytest.warns(ConvergenceWarning, match="seed 3 is slow"):
        results = run_tasks(draw, range(6), n_jobs=n_jobs, description="Drawing")
    assert_draws(results, 6)
    assert (os.getpid() in {result["pid"] for result in results}) == (n_jobs == 1)
    out, err = capsys.readouterr()
    assert out == "" and "Drawing" in err and "6/6" in err


def test_workers_are_reused_between_calls_and_nested_calls_stay_in_process():
    def pids(_):
        return {os.getpid(), *run_tasks(lambda _: os.getpid(), range(2), n_jobs=2, progressbar=False)}

    seen = [run_tasks(pids, range(4), n_jobs=2, progressbar=False) for _ in range(3)]
    assert len(set().union(*(ids for call in seen for ids in call))) <= 2


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_blas_threads_are_limited_and_then_restored(n_jobs):
    def threads(_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        before = threads(None)
        assert run_tasks(threads, range(2), n_jobs=n_jobs, progressbar=False) == [{1}, {1}]
        assert threads(None) == before


def test_no_tasks_and_bad_options(tmp_path):
    assert run_tasks(abs, []) == []
    with pytest.raises(InputError, match="cores"):
        run_tasks(abs, [1], n_jobs=0)
    with pytest.raises(InputError, match="fingerprint"):
        run_tasks(abs, [1], checkpoint=tmp_path)


def test_a_checkpoint_returns_values_and_warnings_without_running_again(tmp_path):
    def task(_):
        warnings.warn("kept", ConvergenceWarning, stacklevel=1)
        return {"a/b": np.eye(2, dtype="f4"), "n": np.int32(3), "é": "ü", "x": [np.inf, None, 1]}

    options = {"checkpoint": tmp_path, "fingerprint": "job", "n_jobs": 1, "progressbar": False}
    for function in (task, pytest.fail):
        with pytest.warns(ConvergenceWarning, match="^kept$"):
            (result,) = run_tasks(function, [0], **options)
        np.testing.assert_array_equal(result.pop("a/b"), np.eye(2, dtype="f4"), strict=True)
        assert result == {"n": 3, "é": "ü", "x": [np.inf, None, 1]}
    with pytest.raises(InputError, match="another job"):
        run_tasks(task, [0], **options | {"fingerprint": "other"})


def test_damaged_pieces_are_redone_and_objects_are_never_pickled(tmp_path):
    options = {"checkpoint": tmp_path, "fingerprint": "job", "n_jobs": 1, "progressbar": False}
    run_tasks(lambda _: {"run": 1}, range(3), **options)
    second = sorted(tmp_path.iterdir())[1]
    second.write_bytes(second.read_bytes()[:100])
    assert [r["run"] for r in run_tasks(lambda _: {"run": 2}, range(4), **options)] == [1, 2, 1, 2]
    with pytest.raises(TypeError, match="cannot keep"):
        run_tasks(lambda _: {"x": np.array([{}])}, range(5), **options)


def test_pieces_that_other_source_made_are_not_taken_and_not_lost(tmp_path, monkeypatch):
    options = {"checkpoint": tmp_path, "fingerprint": "job", "n_jobs": 1, "progressbar": False}
    run_tasks(lambda _: "old", range(2), **options)
    with monkeypatch.context() as patch:
        patch.setitem(source._SOURCES, ("graph", "parts", "new"), "edited")
        with pytest.warns(BayesjmWarning, match="came from other code"):
            assert run_tasks(lambda _: "new", range(2), **options) == ["new"] * 2
    assert run_tasks(pytest.fail, range(2), **options) == ["old"] * 2


def test_a_checkpoint_that_fails_is_refused_at_the_start_and_survived_later(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    options = {"fingerprint": "job", "n_jobs": 1, "progressbar": False}
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"as a checkpoint folder.*not a folder"):
        run_tasks(pytest.fail, [1], checkpoint=tmp_path / "file", **options)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(BayesjmWarning, match="No space.*goes on") as caught:
        assert run_tasks(abs, [-1, -2], checkpoint=tmp_path, **options) == [1, 2]
    assert len(caught) == 1 and os.listdir(tmp_path) == ["file"]


def test_a_local_worker_that_dies_is_explained():
    with pytest.raises(InputError, match=r"worker process died.*0 of 2 tasks"):
        run_tasks(os._exit, [1, 1], n_jobs=2, progressbar=False)


def test_a_tasks_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_tasks(lambda x: 1 / x, [1, 0, 2, 3], n_jobs=2, progressbar=False)


SCRIPT = """
import os, signal, sys
from bayesjm.inference.jobs.parallel import run_tasks

def task(i):
    if sys.argv[1] == "first" and i == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return {"run": sys.argv[1]}

results = run_tasks(task, range(6), n_jobs=int(sys.argv[2]), checkpoint="pieces", fingerprint="job")
print(*(result["run"] for result in results))
"""


def test_a_killed_script_with_no_main_guard_resumes(tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)

    def run(*arguments):
        command = [sys.executable, "job.py", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)

    assert run("first", "1").returncode == -signal.SIGKILL
    assert run("second", "2").stdout.split() == ["first"] * 3 + ["second"] * 3


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    options["scheduler_kwargs"] = {"allowed_failures": 1}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("by_address", [False, True])
def test_a_cluster_gives_the_same_results(client, draw, by_address):
    cluster = client.scheduler.address if by_address else client
    with pytest.warns(ConvergenceWarning, match="seed 3 is slow"):
        results = run_tasks(draw, range(6), cluster=cluster, progressbar=False)
    assert_draws(results, 6)
    assert {result["pid"] for result in results} <= set(client.run(os.getpid).values())


def test_a_cluster_passes_tasks_and_errors_unchanged(client):
    tasks = [(abs, -1), (abs, -1), {"a": [1]}]
    assert run_tasks(lambda task: task, tasks, cluster=client, progressbar=False) == tasks
    with pytest.raises(ZeroDivisionError):
        run_tasks(lambda x: 1 / x, [1, 0], cluster=client, progressbar=False)
    with pytest.raises(FileNotFoundError):
        run_tasks(os.stat, [""], cluster=client, progressbar=False)
    with pytest.raises(InputError, match="Client or a scheduler address"):
        run_tasks(abs, [1], cluster=3, progressbar=False)


def test_a_job_survives_the_loss_of_a_worker(client, tmp_path):
    marker = tmp_path / "lost"

    def square(i):
        if i == 4 and not marker.exists():
            marker.touch()
            os._exit(1)
        return {"square": i * i}

    options = {"checkpoint": tmp_path / "pieces", "fingerprint": "job", "progressbar": False}
    assert run_tasks(square, range(10), cluster=client, **options) == [{"square": i * i} for i in range(10)]
    assert marker.exists()


def test_a_task_that_kills_each_worker_is_explained_and_the_rest_are_kept(client, tmp_path):
    def fatal(i):
        if i == 2:
            os._exit(1)
        return i

    options = {"cluster": client, "checkpoint": tmp_path, "fingerprint": "job", "progressbar": False}
    run_tasks(fatal, range(2), **options)
    with pytest.raises(
        InputError, match=r"ended every Dask worker.*2 of 3 tasks had finished; they are kept"
    ):
        run_tasks(fatal, range(3), **options)
    assert run_tasks(lambda i: -i, range(3), **options) == [0, 1, -2]


def test_a_worker_with_another_bayesjm_runs_nothing(client, tmp_path, monkeypatch):
    monkeypatch.setitem(source._SOURCES, ("model",), "edited here and not there")
    with pytest.raises(InputError, match=r"worker at tcp://127\.0\.0\.1:\d+ has another bayesjm"):
        run_tasks(os.mkdir, [tmp_path / "ran"], cluster=client, progressbar=False)
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def empty(monkeypatch):
    """A client of a cluster that has no workers."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(on_cluster, "_POLL_SECONDS", 0.05)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp://", **options) as cluster,
        distributed.Client(cluster, set_as_default=False, timeout=1) as client,
    ):
        yield client


def test_a_cluster_with_no_workers_says_so_and_gives_up(empty, monkeypatch, capsys):
    monkeypatch.setenv("BAYESJM_CLUSTER_WAIT", "1")
    with pytest.raises(InputError, match=r"has no workers, after a wait of 1 s.*0 of 2 tasks"):
        run_tasks(abs, [1, 2], cluster=empty, progressbar=False)
    assert "has no workers. Waiting" in capsys.readouterr().err
    monkeypatch.setenv("BAYESJM_CLUSTER_WAIT", "soon")
    with pytest.raises(InputError, match="number of seconds"):
        run_tasks(abs, [1], cluster=empty, progressbar=False)


def test_workers_that_come_late_are_used(empty, monkeypatch):
    monkeypatch.setattr(on_cluster, "say", lambda *_: empty.cluster.scale(1))
    assert run_tasks(abs, [-1, -2], cluster=empty, progressbar=False) == [1, 2]


def test_a_scheduler_that_goes_away_ends_the_job(empty, monkeypatch):
    monkeypatch.setenv("BAYESJM_CLUSTER_WAIT", "2")
    monkeypatch.setattr(on_cluster, "say", lambda *_: empty.cluster.close())
    with pytest.raises(InputError, match=r"scheduler (was lost|does not answer)"):
        run_tasks(abs, [1], cluster=empty, progressbar=False)
    empty.close()
    with pytest.raises(InputError, match="client is closed"):
        run_tasks(abs, [1], cluster=empty, progressbar=False)
