"""Judge a fit, and say in plain words what is wrong and what to try."""

from typing import Any

import numpy as np
import pandas as pd

from bayesjm.errors import BayesjmWarning, ConvergenceWarning, IdentifiabilityWarning, name_some
from bayesjm.inference.estimate import Finding
from bayesjm.model.event.baseline import cumulative_hazard
from bayesjm.model.parameters import Parameters
from bayesjm.model.quantities import log_hazard_ratios, trajectory_curve
from bayesjm.model.structure import Structure
from bayesjm.results.alignment import Relabelling
from bayesjm.results.mixing import chain_diagnostics

LARGEST_R_HAT, SMALLEST_ESS, LARGEST_DIVERGENT_SHARE = 1.01, 400, 0.001
_RELABELLED_SHARE = 0.01


def alignment_free_diagnostics(
    structure: Structure, draws: Parameters, smoothing: dict[str, Any]
) -> pd.DataFrame:
    """Give the worst diagnostics over curves that no alignment touches, so none can hide a second mode.

    Survival is that of a subject with zero scores and average covariates. ``smoothing`` holds the draws of
    the smoothing values that were sampled, as `to_user_units` gives them, and of any variables a user added.
    """
    curves = {}
    for i, part in enumerate(structure.trajectories):
        time, label = np.linspace(*part.window, 9), f"[{part.name}]" * (len(structure.trajectories) > 1)
        for name in ("mean_function", "coefficient_function")[: 1 + (structure.event is not None)]:
            curves[name + label] = trajectory_curve(structure, draws, name, i, time)
        functions = trajectory_curve(structure, draws, "eigenfunction", i, time)
        variance = draws.eigenvalue[..., structure.component_slices[i], None] * functions**2
        curves["variance_function" + label] = variance.sum(axis=-2)
    if event := structure.event:
        time = np.quantile([*event.spline.knots, event.spline.end], [0.1, 0.3, 0.5, 0.7, 0.9])
        # Diagnostics use ranks, so −Λ_0 gives those of survival without its underflow.
        curves["survival"] = -cumulative_hazard(
            event.spline, draws.hazard, time, np.arange(event.spline.n_strata)[:, None]
        )
        if event.changes:
            curves["log_hazard_ratio"] = log_hazard_ratios(structure, draws, time * event.follow_up)
        curves |= {
            name: own for name in ("frailty", "imputation") if (own := getattr(draws, name)) is not None
        }
    for name, each in smoothing.items():
        curves |= {f"{name}[{k}]": v for k, v in each.items()} if isinstance(each, dict) else {name: each}
    rows = []
    for name, values in curves.items():
        # An entry that never changes, such as an added constant, has nothing to converge.
        values = values.reshape(*values.shape[:2], -1)
        if name in smoothing and not (values := values[..., np.ptp(values, axis=(0, 1)) > 0]).size:
            continue
        found = chain_diagnostics(values)
        rows.append(
            {"parameter": name} | {k: float(v.max() if k == "r_hat" else v.min()) for k, v in found.items()}
        )
    return pd.DataFrame(rows)


def all_diagnostics(summary: pd.DataFrame, alignment_free: pd.DataFrame) -> pd.DataFrame:
    """Stack the diagnostics of the summary's rows on those of the curves."""
    return pd.concat(
        [each[alignment_free.columns] for each in (summary, alignment_free) if len(each)], ignore_index=True
    )


def sampling_findings(
    diagnostics: pd.DataFrame, n_divergent: int, n_transitions: int, structure: Structure
) -> list[Finding]:
    """Report divergences, high R-hat and low effective sample sizes, with remedies that suit the model."""
    findings: list[Finding] = []
    simpler = ""
    if any(part.n_components > 1 for part in structure.trajectories):
        simpler = ", or fewer components"
    elif structure.event and structure.event.spline.knots:
        simpler = ", or fewer hazard_knots"
    if n_divergent:
        serious = n_divergent > LARGEST_DIVERGENT_SHARE * n_transitions
        verdict = "The estimates may be biased." if serious else "So few (0.1% or less) rarely matter."
        findings.append((
            ConvergenceWarning if serious else BayesjmWarning,
            f"{n_divergent} of {n_transitions} transitions diverged: the sampler met a region that it "
            f"could not follow. {verdict} Try target_accept=0.99{simpler}.",
        ))  # fmt: skip
    # Written as negations, so that a NaN fails too.
    apart = diagnostics[~(diagnostics.r_hat <= LARGEST_R_HAT)]
    if len(apart):
        findings.append((
            ConvergenceWarning,
            f"The chains disagree: R-hat is above {LARGEST_R_HAT} (up to {apart.r_hat.max():.3f}) for "
            f"{name_some(apart.parameter)}. Do not report these estimates. Try more draws{simpler}.",
        ))  # fmt: skip
    sizes = diagnostics[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    if (few := ~(sizes >= SMALLEST_ESS)).any():
        findings.append((
            ConvergenceWarning,
            f"Too few effective draws: under {SMALLEST_ESS} (down to {sizes.min():.0f}) for "
            f"{name_some(diagnostics.parameter[few])}. Estimates and intervals carry sampling noise. Try "
            "more draws.",
        ))  # fmt: skip
    return findings


def earlier_divergences(attempts: list[dict[str, Any]]) -> list[Finding]:
    """Report the divergences of runs that were discarded for a longer one."""
    if not (count := sum(each["n_divergent"] for each in attempts)):
        return []
    return [(
        BayesjmWarning,
        f"{count} of {sum(each['n_transitions'] for each in attempts)} transitions diverged in earlier, "
        'discarded runs with longer steps (see fit.tables["attempts"]). The posterior has a tight corner, '
        "which the run that is reported had to follow with smaller steps.",
    )]  # fmt: skip


def relabelling_findings(structure: Structure, moves: Relabelling, reads: set[str]) -> list[Finding]:
    """Report alignment that changed the signs or labels of variables that a user's own terms ``reads``."""
    signed = [name for name in reads if name.startswith(("beta", "score", "eigenfunction", "coupling"))]
    changed = ((moves.sign < 0) | (moves.source != np.arange(structure.n_components))).any(axis=-1).mean()
    if not signed or changed <= _RELABELLED_SHARE:
        return []
    return [(
        IdentifiabilityWarning,
        f"What you added to the graph reads {name_some(sorted(signed))}, but in {changed:.0%} of the draws a "
        "component was reversed or renumbered afterwards, so there it did not see the values that are "
        "reported. State it for coefficient_function, which has no sign or order to choose, or use fewer "
        "components.",
    )]  # fmt: skip


def tie_findings(structure: Structure, draws: Parameters, centre: Parameters) -> list[Finding]:
    """Report neighbouring components that the data cannot tell apart."""
    names, tied = structure.component_names, []
    for own in structure.component_slices:
        for k in range(own.start, own.stop - 1):
            gap = np.log(draws.eigenvalue[..., k] / draws.eigenvalue[..., k + 1])
            if np.log(centre.eigenvalue[k] / centre.eigenvalue[k + 1]) < 2 * gap.std():
                tied.append(f"{names[k]} and {names[k + 1]}")
    if not tied:
        return []
    return [(
        IdentifiabilityWarning,
        f"The eigenvalues of components {'; '.join(tied)} are nearly tied, so their eigenfunctions and β "
        "are not determined one by one. The coefficient function, η and predictions are unaffected: report "
        "those, or try fewer components.",
    )]  # fmt: skip
