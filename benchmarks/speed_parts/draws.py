"""Judge every sampler's draws in the same way."""

from typing import Any

import numpy as np

#: The smallest effective sample size and largest R-hat are taken over these.
TIMED = ("beta", "eta", "eigenvalue", "coefficient_function")
#: Posteriors are compared on these.
COMPARED = (*TIMED, "mean_function", "log_baseline_hazard")
# Neighbouring points of a stored curve say almost the same.
_STEP = 5


def of_fit(fit: Any) -> dict[str, np.ndarray]:
    """Give a bayesjm fit's draws, which are aligned already."""
    posterior = fit.idata["posterior"].to_dataset()
    posterior = posterior.isel(time=slice(None, None, _STEP), event_time=slice(None, None, _STEP))
    return {name: posterior[name].to_numpy() for name in COMPARED}


def of_baseline(structure: Any, inputs: Any, data: Any, form: Any, chains: Any) -> dict[str, np.ndarray]:
    """Give a baseline's draws at the same times, after the package's own alignment."""
    from baselines.results import in_user_units

    from bayesjm.model.parameters import Parameters
    from bayesjm.model.quantities import event_grid, trajectory_grid
    from bayesjm.results.alignment import reference_eigenvectors, towards

    time, part = trajectory_grid(structure, 0), structure.trajectories[0]
    draws = in_user_units(inputs, data, form, chains, time, event_grid(structure)[::_STEP])
    columns = np.linalg.pinv(part.design(time)) @ draws.pop("eigenfunction").mT * np.sqrt(part.length)
    raw = Parameters((), (columns,), (), draws["eigenvalue"], beta=draws["beta"])
    aligned = towards(structure, raw, reference_eigenvectors(structure, raw)).of_parameters(structure, raw)
    curves = {name: draws[name][..., ::_STEP] for name in ("coefficient_function", "mean_function")}
    return draws | curves | {"beta": aligned.beta, "eigenvalue": aligned.eigenvalue}


def judge(draws: dict[str, np.ndarray]) -> dict[str, Any]:
    """Give the worst diagnostics, and each quantity's mean, SD and Monte Carlo error."""
    from arviz_stats.base import array_stats

    axes = {"chain_axis": 0, "draw_axis": 1}
    timed, compared = (np.concatenate([draws[name] for name in names], -1) for names in (TIMED, COMPARED))
    labels = [f"{name}[{k + 1}]" for name in COMPARED for k in range(draws[name].shape[-1])]
    ess = array_stats.ess(timed, method="bulk", **axes)
    return {
        "ess": float(ess.min()),
        "slowest": labels[ess.argmin()],
        "r_hat": float(array_stats.rhat(timed, **axes).max()),
        "draws": timed[..., 0].size,
        "labels": labels,
        "mean": compared.mean(axis=(0, 1)).tolist(),
        "sd": compared.std(axis=(0, 1)).tolist(),
        "mcse": array_stats.mcse(compared, method="mean", **axes).tolist(),
    }
