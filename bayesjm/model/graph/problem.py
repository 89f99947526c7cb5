"""The posterior as a function of the sampler's coordinates."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bayesjm.model.arrays import Array, map_arrays, named_arrays
from bayesjm.model.layout import Layout
from bayesjm.model.observations import Observations, has_long_axis, with_rule
from bayesjm.model.parameters import Parameters, Weights
from bayesjm.model.parts.block import Block, Coordinates, Start, Terms, Values, add_terms
from bayesjm.model.parts.numbers import Held
from bayesjm.model.parts.score_law import SCORES, WhitenedScores
from bayesjm.model.predictor import filtered
from bayesjm.model.priors import Prior, Priors
from bayesjm.model.scores.conditional import conditional
from bayesjm.model.scores.working import cell_site, fit_sites
from bayesjm.model.structure import Structure


@dataclass(frozen=True)
class Problem:
    """A model's data, its blocks, and their ``coordinates`` by name, with the scores' last."""

    structure: Structure = field(repr=False)
    observations: Observations
    blocks: tuple[Block, ...]
    coordinates: dict[str, Coordinates]

    @classmethod
    def around(
        cls,
        structure: Structure,
        observations: Observations,
        priors: Priors,
        pilot: Parameters,
        weights: Weights,
        fixed: Weights,
        hazard_information: Array,
    ) -> Self:
        """Centre and scale every coordinate at a pilot estimate; see `Start` for the arguments."""
        observations = with_rule(structure, observations)
        sites = fit_sites(observations, pilot)
        covariance = conditional(observations, sites, pilot).covariance() if structure.trajectories else None
        each = zip(observations.curves, sites.curves, pilot.nuisance, strict=True)
        grams = [
            filtered(curve, own).information(cell_site(curve, site, own).weight) for curve, site, own in each
        ]
        start = Start(
            structure, observations, pilot, weights, fixed, hazard_information, sites, covariance, grams
        )
        layout = Layout(structure, priors)
        coordinates = {block.name: block.coordinates(start) for block in layout.blocks}
        if structure.trajectories:
            coordinates[SCORES] = WhitenedScores.around(start, tuple(each.name for each in layout.estimated))
        return cls(
            structure, observations, tuple(block.for_density() for block in layout.blocks), coordinates
        )

    @property
    def start(self) -> dict[str, Array]:
        """The pilot's coordinates."""
        return {name: each.start for name, each in self.coordinates.items()}

    def place(self, free: dict[str, Array]) -> tuple[Values, Terms]:
        """Map coordinates, which may lack the scores, to values; also give the Jacobian's terms."""
        values, terms = Values(self.blocks), dict[str, Array]()
        for name in filter(free.__contains__, self.coordinates):
            values[name], own = self.coordinates[name].place(free[name], values)
            add_terms(terms, own)
        return values, terms

    def prior_terms(self, values: Values) -> Terms:
        """Give the prior's terms at symbolic values."""
        terms: Terms = {}
        for block in self.blocks:
            add_terms(terms, block.penalty(values))
            if not isinstance(self.coordinates[block.name], Held):
                add_terms(terms, block.prior_terms(values))
        return terms

    def arrays(self) -> dict[str, np.ndarray]:
        """Give each distinct array that the log density may read, under its first name."""
        first: dict[int, tuple[str, np.ndarray]] = {}
        for name, array in named_arrays(self).items():
            first.setdefault(id(array), (name, array))
        return dict(first.values())

    @staticmethod
    def grows_with_subjects(name: str, rank: int) -> bool:
        """Tell whether the last axis of one of `arrays` does."""
        of_data = name.startswith(("observations", f"coordinates_{SCORES}_"))
        return of_data and has_long_axis(name, rank) and not name.endswith(("sums_gram", "_average"))

    @staticmethod
    def known_lengths(name: str, array: np.ndarray) -> tuple[int | None, ...]:
        """Give the lengths of one of `arrays` that its compiled code may count on."""
        known = array.shape[: min(2, array.ndim - 1)] if name.endswith("spans_parts") else ()
        return (*known, *[None] * (array.ndim - len(known)))

    def kind(self) -> str:
        """Describe the graph; problems of one kind differ in their arrays alone, and share compiled code."""
        position = {id(array): k for k, array in enumerate(self.arrays().values())}
        shape = map_arrays(lambda name, a: (position[id(a)], self.known_lengths(name, a), a.dtype.str), self)
        priors = [v.to_dict() for block in self.blocks for v in vars(block).values() if isinstance(v, Prior)]
        return repr((shape, priors, self.structure.code_keys()))
