"""The base class of the laws that a trajectory's values can follow."""

from typing import Any, ClassVar, Self

import numpy as np

from bayesjm.data.records import Curves
from bayesjm.errors import InputError, name_some
from bayesjm.model.arrays import Array
from bayesjm.model.parts.plugin import Plugin


class Family(Plugin):
    """A law for a value y, given the subject's latent curve x at its time.

    A subclass sets ``name`` and ``parameters``, writes `logp` and `draw`, and overrides what else differs.
    A saved fit rebuilds it from its `settings`, so any other setting belongs in the class.

    Throughout, ``trials`` is 1 unless ``uses_trials`` is set, and ``own`` holds a value for each of
    ``parameters``. All arguments broadcast together.

    Attributes
    ----------
    name : str
        One word, by which a saved fit knows it.
    parameters : tuple of Parameter
        What it estimates besides the curve.
    needs : str
        The values that `allows` accepts, in words for an error message.
    description : str
        The law in words, for the report; by default its name.
    labels : (str, str)
        What figures call the expected value, and the latent curve.
    has_unit : bool
        Whether the law is one of location x and a scale, so that values may be standardised before fitting.
    uses_trials, takes_exposure : bool
        Whether each value comes with a number of trials; and whether x is a log rate, to which the logarithm
        of an exposure may be added.
    is_log_concave : bool
        Whether `logp` is concave in x. If not, scores are drawn with more steps.
    """

    needs: str = "finite numbers"
    description: ClassVar[str] = ""
    labels: ClassVar[tuple[str, str]] = ("Value", "Latent curve")
    has_unit: ClassVar[bool] = False
    uses_trials: ClassVar[bool] = False
    takes_exposure: ClassVar[bool] = False
    is_log_concave: ClassVar[bool] = False

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self.settings.items())})"
        )

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments that rebuild it, in plain values."""
        return {}

    def fitted_to(self, y: np.ndarray) -> Self:
        """Give the family with whatever it takes from a trajectory's values, such as their categories."""
        return self

    def logp(self, y: Array, x: Array, trials: Array, own: list[Array]) -> Array:
        """Give log p(y | x), less whatever `constant` gives.

        The arguments are NumPy arrays or PyTensor variables; `namespace` gives the functions for either.
        """
        raise NotImplementedError

    def constant(self, y: Array, trials: Array) -> Array:
        """Give any terms of log p(y | x) that hold no parameter and that `logp` leaves out, for speed."""
        return 0.0 * y

    def draw(self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]) -> np.ndarray:
        """Draw a value for each entry of x."""
        raise NotImplementedError

    def expected(self, x: np.ndarray, own: list[Array]) -> np.ndarray:
        """Give the mean of a value, per trial; by default x itself."""
        return x

    def rough_curve(self, y: np.ndarray, trials: Array) -> np.ndarray:
        """Give a finite guess of x from each value alone, to start from; by default y itself."""
        return y

    def remembered(self, y: np.ndarray, trials: Array) -> np.ndarray:
        """Give what ``memory`` multiplies for an earlier value, 0 for 0; by default y / trials."""
        return y / np.maximum(trials, 1)

    def draw_nonzero(
        self, rng: np.random.Generator, x: np.ndarray, trials: Array, own: list[Array]
    ) -> np.ndarray:
        """Draw values given that they are not 0, for flat arrays; by default whole numbers up to 1,000."""
        y, trials = np.arange(1.0, 1001), np.broadcast_to(trials, x.shape)
        y = y[self.allows(y, trials.max())][:, None]
        allowed = self.allows(y + 0 * x, trials)
        with np.errstate(all="ignore"):  # values that are not allowed have no density to speak of
            logp = np.where(allowed, self.logp(y, x, trials, own) + self.constant(y, trials), -np.inf)
        return y[(logp + rng.gumbel(size=logp.shape)).argmax(axis=0), 0]

    def allows(self, y: np.ndarray, trials: Array) -> np.ndarray:
        """Mark the values that the law can produce."""
        return np.isfinite(y)

    def advice(self, y: np.ndarray) -> str:
        """Give a sentence to add when some of these values are refused."""
        return ""

    def check(self, name: str, curves: Curves, ids: np.ndarray) -> None:
        """Refuse a trajectory's values that the law cannot produce, naming them and their subjects."""
        if self.uses_trials and curves.trials is None:
            raise InputError(
                f"The {self.name} family needs the number of trials behind each value of {name!r}: "
                "name that column, or give one number, with the option trials."
            )
        if (bad := ~self.allows(curves.value, self.trials_of(curves))).any():
            values = name_some(f"{v:.10g}" for v in np.unique(curves.value[bad]))
            raise InputError(
                f"The {self.name} family needs {self.needs}, but {name!r} has the values {values} "
                f"(ids {name_some(ids[np.unique(curves.subject[bad])])}). {self.advice(curves.value)}".strip()
            )

    def trials_of(self, curves: Curves) -> np.ndarray:
        """Give the ``trials`` that go with these values."""
        return curves.trials * 1.0 if self.uses_trials and curves.trials is not None else np.array(1.0)

    def exposure_of(self, curves: Curves) -> np.ndarray | None:
        """Give the exposure that goes with these values, if there is one."""
        return curves.exposure if self.takes_exposure else None

    def example_graph(self) -> Array:
        import pytensor.tensor as pt

        y, x, trials = pt.dvectors("y", "x", "trials")
        return self.logp(y, x, trials, self.own_values(pt.dvector("own"), 1))
