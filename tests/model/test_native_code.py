"""The LLVM back end against PyTensor's and SciPy's own results, and its cache."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from by_hand import PLAIN
from scipy import special

import bayesjm as bjm
from bayesjm.compiler import runtime, store
from bayesjm.compiler.object_code import compile_graph
from bayesjm.compiler.runtime import Call, Compiled, compiled


def native(inputs, outputs, long=()):
    return Call(Compiled(*compile_graph(inputs, outputs, long)))


SIZES = np.r_[np.geomspace(5e-324, 1e308, 2000), np.linspace(0, 3, 601)[1:], np.linspace(700, 750, 201)]
LINE = np.r_[SIZES, -SIZES, 0, np.inf, -np.inf, np.nan]
SHAPES = SIZES[(SIZES > 1e-100) & (SIZES < 1e100)]
FUNCTIONS = {
    "exp": (pt.exp, np.exp, LINE),
    "expm1": (pt.expm1, np.expm1, LINE),
    "log": (pt.log, np.log, np.r_[LINE, 1 + LINE]),
    "log1p": (pt.log1p, np.log1p, LINE),
    "softplus": (pt.softplus, lambda x: np.logaddexp(0, x), LINE),
    "sigmoid": (pt.sigmoid, lambda x: np.exp(special.log_expit(x)), LINE),
    "sqrt": (pt.sqrt, np.sqrt, LINE),
    "sign": (pt.sign, np.sign, LINE),
    "cube": (lambda x: x**3, lambda x: x**3, LINE),
    "power": (lambda x: x**-1.7, lambda x: x**-1.7, SHAPES),
    "gammaln": (pt.gammaln, special.gammaln, SHAPES),
    "digamma": (pt.psi, special.psi, SHAPES),
    "trigamma": (lambda x: pytensor.grad(pt.psi(x).sum(), x), lambda x: special.polygamma(1, x), SHAPES),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_elementary_functions_are_right_to_rounding_over_their_whole_range(name):
    (symbolic, numeric, values), x = FUNCTIONS[name], pt.vector()
    with np.errstate(all="ignore"):
        expected = numeric(values)
    # These two cross zero, where only the absolute error can be small.
    floor = 1e-13 if name in ("gammaln", "digamma") else 1e-320
    np.testing.assert_allclose(native([x], [symbolic(x)], [x])([values])[0], expected, rtol=1e-13, atol=floor)


A, B, V, INDEX = pt.tensor3("a"), pt.matrix("b"), pt.vector("v"), pt.lmatrix("index")
EXPRESSIONS = {
    "broadcast": lambda: A * V - B / (1 + V**2),
    "sums": lambda: A.sum(axis=(0, 2))[:, None] * A.sum(axis=0) + A.sum(axis=1).sum(axis=0) + A.sum(),
    "products": lambda: (A @ B.T) @ (B @ V) + (A @ A.mT).sum(axis=-1) + V @ V,
    "transposes": lambda: pt.moveaxis(A, 0, -1) * B[..., None],
    "joins": lambda: pt.concatenate([B, A[0] * 2, V[None]]) ** 2 * pt.stack([V, V * V]).sum(axis=0),
    "slices": lambda: A[-1, 1:, :-1] * B[:-1, 1:] + V[:100].sum() + V[100:].sum() + V[-2:].sum(),
    "slices from before the start": lambda: V[-100:] * V[-100:].shape[0] + V[:-100].sum(),
    "gathers": lambda: (A[..., INDEX] * V[INDEX]).sum(axis=0) + B.T[INDEX[0]].sum(),
    "updates": lambda: B[0].set(V * V)[:, 1:].inc(B[:, :-1]) * V[INDEX[0]].inc(1.5),
    "choices": lambda: pt.where(
        (B > 0) & (V <= 0.3) | pt.eq(B, V), abs(B), pt.maximum(B, V) - pt.minimum(V, 0)
    ),
    "shapes": lambda: (
        pt.eye(B.shape[0], B.shape[1], 1) * B + pt.ones_like(V) / A.shape[0] + pt.zeros(B.shape)
    ),
    "constants": lambda: np.arange(6.0).reshape(2, 3, 1, 1) * B + pt.stack([V[0], V[-1]]).sum(),
    "overlapping parts": lambda: (
        B[0] * B[-1] + B[1] ** 3 + (B[:, 1:] * B[:, :-1]).sum() + B.T[INDEX[1]].sum()
    ),
    "known lengths": lambda: pt.stack([V, V * V, V + 1]) @ B.T @ B * pt.stack([V, -V * V]).sum(axis=0),
    "logistic": lambda: pt.softplus(B) * pt.sigmoid(B) + pt.sigmoid(V) * pt.softplus(-V),
    "shared work": lambda: pt.exp(B) * pt.exp(B).sum(axis=0) + pt.exp(B).T.sum(axis=0)[:, None],
}


@pytest.mark.parametrize(
    ("name", "long"), [(name, [A, B, V]) for name in EXPRESSIONS] + [("sums", []), ("products", [])]
)
def test_array_operations_and_their_gradients_agree_with_pytensor(name, long):
    inputs, value, rng = [A, B, V, INDEX], EXPRESSIONS[name](), np.random.default_rng(1)
    outputs = [value, *pytensor.grad((value**2).sum(), inputs[:3], disconnected_inputs="ignore")]
    plain = pytensor.function(inputs, outputs, mode=PLAIN, on_unused_input="ignore")
    call = native(inputs, outputs, long)
    # One piece of code serves every size, and its workspace grows.
    for k, m, n in [(2, 2, 2), (3, 4, 37), (1, 3, 8)]:
        arrays = [rng.normal(size=(k, m, n)), rng.normal(size=(m, n)), rng.normal(size=n)]
        arrays.append(rng.integers(n, size=(2, 9)))
        for found, expected in zip(call(arrays), plain(*arrays), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10, strict=True)


@pytest.mark.parametrize("long", [[], [B]])
def test_products_are_right_however_many_rows_are_left_over(long):
    left, rng = pt.vector(), np.random.default_rng(1)
    call = native([left, B, V], [left @ B, B @ V, B.T @ B], long)
    for m, n in np.ndindex(10, 10):
        u, b, v = rng.normal(size=m), rng.normal(size=(m, n)), rng.normal(size=n)
        if m == n > 0:
            # A short last group reads this row again, which must not turn the sum into NaN.
            b[-1, -1] = np.inf
        exact = [np.einsum("m,mn", u, b), np.einsum("mn,n", b, v), np.einsum("mi,mj", b, b)]
        for found, expected in zip(call([u, b, v]), exact, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def test_empty_and_strided_arrays():
    call = native([B, V], [V @ B, V.sum()])
    np.testing.assert_array_equal(call([np.zeros((0, 3)), np.zeros(0)])[0], np.zeros(3))
    matrix, vector = np.arange(12.0).reshape(3, 4).T, np.arange(8.0)[::-2]
    np.testing.assert_array_equal(call([matrix, vector])[0], vector @ matrix)


def test_arrays_that_do_not_fit_are_refused():
    call = native([B, V], [B * V])
    with pytest.raises(ValueError, match="shapes"):
        call([np.ones((2, 3)), np.ones(4)])
    with pytest.raises(TypeError, match="types"):
        call([np.ones((2, 3), int), np.ones(3)])


@pytest.mark.parametrize(
    "expression", [pt.sin, pt.cumsum, pt.max, lambda v: v[::2], lambda v: pt.polygamma(2, v)]
)
def test_an_operation_without_native_code_is_refused(expression):
    with pytest.raises(NotImplementedError, match="No native code"):
        native([V], [expression(V)])


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Give a function that counts the compilations needed to evaluate one graph, as a new process would."""
    monkeypatch.setenv("BAYESJM_CACHE", str(tmp_path / "cache"))

    def count():
        announced = []
        monkeypatch.setattr(runtime, "_loaded", {})
        code = compiled("square", lambda: ([V], [V @ V], []), lambda: announced.append(1))
        assert Call(code)([np.array([3.0, 4])]) == [25]
        return len(announced)

    return count


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:20], lambda b: b[:-1], lambda b: b[:-99] + bytes([b[-99] ^ 1]) + b[-98:]],
)
def test_a_damaged_cache_file_is_compiled_again(compilations, damage):
    assert [compilations(), compilations()] == [1, 0]
    (path,) = store.cache_folder().glob("*.code")
    path.write_bytes(damage(path.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_code_from_other_sources_is_not_used(compilations, monkeypatch):
    compilations()
    monkeypatch.setattr(store, "_environment", lambda: "another release")
    assert compilations() == 1


def test_a_cache_that_cannot_be_written_only_warns(compilations, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    with pytest.warns(bjm.BayesjmWarning, match="BAYESJM_CACHE"):
        assert compilations() == 1
