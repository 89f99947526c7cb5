"""Write a fit's tree to one netCDF file, and read it back."""

import io
import json
import os
import subprocess
import sys
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesjm.errors import BayesjmWarning, DataWarning, InputError, name_some
from bayesjm.files.writing import PathLike, user_path, write_file
from bayesjm.model.parts.plugin import MissingPartError
from bayesjm.results.saving.consistency import check_tree
from bayesjm.results.tree import add_coefficients

#: Raise this with any change that an older reader would misread, and migrate the old form in `read_tree`.
FORMAT_VERSION = 3

_CHECKSUMS = "bayesjm_checksums"
_MOST_ENTRIES = 5_000
# Each limit is this allowance, and so much more for each byte of the file.
_SECONDS, _SECONDS_PER_BYTE = 10.0, 1e-6
_BYTES, _BYTES_PER_BYTE = 200_000_000, 20


def tree_bytes(tree: xr.DataTree) -> bytes:
    """Give the content of a fit's file."""
    stamped, buffer = tree.copy(), io.BytesIO()
    stamped.attrs = tree.attrs | {_CHECKSUMS: json.dumps(_checksums(tree))}
    stamped.to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def write_tree(tree: xr.DataTree, path: PathLike) -> None:
    """Save a fit's tree through `write_file`."""
    write_file(path, tree_bytes(tree))


def read_tree(path: PathLike, parts: Sequence[Any] = ()) -> xr.DataTree:
    """Read and check the whole file, and close it. A folder stands for the ``fit.nc`` in it."""
    path = user_path(path)
    path = path / "fit.nc" if os.path.isdir(path) else path
    tree = _open(path)
    if "bayesjm_format" not in tree.attrs:
        raise InputError(f"{path} is a netCDF file, but not a fit that bayesjm saved.")
    found = tree.attrs["bayesjm_format"]
    if not isinstance(found, int | np.integer) or found < 1:
        raise InputError(f"{path} is damaged, or was edited: its format is {found!r}.")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {found}, and this bayesjm reads up to {FORMAT_VERSION}. Upgrade bayesjm."
        )
    try:
        saved, now = json.loads(tree.attrs.pop(_CHECKSUMS, "{}")), _checksums(tree)
        changed = [name for name, checksum in saved.items() if now.get(name, checksum) != checksum]
        add_coefficients(tree, check_tree(tree, parts))
    except MissingPartError as error:
        raise InputError(f"Cannot open {path}. {error}") from None
    except Exception as error:  # whatever a wrong value makes the code that reads it raise
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} is damaged, or was edited: {cause}.") from error
    if changed:
        message = f"{path} was damaged or edited after it was saved, in {name_some(changed)}."
        warnings.warn(f"{message} Unless that was meant, do not rely on its numbers.", DataWarning, 3)
    return tree


def _open(path: Path) -> xr.DataTree:
    if not os.path.isfile(path):
        raise InputError(f"There is no saved fit at {path}.")
    try:
        # Given a file that is already open, HDF5 takes no lock, which other programs or the disk may deny.
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    with file:
        if not (fault := _fault(path)):
            try:
                with xr.open_datatree(file, engine="h5netcdf") as opened:
                    return opened.load()
            except MemoryError:
                fault = "it does not fit in this machine's memory"
            except Exception as error:  # HDF5's errors arrive as many kinds
                fault = str(error)
    raise InputError(f"{path} is not a netCDF file, or is damaged: {fault}")


def _fault(path: Path) -> str:
    """Have `inspection` try the file; give its objection, if it has one."""
    size = path.stat().st_size
    seconds = _SECONDS + _SECONDS_PER_BYTE * size
    limits = [seconds, _BYTES + _BYTES_PER_BYTE * size, _MOST_ENTRIES]
    command = [sys.executable, "-P", Path(__file__).with_name("inspection.py"), path, *limits]
    settings = {
        "PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path))),
        "PYTHONIOENCODING": "utf-8:replace",
        "OPENBLAS_NUM_THREADS": "1",
    }
    try:
        # It stops itself in time, once it has started.
        done = subprocess.run(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=os.environ | settings,
            timeout=seconds + 120,
        )
        _, started, objection = done.stdout.decode(errors="replace").partition("started")
    except (OSError, subprocess.TimeoutExpired):
        started = ""
    if not started:
        message = f"{path} is opened without a trial for damage, since {sys.executable!r} could not run one."
        warnings.warn(message, BayesjmWarning, 5)
        return ""
    stopped = f"reading it crashed, or went past the limit of {seconds:.0f} seconds"
    return objection.strip() or (stopped if done.returncode else "")


def _checksums(tree: xr.DataTree) -> dict[str, int]:
    """Sum up each array and each attribute of text, since HDF5 would not notice a changed one."""
    found = {}
    for node in tree.subtree:
        group = node.to_dataset(inherit=False)
        parts = {name: np.array(text, object) for name, text in group.attrs.items() if isinstance(text, str)}
        for name, values in (parts | {name: each.values for name, each in group.variables.items()}).items():
            if values.dtype.kind in "biuf":
                # NaN has many spellings.
                content = np.ascontiguousarray(np.where(np.isnan(values), np.nan, values), "<f8").ravel().data
            elif values.dtype.kind in "OU" and all(isinstance(each, str) for each in values.flat):
                content = memoryview(json.dumps(values.tolist()).encode())
            else:
                continue
            found[f"{node.path}/{name}".lstrip("/")] = zlib.crc32(content)
    return found
