"""Turn a method's raw estimate into the tree that a fit is a view of."""

import json
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import xarray as xr

from bayesjm import __version__
from bayesjm.data import JointData
from bayesjm.graph.arrays import map_arrays
from bayesjm.graph.flat import flatten
from bayesjm.graph.parameters import Parameters
from bayesjm.graph.priors import Priors
from bayesjm.inference.estimate import TANGENT_STEP, Estimate
from bayesjm.inference.smoothing import to_user_units
from bayesjm.results import convergence, tree
from bayesjm.results.alignment import reference_eigenvectors, towards
from bayesjm.results.quantities import scalars
from bayesjm.results.storage import FORMAT_VERSION
from bayesjm.results.summary import posterior_summary


def assemble(estimate: Estimate, data: JointData, priors: Priors) -> xr.DataTree:
    """Align the components, convert to the user's units, and judge convergence."""
    structure, findings, tables = estimate.structure, list(estimate.problems), dict(estimate.tables)
    reference = reference_eigenvectors(structure, estimate.point or estimate.draws)

    def aligned(parameters: Parameters) -> Parameters:
        return towards(structure, parameters, reference).of_parameters(structure, parameters)

    moves = towards(structure, estimate.draws, reference)
    draws, errors = moves.of_parameters(structure, estimate.draws), None
    shape = draws.eigenvalue.shape[:2]
    weights = {key: np.broadcast_to(weight, shape) for key, weight in estimate.weights.items()}
    sampled = {key for key, weight in estimate.weights.items() if np.ndim(weight)}
    smoothing = {
        k: v for k, v in to_user_units(structure, weights).items() if any(key[0] == k for key in sampled)
    }
    if estimate.point is None:
        point = replace(map_arrays(lambda _, each: each.mean(axis=(0, 1)), draws), eigenvectors=reference)
        tables["summary"] = posterior_summary(scalars(structure, draws), 0.95)
        tables["alignment_free"] = convergence.alignment_free_diagnostics(structure, draws, smoothing)
        every = convergence.all_diagnostics(tables["summary"], tables["alignment_free"])
        findings += convergence.sampling_findings(
            every, estimate.info["n_divergent"], estimate.info["n_transitions"], structure
        )
    else:
        point = aligned(estimate.point)
        errors = {name: float(row.values.std(ddof=1)) for name, row in scalars(structure, draws).items()}
        if estimate.tangents is not None:
            centre, steps = scalars(structure, point), scalars(structure, aligned(estimate.tangents))
            errors = {
                n: float(np.linalg.norm(steps[n].values - centre[n].values)) / TANGENT_STEP for n in centre
            }
    findings += convergence.tie_findings(structure, draws, point)

    groups = {"posterior": tree.posterior_group(structure, draws, smoothing)} | tree.data_groups(
        structure, data
    )
    groups["posterior"].attrs |= {"sampling_time": estimate.seconds, "method": estimate.method}
    if estimate.scores is not None:
        step = estimate.info["score_step"]
        scores = moves[:, ::step].of_rows(estimate.scores).mT * structure.score_unit
        coords = {"subject": tree.labels(data.ids), "component": tree.labels(structure.component_names)}
        group = tree.sampled(
            {"score": (["subject", "component"], scores)}, coords | {"draw": np.arange(0, shape[1], step)}
        )
        groups |= (
            {"posterior": groups["posterior"].assign(group)} if step == 1 else {"thinned_posterior": group}
        )
    statistics = estimate.sample_stats or {"diverging": np.zeros(shape, bool)}
    groups["sample_stats"] = tree.sampled({name: ([], values) for name, values in statistics.items()})
    groups["standardised"] = tree.sampled({"draws": (["coordinate"], flatten(draws))})
    groups["standardised"]["point"] = ("coordinate", flatten(point))
    groups |= {f"table_{name}": tree.table_group(table) for name, table in tables.items()}

    typical = {key: float(np.median(weight)) for key, weight in weights.items()}
    specification = {
        "method": estimate.method,
        "structure": structure.to_dict(),
        "priors": priors.to_dict(),
        "data_options": data.options,
        "smoothing": to_user_units(structure, typical),
        "standard_errors": errors,
        "findings": [[category.__name__, sentence] for category, sentence in findings],
        "info": estimate.info,
        "versions": {"bayesjm": __version__}
        | {n: version(n) for n in ("pymc", "pytensor", "nutpie", "arviz", "numpy")},
    }
    root = xr.Dataset(attrs={"bayesjm_format": FORMAT_VERSION, "specification": json.dumps(specification)})
    return xr.DataTree.from_dict({"/": root} | groups)
