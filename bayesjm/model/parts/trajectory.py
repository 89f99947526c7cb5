"""A trajectory's part of the model: its mean function, eigenfunctions, family, memory and covariates."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesjm.model.arrays import Array, namespace
from bayesjm.model.parameters import EIGENFUNCTION, MEAN
from bayesjm.model.parts.block import Block, Coordinates, Start, Terms, Values
from bayesjm.model.parts.eigenfunctions import Eigenvectors
from bayesjm.model.parts.numbers import Coefficients, Declared, Weight
from bayesjm.model.parts.ridge import Ridge
from bayesjm.model.predictor import filtered, functions_at_cells
from bayesjm.model.priors import Prior, Priors
from bayesjm.model.scores.working import cell_site
from bayesjm.model.structure import Structure


def blocks(structure: Structure, priors: Priors) -> Iterator[Block]:
    """Give each trajectory's h_μ, h_ψ, θ_μ, Θ, family parameters and other terms' coefficients."""
    for i, (part, own) in enumerate(zip(structure.trajectories, structure.component_slices, strict=True)):
        end, roughness = structure.suffix(i), part.basis.roughness
        basis = {f"basis{end}": range(part.size)}
        yield Weight(
            name=MEAN + end, key=(MEAN, i), prior=priors.mean_roughness, unit=part.scale**2 / part.length**3
        )
        yield Weight(
            name=EIGENFUNCTION + end,
            key=(EIGENFUNCTION, i),
            prior=priors.eigenfunction_roughness,
            unit=part.length**-4,
        )
        yield Mean(
            name=f"mean_coefficients{end}",
            home="mean",
            index=i,
            reads=(MEAN + end,),
            dims=dict(basis),
            prior=priors.mean_trend,
            roughness=roughness,
        )
        yield Eigenvectors(
            name=f"eigenfunction_coefficients{end}",
            home="eigenvectors",
            index=i,
            reads=(EIGENFUNCTION + end,),
            dims={**basis, f"component{end}": structure.component_names[own]},
            roughness=part.basis.component_roughness,
        )
        for k, each in enumerate(part.family.parameters):
            yield Declared(
                name=each.name + end,
                home="nuisance",
                index=i,
                position=k,
                parameter=each,
                prior=each.prior_among(priors),
                unit=part.scale if each.has_unit else 1.0,
                row=f"{each.name}[{part.name}]" if end else each.name,
            )
        at, label = len(part.family.parameters), f"{part.name}:" * bool(end) + "{}"
        if memory := part.memory:
            yield Coefficients(
                name=f"memory{end}",
                home="nuisance",
                index=i,
                position=at,
                prior=priors.memory,
                link=memory.link,
                dims={f"lag{end}": [f"{lag:g}" for lag in memory.lags]},
                row=f"memory[{label}]",
            )
            at += len(memory.lags)
        if coding := part.covariates:
            yield Coefficients(
                name=f"trajectory_effect{end}",
                home="nuisance",
                index=i,
                position=at,
                prior=priors.trajectory_effect,
                dims={f"trajectory_covariate{end}": coding.design.names},
                unit=part.scale / np.array(coding.scale),
                row=f"trajectory_effect[{label}]",
            )


@dataclass(frozen=True, kw_only=True)
class MeanCoordinates(Coordinates):
    """Coordinates for θ_μ, given h_μ."""

    ridge: Ridge

    def place(self, free: Array, values: Values) -> tuple[Array, Terms]:
        mean, jacobian = self.ridge.place(free, values[self.reads[0]])
        return mean, {"log_jacobian": jacobian}

    def locate(self, value: Array, values: Values) -> Array:
        return self.ridge.locate(value, values[self.reads[0]])


@dataclass(frozen=True, kw_only=True)
class Mean(Block):
    """θ_μ, with the penalty ½ h_μ θ_μ'Jθ_μ; ``roughness`` is the diagonal of J.

    The penalty leaves the constant and the line free, and ``prior`` is theirs.
    """

    prior: Prior
    roughness: Array
    penalty_name = "roughness_penalty"

    def stiffness(self, values: Values) -> Array:
        return values[self.reads[0]] * self.roughness

    def log_prior(self, values: Values) -> Array:
        return self.prior.logp(values[self.name][:2])

    def log_constant(self, values: Values) -> Array:
        weight = values[self.reads[0]][0]
        return (self.roughness.shape[0] - 2) / 2 * namespace(weight).log(weight)

    def draw(self, values: Values, rng: np.random.Generator, n: int) -> np.ndarray:
        bends = rng.normal(0, 1 / np.sqrt(self.stiffness(values)[:, 2:]))
        return np.hstack([self.prior.draw(rng, (n, 2)), bends])

    def coordinates(self, start: Start) -> Coordinates:
        assert self.index is not None
        i, parameters, curve = self.index, start.parameters, start.observations.curves[self.index]
        weight = cell_site(curve, start.sites.curves[i], parameters.nuisance[i]).weight
        # What the scores could explain is no information about the mean.
        functions = functions_at_cells(curve, parameters, i)[1]
        shared = filtered(curve, parameters.nuisance[i]).project(
            functions.reshape(*functions.shape[:2], -1) * weight
        )
        explained = np.einsum("aqn,abn,brn->qr", shared, start.covariance, shared, optimize=True)
        information = start.grams[i] - explained + 0.04 * np.eye(len(self.roughness))
        ridge = Ridge.around(parameters.mean[i], information, self.roughness, start.weights[MEAN, i])
        return MeanCoordinates(start=np.zeros(self.shape), reads=self.reads, ridge=ridge)
