"""The functions and operators that a formula may use, computed by walking its syntax tree."""

import ast
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from bayesjm.errors import ExtrapolationWarning, InputError, name_some, unknown_name
from bayesjm.files.dates import looks_like_dates, parse_dates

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
TRANSFORM_NAMES = sorted(["C", "days", *_PLAIN, *_STATEFUL], key=str.lower)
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
_MOST_SPLINE_COLUMNS = 30
# How far outside its fitted range, as a share of that range, a spline is continued without a warning.
_NEAR = 0.25
_INSTEAD = {
    "ns": "For a natural spline, write cr(x, df=3).",
    "rcs": "For a natural spline, write cr(x, df=3).",
    "relevel": "Write C(x, reference='level').",
    "strata": "Name the column with the option strata.",
}


def callee(call: ast.Call) -> str:
    """Give the name of the function that is called."""
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(call.func))


def literal(node: ast.expr) -> Any:
    """Give the value of a setting, which may not be computed."""
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise InputError(f"{ast.unparse(node)} in the formula must be a plain number or text.") from None


def columns_read(tree: ast.expr) -> tuple[str, ...]:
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
            case ast.Compare(ops=[op, *more]) if type(op) in _COMPARISONS:
                sides = [node.comparators[0], node.left]
                if more or any(map(_joins_a_constant, sides)):
                    raise InputError(
                        f"In {ast.unparse(node)}, put each comparison in brackets of its own, "
                        "as in I((age > 40) & (dose < 2))."
                    )
                pending += sides
            case ast.Call() if callee(node) == "days":
                pending += reversed(_date_arguments(node))
            case ast.Call() if callee(node) in (*_PLAIN, *_STATEFUL):
                _settings(node)
                pending.append(node.args[0])
            case _:
                instead = _INSTEAD.get(callee(node), "") if isinstance(node, ast.Call) else ""
                raise InputError(
                    f"{ast.unparse(node)} is not allowed in a formula, which may use columns, arithmetic, "
                    f"comparisons and the transforms {', '.join(TRANSFORM_NAMES)}. {instead}".strip()
                )
    if not found:
        raise InputError(f"{ast.unparse(tree)} in the formula uses no column.")
    return tuple(dict.fromkeys(found))


def compute(node: ast.expr, table: dict[str, np.ndarray], state: dict[str, Any]) -> Any:
    """Compute a tree that `columns_read` accepted; a ValueError says why it cannot be done."""

    def number(child: ast.expr) -> np.ndarray:
        value = np.asarray(compute(child, table, state))
        if value.dtype.kind not in "fiub":
            raise ValueError(
                date_advice(ast.unparse(child), value) or f"{ast.unparse(child)} is text, not numbers."
            )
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
            sides = [compute(side, table, state) for side in (node.left, node.comparators[0])]
            if len({np.asarray(side).dtype.kind in "fiub" for side in sides}) > 1:
                raise ValueError("it compares text with numbers (yes/no columns are read as 1/0).")
            result = _COMPARISONS[type(node.ops[0])](*sides)
            return np.where(pd.isna(sides[0]) | pd.isna(sides[1]), np.nan, result)
    assert isinstance(node, ast.Call)
    name = callee(node)
    if name == "days":
        date, since = (
            _days(ast.unparse(side), compute(side, table, state)) for side in _date_arguments(node)
        )
        return date - since
    x = number(node.args[0])
    if name in _PLAIN:
        return _PLAIN[name](x)
    if not np.isfinite(x).all():
        return x  # the caller names the subjects
    learnt, settings = state.setdefault(ast.unparse(node), {}), _settings(node)
    if name not in ("bs", "cr"):
        return _transform(name, x, settings, learnt)
    if learnt:
        _warn_if_far(ast.unparse(node), x, learnt["lower_bound"], learnt["upper_bound"])
    else:
        settings = _with_knots_inside(name, x, settings)
    if name == "bs":
        return _b_spline(x, settings, learnt)
    # A natural spline spans the constant, which the baseline hazard already holds.
    return _transform(name, x, settings | {"constraints": "center"}, learnt)


def quoted(name: str) -> str:
    """Spell a column's name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"


def date_advice(name: str, values: np.ndarray) -> str:
    """Say how a column of dates becomes a covariate; nothing if it is not dates."""
    if values.ndim != 1 or not looks_like_dates(pd.Series(values)):
        return ""
    name = quoted(name)
    return (
        f"{name} holds dates. For a trend, write days({name}, since='2020-01-01'), with any date or another "
        f"column as the origin; for a level on each date, write C({name})."
    )


def _joins_a_constant(node: ast.expr) -> bool:
    """Spot `age > 40 & female`, which Python's precedence reads as `age > (40 & female)`."""
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.BitAnd | ast.BitOr):
        return False
    sides = (node.left, node.right)
    return any(isinstance(side, ast.Constant | ast.UnaryOp) or _joins_a_constant(side) for side in sides)


def _settings(call: ast.Call) -> dict[str, Any]:
    name = callee(call)
    allowed = _STATEFUL.get(name, ())
    if not call.args or len(call.args) > 1 + len(allowed):
        raise InputError(f"{ast.unparse(call)} in the formula has the wrong number of arguments.")
    settings = dict(zip(allowed, map(literal, call.args[1:]), strict=False))
    for keyword in call.keywords:
        if keyword.arg is None or keyword.arg not in allowed:
            raise unknown_name(f"setting of {name}()", keyword.arg, allowed or ["none"])
        settings[keyword.arg] = literal(keyword.value)
    for key, value in settings.items():
        if key == "knots" and not (
            isinstance(value, list | tuple) and all(isinstance(knot, int | float) for knot in value)
        ):
            raise InputError(f"knots in {name}() must be a list of numbers, such as [30, 50].")
        size = len(value) if key == "knots" else value
        if not isinstance(size, int) or not 1 <= size <= _MOST_SPLINE_COLUMNS:
            raise InputError(f"{key} in {name}() must count from 1 to {_MOST_SPLINE_COLUMNS}.")
    return settings


def _date_arguments(call: ast.Call) -> list[ast.expr]:
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    if len(arguments) != 2 or [keyword.arg for keyword in call.keywords] not in ([], ["since"]):
        raise InputError(f"Write days(column, since='2020-01-01'), not {ast.unparse(call)}.")
    return arguments


def _days(name: str, values: Any) -> np.ndarray:
    cells = pd.Series(np.atleast_1d(values))
    days = parse_dates(cells)[0]
    if np.isnan(days).any():
        raise ValueError(
            f"{name} must be dates such as 2024-01-31, not {name_some(cells[np.isnan(days)], 3)}."
        )
    return days


def _transform(name: str, x: np.ndarray, settings: dict[str, Any], learnt: dict[str, Any]) -> np.ndarray:
    result = TRANSFORMS[name](x, **settings, _state=learnt)
    result = getattr(result, "__wrapped__", result)
    return np.column_stack(list(result.values())) if isinstance(result, dict) else result


def _with_knots_inside(name: str, x: np.ndarray, settings: dict[str, Any]) -> dict[str, Any]:
    """Give settings whose knots rise, strictly inside the range; formulaic's bs checks neither."""
    if "knots" in settings:
        knots = sorted(settings["knots"])
        if not x.min() < knots[0] <= knots[-1] < x.max():
            raise ValueError(
                f"its knots must lie inside the range of the values, {x.min():g} to {x.max():g}."
            )
        return settings | {"knots": knots}
    degree = settings.get("degree", 3)
    if name == "bs" and settings.get("df", degree) < degree:
        raise ValueError(f"df must be at least the degree, {degree}.")
    if name == "bs" and "df" in settings:
        shares = np.linspace(0, 1, settings["df"] - degree + 2)[1:-1]
        # With many ties at one end, as of zeros in an amount, a quantile falls on it.
        if np.isin(np.quantile(x, shares), (x.min(), x.max())).any():
            return {"degree": degree, "knots": np.quantile(np.unique(x), shares).tolist()}
    return settings


def _b_spline(x: np.ndarray, settings: dict[str, Any], learnt: dict[str, Any]) -> np.ndarray:
    """Continue each basis function along its tangent outside the fitted range, as a natural spline does."""
    inside = np.clip(x, learnt.get("lower_bound", -np.inf), learnt.get("upper_bound", np.inf))
    basis = _transform("bs", inside, settings, learnt)
    if (inside == x).all():
        return basis
    splines = BSpline(learnt["knots"], np.eye(basis.shape[1] + 1)[:, 1:], settings.get("degree", 3))
    return basis + (x - inside)[:, None] * splines(inside, nu=1)


def _warn_if_far(name: str, x: np.ndarray, low: float, high: float) -> None:
    far = np.maximum(low - x, x - high) > _NEAR * (high - low)
    if far.any():
        warnings.warn(
            f"{name} was fitted from {low:g} to {high:g}, and is continued as a straight line far beyond "
            f"that, to {name_some(f'{value:g}' for value in np.unique(x[far]))}.",
            ExtrapolationWarning,
            stacklevel=2,
        )
