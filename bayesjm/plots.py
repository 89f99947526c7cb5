"""Figures of data, fits, predictions and checks, and the report that gathers them.

Each figure is returned as a Matplotlib ``Figure``, which a notebook displays and ``savefig`` writes.
None touches pyplot; for a window, pass ``figure=plt.figure(layout="constrained")`` and call ``plt.show()``.
"""

from bayesjm.presentation.figures.checks import check, residuals
from bayesjm.presentation.figures.cohort import data
from bayesjm.presentation.figures.components import components, eigenfunctions, scree
from bayesjm.presentation.figures.event import baseline, coefficient_function, hazard_ratios
from bayesjm.presentation.figures.methods import comparison_curves, comparison_forest, history
from bayesjm.presentation.figures.prediction import calibration, prediction
from bayesjm.presentation.report import write_report

__all__ = [
    "baseline",
    "calibration",
    "check",
    "coefficient_function",
    "comparison_curves",
    "comparison_forest",
    "components",
    "data",
    "eigenfunctions",
    "hazard_ratios",
    "history",
    "prediction",
    "residuals",
    "scree",
    "write_report",
]
