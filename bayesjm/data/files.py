"""A public path to names that live in `bayesjm.files.reading`."""

from bayesjm.files.reading import read_table

__all__ = ["read_table"]
