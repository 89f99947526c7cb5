"""Make the report in a second process, which loads its libraries while the first loads its own and fits.

If that process fails in any way, the report is made here, where an error shows as usual.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from bayesjm.cli.process import take_over

if TYPE_CHECKING:
    from bayesjm.results.fit import Fit

#: The report's HTML, and its verdict in words.
type Report = tuple[str, str]

# A larger fit is not worth copying.
_MOST_BYTES = 200_000_000
_waiting: list["subprocess.Popen[bytes]"] = []


def start(cores: int | None) -> None:
    """Launch the second process, if there is a core for it."""
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if min(cores or available, available) < 2:
        return
    settings = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    with suppress(OSError):
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | settings,
        )
        _waiting.append(child)
        atexit.register(_end, child)


def _end(child: "subprocess.Popen[bytes]") -> None:
    child.kill()
    child.wait()


def dismiss() -> None:
    """Do without the second process."""
    while _waiting:
        _end(_waiting.pop())


def begin(fit: "Fit") -> Callable[[], Report]:
    """Set the report going, if it can be made elsewhere; give the function that finishes it."""
    if not _waiting or fit.idata.nbytes > _MOST_BYTES:
        dismiss()
        return lambda: _report(fit)
    child, answer = _waiting.pop(), bytearray()
    assert child.stdin and child.stdout
    request, response, tree = child.stdin, child.stdout, fit.idata.copy()

    def exchange() -> None:
        # Whatever goes wrong, the fit must be saved, and an empty answer says enough.
        with suppress(Exception), response:
            with request:
                pickle.dump(tree, request, protocol=5)
            answer.extend(response.read())

    thread = threading.Thread(target=exchange, daemon=True)
    thread.start()

    def finish() -> Report:
        thread.join()
        try:
            report, raised = pickle.loads(answer)
        except Exception:
            return _report(fit)
        for category, message in raised:
            warnings.warn(category.__new__(category, message), stacklevel=2)
        return report

    return finish


def _report(fit: "Fit") -> Report:
    from bayesjm.report.page import page_and_verdict

    page, verdict = page_and_verdict(fit)
    return page, f"{verdict.headline} {verdict.reason}"


def _warm_up() -> None:
    """Pay, while the fit runs, for all that the libraries put off until their first use."""
    import xarray as xr

    import bayesjm.report.page  # noqa: F401
    from bayesjm.figures.canvas import panels, whole
    from bayesjm.figures.rendering import quick_png
    from bayesjm.inference.jobs.threads import keep_freed_memory

    keep_freed_memory()
    xr.DataArray(["text"]).to_numpy()
    quick_png(whole(panels(None, 1)[0]), dpi=20)


def _serve() -> None:
    """Answer one fit on standard input with its report and warnings on standard output."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    take_over()
    response = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed can spoil the answer

    from bayesjm.results.fit import Fit

    _warm_up()
    tree = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True, action="always") as caught:
        report = _report(Fit(tree))
    with response:
        pickle.dump((report, [(each.category, str(each.message)) for each in caught]), response)
    os._exit(0)


if __name__ == "__main__":
    _serve()
