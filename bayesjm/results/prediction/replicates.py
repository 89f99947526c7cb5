"""Replicated cohorts, from the posterior and from the prior."""

import numpy as np
import xarray as xr

from bayesjm.checking import Seed, generator, whole_number
from bayesjm.data import JointData
from bayesjm.errors import InputError, name_some
from bayesjm.limits import check_limit
from bayesjm.model.event.curves import survival_from_entry
from bayesjm.model.event.survival import Baseline
from bayesjm.model.layout import Layout
from bayesjm.model.observations import observe, with_rule
from bayesjm.model.parameters import Parameters
from bayesjm.model.simulating import Diaries, fresh_scores
from bayesjm.model.structure import Structure
from bayesjm.results import tree
from bayesjm.results.prediction.score_draws import evenly_spaced
from bayesjm.results.record import Record


def sample_posterior_predictive(fit: Record, *, draws: int = 200, random_seed: Seed = None) -> xr.Dataset:
    """Replicate the cohort, and add the replicates to ``idata`` as the group ``posterior_predictive``.

    Each replicate keeps the subjects' covariates, entry times and times of observation, and gives them
    fresh scores, so it tests the model and not its memory of each subject.

    Parameters
    ----------
    draws : int
        The number of replicates, from draws spread over all chains. They are stored as one chain.
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset
        ``value`` (``value_1``, … for several trajectories) as in ``observed_data``, and each subject's
        uncensored ``event_time``, which follows their entry. After the last follow-up the hazard keeps
        its last value, so read a later time only as "later". Whoever is cured has ``inf``. With causes,
        ``event_cause`` is each one's position in ``fit.data.causes``. The sites keep their frailties.
    """
    parameters = evenly_spaced(fit.fitted.draws, whole_number("draws", draws))
    group = replicate(fit.fitted.structure, fit.data, parameters, generator(random_seed))
    fit.idata["posterior_predictive"] = xr.DataTree(group)
    return group


def sample_prior_predictive(fit: Record, *, draws: int = 200, random_seed: Seed = None) -> xr.Dataset:
    """Draw from the prior, and add the groups ``prior`` and ``prior_predictive`` to ``idata``.

    The parameters and the result, ``prior_predictive``, are as in `sample_posterior_predictive`. The
    prior's components are not aligned.
    """
    if fit.info.get("added_to_density"):
        raise InputError(
            f"This fit's prior may hold what was added to its graph ({name_some(fit.info['added'])}), "
            "which a fit cannot draw from. Use pm.sample_prior_predictive(model=model.pymc_model)."
        )
    structure, rng = fit.fitted.structure, generator(random_seed)
    layout = Layout(structure, fit.priors)
    values = layout.draw(rng, whole_number("draws", draws))
    weights = {key: each[None] for key, each in layout.weights_in(values).items()}
    group = replicate(structure, fit.data, values.parameters, rng)
    fit.idata["prior"] = xr.DataTree(tree.posterior_group(structure, values.parameters[None], weights))
    fit.idata["prior_predictive"] = xr.DataTree(group)
    return group


def replicate(
    structure: Structure, data: JointData, draws: Parameters, rng: np.random.Generator
) -> xr.Dataset:
    """Simulate the design of ``data`` once under each of a row of draws."""
    count, variables = len(draws.eigenvalue), {}
    size = sum(len(data.curves[part.name].time) for part in structure.trajectories)
    size += (structure.n_components + 1) * data.n_subjects
    check_limit("numbers", count * size, "draws × (observations + scores)")
    observations = with_rule(structure, observe(structure, data))
    scores = fresh_scores(observations, draws, rng)
    if (event := structure.event) and (arrays := observations.event) and data.outcomes is not None:
        baseline, entry = Baseline(event, draws.hazard, True), data.outcomes.entry
        curves = survival_from_entry(baseline, arrays, draws, scores, entry, rng)
        times, causes = curves.draw_events(rng)
        variables["event_time"] = (["subject"], times[None])
        if event.causes:
            variables["event_cause"] = (["subject"], causes[None])
    for index, part in enumerate(structure.trajectories):
        values, end = (
            Diaries(part, index, data).in_users_unit(draws, scores, rng),
            structure.suffix(index),
        )
        variables[f"value{end}"] = ([f"observation{end}"], values[None])
    return tree.sampled(variables, {"subject": tree.labels(data.ids)})
