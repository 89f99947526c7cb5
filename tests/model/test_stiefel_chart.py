from dataclasses import replace

import numpy as np
import pytest
from by_hand import random_coordinates, slopes
from scipy import special, stats
from study_designs import STUDIES, model_of, simulated

from bayesjm.model.layout import Layout
from bayesjm.model.parts import eigenfunctions, stiefel
from bayesjm.model.parts.score_law import SCORES
from bayesjm.model.parts.stiefel import (
    bingham_log_constant,
    bingham_table,
    draw_eigenvectors,
    hemisphere_logp,
    reflect,
)
from bayesjm.model.splines.basis import orthonormal_basis

# The table of the Bingham constant's logarithm is itself a Monte Carlo estimate, with this relative error.
TABLE_ERROR = 0.01


def problem_of(name, **changes):
    return model_of(name, simulated(name, n_subjects=20), **changes)._problem(None, progressbar=False)


def uniform_columns(rng, count, size, p):
    left, _, right = np.linalg.svd(rng.normal(size=(count, size, p)), full_matrices=False)
    return left @ right


@pytest.mark.parametrize("p", [1, 2, 3])
def test_without_data_or_penalty_the_householder_map_gives_the_uniform_law(p):
    size, count, rng = 5, 40_000, np.random.default_rng(p)
    turns = problem_of("gaussian", n_components=p, n_basis=size).coordinates["eigenfunction_coefficients"]
    turns = replace(turns, exposure=0 * turns.exposure, pilot_weight=np.zeros(()))
    # Importance sampling from a law with heavier tails than the target's, and unlike it.
    proposals = [stats.multivariate_t(np.zeros(size - 1 - k), 2, df=1.5, seed=rng) for k in range(p)]
    parts = [each.rvs(count).reshape(count, -1) for each in proposals]
    columns, terms = turns.place(np.hstack(parts), {"eigenvalue": np.ones(p), "h_eigenfunction": np.zeros(1)})
    jacobian, hemisphere = terms["log_jacobian"], terms["log_hemisphere"]
    np.testing.assert_allclose(columns.mT @ columns - np.eye(p), 0, atol=1e-12)
    log_weights = jacobian - sum(each.logpdf(part) for each, part in zip(proposals, parts, strict=True))

    def assert_means(log_weights, values, expected):
        weights = special.softmax(log_weights)
        assert 1 / (weights @ weights) > count / 20
        error = np.sqrt(weights**2 @ (values - expected) ** 2)
        np.testing.assert_array_less(np.abs(weights @ values - expected), 5 * error)

    # Each entry of a uniform column is a beta variable, moved to (−1, 1).
    entries, quantile = columns.reshape(count, -1), stats.beta((size - 1) / 2, (size - 1) / 2, -1, 2).ppf
    for share in (0.1, 0.3, 0.5, 0.8):
        assert_means(log_weights, entries < quantile(share), share)
    # The hemisphere's weight may change the columns' signs, but nothing else.
    for share in (0.2, 0.5, 0.8):
        assert_means(log_weights + hemisphere, np.abs(entries) < quantile((1 + share) / 2), share)
    if p > 1:
        products = (columns[..., 0] * columns[..., -1]) ** 2
        assert_means(log_weights + hemisphere, products, 1 / (size * (size + 2)))


def test_the_pilot_sits_at_zero_and_the_hemispheres_weights_add_to_one():
    frame = stats.ortho_group.rvs(6, random_state=1)
    np.testing.assert_allclose(reflect(np.eye(3, 6), frame, 3), frame[:, :3])
    u = np.random.default_rng(1).normal(size=5)
    both = [u, -u / (u @ u)]
    np.testing.assert_allclose(sum(reflect(np.r_[1, each][None], frame, 1) for each in both), 0, atol=1e-12)
    assert sum(np.exp(hemisphere_logp(np.array([each @ each]))) for each in both) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "changes"),
    [(name, {}) for name in STUDIES] + [("gaussian", {"n_components": 1}), ("gaussian", {"n_components": 3})],
    ids=str,
)
def test_the_whole_jacobian_agrees_with_the_numerical_volume(name, changes):
    problem, rng = problem_of(name, **changes), np.random.default_rng(1)
    ends = np.cumsum([start.size for start in problem.start.values()])

    def image(x):
        """Give what the priors are stated on, with Θ as all its entries, and the log Jacobian claimed."""
        pieces = zip(problem.start.items(), np.split(x, ends), strict=False)
        free = {key: piece.reshape(start.shape) for (key, start), piece in pieces}
        values, terms = problem.place(free)
        at, weights = values.parameters, Layout(problem.structure).weights_in(values)
        parts = [*at.mean, *at.eigenvectors, *map(np.exp, at.nuisance), at.beta, at.eta, at.hazard]
        parts += [np.sqrt(at.eigenvalue), *(weight**-0.5 for weight in weights.values())]
        parts += [values[name] for name in ("coupling", SCORES) if name in values]
        return np.concatenate(parts, axis=None), terms["log_jacobian"]

    gaps = []
    for _ in range(2):
        x = np.concatenate(list(random_coordinates(problem, rng, 1).values()), axis=None)
        volume = np.log(np.linalg.svd(slopes(lambda x: image(x)[0], x), compute_uv=False)).sum()
        gaps.append(volume - image(x)[1])
    # Constant factors are left out of the Jacobian.
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("name", STUDIES)
def test_every_blocks_coordinates_and_units_can_be_undone(name):
    problem = problem_of(name)
    free = random_coordinates(problem, np.random.default_rng(1), 1)
    values = problem.place(free)[0]
    for key, coordinates in problem.coordinates.items():
        np.testing.assert_allclose(coordinates.locate(values[key], values), free[key], atol=1e-7, err_msg=key)
    for block in problem.blocks:
        np.testing.assert_allclose(
            block.from_user(np.asarray(block.to_user(values[block.name]))), values[block.name]
        )


def log_constant(size, p, h):
    return bingham_log_constant(np.asarray(h), *bingham_table(tuple(orthonormal_basis(size).roughness), p))


@pytest.mark.parametrize(("size", "p"), [(5, 1), (8, 2), (8, 3), (5, 4)])
def test_the_bingham_constant_agrees_with_plain_monte_carlo(size, p):
    roughness, count = orthonormal_basis(size).roughness, 100_000
    columns = uniform_columns(np.random.default_rng(1), count, size, p)
    traces = (columns**2).sum(axis=-1) @ roughness
    for h in np.array([1, 5, 20]) / roughness.max():
        weights = np.exp(-h * traces / 2)
        error = weights.std() / weights.mean() / np.sqrt(count)
        expected = np.log(weights.mean())
        assert log_constant(size, p, h) == pytest.approx(expected, abs=4 * error + TABLE_ERROR * -expected)


@pytest.mark.parametrize(("size", "p"), [(8, 1), (8, 2), (8, 3), (30, 3)])
def test_the_bingham_constant_holds_under_strong_smoothing(size, p):
    """Sample by importance from the matrix angular central Gaussian law, whose constant is known."""
    roughness, count, rng = orthonormal_basis(size).roughness, 20_000, np.random.default_rng(1)
    for h in [1e-5, 1e-4, 1e-3, 1e-2, 1e-1]:
        # This offset makes the proposal's expected squared row lengths add up to p.
        excess = h * np.maximum(roughness - roughness[p - 1], 0) / size
        offset = np.linspace(0.001, 1, 1000)
        offset = offset[np.abs((1 / (offset[:, None] + excess)).sum(axis=1) - size).argmin()]
        precision = offset + excess * p
        columns = np.linalg.qr(rng.normal(size=(count, size, p)) / np.sqrt(precision)[:, None])[0]
        proposal = p / 2 * np.log(precision).sum()
        proposal -= size / 2 * np.linalg.slogdet(columns.mT @ (precision[:, None] * columns))[1]
        log_weights = -h / 2 * (columns**2).sum(axis=-1) @ roughness - proposal
        weights = special.softmax(log_weights)
        error, expected = np.sqrt(weights @ weights), special.logsumexp(log_weights) - np.log(count)
        assert log_constant(size, p, h) == pytest.approx(expected, abs=4 * error + TABLE_ERROR * -expected)


def test_prior_draws_of_one_eigenfunction_follow_the_bingham_law():
    # With two flat directions and one penalised, the penalised entry is uniform before the penalty.
    columns = draw_eigenvectors(np.random.default_rng(1), np.full(1000, 2.0), np.array([0, 0, 3.0]), 1)
    assert stats.kstest(columns[:, 2, 0], stats.truncnorm(-(6**0.5), 6**0.5, scale=6**-0.5).cdf).pvalue > 1e-5


def test_a_kept_table_is_read_back_exactly(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESJM_CACHE", str(tmp_path))
    roughness = tuple(orthonormal_basis(6).roughness.tolist())
    eigenfunctions.kept_table(roughness, 1)
    eigenfunctions.kept_table(roughness, 2)
    monkeypatch.delattr(stiefel, "bingham_table")
    for p in (1, 2):
        for read, made in zip(
            eigenfunctions.kept_table(roughness, p), bingham_table(roughness, p), strict=True
        ):
            np.testing.assert_array_equal(read, made, strict=True)
