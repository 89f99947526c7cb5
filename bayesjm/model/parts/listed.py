"""The families and effects that bayesjm has, which options and saved fits may simply name."""

from typing import Any

from bayesjm.errors import InputError, unknown_name
from bayesjm.model.parts.families import Bernoulli, Binomial, Gaussian, NegativeBinomial, Poisson, StudentT
from bayesjm.model.parts.family import Family
from bayesjm.model.parts.hazard_effect import HazardEffect
from bayesjm.model.parts.many_zeros import HurdleLogNormal, ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from bayesjm.model.parts.ordinal import Ordinal

EFFECTS: tuple[type[HazardEffect], ...] = ()
FAMILIES: dict[str, Family] = {
    each.name: each()
    for each in (
        Gaussian,
        Bernoulli,
        Binomial,
        Poisson,
        NegativeBinomial,
        StudentT,
        Ordinal,
        HurdleLogNormal,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
    )
}


def as_family(given: Any) -> Family:
    """Look a family up by its name, or check one of the user's own."""
    if isinstance(given, type) and issubclass(given, Family):
        given = given()
    if not isinstance(given, Family):
        if not isinstance(given, str) or given not in FAMILIES:
            raise unknown_name("family", given, FAMILIES)
        return FAMILIES[given]
    given.check_declaration()
    if type(FAMILIES.get(given.name, given)) is not type(given):
        raise InputError(f"bayesjm has a family called {given.name!r}. Give {given!r} a name of its own.")
    return given
