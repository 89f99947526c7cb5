import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate
from scipy.interpolate import BSpline

from bayesjm.model.splines.basis import orthonormal_basis
from bayesjm.model.splines.hazard import quantile_knots

seeded = settings(derandomize=True, max_examples=10, deadline=None)


def gram(size, derivative):
    spline, breaks = orthonormal_basis(size).spline, np.linspace(0, 1, size - 2)
    return integrate.quad_vec(
        lambda s: np.outer(spline(s, derivative), spline(s, derivative)), 0, 1, points=breaks
    )[0]


@seeded
@given(st.integers(4, 40))
@example(4)
@example(30)
def test_the_basis_is_orthonormal_and_its_penalty_exact(size):
    roughness = orthonormal_basis(size).roughness
    np.testing.assert_allclose(gram(size, 0), np.eye(size), atol=1e-10)
    np.testing.assert_allclose(gram(size, 2), np.diag(roughness), atol=1e-11 * roughness.max() + 1e-9)
    assert (roughness[:2] == 0).all() and (roughness[2:] > 100).all()


@pytest.mark.parametrize("size", [4, 5, 8, 31, 200])
def test_the_basis_spans_the_cubic_b_splines_and_starts_with_a_line(size):
    s = np.linspace(0, 1, 5 * size)
    values = orthonormal_basis(size)(s)
    raw = BSpline.design_matrix(s, np.r_[0, 0, 0, np.linspace(0, 1, size - 2), 1, 1, 1], 3).toarray()
    np.testing.assert_allclose(values @ np.linalg.lstsq(values, raw)[0], raw, atol=1e-10)
    np.testing.assert_allclose(values[:, :2].T, [np.ones_like(s), np.sqrt(3) * (2 * s - 1)], atol=1e-6)


@pytest.mark.parametrize("size", [4, 9, 30])
def test_a_cubic_has_its_textbook_roughness(size):
    basis, s = orthonormal_basis(size), np.linspace(0, 1, 200)
    coefficients = np.linalg.lstsq(basis(s), s**3)[0]
    assert basis.roughness @ coefficients**2 == pytest.approx(6**2 / 3)
    assert coefficients @ coefficients == pytest.approx(1 / 7)


def test_knots_are_quantiles_of_the_distinct_bounds_and_midpoints():
    left, right = np.array([0, 0, 4, 6, 8.0]), np.array([4, 4, 4, np.inf, np.inf])
    np.testing.assert_allclose(quantile_knots(left, right, 3), [2, 4, 6])
    np.testing.assert_allclose(quantile_knots(left, right, 1), [4])


@settings(seeded, max_examples=40)
@given(
    st.lists(st.tuples(st.integers(0, 6), st.sampled_from([0, 1, 3, np.inf])), min_size=1, max_size=30),
    st.integers(0, 30),
    st.sampled_from([1 / 365.25, 0.1, 7]),
)
def test_knots_are_distinct_whatever_the_ties_and_follow_the_unit(subjects, count, unit):
    left, width = np.array([*subjects, (1, 1)], float).T
    right = left + width
    knots = quantile_knots(left, right, count)
    assert len(knots) <= count
    assert (np.diff([0, *knots, np.where(np.isfinite(right), right, left).max()]) > 0).all()
    np.testing.assert_allclose(quantile_knots(left * unit, right * unit, count), knots * unit)
