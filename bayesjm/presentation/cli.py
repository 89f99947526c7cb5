"""A public path to names that live in `bayesjm.cli.main`."""

from bayesjm.cli.main import main

__all__ = ["main"]
