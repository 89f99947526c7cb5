"""Keep a job's finished tasks in a folder, so that it resumes after a kill."""

import io
import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesjm.errors import BayesjmWarning, InputError
from bayesjm.files.writing import PathLike, WriteError, check_writable, user_path, write_file
from bayesjm.source import source_digest

# Those whose releases can change a result.
_LIBRARIES = ("formulaic", "numpy", "nutpie", "pymc", "pytensor", "scipy")


class Piece(NamedTuple):
    """A finished task. Each warning is [module, class name, message]."""

    position: int
    result: Any
    raised: list[list[str]]


class Checkpoint:
    """A folder with one ``.npz`` file for each finished task: its arrays, and the rest as JSON.

    A file is named after the code that made it, and holds the fingerprint of its job.
    """

    def __init__(self, folder: PathLike, fingerprint: str | None) -> None:
        if not fingerprint:
            raise InputError("A checkpoint needs a fingerprint, to tell this job's results from another's.")
        self.folder, self.fingerprint = user_path(folder), fingerprint
        self._prefix, self._warned = f"bayesjm-piece-{source_digest(libraries=_LIBRARIES)}-", False

    def finished(self, n_tasks: int) -> dict[int, Piece]:
        """Give the pieces that are here; if any is missing, check that it could be kept."""
        pieces, foreign = {}, 0
        for path in self.folder.glob("bayesjm-piece-*.npz"):
            if not path.name.startswith(self._prefix):
                foreign += 1
                continue
            try:
                fingerprint, piece = _unpack(path.read_bytes())
            except Exception:  # damage raises many kinds of error; such a piece is computed again
                continue
            if fingerprint != self.fingerprint:
                raise InputError(
                    f"{self.folder} holds results of another job (other data, options or seed). "
                    "Delete it, or use another folder."
                )
            if piece.position in range(n_tasks):
                pieces[piece.position] = piece
        if missing := set(range(n_tasks)) - pieces.keys():
            try:
                check_writable(self._path(min(missing)))
            except WriteError as error:
                raise InputError(f"Cannot use {self.folder} as a checkpoint folder. {error}") from None
            if foreign and not pieces:
                message = f"The results in {self.folder} came from other code: bayesjm or a library changed."
                warnings.warn(f"{message} They are computed again.", BayesjmWarning, stacklevel=3)
        return pieces

    def keep(self, piece: Piece) -> Piece:
        """Store a piece and return it as read back, so that a resumed job gives the same objects."""
        content = _pack(self.fingerprint, piece)
        try:
            write_file(self._path(piece.position), content)
        except WriteError as error:
            # A full disk must not cost the work that is in memory.
            if not self._warned:
                warnings.warn(f"{error} The job goes on, but may not resume.", BayesjmWarning, stacklevel=3)
            self._warned = True
        return _unpack(content)[1]

    def _path(self, position: int) -> Path:
        return self.folder / f"{self._prefix}{position:06d}.npz"


def _pack(fingerprint: str, piece: Piece) -> bytes:
    arrays: list[np.ndarray] = []

    def set_aside(value: object) -> dict[str, Any]:
        if not isinstance(value, np.ndarray | np.generic) or value.dtype.hasobject:
            raise TypeError(f"A checkpoint cannot keep a {type(value).__name__} of Python objects.")
        arrays.append(np.asarray(value))
        return {"__array__": len(arrays) - 1, "scalar": isinstance(value, np.generic)}

    content, buffer = json.dumps(list(piece), default=set_aside), io.BytesIO()
    np.savez(buffer, *arrays, fingerprint=fingerprint, content=content)
    return buffer.getvalue()


def _unpack(content: bytes) -> tuple[str, Piece]:
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:

        def put_back(entry: dict[str, Any]) -> Any:
            if "__array__" not in entry:
                return entry
            array = stored[f"arr_{entry['__array__']}"]
            return array[()] if entry["scalar"] else array

        return stored["fingerprint"].item(), Piece(
            *json.loads(stored["content"].item(), object_hook=put_back)
        )
