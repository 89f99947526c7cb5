import os
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

NOBODY = 65534


@pytest.fixture
def folder():
    """A folder that the unprivileged user owns and can reach, as pytest's own may not be."""
    with TemporaryDirectory() as name:
        if os.geteuid() == 0:
            os.chown(name, NOBODY, NOBODY)
        yield Path(name)


@pytest.fixture
def unprivileged():
    """Give a context in which modes are obeyed, even if the tests run as root."""

    @contextmanager
    def context():
        if os.geteuid():
            yield
            return
        os.setresgid(NOBODY, NOBODY, 0)
        os.setresuid(NOBODY, NOBODY, 0)
        try:
            yield
        finally:
            os.setresuid(0, 0, 0)
            os.setresgid(0, 0, 0)

    return context


@pytest.fixture
def give_away():
    """Give a function that hands a path to some third user."""
    if os.geteuid():
        pytest.skip("only root can change a file's owner")
    return lambda path: os.chown(path, 12345, 12345)
