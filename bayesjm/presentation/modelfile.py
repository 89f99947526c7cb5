"""A public path to names that live in `bayesjm.model_files.analysis`."""

from bayesjm.model_files.analysis import simulate

__all__ = ["simulate"]
