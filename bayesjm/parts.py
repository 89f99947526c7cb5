"""Base classes and helpers for a family, or an effect on the hazard, of your own."""

from bayesjm.model.arrays import gammaln, namespace, softplus
from bayesjm.model.parts.family import Family
from bayesjm.model.parts.hazard_effect import HazardEffect
from bayesjm.model.parts.plugin import Parameter

__all__ = ["Family", "HazardEffect", "Parameter", "gammaln", "namespace", "softplus"]
