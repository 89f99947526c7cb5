"""The paper's comparators, which estimate the scores first and then take them as known."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bayesjm.data import JointData
from bayesjm.errors import IdentifiabilityWarning, InputError
from bayesjm.inference.estimate import Finding
from bayesjm.inference.mcem.compiled_terms import observe_blocks
from bayesjm.inference.mcem.maximum import Maximum, describe
from bayesjm.inference.mcem.newton import maximise
from bayesjm.inference.mcem.selection import Search, select
from bayesjm.inference.mcem.tangent import Tangent
from bayesjm.model.observations import CurveArrays, Observations
from bayesjm.model.parameters import EIGENFUNCTION, HAZARD, MEAN, Parameters
from bayesjm.model.parts.inflation import EVENT_VARIANCE
from bayesjm.model.scores.conditional import conditional
from bayesjm.model.scores.working import fit_sites
from bayesjm.model.structure import Structure

_MOST_RAW_TIMES = 400
# Just enough of a penalty to pick, of the splines through a subject's values, the smoothest.
_RAW_WEIGHT = 1e-7
# The estimate of the bias is low by up to a half, and one standard error takes 95% coverage to 83%.
_LARGEST_BIAS = 0.5
_LARGEST_UNSEEN = 0.25


def by_two_stages(structure: Structure, data: JointData, search: Search) -> Maximum:
    """Fit FPCA alone, then the event on the scores' conditional expectations."""
    blocks, start = observe_blocks(structure, data), search.start
    own = replace(
        search,
        fixed={key: weight for key, weight in search.fixed.items() if key[0] != HAZARD},
        start=start and start.without_event(),
    )
    selection = select(replace(structure, event=None), [each.without_event() for each in blocks], own)
    state, converged = maximise(selection.state)
    scores = [(rule.scores * rule.weights[:, None]).sum(axis=0) for rule in state.rules]
    return _with_event(structure, describe(state, converged, selection), blocks, scores, search)


def raw_structure(structure: Structure, data: JointData) -> Structure:
    """Check that raw PCA applies, and give the basis a knot at every time, so that it smooths nothing."""
    if [part.family.name for part in structure.trajectories] != ["gaussian"]:
        raise InputError("Raw PCA needs exactly one trajectory, of the gaussian family. Use two-stage.")
    (part,) = structure.trajectories
    if part.memory or part.covariates or part.period or part.flexible:
        raise InputError(
            "Raw PCA has no memory, period, trajectory_covariates or flexible scores. Use two-stage."
        )
    curves = data.curves[part.name]
    times = np.unique(curves.time)
    complete = len(curves.time) == len(times) * data.n_subjects
    if not complete or (curves.time.reshape(data.n_subjects, -1) != times).any():
        raise InputError(
            "Raw PCA needs one value from every subject at each of the same times. Use two-stage."
        )
    if not part.n_components < len(times) <= _MOST_RAW_TIMES:
        raise InputError(
            f"Raw PCA needs more times than components, and at most {_MOST_RAW_TIMES}, not {len(times)}."
        )
    return replace(structure, trajectories=(replace(part, n_basis=len(times) + 2),))


def by_raw_pca(structure: Structure, data: JointData, search: Search) -> Maximum:
    """Take the principal components of the interpolated curves, then fit the event on their scores."""
    blocks, alone = observe_blocks(structure, data), replace(structure, event=None)
    (part,), curves = structure.trajectories, [block.curves[0] for block in blocks]
    weight = _RAW_WEIGHT / part.basis.roughness.max()
    first = _raw_components(alone, curves, weight)
    point = first.point
    scores = [
        point.eigenvectors[0].T @ (_interpolate(alone, curve, weight) - point.mean[0][:, None])
        for curve in curves
    ]
    return _with_event(
        structure, first, blocks, [s / np.sqrt(point.eigenvalue)[:, None] for s in scores], search
    )


def _interpolate(structure: Structure, curve: CurveArrays, weight: float) -> np.ndarray:
    penalty = np.diag(weight * structure.trajectories[0].basis.roughness)
    return np.linalg.solve(curve.design.T @ curve.design + penalty, curve.design.T @ curve.value)


def _raw_components(structure: Structure, curves: list[CurveArrays], weight: float) -> Maximum:
    coefficients = np.hstack([_interpolate(structure, curve, weight) for curve in curves]).T
    (n, _), p, design = coefficients.shape, structure.n_components, curves[0].design
    mean = coefficients.mean(axis=0)
    _, lengths, rows = np.linalg.svd(coefficients - mean, full_matrices=False)
    variance, scores = lengths**2 / n, (coefficients - mean) @ rows.T
    residual = np.hstack([curve.value for curve in curves]).T - (mean + scores[:, :p] @ rows[:p]) @ design.T
    noise = (residual**2).sum(axis=1) / (len(design) - p)
    point = Parameters((mean,), (rows[:p].T,), (np.log([noise.mean()]) / 2,), variance[:p])

    # Each subject's first-order influence on the estimates gives their covariance.
    tangent, gaps = Tangent(structure, point), variance[:p, None] - variance
    gaps[np.arange(p), np.arange(p)] = np.inf
    changes = Parameters(
        (coefficients - mean,),
        ((scores[:, :p, None] * scores[:, None] / gaps @ rows).mT,),
        ((noise[:, None] / noise.mean() - 1) / 2,),
        (scores[:, :p] ** 2 - variance[:p]) / (2 * np.sqrt(variance[:p])),
    )
    influence = tangent.linear_steps(changes)
    root = np.linalg.qr(influence / n, mode="r")
    weights = {(MEAN, 0): weight, (EIGENFUNCTION, 0): weight}
    return Maximum(structure, point, weights, len(root), lambda standard: tangent.moved(standard @ root))


def _with_event(
    structure: Structure, first: Maximum, blocks: list[Observations], scores: list[np.ndarray], search: Search
) -> Maximum:
    """Regress the event on scores of unit variance. The two stages' errors are taken as independent."""
    if (event := structure.event) is None:
        return first
    sd, start = np.sqrt(first.point.eigenvalue), search.start
    # The scores of a component that has vanished are all 0, and would get any coefficient at all.
    kept = ~np.isin(structure.component_names, first.info.get("vanished", []))
    p, spread = int(kept.sum()), np.eye(len(kept))[kept]
    known = [
        Observations((), replace(block.event, covariates=np.vstack([own[kept], block.event.covariates])))
        for block, own in zip(blocks, scores, strict=True)
        if block.event
    ]
    if start is not None:
        eta = np.concatenate([np.zeros(p), start.eta])
        start = Parameters((), (), (), np.zeros(0), None, np.zeros(0), eta, start.hazard, start.effects)
    fixed = {key: weight for key, weight in search.fixed.items() if key[0] == HAZARD}
    contrasts = tuple(map(tuple, block_diag(np.eye(p), event.whitening)))
    widened = replace(
        event, centre=(0.0,) * p + event.centre, scale=(1.0,) * p + event.scale, contrasts=contrasts
    )
    selection = select(
        Structure((), widened), known, replace(search, fixed=fixed, start=start), "hazard grid"
    )
    state, converged = maximise(selection.state)
    names = [f"beta[{name}]" for name in np.array(structure.component_names)[kept]]
    second = describe(state, converged, selection, names)

    def joined(curves: Parameters, hazard: Parameters) -> Parameters:
        beta = hazard.eta[..., :p] @ spread / sd
        return replace(
            curves, beta=beta, eta=hazard.eta[..., p:], hazard=hazard.hazard, effects=hazard.effects
        )

    point, alone = joined(first.point, second.point), blocks[0].without_event()
    normal = conditional(alone, fit_sites(alone, point), point)
    unseen = (normal.standardise(point.beta[:, None]) ** 2).sum(axis=0)
    errors = np.linalg.norm(state.root()[state.tangent.free["eta"]], axis=1)
    largest = np.abs(state.parameters.eta / errors).max(initial=0)
    shrinkage = _shrinkage_findings(float(unseen.mean()), float(point.beta**2 @ point.eigenvalue), largest)
    info = {
        key: value
        for key, value in (first.info | second.info).items()
        if key in ("vanished", "hazard_leeway")
    }
    return Maximum(
        structure,
        point,
        first.weights | second.weights,
        first.size + second.size,
        lambda z: joined(first.moved(z[..., : first.size]), second.moved(z[..., first.size :])),
        first.problems + second.problems + shrinkage,
        first.tables | {f"hazard_{name}": table for name, table in second.tables.items()},
        info | {"absorbed_variance": float(np.quantile(unseen, 0.95))},
    )


def _shrinkage_findings(unseen: float, total: float, largest: float) -> list[Finding]:
    """Warn if ignoring this part of ξ'β's variance biases an effect ``largest`` standard errors from 0."""
    remains = np.sqrt(max(1 - unseen / EVENT_VARIANCE, 0.1))
    if (bias := largest * (1 / remains - 1)) < _LARGEST_BIAS:
        # That bound uses the shrunken β, so it says little where the scores are poorly measured.
        if largest < 2 or unseen <= _LARGEST_UNSEEN * total:
            return []
        return [(
            IdentifiabilityWarning,
            f"Taking the scores as known ignores {unseen / total:.0%} of the variance of their effect, which "
            "the trajectories do not show. β and η may be far larger than they seem. Use NUTS or MCEM.",
        )]  # fmt: skip
    return [(
        IdentifiabilityWarning,
        f"Taking the scores as known shrinks β and η here by {1 - remains:.0%} or more, which is at "
        f"least {bias:.1f} standard errors, so their intervals miss the truth too often. Use NUTS or MCEM.",
    )]  # fmt: skip
