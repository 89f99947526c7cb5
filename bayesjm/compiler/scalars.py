"""Scalar arithmetic as LLVM instructions, with elementary functions that vectorise.

A call to the C library's ``exp`` or ``log`` would stop LLVM from vectorising a loop, so both are
written out here without branches. They are accurate to a few units in the last place.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partialmethod, reduce
from typing import Any

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

FLOAT, INTEGER = ir.DoubleType(), ir.IntType(64)

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_SHIFT = 10
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


@dataclass(frozen=True, eq=False)
class Scalar:
    """A float, or an integer (truth values included), in the function that ``builder`` writes."""

    builder: ir.IRBuilder
    value: Any

    @property
    def is_float(self) -> bool:
        """Whether it is a float."""
        return bool(self.value.type == FLOAT)

    def like(self, other: Any) -> "Scalar":
        """Wrap a Python number or an LLVM value."""
        if isinstance(other, float | int):
            other = FLOAT(other) if isinstance(other, float) else INTEGER(int(other))
        return other if isinstance(other, Scalar) else Scalar(self.builder, other)

    def as_float(self) -> "Scalar":
        """Convert to a float."""
        return self if self.is_float else self.like(self.builder.sitofp(self.value, FLOAT))

    def as_integer(self) -> "Scalar":
        """Convert to an integer."""
        return self.like(self.builder.fptosi(self.value, INTEGER)) if self.is_float else self

    def reinterpreted(self) -> "Scalar":
        """Read a float's bits as an integer, or the reverse."""
        return self.like(self.builder.bitcast(self.value, INTEGER if self.is_float else FLOAT))

    def _alike(self, other: Any) -> tuple[Any, Any]:
        other = self.like(other)
        if self.is_float or other.is_float:
            return self.as_float().value, other.as_float().value
        return self.value, other.value

    def arithmetic(self, name: str, other: Any) -> "Scalar":
        """Apply the LLVM instruction ``name``, or its twin for floats."""
        a, b = self._alike(other)
        if a.type == FLOAT:
            return self.like(getattr(self.builder, "f" + name)(a, b, flags=("contract",)))
        return self.like(getattr(self.builder, name)(a, b))

    def compare(self, relation: str, other: Any) -> "Scalar":
        """Give 1 if the relation holds, else 0."""
        a, b = self._alike(other)
        floats = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        truth = (floats if a.type == FLOAT else self.builder.icmp_signed)(relation, a, b)
        return self.like(self.builder.zext(truth, INTEGER))

    def choose(self, then: Any, otherwise: Any) -> "Scalar":
        """Give ``then`` if this is not zero, else ``otherwise``."""
        flag = self.compare("!=", 0) if self.is_float else self
        truth = self.builder.icmp_signed("!=", flag.value, INTEGER(0))
        return self.like(self.builder.select(truth, *self.like(then)._alike(otherwise)))

    def intrinsic(self, name: str, *others: "Scalar", flags: tuple[str, ...] = ()) -> "Scalar":
        """Call one of LLVM's built-in functions of floats."""
        values = [each.as_float().value for each in (self, *others)]
        kind = ir.FunctionType(FLOAT, [FLOAT] * len(values))
        function = self.builder.module.declare_intrinsic(f"llvm.{name}", [FLOAT], kind)
        return self.like(self.builder.call(function, values, fastmath=flags))

    def __add__(self, other: Any) -> "Scalar":
        return self.arithmetic("add", other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Scalar":
        return self.arithmetic("sub", other)

    def __mul__(self, other: Any) -> "Scalar":
        return self.arithmetic("mul", other)

    def __truediv__(self, other: Any) -> "Scalar":
        return self.as_float().arithmetic("div", other)

    def __rtruediv__(self, other: Any) -> "Scalar":
        return self.like(other) / self

    def __neg__(self) -> "Scalar":
        return self * -1

    def __abs__(self) -> "Scalar":
        return self.intrinsic("fabs") if self.is_float else (self < 0).choose(-self, self)

    __lt__ = partialmethod(compare, "<")
    __gt__ = partialmethod(compare, ">")


def maximum(a: Scalar, b: Any) -> Scalar:
    """Give the larger; a NaN in ``a`` is kept."""
    return (a < b).choose(b, a)


def minimum(a: Scalar, b: Any) -> Scalar:
    """Give the smaller; a NaN in ``a`` is kept."""
    return (a > b).choose(b, a)


def _polynomial(x: Scalar, coefficients: Sequence[float]) -> Scalar:
    # Estrin's scheme, whose short dependency chains keep the processor busy.
    terms = [x.like(float(each)) for each in coefficients]
    while len(terms) > 1:
        terms = [
            terms[i] + terms[i + 1] * x if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)
        ]
        x = x * x
    return terms[0]


@cache
def _economised(series: tuple[float, ...], low: float, high: float, n_terms: int) -> list[float]:
    """Shorten a power series, by spreading its error evenly over the range in which it is used."""
    even = Polynomial(series).convert(domain=[low, high], kind=Chebyshev).truncate(n_terms)
    return list(even.convert(kind=Polynomial).coef)


def _exp_parts(x: Scalar) -> tuple[Scalar, Scalar]:
    """Give eˣ, and eˣ − 1 as it would be if |x| < log(2) / 2."""
    x = minimum(maximum(x.as_float(), -746.0), 710.0)
    rounded = x * math.log2(math.e) + _ROUNDER
    count = rounded - _ROUNDER
    rest = x - count * _LN2_HIGH - count * _LN2_LOW
    series = _economised(tuple(1 / math.factorial(k) for k in range(2, 18)), -0.347, 0.347, 10)
    small = rest + rest * rest * _polynomial(rest, series)
    # The power of two comes in two halves, so that overflow and underflow happen as they should.
    # Both exponents' biases are added first, since AVX2 cannot shift a signed integer.
    power = rounded.reinterpreted() - x.like(_ROUNDER - 2046).reinterpreted()
    half = power.arithmetic("lshr", 1)
    first, second = (each.arithmetic("shl", 52).reinterpreted() for each in (half, power - half))
    return (small * first + first) * second, small


def exp(x: Scalar) -> Scalar:
    """Give eˣ."""
    return _exp_parts(x)[0]


def expm1(x: Scalar) -> Scalar:
    """Give eˣ − 1."""
    whole, small = _exp_parts(x)
    return (abs(x) < 0.34).choose(small, whole - 1.0)


def _log_ratio(s: Scalar, largest: float, n_terms: int) -> Scalar:
    """Give log((1 + s) / (1 − s)) by its series, for |s| up to ``largest``."""
    series = _economised(tuple(2 / (2 * k + 3) for k in range(20)), 0, largest**2, n_terms)
    return s * _polynomial(s * s, [2, *series])


def log(x: Scalar) -> Scalar:
    """Give log x."""
    x = x.as_float()
    tiny = x < 2.0**-1000
    bits = tiny.choose(x * 2.0**100, x).reinterpreted()
    power = (bits - x.like(math.sqrt(0.5)).reinterpreted() + (1023 << 52)).arithmetic("lshr", 52) - 1023
    mantissa = (bits - power.arithmetic("shl", 52)).reinterpreted()
    count = (power + x.like(_ROUNDER).reinterpreted()).reinterpreted() - _ROUNDER - tiny.choose(100.0, 0.0)
    value = count * _LN2_HIGH + (_log_ratio((mantissa - 1.0) / (mantissa + 1.0), 0.172, 7) + count * _LN2_LOW)
    return (x > 0.0).choose((x < math.inf).choose(value, x), x.compare("==", 0.0).choose(-math.inf, math.nan))


def log1p(x: Scalar) -> Scalar:
    """Give log(1 + x)."""
    whole = x + 1.0
    return log(whole) + (abs(x) < 1.0).choose((x - (whole - 1.0)) / whole, 0.0)


def softplus(x: Scalar, small: Scalar) -> Scalar:
    """Give log(1 + eˣ), from x and exp(−|x|)."""
    return maximum(x, 0.0) + _log_ratio(small / (small + 2.0), 1 / 3, 10)


def sigmoid(x: Scalar, small: Scalar) -> Scalar:
    """Give 1 / (1 + e⁻ˣ), from x and exp(−|x|)."""
    return (x < 0.0).choose(small, 1.0) / (small + 1.0)


def _shifted(x: Scalar) -> tuple[list[Scalar], Scalar, Scalar]:
    """Give x, …, x + 9, then z = x + 10 and 1 / z, where Stirling's series is exact to rounding."""
    z = x.as_float() + _SHIFT
    return [x.as_float() + k for k in range(_SHIFT)], z, 1.0 / z


def gammaln(x: Scalar) -> Scalar:
    """Give log Γ(x), for x > 0."""
    steps, z, inverse = _shifted(x)
    tail = _polynomial(inverse * inverse, [b / ((2 * k + 1) * (2 * k + 2)) for k, b in enumerate(_BERNOULLI)])
    product = reduce(Scalar.__mul__, [each * inverse for each in steps])
    return (x - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + inverse * tail - log(product)


def digamma(x: Scalar) -> Scalar:
    """Give the derivative of log Γ, for x > 0."""
    steps, z, inverse = _shifted(x)
    tail = _polynomial(inverse * inverse, [0.0] + [b / (2 * k + 2) for k, b in enumerate(_BERNOULLI)])
    return reduce(Scalar.__sub__, [log(z) - inverse * 0.5 - tail] + [1.0 / each for each in steps])


def trigamma(x: Scalar) -> Scalar:
    """Give the second derivative of log Γ, for x > 0."""
    steps, _, inverse = _shifted(x)
    tail = inverse * (_polynomial(inverse * inverse, [1.0, *_BERNOULLI]) + inverse * 0.5)
    return reduce(Scalar.__add__, [tail] + [1.0 / (each * each) for each in steps])


def _relation(symbol: str) -> Callable[[Scalar, Scalar], Scalar]:
    return lambda a, b: a.compare(symbol, b)


#: For each of PyTensor's scalar operations, by class name: its instructions, and their rough cost.
#: Decay is not PyTensor's; it is the second argument of Softplus and Sigmoid.
OPERATIONS: dict[str, tuple[Callable[..., Scalar], int]] = {
    "Add": (lambda *terms: reduce(Scalar.__add__, terms), 1),
    "Mul": (lambda *factors: reduce(Scalar.__mul__, factors), 1),
    "Sub": (Scalar.__sub__, 1),
    "Neg": (Scalar.__neg__, 0),
    "Sqr": (lambda x: x * x, 1),
    "Abs": (Scalar.__abs__, 1),
    "Sign": (lambda x: (x > 0).choose(1.0, (x < 0).choose(-1.0, x)), 1),
    "TrueDiv": (Scalar.__truediv__, 4),
    "IntDiv": (lambda a, b: (a / b).intrinsic("floor"), 4),
    "Reciprocal": (lambda x: 1.0 / x, 4),
    "Sqrt": (lambda x: x.intrinsic("sqrt"), 8),
    # With these flags LLVM turns a whole-number power into multiplications.
    "Pow": (lambda x, y: x.intrinsic("pow", y, flags=("afn", "reassoc")), 1),
    "Exp": (exp, 20),
    "Expm1": (expm1, 20),
    "Log": (log, 20),
    "Log1p": (log1p, 20),
    "Decay": (lambda x: exp(-abs(x)), 20),
    "Softplus": (softplus, 20),
    "Sigmoid": (sigmoid, 6),
    "GammaLn": (gammaln, 60),
    "Psi": (digamma, 60),
    "TriGamma": (trigamma, 60),
    "Switch": (Scalar.choose, 1),
    "Maximum": (maximum, 1),
    "Minimum": (minimum, 1),
    "Cast": (lambda x: x, 0),
    "Identity": (lambda x: x, 0),
    "AND": (lambda a, b: a.arithmetic("and_", b), 1),
    "OR": (lambda a, b: a.arithmetic("or_", b), 1),
    "LT": (_relation("<"), 1),
    "LE": (_relation("<="), 1),
    "GT": (_relation(">"), 1),
    "GE": (_relation(">="), 1),
    "EQ": (_relation("=="), 1),
    "NEQ": (_relation("!="), 1),
}
