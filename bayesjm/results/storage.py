"""Write a fit's tree to one netCDF file, and read it back."""

import os
from pathlib import Path
from uuid import uuid4

import xarray as xr

from bayesjm.errors import InputError

#: Raise this with any change that an older reader would misread, and migrate the old form in `read_tree`.
FORMAT_VERSION = 1


def write_tree(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write beside ``path`` and then rename, so that an interrupted save leaves any old file whole."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid4().hex[:8]}.partial")
    try:
        tree.to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_tree(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read the whole file into memory and close it. A folder stands for the ``fit.nc`` in it."""
    path = Path(path) / "fit.nc" if Path(path).is_dir() else Path(path)
    if not path.exists():
        raise InputError(f"There is no saved fit at {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a netCDF file, or is damaged: {error}") from error
    if "bayesjm_format" not in tree.attrs:
        raise InputError(f"{path} is a netCDF file, but not a fit that bayesjm saved.")
    if (found := tree.attrs["bayesjm_format"]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {found}, and this bayesjm reads up to {FORMAT_VERSION}. Upgrade bayesjm."
        )
    return tree
