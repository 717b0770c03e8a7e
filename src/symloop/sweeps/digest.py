"""A hash of what a user's function computes: its code, and the data and functions that it reads."""

import dataclasses
import dis
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp

from ..symbolic.model import Model, values_of

_DEEPEST = 12  # levels of data within data that are followed
_PLAIN = (str, bytes, int, float, complex, type(None), np.generic, sp.Basic, range)


def digests_of_parts(function: Any) -> dict[str, str]:
    """Return a hash of the function's code, and one of each variable that it reads from outside.

    The user's own functions among those are followed in the same way. A library's count by name.
    """
    found: dict[str, str] = {}
    _collect(function, "", found, set())
    return found


def digest(value: Any) -> str:
    """Return a hash of data that is the same in every process."""
    hashed = hashlib.sha256()
    for piece in _pieces(value, _DEEPEST):
        hashed.update(piece if isinstance(piece, bytes) else repr(piece).encode())
    return hashed.hexdigest()


def _collect(value: Any, path: str, found: dict[str, str], seen: set[int]) -> None:
    found[path] = digest(value)
    if id(value) in seen:
        return
    seen.add(id(value))
    parts: dict[str, Any] = {}
    if isinstance(value, functools.partial):
        parts = {"function": value.func, "arguments": (value.args, value.keywords)}
    elif isinstance(value, types.MethodType):
        parts = {"function": value.__func__, "self": value.__self__}
    elif isinstance(value, types.FunctionType):
        parts = _variables(value) if _is_users(value) else {}
    elif hasattr(value, "__wrapped__"):
        parts = {"function": value.__wrapped__}
    elif callable(value) and not isinstance(value, type):
        parts = {"function": type(value).__call__}
    for name, part in parts.items():
        _collect(part, f"{path}/{name}", found, seen)


def _is_users(function: types.FunctionType) -> bool:
    file = function.__code__.co_filename
    ours = (function.__module__ or "").startswith("symloop.")
    return (
        not ours and "site-packages" not in file and not file.startswith(sys.base_prefix + "/lib")
    )


def _variables(function: types.FunctionType) -> dict[str, Any]:
    code = function.__code__
    variables = {"defaults": (function.__defaults__, function.__kwdefaults__)}
    for name, cell in zip(code.co_freevars, function.__closure__ or ()):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    names = sorted(set(_globals_read(code)) & function.__globals__.keys())
    return variables | {name: function.__globals__[name] for name in names}


def _globals_read(code: types.CodeType) -> Iterator[str]:
    yield from (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _globals_read(inner)


def _pieces(value: Any, depth: int) -> Iterator[Any]:
    """Yield bytes, or things whose repr holds no address."""
    yield type(value).__name__
    inner: Any = ()
    if isinstance(value, _PLAIN):
        yield value
    elif isinstance(value, Model):
        inner = value.internal.equations.fingerprint, values_of(value), value.bounds, value.dt
    elif isinstance(value, types.CodeType):  # without its file and lines, which may move
        inner = value.co_code, value.co_consts, value.co_names
    elif isinstance(value, types.FunctionType):
        inner = (value.__code__,) if _is_users(value) else (value.__module__, value.__qualname__)
    elif isinstance(value, types.ModuleType | type | types.BuiltinFunctionType | np.ufunc):
        yield value.__name__
    elif isinstance(value, Mapping):
        inner = value.items()
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, set | frozenset):
        inner = sorted(map(digest, value))
    elif hasattr(value, "__array__"):
        array = np.asarray(value)
        inner = array.shape, array.tolist() if array.dtype == object else array.tobytes()
    elif dataclasses.is_dataclass(value):
        inner = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif hasattr(value, "__dict__"):
        inner = [item for item in vars(value).items() if not item[0].startswith("_")]
    for item in inner if depth else ():
        yield from _pieces(item, depth - 1)
    yield "end"
