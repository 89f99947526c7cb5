"""Arithmetic in ``t`` from a model file, evaluated without running any other code."""

import ast
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from bayesjm.errors import InputError, unknown_name
from bayesjm.limits import check_limit

type Curve = Callable[[ArrayLike], np.ndarray]

_CONSTANTS = {"pi": np.pi, "e": np.e}
_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "max": np.maximum,
    "min": np.minimum,
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tanh": np.tanh,
}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


class Expression:
    """A function of time, written as arithmetic in ``t``.

    Parameters
    ----------
    text : str or float
        Numbers, ``t``, ``pi``, ``e``, ``+ - * / ^`` (or ``**``), brackets, and the functions
        abs, cos, exp, log, max, min, sign, sin, sqrt and tanh.

    Examples
    --------
    >>> Expression("t^2 / 2")([1, 2])
    array([0.5, 2. ])
    """

    def __init__(self, text: str | float) -> None:
        self.text = str(text)
        check_limit("expression", len(self.text))
        # Replaced in the text, because Python's own ^ binds more loosely than +.
        source = " ".join(self.text.replace("^", "**").replace("−", "-").split())
        try:
            self._tree = ast.parse(source, mode="eval").body
            self(1.0)
        except InputError:
            raise
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise InputError(
                f"Cannot read {self.text!r} as arithmetic in t, such as 't/60 + sin(3*pi*t/20)'."
            ) from None

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """Evaluate at the times ``t``; the result is NaN or infinite where it is undefined."""
        times = np.asarray(t, dtype=float)
        with np.errstate(all="ignore"):
            return self._evaluate(self._tree, times) + np.zeros_like(times)

    @property
    def has_time(self) -> bool:
        """Whether ``t`` occurs in it."""
        return any(isinstance(node, ast.Name) and node.id == "t" for node in ast.walk(self._tree))

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def _evaluate(self, node: ast.expr, t: np.ndarray) -> np.ndarray | float:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return float(number)
            case ast.Name(id="t"):
                return t
            case ast.Name(id=name):
                if name not in _CONSTANTS:
                    raise unknown_name("name in an expression", name, ["t", *_CONSTANTS])
                return _CONSTANTS[name]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._evaluate(operand, t))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._evaluate(left, t), self._evaluate(right, t))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in _FUNCTIONS:
                    raise unknown_name("function in an expression", name, _FUNCTIONS)
                function = _FUNCTIONS[name]
                if len(arguments) != function.nin:
                    raise InputError(f"In {self.text!r}, {name} takes {function.nin} argument(s).")
                return function(*(self._evaluate(argument, t) for argument in arguments))
        raise InputError(f"In {self.text!r}, {ast.unparse(node)!r} is not plain arithmetic in t.")
