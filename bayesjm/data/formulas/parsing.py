"""Parse a covariate formula without running it as Python.

formulaic splits the formula into terms. It would hand each factor to ``eval``, so factors are computed
by `formula_transforms` instead.
"""

import ast
import keyword
import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from bayesjm.data.formulas.transforms import callee, columns_read, compute, literal
from bayesjm.errors import InputError
from bayesjm.files.columns import column_key
from bayesjm.limits import LIMITS, check_limit

_PIECE = re.compile(
    r"""(?P<text>'[^']*'|"[^"]*")|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<word>[^\W\d][\w.]*+)(?!\s*\()|\^"""
)
# Python's other keywords, such as class, may name columns.
_SYNTAX = {"and", "else", "False", "for", "if", "in", "is", "None", "not", "or", "True"}
# What formulaic and Python's parser raise on malformed text.
_MALFORMED = (FormulaicError, SyntaxError, ValueError, LookupError, AttributeError, TypeError)
# Python's own limit on nesting differs from one program to the next.
_DEEPEST = 200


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
                return np.asarray(compute(self.tree, table, state))
        except (ArithmeticError, LookupError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"Cannot compute {self.name} in the formula: {error}") from None


def parse_formula(formula: str | None) -> list[list[Factor]]:
    """Split a formula into terms, each a product of checked factors. The intercept is left out."""
    if formula is not None and not isinstance(formula, str):
        raise InputError(f"The covariates must be a formula such as 'age + female', not {formula!r}.")
    if formula is None or not formula.strip():
        return []
    check_limit("formula", len(formula))
    names = _Aliases(formula)
    try:
        return _terms(names)
    except InputError as error:
        raise InputError(names.as_typed(str(error))) from None
    except (RecursionError, MemoryError):
        raise InputError(f"Cannot read the formula {formula!r}: it is nested too deeply.") from None
    except _MALFORMED as error:
        reason = names.as_typed((str(error).splitlines() or ["it is malformed"])[0])
        raise InputError(f"Cannot read the formula {formula!r}: {reason}") from None


class _Aliases:
    """A formula with plain aliases in place of whatever formulaic or Python would misread.

    That is backticked and dotted names, keywords, and brackets in quotes. R's ``^`` becomes ``**``.
    """

    def __init__(self, formula: str) -> None:
        self.typed, self._prefix = formula, "_name"
        while self._prefix in formula:
            self._prefix += "x"
        self._aliases: dict[str, str] = {}
        self.formula = _PIECE.sub(self._hide, formula)
        self._names = {alias: name for name, alias in self._aliases.items()}

    def _hide(self, match: re.Match[str]) -> str:
        if match["text"]:
            return re.sub(r"[][(){}`]", lambda sign: self._alias(sign[0]), match["text"])
        if match[0] == "^":
            return "**"
        name = match["word"] or match["quoted"]
        # Python rewrites some letters in identifiers, such as the º of nº.
        survives = column_key(unicodedata.normalize("NFKC", name)) == column_key(name)
        plain = survives and name.isidentifier() and not keyword.iskeyword(name)
        if match["word"]:
            return name if plain or name in _SYNTAX else self._alias(name)
        return f" {name if plain else self._alias(name)} "

    def _alias(self, name: str) -> str:
        return self._aliases.setdefault(name, f"{self._prefix}{len(self._aliases)}_")

    def restore(self, text: str) -> str:
        """Put the user's own words back."""
        return re.sub(rf"{self._prefix}\d+_", lambda alias: self._names.get(alias[0], alias[0]), text)

    def as_typed(self, message: str) -> str:
        """Do as `restore` does, with backticks where a name needs them, so that advice can be copied."""
        return self.restore(re.sub(rf"{self._prefix}\d+_", self._with_backticks, message))

    def _with_backticks(self, alias: re.Match[str]) -> str:
        typed = f"`{self._names.get(alias[0])}`"
        return typed if typed in self.typed else alias[0]


def _terms(names: _Aliases) -> list[list[Factor]]:
    if (tree := DefaultFormulaParser().get_ast(names.formula)) is not None:
        _most_terms(tree)
    parsed = Formula(names.formula)
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"Give only the covariates, such as 'age + female', not {names.typed!r}.")
    terms = [term for term in parsed if str(term) != "1"]
    check_limit("coefficients", len(terms))
    factors = {}
    for term in terms:
        check_limit("interaction", len(term.factors))
        for each in term.factors:
            if each.eval_method.value == "literal":
                raise InputError(f"The term {term} holds a bare constant; write arithmetic inside I().")
            if each.expr not in factors:
                factors[each.expr] = _factor(each.expr, names, lookup=each.eval_method.value == "lookup")
    return [[factors[each.expr] for each in term.factors] for term in terms]


def _most_terms(node: ASTNode | Token) -> float:
    """Bound the number of terms before they are expanded, since a*b*c*... doubles with each factor."""
    if not isinstance(node, ASTNode):
        return 1.0
    sizes, symbol = [_most_terms(part) for part in node.args], node.operator.symbol
    if symbol == "**":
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


def _factor(text: str, names: _Aliases, *, lookup: bool) -> Factor:
    name = names.restore(text)
    if lookup:
        return Factor(name, ast.Name(name), (name,))
    tree = ast.parse(text.strip(), mode="eval").body
    level: list[ast.AST] = [tree]
    for _ in range(_DEEPEST):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise RecursionError
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.restore(node.id)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            node.value = names.restore(node.value)
    if isinstance(tree, ast.Call) and callee(tree) in ("C", "factor"):
        inner, reference = _categorical(tree, text)
        return Factor(ast.unparse(inner), inner, columns_read(inner), True, reference)
    return Factor(name, tree, columns_read(tree))


def _categorical(call: ast.Call, text: str) -> tuple[ast.expr, Any]:
    """Read C(x), C(x, reference='b') and formulaic's own C(x, contr.treatment('b'))."""
    extra = [*call.args[1:], *(k.value for k in call.keywords)]
    if call.args and not extra:
        return call.args[0], None
    if call.args and len(extra) == 1 and all(k.arg == "reference" for k in call.keywords):
        level = extra[0]
        if isinstance(level, ast.Call) and callee(level) in ("contr.treatment", "Treatment"):
            level = next(iter([*level.args, *(k.value for k in level.keywords)]), level)
        return call.args[0], literal(level)
    raise InputError(f"Write a factor as C(column) or C(column, reference='level'), not {text}.")
