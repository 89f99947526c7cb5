"""Turn a method's raw estimate into the tree that a fit is a view of."""

import json
from dataclasses import replace
from importlib.metadata import version

import numpy as np
import xarray as xr

from bayesjm import __version__
from bayesjm.data import JointData
from bayesjm.inference.estimate import TANGENT_STEP, Added, Estimate
from bayesjm.inference.smoothing import to_user_units
from bayesjm.model.arrays import map_arrays
from bayesjm.model.layout import Layout, flatten
from bayesjm.model.parameters import Parameters
from bayesjm.model.priors import Priors
from bayesjm.results import convergence, tree
from bayesjm.results.alignment import reference_eigenvectors, towards
from bayesjm.results.cured import cured_share
from bayesjm.results.enrolment import share_enrolled
from bayesjm.results.saving.storage import FORMAT_VERSION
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
    varying = {key: weight for key, weight in weights.items() if any(key[0] == kind for kind, _ in sampled)}
    smoothing = {k: v for k, v in to_user_units(structure, weights).items() if (k, 0) in varying}
    added = estimate.added or Added({}, {}, set())
    findings += convergence.relabelling_findings(structure, moves, added.reads)
    if estimate.point is None:
        point = replace(map_arrays(lambda _, each: each.mean(axis=(0, 1)), draws), eigenvectors=reference)
        tables["summary"] = posterior_summary(Layout(structure).rows(draws), 0.95)
        changing = {name: each * 1.0 for name, (_, each) in added.variables.items() if each.size}
        tables["alignment_free"] = convergence.alignment_free_diagnostics(
            structure, draws, smoothing | changing
        )
        every = convergence.all_diagnostics(tables["summary"], tables["alignment_free"])
        findings += convergence.sampling_findings(
            every, estimate.info["n_divergent"], estimate.info["n_transitions"], structure
        )
    else:
        point = aligned(estimate.point)
        errors = {name: float(row.values.std(ddof=1)) for name, row in Layout(structure).rows(draws).items()}
        if estimate.tangents is not None:
            centre, steps = Layout(structure).rows(point), Layout(structure).rows(aligned(estimate.tangents))
            errors = {
                n: float(np.linalg.norm(steps[n].values - centre[n].values)) / TANGENT_STEP for n in centre
            }
    enrolled, few = share_enrolled(structure, data, point)
    cured, too_short = cured_share(structure, data, draws)
    findings += convergence.tie_findings(structure, draws, point) + few + too_short

    groups = {"posterior": tree.posterior_group(structure, draws, varying)} | tree.data_groups(
        structure, data
    )
    if added.variables:
        groups["posterior"] = groups["posterior"].assign(tree.sampled(added.variables, added.coords))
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
        "info": estimate.info | enrolled | cured,
        "versions": {"bayesjm": __version__}
        | {n: version(n) for n in ("pymc", "pytensor", "nutpie", "arviz", "numpy")},
    }
    root = xr.Dataset(attrs={"bayesjm_format": FORMAT_VERSION, "specification": json.dumps(specification)})
    return xr.DataTree.from_dict({"/": root} | groups)
