"""Read TOML as editors really save it, and check its keys against a function's signature."""

import codecs
import inspect
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeAliasType, Union, get_args, get_origin

from bayesjm.errors import InputError, unknown_name
from bayesjm.limits import LIMITS

_MAX_BYTES = LIMITS["model_file"][0]
_MAX_DEPTH = 32
# tomllib's time and memory grow as the square of a dotted key's length.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
_UNDECODED = "\ufffd"
# What word processors and web pages put in place of plain characters.
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0\u202f\u3000−–", '"""\'\'   --', "\u200b")
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file in UTF-8, UTF-16 or UTF-32, with any line endings.

    A legacy code page cannot be told from another, so it is accepted only where it makes no
    difference: when all its special characters are in comments.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror}.") from None
    if len(raw) > _MAX_BYTES:
        raise InputError(
            f"{path} is too large for a model file, past the limit of {_MAX_BYTES:,} bytes. "
            + LIMITS["model_file"][2]
        )
    text = raw.decode(_encoding(raw), errors="replace").replace("\ufeff", "").rstrip("\x1a\x00")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        content = _parse(text)
        _check_sizes(content)
    except RecursionError:
        raise InputError(f"{path} is not a valid model file: its brackets or keys nest too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path} is not a valid model file (TOML): {error}.{_advice(text, error)}") from None
    if _UNDECODED in repr(content):
        line = next(line for line in [*text.split("\n"), _UNDECODED] if _UNDECODED in line.split("#")[0])
        raise InputError(f"{path} is not in UTF-8, so {line.strip()!r} cannot be read. Save it as UTF-8.")
    return content


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # TOML starts with an ASCII character, so a zero byte beside it is UTF-16 without a mark.
    if b"\x00" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def _parse(text: str) -> dict[str, Any]:
    plain = text.translate(_TYPOGRAPHY)
    if _LONG_KEY.search(text) or _LONG_KEY.search(plain):
        raise RecursionError
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Only as a second try, because these characters are meant when they are inside a string.
        return tomllib.loads(plain)


def _check_sizes(value: object, depth: int = 0) -> None:
    """Refuse what tomllib accepts but could not be printed in a message, or turned into a float."""
    if depth > _MAX_DEPTH:
        raise RecursionError
    if isinstance(value, int) and value.bit_length() > 256:
        raise ValueError("a whole number is too long")
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        _check_sizes(each, depth + 1)


def _advice(text: str, error: ValueError) -> str:
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1 if found else -1].strip()[:120]
    if _UNDECODED in line:
        return " Save it as UTF-8."
    if "\\" in line:
        hint = " Write paths with / or in 'single quotes'."
    elif re.search(r"=\s*-?\d+,\d", line):
        hint = " Write decimals with a point."
    elif re.search(r"=\s*[^\W\d]", line):
        hint = " Text goes in quotes, and true and false are lower case."
    else:
        hint = ""
    return f" The line is: {line!r}.{hint}" if line else ""


def keywords(function: Callable[..., Any], *, without: Iterable[str] = ()) -> dict[str, Any]:
    """Give a function's parameters by name, each with its annotation."""
    left_out = {"self", *without}
    try:
        signature = inspect.signature(function, eval_str=True)
    except NameError:  # an annotation names something imported only for type checkers
        signature = inspect.signature(function)
    return {name: p.annotation for name, p in signature.parameters.items() if name not in left_out}


def check_table(name: str, table: Mapping[str, Any], valid: Mapping[str, Any]) -> None:
    """Refuse unknown keys, and values of a type that the key's annotation rules out."""
    for key, value in table.items():
        if key not in valid:
            raise unknown_name(f"key in [{name}]", key, valid)
        if wanted := _mismatch(value, valid[key]):
            raise InputError(f"In [{name}], {key} must be {' or '.join(wanted)}; it is {value!r}.")


def check_flat_lists(name: str, table: Mapping[str, Any]) -> None:
    """Refuse a list that holds lists or tables, at any depth of a table."""
    for key, value in table.items():
        if isinstance(value, dict):
            check_flat_lists(f"{name}.{key}", value)
        elif isinstance(value, list) and any(isinstance(each, list | dict) for each in value):
            raise InputError(f"In [{name}], {key} must be a flat list; it is {value!r}.")


def _mismatch(value: object, annotation: Any) -> list[str]:
    """Describe what the annotation wants, or give nothing if the value may be that."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if isinstance(annotation, TypeAliasType):
        try:
            return _mismatch(value, annotation.__value__)
        except NameError:
            return []
    if origin in (Union, UnionType):
        options = [_mismatch(value, option) for option in arguments if option is not NoneType]
        return list(dict.fromkeys(text for option in options for text in option)) if all(options) else []
    if origin is Literal:
        return [] if value in arguments else [repr(option) for option in arguments]
    if origin in (dict, Mapping):
        return [] if isinstance(value, dict) else ["a table"]
    if origin in (list, tuple, Sequence):
        return [] if isinstance(value, list) else ["a list"]
    if annotation in (bool, int, float, str):
        fits = type(value) is annotation or (annotation is float and type(value) is int)
        return [] if fits else [_TYPE_NAMES[annotation]]
    return []
