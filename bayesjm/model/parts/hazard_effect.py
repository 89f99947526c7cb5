"""The base class of further effects on the hazard."""

from bayesjm.errors import InputError
from bayesjm.model.arrays import Array
from bayesjm.model.parts.plugin import Plugin


class HazardEffect(Plugin):
    """A term of the log hazard that is any function of covariates and of parameters of its own.

    A subclass sets ``name`` and ``parameters``, and writes `log_hazard_ratio`. A saved fit rebuilds it
    from its formula alone, so any other setting belongs in the class.

    Parameters
    ----------
    formula : str
        Gives the columns that the effect reads, as ``covariates`` does: ``"dose"``, or ``"dose + arm"``.

    Attributes
    ----------
    name : str
        One word, by which a saved fit knows it.
    parameters : tuple of Parameter
        What it estimates.
    """

    def __init__(self, formula: str) -> None:
        if not isinstance(formula, str) or not formula.strip():
            raise InputError(f"{type(self).__name__} needs a formula for its columns, not {formula!r}.")
        self.formula = formula

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula!r})"

    def log_hazard_ratio(self, columns: Array, own: list[Array]) -> Array:
        """Give what the effect adds to each subject's log hazard.

        Parameters
        ----------
        columns : array
            The formula's columns by subjects, in the user's units.
        own : list of array
            A value of each of ``parameters``, which broadcasts against one column. All are NumPy arrays or
            all PyTensor variables; `namespace` gives the functions for either.
        """
        raise NotImplementedError

    def example_graph(self) -> Array:
        import pytensor.tensor as pt

        return self.log_hazard_ratio(pt.dmatrix("columns"), self.own_values(pt.dvector("own"), 1))
