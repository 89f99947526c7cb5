"""Which trajectory values each family can have produced."""

import numpy as np

from bayesjm.data.records import Curves
from bayesjm.errors import InputError, name_some, unknown_name

FAMILIES = ("gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial")


def check_values(family: str, name: str, curves: Curves, ids: np.ndarray) -> None:
    """Refuse values that the family cannot produce, naming them and their subjects.

    Parameters
    ----------
    family : str
        One of ``FAMILIES``.
    name : str
        The trajectory's name, for the message.
    curves : Curves
        Its observations.
    ids : ndarray of str
        The ids that ``curves.subject`` points into.
    """
    if family not in FAMILIES:
        raise unknown_name("family", family, FAMILIES)
    value = curves.value
    advice = ""
    if family in ("gaussian", "student_t"):
        bad, needs = ~np.isfinite(value), "finite numbers"
    elif family == "bernoulli":
        bad, needs = (value != 0) & (value != 1), "0 or 1"
        if np.isin(value, (1, 2)).all():
            advice = " They look coded 1/2: recode them so that 0 is no and 1 is yes."
        elif (value >= 0).all():
            advice = " For use / no use from amounts, set transform='use'."
    else:
        bad, needs = ~_is_count(value), "whole numbers from 0 up"
        if family == "binomial":
            if curves.trials is None:
                raise InputError(
                    f"The binomial family needs the number of trials behind each value of {name!r}: "
                    "name that column, or give one number, with the option trials."
                )
            bad |= ~_is_count(curves.trials) | (value > curves.trials)
            needs = "whole numbers from 0 to the (whole) number of trials"
    if bad.any():
        values = name_some(f"{v:.10g}" for v in np.unique(value[bad]))
        who = name_some(ids[np.unique(curves.subject[bad])])
        raise InputError(
            f"The {family} family needs {needs}, but {name!r} has the values {values} (ids {who}).{advice}"
        )


def _is_count(x: np.ndarray) -> np.ndarray:
    return np.isfinite(x) & (x >= 0) & (x == np.round(x))
