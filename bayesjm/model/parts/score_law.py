"""The scores' part of the model: their variances, correlations and shapes, and themselves."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bayesjm.model.arrays import Array, namespace, softplus, stack
from bayesjm.model.observations import Observations
from bayesjm.model.parameters import Parameters, correlation_from, coupling_from
from bayesjm.model.parts.block import Block, Coordinates, Row, Start, Terms, Values, rows_of
from bayesjm.model.parts.effects import Beta, Stretch, beta_block
from bayesjm.model.priors import Prior, Priors
from bayesjm.model.scores import shape
from bayesjm.model.scores.conditional import Site, Sites, conditional
from bayesjm.model.scores.normal import Normal
from bayesjm.model.scores.summed import summed_sites
from bayesjm.model.structure import Structure

#: The name of the scores, of shape (p, subjects), among values and coordinates. All else is in blocks.
SCORES = "score"


def blocks(structure: Structure, priors: Priors) -> Iterator[Block]:
    """Give d, and with several trajectories the numbers behind their correlations."""
    owner, names = tuple(structure.owner.tolist()), structure.component_names
    if structure.trajectories:
        yield Eigenvalues(
            name="eigenvalue",
            home="eigenvalue",
            dims={"component": names},
            unit=structure.score_unit**2,
            prior=priors.score_sd,
            owner=owner,
            beta=beta_block(structure, priors) if structure.event else None,
        )
    if len(structure.trajectories) > 1:
        pairs = [f"{names[k]}, {names[j]}" for j, k in zip(*structure.correlated_pairs, strict=True)]
        yield Coupling(
            name="coupling", home="correlation", dims={"pair": pairs}, prior=priors.correlation, owner=owner
        )


def shape_blocks(structure: Structure, priors: Priors) -> Iterator[Block]:
    """Give the shapes of the scores' laws, if they are flexible."""
    if structure.flexible:
        names = structure.component_names
        terms = [f"{name}, {k + 1}" for name in names for k in range(shape.N_TERMS)]
        yield Shape(
            name="score_shape", home="score_shape", dims={"shape_term": terms}, names=names, size=len(names)
        )


@dataclass(frozen=True, kw_only=True)
class Falling(Coordinates):
    """Each trajectory's first eigenvalue is a logarithm, and each later one a logistic share of the last."""

    owner: tuple[int, ...]

    def _patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """Give ones at the first components, and the matrix that adds up steps within a trajectory."""
        same = np.equal.outer(self.owner, self.owner)
        return np.diff(self.owner, prepend=-1) * 1.0, np.triu(same) * 1.0

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        (leading, adding), drop = self._patterns(), softplus(free)
        log_eigenvalue = (leading * free - (1 - leading) * drop) @ adding
        jacobian = (log_eigenvalue / 2 + (1 - leading) * (free - drop)).sum(axis=-1)
        return namespace(free).exp(log_eigenvalue), {"log_jacobian": jacobian}

    def locate(self, value: Array, values: Values, least_drop: float = 1e-300) -> Array:
        xp, (leading, adding) = namespace(value), self._patterns()
        steps = xp.log(value) @ np.linalg.inv(adding)
        return leading * steps + (1 - leading) * xp.log(
            xp.expm1(xp.maximum((leading - 1) * steps, least_drop))
        )


@dataclass(frozen=True, kw_only=True)
class Eigenvalues(Block):
    """d, in falling order within each trajectory. The prior is for each √d_k.

    ``owner`` gives each component's trajectory. The prior of ``beta`` has a factor that bears on d too.
    """

    prior: Prior
    owner: tuple[int, ...]
    beta: Beta | None = field(repr=False)

    def log_slope(self, value: Array) -> Array:
        return -0.5 * namespace(value).log(value).sum(axis=-1)

    def log_prior(self, values: Values) -> Array:
        return self.prior.logp(namespace(values[self.name]).sqrt(values[self.name]))

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        def propose(which: np.ndarray) -> np.ndarray:
            sds = [self.prior.draw(rng, (len(which), count)) for count in np.bincount(self.owner).tolist()]
            return np.hstack([np.sort(each)[:, ::-1] for each in sds]) ** 2

        return propose(np.arange(n)) if self.beta is None else self.beta.draw_with(propose, rng, n)[0]

    def coordinates(self, start: Start) -> Coordinates:
        falling = Falling(start=None, owner=self.owner)
        return Falling(start=falling.locate(start.parameters.eigenvalue, Values(()), 0.2), owner=self.owner)

    def rows(self, values: Values) -> dict[str, Row]:
        value, names = values[self.name], np.array(self.dims["component"], object)
        rows = rows_of("eigenvalue[{}]", names, self.to_user(value), "log")
        for own in np.equal.outer(np.unique(self.owner), self.owner):
            if own.sum() > 1:
                share = value[..., own] / value[..., own].sum(axis=-1, keepdims=True)
                rows |= rows_of("variance_explained[{}]", names[own], share, "logit")
        return rows


@dataclass(frozen=True, kw_only=True)
class Coupling(Block):
    """The free numbers behind the correlations; see `correlation_from`."""

    prior: Prior
    owner: tuple[int, ...]

    def held(self, value: Array) -> Array:
        return correlation_from(value, self.owner)

    def read(self, parameters: Parameters) -> Array:
        return coupling_from(super().read(parameters), self.owner)

    def log_prior(self, values: Values) -> Array:
        return self.prior.logp(values[self.name])

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.prior.draw(rng, (n, *self.shape))

    def rows(self, values: Values) -> dict[str, Row]:
        correlation = self.held(values[self.name])[..., np.greater.outer(self.owner, self.owner)]
        return rows_of("correlation[{}]", self.dims["pair"], correlation, "arctanh")


@dataclass(frozen=True, kw_only=True)
class Shape(Block):
    """The terms of each of ``size`` scores' law, end to end. The penalty draws it towards the normal."""

    size: int
    names: list[str] = field(repr=False)
    penalty_name = "shape_penalty"

    def held(self, value: Array) -> Array:
        return stack([value[..., k * shape.N_TERMS : (k + 1) * shape.N_TERMS] for k in range(self.size)], -2)

    def read(self, parameters: Parameters) -> Array:
        return parameters.score_shape.reshape(*parameters.score_shape.shape[:-2], -1)

    def stiffness(self, values: Values) -> Array:
        return 1.0

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.normal(size=(n, *self.shape))

    def rows(self, values: Values) -> dict[str, Row]:
        held = self.held(values[self.name])
        rows = rows_of("score_skewness[{}]", self.names, shape.standard_moment(held, 3))
        return rows | rows_of("score_kurtosis[{}]", self.names, shape.standard_moment(held, 4), "log")


@dataclass(frozen=True, kw_only=True)
class WhitenedScores(Coordinates):
    """Coordinates for the scores, from the normal approximation to their law given all else.

    Censoring intervals widen on the scale of the risk as the effects stretch, and so do the sites of the
    subjects who are ``censored``.
    """

    observations: Observations
    sites: Sites
    stretch: Stretch | None
    censored: Array

    @classmethod
    def around(cls, start: Start, reads: tuple[str, ...]) -> "WhitenedScores":
        """Fit them at the pilot."""
        event, shape = start.observations.event, (start.structure.n_components, start.observations.n_subjects)
        observations, sites = summed_sites(start.observations, start.sites, start.parameters)
        return cls(
            start=np.zeros(shape),
            reads=reads,
            observations=observations,
            sites=sites,
            stretch=Stretch.around(start) if event else None,
            censored=event and 1 - event.exact,
        )

    def _law(self, values: Values) -> Normal:
        sites = self.sites
        if self.stretch and sites.event:
            looser = 1 + self.censored * (1 / self.stretch(values) - 1)
            looser = looser[..., None, :] if sites.event.weight.ndim > 1 else looser
            sites = Sites(sites.curves, Site(sites.event.weight * looser**2, sites.event.pull * looser))
        return conditional(self.observations, sites, values.parameters)

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        normal = self._law(values)
        # The zeros count a factor that all subjects share once for each of them.
        return normal.scores(free), {"log_jacobian": -(normal.log_root + 0 * free[..., 0, :]).sum(axis=-1)}

    def locate(self, value: Array, values: Values) -> Array:
        return self._law(values).whiten(value)
