"""Figures of data, fits, predictions and checks, and the report that gathers them.

Each figure is returned as a Matplotlib ``Figure``, which a notebook displays and ``savefig`` writes.
None touches pyplot; for a window, pass ``figure=plt.figure(layout="constrained")`` and call ``plt.show()``.
"""

from bayesjm.figures.checks import check, residuals
from bayesjm.figures.components import components, eigenfunctions, scree
from bayesjm.figures.curves import curve
from bayesjm.figures.data import data
from bayesjm.figures.event import baseline, coefficient_function, hazard_ratios
from bayesjm.figures.methods import comparison_curves, comparison_forest, history
from bayesjm.figures.prediction import calibration, prediction
from bayesjm.report.page import write_report

__all__ = [
    "baseline",
    "calibration",
    "check",
    "coefficient_function",
    "comparison_curves",
    "comparison_forest",
    "components",
    "curve",
    "data",
    "eigenfunctions",
    "hazard_ratios",
    "history",
    "prediction",
    "residuals",
    "scree",
    "write_report",
]
