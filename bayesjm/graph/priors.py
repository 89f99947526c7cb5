"""A public path to names that live in `bayesjm.model.priors`."""

from bayesjm.model.priors import Prior, Priors

__all__ = ["Prior", "Priors"]
