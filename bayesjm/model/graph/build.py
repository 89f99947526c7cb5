"""Assemble the generative PyMC model from the same blocks and terms that the sampler compiles."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesjm.compiler.runtime import double_precision
from bayesjm.model import quantities
from bayesjm.model.arrays import Array, is_symbolic
from bayesjm.model.event.curves import survival_from_entry
from bayesjm.model.event.law import EventLaw
from bayesjm.model.event.survival import Baseline
from bayesjm.model.graph.distributions import SamplerCoordinates, variable
from bayesjm.model.graph.inputs import BOUNDS, ENTRY, Inputs
from bayesjm.model.graph.numpy_op import Known, computed
from bayesjm.model.graph.problem import Problem
from bayesjm.model.likelihood import score_logp, subject_terms, value_logp
from bayesjm.model.observations import Observations
from bayesjm.model.parameters import Parameters
from bayesjm.model.parts.block import Block, Terms, Values, add_terms, log_density
from bayesjm.model.parts.score_law import SCORES
from bayesjm.model.predictor import latent_curve
from bayesjm.model.selection import chance_enrolled, entry_logp
from bayesjm.model.simulating import Diaries, fresh_scores


def build_model(problem: Problem, inputs: Inputs) -> pm.Model:
    """Build the graph: a random variable for each block, the scores, each trajectory and the event."""
    structure, data = problem.structure, inputs.data
    coords: dict[str, Any] = {"subject": data.ids}
    if structure.event:
        coords["bound"] = ["left", "right", *["cause"] * bool(structure.event.causes)]
    coords |= {dim: labels for block in problem.blocks if block.n_free for dim, labels in block.dims.items()}
    coords |= {f"{name}_levels": list(levels) for name, levels in inputs.levels.items()}
    for i, part in enumerate(structure.trajectories):
        coords[f"observation{structure.suffix(i)}"] = range(len(data.curves[part.name].time))
    with double_precision(), pm.Model(coords=coords, model=None) as model:
        builder = _Builder(problem, inputs)
        for block in problem.blocks:
            if block.n_free:
                builder.add_block(block)
        if structure.trajectories:
            builder.add_scores()
        for index in range(len(structure.trajectories)):
            builder.add_values(index)
        if structure.event:
            builder.add_event()
        builder.add_deterministics(model)
    return model


class _Builder:
    """Adds the variables, in the user's units; ``known`` holds those so far, and the data."""

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        self.problem, self.structure, self.inputs = problem, problem.structure, inputs
        self.known = {
            name: pm.Data(name, a.copy(), dims=inputs.dims[name]) for name, a in inputs.arrays.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        # The distributions hold the builder, and must not take the first graph along into a copy.
        return vars(self) | {"known": {}}

    def _parents(self, *names: str) -> Known:
        return {name: self.known[name] for name in names if name in self.known}

    def _values(self, known: Known, n: int | None = None) -> Values:
        """Standardise the variables that are known; they are symbolic, or values with any ``n`` draws."""
        values, symbolic = Values(self.problem.blocks), is_symbolic(*known.values())
        for block in self.problem.blocks:
            if (value := known.get(block.name)) is not None:
                values[block.name] = block.from_user(
                    pt.specify_shape(value, block.user_shape) if symbolic else value
                )
            elif not block.n_free:
                values[block.name] = pt.zeros(0) if symbolic else np.zeros((n, 0) if n else 0)
        if SCORES in known:
            values[SCORES] = (known[SCORES] / self.structure.score_unit).mT
        return values

    def _observations(self, known: Known, n: int | None = None, *, curves: bool = False) -> Observations:
        """Lay out the outcomes and predictors, and perhaps the ``curves``; see `_values`."""
        data = {name: known[name][0] if n else known[name] for name in self.inputs.arrays if name in known}
        lay_out = partial(self.inputs.observations, curves=curves)
        symbolic = data and is_symbolic(*known.values())
        return computed(lay_out, data, self.inputs.arrays) if symbolic else lay_out(data)

    def _coordinates(self, name: str, parents: Known, to_user: Any, log_slope: Any) -> SamplerCoordinates:
        own = self.problem.coordinates[name]

        def place(free: Array, known: Known) -> tuple[Array, Array]:
            value, terms = own.place(pt.specify_shape(free, own.start.shape), self._values(known))
            return to_user(value), pt.as_tensor(sum(terms.values()) - log_slope(value), dtype="float64")

        def locate(value: Array, known: Known) -> Array:
            return own.locate(self._values({name: value})[name], self._values(known))

        return SamplerCoordinates(tuple(parents), own.start, place, locate)

    def add_block(self, block: Block) -> None:
        def logp(value: Array, known: Known) -> Array:
            values = self._values(known | {block.name: value})
            return log_density(block.prior_terms(values) | block.penalty(values)) + block.log_slope(
                values[block.name]
            )

        def draw(known: Known, rng: np.random.Generator, n: int) -> np.ndarray:
            return block.to_user(block.draw(self._values(known, n), rng, n))

        parents = self._parents(*block.reads, *self.problem.coordinates[block.name].reads)
        coordinates = self._coordinates(block.name, parents, block.to_user, block.log_slope)
        self.known[block.name] = variable(
            block.name, tuple(block.dims), parents, logp, draw, coordinates=coordinates
        )

    def _enrolled(self, seen: Observations, parameters: Parameters, scores: Array) -> Array:
        """Give the log chance that each subject's values meet the rule of entry."""
        assert seen.rule is not None
        own = replace(seen.rule, blank=seen.rule.blank.of(seen.rule.pattern))
        return pt.log(chance_enrolled(own, parameters, scores))

    def add_scores(self) -> None:
        """Add the scores of subjects who get into the study."""
        unit, rule = self.structure.score_unit, self.problem.observations.rule
        data = self.inputs.of_hazard * (ENTRY in self.known) + (
            self.inputs.of_curve[rule.index] if rule else []
        )

        def logp(value: Array, known: Known) -> Array:
            values = self._values(known | {SCORES: value})
            parameters, scores = values.parameters, values[SCORES]
            terms = score_logp(parameters, scores) - np.log(unit).sum()
            if rule or ENTRY in known:
                seen = self._observations(known, curves=True)
                terms = (
                    terms
                    + entry_logp(seen, parameters)
                    + (self._enrolled(seen, parameters, scores) if rule else 0)
                )
                if seen.event:
                    law = EventLaw(seen.event, parameters)
                    terms = terms + law.log_survival_to_entry(law.risk(scores))
            return terms.sum()

        def draw(known: Known, rng: np.random.Generator, n: int) -> np.ndarray:
            seen = self._observations(known, n, curves=True) if data else self.problem.observations
            return fresh_scores(seen, self._values(known, n).parameters, rng).mT * unit

        parents = self._parents(*self.problem.coordinates[SCORES].reads, *data)
        coordinates = self._coordinates(SCORES, parents, lambda value: value.mT * unit, lambda _: 0.0)
        self.known[SCORES] = variable(
            SCORES, ("subject", "component"), parents, logp, draw, coordinates=coordinates
        )

    def add_values(self, index: int) -> None:
        """Add one trajectory's values, each given the earlier ones, and all given the rule of entry."""
        part, end = self.structure.trajectories[index], self.structure.suffix(index)
        cells, own = self.problem.observations.curves[index].cells, self.structure.component_slices[index]
        first = np.diff(cells[1], prepend=-1) > 0

        def given(known: Known, n: int | None = None) -> tuple[Parameters, Array]:
            values = self._values(known, n)
            return Parameters(eigenvalue=None, **values.fields()), values[SCORES][..., own, :]

        def logp(value: Array, known: Known) -> Array:
            (parameters, scores), trials = given(known), known.get(f"trials{end}", 1.0)
            seen = self._observations(known | {f"observed_value{end}": value}, curves=True)
            curve = seen.curves[index]
            terms = value_logp(curve, latent_curve(curve, parameters, 0, scores), parameters.nuisance[0])[
                cells
            ]
            if part.at_least and seen.rule:
                alone = replace(seen, rule=replace(seen.rule, index=0))
                terms = terms - first * self._enrolled(alone, parameters, scores)[cells[1]]
            return (
                terms + part.family.constant((value - part.centre) / part.scale, trials) - np.log(part.scale)
            )

        def draw(known: Known, rng: np.random.Generator, n: int) -> np.ndarray:
            data = self.inputs.cohort({name: known[name][0] for name in self.inputs.of_curve[index]})
            return Diaries(part, 0, data).in_users_unit(*given(known, n), rng)

        names = [block.name for block in self.problem.blocks if block.index == index]
        parents = self._parents(*names, SCORES, *self.inputs.of_curve[index])
        variable(
            f"value{end}",
            (f"observation{end}",),
            parents,
            logp,
            draw,
            observed=self.known[f"observed_value{end}"],
        )

    def add_event(self) -> None:
        """Add each subject's (left, right], given no event before their entry."""
        event = self.structure.event
        assert event is not None

        stand_in = np.array([event.follow_up, event.follow_up, *[-1.0] * bool(event.causes)])

        def given(known: Known, n: int | None = None) -> tuple[Parameters, Array]:
            values = self._values(known, n)
            fields: dict[str, Any] = {"mean": (), "eigenvectors": (), "nuisance": (), "eigenvalue": None}
            return Parameters(**fields | values.fields()), values.get(SCORES)

        def logp(value: Array, known: Known) -> Array:
            left, right = value[:, 0], value[:, 1]
            possible = (left >= known.get(ENTRY, 0)) & (left <= right) & (left < np.inf)
            seen = self._observations(known | {BOUNDS: pt.where(possible[:, None], value, stand_in)}).event
            assert seen is not None
            parameters, scores = given(known)
            law = EventLaw(seen, parameters)
            terms = law.logp(risk := law.risk(scores)) - law.log_survival_to_entry(risk)
            return pt.where(possible, terms - seen.exact * np.log(event.follow_up), -np.inf)

        def draw(known: Known, rng: np.random.Generator, n: int) -> np.ndarray:
            (parameters, scores), seen = given(known, n), self._observations(known, n).event
            assert seen is not None
            entry = known[ENTRY][0] if ENTRY in known else np.zeros(len(seen.stratum))
            baseline = Baseline(event, parameters.hazard, False)
            curves = survival_from_entry(baseline, seen, parameters, scores, entry, rng)
            time, cause = curves.draw_events(rng)
            left = np.minimum(time, np.maximum(event.follow_up, entry))
            return np.stack([left, time, *[cause] * bool(event.causes)], axis=-1)

        names = [block.name for block in self.problem.blocks if block.home in Parameters.OF_EVENT]
        # Changes are held for one SD of each score, and completions' chances depend on the scores' law.
        if event.imputation and ENTRY in self.known:
            names = [block.name for block in self.problem.blocks if block.home]
        elif event.changes and event.changes.scores:
            names.append("eigenvalue")
        parents = self._parents(*names, SCORES, *self.inputs.of_hazard)
        variable("event", ("subject", "bound"), parents, logp, draw, observed=self.known[BOUNDS])
        if event.imputation:
            known = self._parents("imputation", *self.inputs.of_hazard)
            seen = self._observations(known).event
            assert seen is not None
            pm.Potential("covariates", EventLaw(seen, given(known)[0]).covariate_logp())

    def add_deterministics(self, model: pm.Model) -> None:
        """Add the curves, and the terms of the log density on the standardised scale."""
        values, pilot = self._values(self.known), self.problem.place(self.problem.start)[0]
        example = self.inputs.arrays | {
            block.name: block.to_user(pilot[block.name]) for block in self.problem.blocks
        }
        if SCORES in pilot:
            example[SCORES] = pilot[SCORES].T * self.structure.score_unit
        variables, coords = quantities.derived(self.structure, values.parameters)
        model.add_coords(coords)
        for name, (dims, value) in variables.items():
            pm.Deterministic(name, value, dims=dims)
        terms = computed(self._terms, self.known, example, symbolic=True)
        priors = [block.log_prior(values) for block in self.problem.blocks if block.n_free]
        for name, term in (terms | {"log_prior": sum(priors)}).items():
            pm.Deterministic(name, term, dims="subject" if term.ndim else None)

    def _terms(self, known: Known) -> Terms:
        """Give all the named terms but ``log_prior``, which only PyMC evaluates."""
        values = self._values(known)
        terms = subject_terms(self._observations(known, curves=True), values.parameters, values.get(SCORES))
        for block in self.problem.blocks:
            add_terms(terms, block.penalty(values) | {"log_constant": block.log_constant(values)})
        terms["negative_penalty"] = -sum(term for name, term in terms.items() if name.endswith("_penalty"))
        terms |= dict.fromkeys(("log_jacobian", "log_hemisphere"), 0 * terms["log_constant"])
        for name, own in self.problem.coordinates.items():
            if name in known:
                add_terms(terms, own.place(own.locate(values[name], values), values)[1])
        return terms
