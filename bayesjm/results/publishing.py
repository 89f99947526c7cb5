"""The calls that take a fit to a paper.

They refit, draw and typeset, which later layers do. So each imports its code when it is called, and a fit
that only predicts never loads it.
"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from bayesjm.checking import Seed
from bayesjm.errors import suggesting
from bayesjm.results.record import Record

if TYPE_CHECKING:
    from bayesjm.manuscript.parts import Manuscript


class Publishable(Record):
    """A fit with the calls for a manuscript and its review."""

    @suggesting
    def manuscript(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        arm: str | None = None,
        control: Any = None,
        per: Mapping[str, float | str] | None = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        width: str | float = "single",
        formats: str | Sequence[str] = ("pdf", "svg"),
        review: bool | pd.DataFrame = False,
        random_seed: Seed = 0,
    ) -> "Manuscript":
        """Make a paper's tables, figures and methods, and write them as CSV, Word, LaTeX, PDF and SVG.

        Parameters
        ----------
        out : str or path, optional
            The folder. A file that has been edited since it was written is never replaced.
        arm : str, optional
            The column that splits the cohort's table, and between whose values differences are taken. By
            default the model's one column with a name such as ``arm``, ``treatment`` or ``treated``, if any.
        control : optional
            The value that the others are compared with; by default the reference level, or the lowest.
        per : dict, optional
            As in `hazard_ratios`, such as ``{"age": 10}``.
        times : array_like, optional
            When survival and restricted means are compared. By default round times at which a tenth of each
            arm is still at risk.
        level : float
            The intervals' probability.
        width : {"single", "double"} or float
            Of the figures: 85 mm, 175 mm, or so many millimetres.
        formats : str or sequence of str
            Of the figures: ``pdf``, ``svg`` or both.
        review : bool or DataFrame
            Whether to add the table of `review`, which refits; or such a table. Its ids are left out.
        random_seed : int or Generator
            For the differences and any refits.

        Returns
        -------
        Manuscript
        """
        from bayesjm.manuscript.parts import manuscript

        return manuscript(
            self,
            out,
            arm=arm,
            control=control,
            per=per,
            times=times,
            level=level,
            width=width,
            formats=formats,
            review=review,
            random_seed=random_seed,
        )

    def hazard_ratios(
        self, *, per: Mapping[str, float | str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Give the hazard ratios for one SD of each score and a stated unit of each covariate.

        Parameters
        ----------
        per : dict, optional
            The step of any numeric covariate, such as ``{"age": 10}``, or ``"sd"`` for its standard
            deviation. By default 1.
        level : float
            The intervals' probability.

        Returns
        -------
        DataFrame
            ``parameter`` as in the summary, then ``term, unit, estimate, lower, upper``, with ``cause`` if
            there are causes and ``p_value`` for methods other than NUTS.
        """
        from bayesjm.manuscript.ratios import hazard_ratios

        return hazard_ratios(self, per=per, level=level)

    def methods(self, *, level: float = 0.95) -> str:
        """Describe the model, priors, estimation, diagnostics and software of this fit, for a paper.

        It knows only what the fit holds. Add how the subjects were chosen, and any who were left out.

        Parameters
        ----------
        level : float
            The probability of the intervals that the paper reports.

        Returns
        -------
        str
            Plain paragraphs with an empty line between them, and the references last.
        """
        from bayesjm.manuscript.methods import methods

        return methods(self, level=level)

    @suggesting
    def review(
        self,
        *,
        questions: str | Sequence[str] | None = None,
        every_effect: bool = False,
        level: float = 0.95,
        options: Mapping[str, Any] | None = None,
        random_seed: Seed = None,
        cores: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Answer a reviewer's questions about the priors, single subjects and the choices behind the model.

        The first two need no refit. The others take about five between them, each with all the fit's other
        options. The answer is "yes" if an effect moves by a standard error, or if its interval crosses no
        effect and an end moves by half of one; "slightly" for a smaller crossing, or a move of half a
        standard error.

        Parameters
        ----------
        questions : str or sequence of str, optional
            Any of ``priors``, ``subjects``, ``trajectory``, ``components``, ``baseline`` and ``method``. By
            default all.
        every_effect : bool
            Whether each check has a row for every effect, in place of one for the effect that it moves most.
        level : float
            The intervals' probability.
        options : dict, optional
            Keywords of the fit's own method, such as ``{"draws": 500}``, for the refits that use it.
        random_seed, cores, progressbar
            For the refits.

        Returns
        -------
        DataFrame
            ``question, check, answer``, then the ``finding`` in words and any ``caution``, such as a refit's
            warnings. A refit that fails or does not converge has the answer "not known". ``effect, estimate,
            lower, upper`` are under the check, and ``shift`` is the move in standard errors. ``id`` names the
            subject who was left out, and is the only personal data.
        """
        from bayesjm.review.questions import review

        return review(
            self,
            questions=questions,
            every_effect=every_effect,
            level=level,
            options=options,
            random_seed=random_seed,
            cores=cores,
            progressbar=progressbar,
        )

    def prior_sensitivity(self) -> pd.DataFrame:
        """Measure how each effect's posterior responds when each prior in turn is raised to a power.

        This is ``arviz.psense``, and nothing is fitted again. Only the top of a hierarchy is scaled: the
        prior on a roughness or a variance, and not the law of the coefficients or scores beneath it.

        Returns
        -------
        DataFrame
            A row for each ``prior``, named as in `Priors`, and ``effect``. ``sensitivity`` and
            ``likelihood_sensitivity`` count from 0.05, and ``diagnosis`` reads them. ``shift`` is how far the
            estimate would move, in standard errors and to first order, were the prior half as strong.
        """
        from bayesjm.review.priors import prior_sensitivity

        return prior_sensitivity(self)

    def influence(self, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate each effect without each subject, by Pareto-smoothed importance sampling.

        The table names subjects, so it holds personal data. Bootstrap replicates cannot be weighted, so for
        them a quick normal approximation is fitted first.

        Parameters
        ----------
        level : float
            The intervals' probability.

        Returns
        -------
        DataFrame
            A row for each ``id`` and ``effect``, the largest first. ``shift`` is how far the estimate moves
            without the subject, in standard errors (for a ratio, on the log scale), and ``estimate, lower,
            upper`` are what it becomes. Where ``pareto_k`` is above 0.7 the true shift may be larger;
            methods other than NUTS then give the infinitesimal jackknife's.
        """
        from bayesjm.review.influence import influence

        return influence(self, level=level)
