"""Draw docs/images/overview.png, the figure of the README and of the manual's first page.

python scripts/overview_figure.py
"""

from pathlib import Path

from matplotlib.figure import Figure

import bayesjm as bjm

data = bjm.JointData(*bjm.datasets.pbc())
model = bjm.JointModel(data, covariates="age + female + treated", n_components=2, n_basis=5)
fit = model.sample(random_seed=1)

page = Figure(figsize=(9, 4.6), layout="constrained")
left, right = page.subfigures(1, 2, width_ratios=[1, 1.1])
top, bottom = right.subfigures(2, 1, height_ratios=[1.35, 1])
bjm.plots.data(fit, figure=left)
bjm.plots.components(fit, figure=top)
bjm.plots.hazard_ratios(fit, figure=bottom)
left.axes[0].title.set_text("Log bilirubin")
left.axes[1].title.set_text("First ascites")
left.axes[1].set_xlabel("Years after the window")
for axes in [left.axes[0], *top.axes]:
    axes.set_xlabel("Years from enrolment")
top.axes[0].set_ylabel("Log bilirubin")
page.savefig(Path(__file__).parents[1] / "docs" / "images" / "overview.png", dpi=130)
