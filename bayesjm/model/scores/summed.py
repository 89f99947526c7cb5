"""Add each subject's working observations up once, so that whitening the scores visits no cell."""

from dataclasses import replace

import numpy as np

from bayesjm.model.arrays import batches
from bayesjm.model.factored import FactoredSums, factorise, without_table
from bayesjm.model.observations import CurveArrays, Observations
from bayesjm.model.parameters import Parameters
from bayesjm.model.predictor import at_cells, offset_at_cells
from bayesjm.model.scores.conditional import Site, Sites, conditional

# The sites are themselves rougher than this.
_TOLERANCE = 0.04


def summed_sites(observations: Observations, sites: Sites, pilot: Parameters) -> tuple[Observations, Sites]:
    """Give stand-ins for which `conditional` is nearly the same, and at the pilot has the same mean."""
    curves, kept = list(observations.curves), list(sites.curves)
    for index, (curve, site) in enumerate(zip(observations.curves, sites.curves, strict=True)):
        if site is None or offset_at_cells(curve, pilot.nuisance[index]) is not None:
            continue
        scores, loadings = conditional(observations, sites, pilot).mean, pilot.loadings(index)
        sums = _sums(curve, site, pilot.mean[index][:, None] + loadings @ scores)
        # With few subjects and a large basis, the cells are the shorter way.
        size, (depth, n) = len(loadings), curve.value.shape
        if curve.slot is not None or len(sums.gram) * (n + size**2 / 2) < (1.5 * depth * n + 2000):
            curves[index], kept[index] = without_table(curve, sums), None
    return replace(observations, curves=tuple(curves)), replace(sites, curves=tuple(kept))


def _sums(curve: CurveArrays, site: Site, fitted: np.ndarray) -> FactoredSums:
    """Give sums whose parabola has the sites' slope at each subject's ``fitted`` coefficients."""
    size, n = fitted.shape
    grams = np.empty((size, size, n))
    for some in batches(n, size * len(curve.value)):
        basis = at_cells(curve.of(some), curve.design.T).transpose(2, 0, 1)
        grams[..., some] = (basis * site.weight[:, some].T[:, None] @ basis.mT).transpose(1, 2, 0)
    slope = curve.project(site.pull) - np.einsum("abn,bn->an", grams, fitted)
    shared, amounts = factorise(grams, _TOLERANCE)
    # A ridge keeps every subject's precision positive, wherever the eigenfunctions turn.
    rough = np.tensordot(amounts, shared, (0, 0))
    ridge = np.maximum(-np.linalg.eigvalsh(rough)[:, 0], 0)
    cross = slope + np.einsum("nab,bn->an", rough, fitted) + ridge * fitted
    shared, amounts = np.concatenate([shared, np.eye(size)[None]]), np.vstack([amounts, ridge])
    return FactoredSums(
        shared, None, cross, np.zeros(n), np.zeros(n), amounts, np.zeros((size + 1, size + 1))
    )
