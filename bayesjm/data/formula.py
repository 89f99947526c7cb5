"""Parse a covariate formula and compute its factors without running it as Python.

formulaic splits the formula into terms and supplies the stateful transforms. It would hand each
factor to ``eval``, so factors are computed here instead, by walking their syntax trees.
"""

import ast
import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token
from formulaic.transforms import TRANSFORMS

from bayesjm.data.limits import LIMITS, check_limit
from bayesjm.errors import InputError, unknown_name

_PLAIN: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sqrt": np.sqrt,
}
# These remember what they learnt from the training data. Each lists its settings, in order.
_STATEFUL = {
    "bs": ("df", "knots", "degree"),
    "center": (),
    "cr": ("df", "knots"),
    "poly": ("degree",),
    "scale": (),
    "standardize": (),
}
TRANSFORM_NAMES = sorted(["C", *_PLAIN, *_STATEFUL], key=str.lower)
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.BitAnd: lambda a, b: 1.0 * np.logical_and(a, b),
    ast.BitOr: lambda a, b: 1.0 * np.logical_or(a, b),
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MOST_CHARACTERS = 5_000
_MOST_SPLINE_COLUMNS = 30
_QUOTED = re.compile(r"""('[^']*'|"[^"]*")|`([^`]*)`""")


@dataclass(frozen=True)
class Factor:
    """One column, or one transform of columns, in a formula.

    Attributes
    ----------
    name : str
        How it appears in coefficient names.
    tree : ast.expr
        What to compute; for ``C(x)``, the tree of ``x``.
    columns : tuple of str
        The columns it reads, as the formula spells them.
    categorical : bool
        Whether it was wrapped in ``C()``.
    reference : str or float, optional
        The level that the others are compared with.
    """

    name: str
    tree: ast.expr
    columns: tuple[str, ...]
    categorical: bool = False
    reference: Any = None

    def compute(self, table: dict[str, np.ndarray], state: dict[str, Any]) -> np.ndarray:
        """Compute the factor, filling `state` on the first call and following it afterwards."""
        try:
            with np.errstate(all="ignore"):  # the caller names the subjects with non-finite results
                return np.asarray(_compute(self.tree, table, state))
        except (ArithmeticError, LookupError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"Cannot compute {self.name} in the formula: {error}") from None


def parse_formula(formula: str | None) -> list[list[Factor]]:
    """Split a formula into terms, each a product of checked factors. The intercept is left out."""
    if formula is not None and not isinstance(formula, str):
        raise InputError(f"The covariates must be a formula such as 'age + female', not {formula!r}.")
    if formula is None or not formula.strip():
        return []
    if len(formula) > _MOST_CHARACTERS:
        raise InputError(f"The formula is past the limit of {_MOST_CHARACTERS:,} characters.")
    try:
        if (tree := DefaultFormulaParser().get_ast(formula)) is not None:
            _most_terms(tree)
        parsed = Formula(formula)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, LookupError, AttributeError, RecursionError) as error:
        reason = (str(error).splitlines() or ["it is malformed"])[0]
        raise InputError(f"Cannot read the formula {formula!r}: {reason}") from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"Give only the covariates, such as 'age + female', not {formula!r}.")
    terms = []
    for term in parsed:
        if str(term) == "1":
            continue
        if any(factor.eval_method.value == "literal" for factor in term.factors):
            raise InputError(f"The term {term} holds a bare constant; write arithmetic inside I().")
        terms.append([_factor(f.expr, lookup=f.eval_method.value == "lookup") for f in term.factors])
    check_limit("coefficients", len(terms))
    return terms


def _most_terms(node: ASTNode | Token) -> float:
    """Bound the number of terms before they are expanded, since a*b*c*... doubles with each factor."""
    if not isinstance(node, ASTNode):
        return 1.0
    sizes, symbol = [_most_terms(part) for part in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        if sizes[0] == 1:  # in a formula, age**2 would be plain age
            raise InputError(f"For a power of {node.args[0]}, write I({node.args[0]}**{node.args[1]}).")
        power = str(node.args[1])
        size = sizes[0] ** min(float(power), 20) if power.isdecimal() else sizes[0]
    elif symbol in ("+", "-", "~", "|"):
        size = sum(sizes)
    else:
        size = math.prod(sizes) + (0 if symbol == ":" else sum(sizes))
    if size > 20 * LIMITS["coefficients"][0]:  # the bound counts repeats, so it is given slack
        raise InputError(f"The formula expands past the limit of {LIMITS['coefficients'][0]:,} terms.")
    return size


def _factor(text: str, *, lookup: bool) -> Factor:
    if lookup:
        return Factor(text, ast.Name(text), (text,))
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[2] is None:
            return match[1]
        quoted[alias := f"_quoted_{len(quoted)}_"] = match[2]
        return alias

    try:
        tree = ast.parse(_QUOTED.sub(hide, text).strip(), mode="eval").body
    except (SyntaxError, RecursionError):
        raise InputError(f"Cannot read {text} in the formula.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    if isinstance(tree, ast.Call) and _callee(tree) == "C":
        inner, reference = _categorical(tree, text)
        return Factor(ast.unparse(inner), inner, _columns(inner, text), True, reference)
    return Factor(text.replace("`", ""), tree, _columns(tree, text))


def _callee(call: ast.Call) -> str:
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(call.func))


def _categorical(call: ast.Call, text: str) -> tuple[ast.expr, Any]:
    """Read C(x), C(x, reference='b') and formulaic's own C(x, contr.treatment('b'))."""
    extra = [*call.args[1:], *(k.value for k in call.keywords)]
    if call.args and not extra:
        return call.args[0], None
    if call.args and len(extra) == 1 and all(k.arg == "reference" for k in call.keywords):
        level = extra[0]
        if isinstance(level, ast.Call) and _callee(level) in ("contr.treatment", "Treatment"):
            level = next(iter([*level.args, *(k.value for k in level.keywords)]), level)
        return call.args[0], _literal(level)
    raise InputError(f"Write a factor as C(column) or C(column, reference='level'), not {text}.")


def _literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise InputError(f"{ast.unparse(node)} in the formula must be a plain number or text.") from None


def _settings(call: ast.Call) -> dict[str, Any]:
    name = _callee(call)
    allowed = _STATEFUL.get(name, ())
    if not call.args or len(call.args) > 1 + len(allowed):
        raise InputError(f"{ast.unparse(call)} in the formula has the wrong number of arguments.")
    settings = dict(zip(allowed, map(_literal, call.args[1:]), strict=False))
    for keyword in call.keywords:
        if keyword.arg is None or keyword.arg not in allowed:
            raise unknown_name(f"setting of {name}()", keyword.arg, allowed or ["none"])
        settings[keyword.arg] = _literal(keyword.value)
    for key, value in settings.items():
        size = len(value) if key == "knots" and isinstance(value, list | tuple) else value
        if not isinstance(size, int) or not 1 <= size <= _MOST_SPLINE_COLUMNS:
            raise InputError(f"{key} in {name}() must count from 1 to {_MOST_SPLINE_COLUMNS}.")
    return settings


def _columns(tree: ast.expr, text: str) -> tuple[str, ...]:
    """List the columns that a tree reads, refusing anything but the documented transforms."""
    found, pending = [], [tree]
    while pending:
        match node := pending.pop():
            case ast.Name():
                found.append(node.id)
            case ast.Constant(value=int() | float() | str()):
                pass
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                pending.append(node.operand)
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                pending += [node.right, node.left]
            case ast.Compare(ops=[op]) if type(op) in _COMPARISONS:
                pending += [node.comparators[0], node.left]
            case ast.Call() if _callee(node) in (*_PLAIN, *_STATEFUL):
                _settings(node)
                pending.append(node.args[0])
            case _:
                raise InputError(
                    f"{ast.unparse(node)} is not allowed in a formula, which may use columns, arithmetic, "
                    f"comparisons and the transforms {', '.join(TRANSFORM_NAMES)}."
                )
    if not found:
        raise InputError(f"{text} in the formula uses no column.")
    return tuple(dict.fromkeys(found))


def _compute(node: ast.expr, table: dict[str, np.ndarray], state: dict[str, Any]) -> Any:
    def number(child: ast.expr) -> np.ndarray:
        value = np.asarray(_compute(child, table, state))
        if value.dtype.kind not in "fiub":
            raise ValueError(f"{ast.unparse(child)} is text, not numbers.")
        if value.ndim > 1:
            raise ValueError(f"{ast.unparse(child)} has several columns and must stand alone.")
        return value.astype(float)

    match node:
        case ast.Name():
            return table[node.id]
        case ast.Constant():
            return node.value
        case ast.UnaryOp():
            return -number(node.operand) if isinstance(node.op, ast.USub) else number(node.operand)
        case ast.BinOp():
            return _ARITHMETIC[type(node.op)](number(node.left), number(node.right))
        case ast.Compare():
            sides = [_compute(side, table, state) for side in (node.left, node.comparators[0])]
            if len({np.asarray(side).dtype.kind in "fiub" for side in sides}) > 1:
                raise ValueError("it compares text with numbers (yes/no columns are read as 1/0).")
            result = _COMPARISONS[type(node.ops[0])](*sides)
            return np.where(pd.isna(sides[0]) | pd.isna(sides[1]), np.nan, result)
    assert isinstance(node, ast.Call)
    name, x = _callee(node), number(node.args[0])
    if name in _PLAIN:
        return _PLAIN[name](x)
    if not np.isfinite(x).all():
        return x  # the caller names the subjects
    # A natural spline spans the constant, which the baseline hazard already holds.
    settings = _settings(node) | ({"constraints": "center"} if name == "cr" else {})
    result = TRANSFORMS[name](x, **settings, _state=state.setdefault(ast.unparse(node), {}))
    result = getattr(result, "__wrapped__", result)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else result
