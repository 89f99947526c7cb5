"""A public path to names that live in `bayesjm.studies.running`."""

from bayesjm.studies.running import Study, study

__all__ = ["Study", "study"]
