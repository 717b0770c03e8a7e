"""A hash of what a user's function computes: its code, and the data and functions that it reads.

Checkpoints store these hashes, so a change in what is hashed stops users' sweeps from resuming.
"""

import dataclasses
import dis
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import sympy as sp

from ..symbolic.model import Model, values_of

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_MOST_DEPTH = 12  # levels of data within data that are followed, since data may contain itself
# The repr of these gives their value, and is the same in every process.
_HASHED_BY_VALUE = (str, bytes, int, float, complex, type(None), np.generic, sp.Basic, range)
_HASHED_BY_NAME = (types.ModuleType, type, types.BuiltinFunctionType, np.ufunc)


def digests_of_parts(function: object) -> dict[str, str]:
    """Return a hash of the function's code, and one of each variable that it reads from outside.

    The user's own functions among those are followed in the same way, and the keys are paths such
    as ``/helper/LIMIT``. Of a library's function, only the name is hashed.
    """
    digests: dict[str, str] = {}
    seen: set[int] = set()

    def visit(value: object, path: str) -> None:
        digests[path] = digest(value)
        if id(value) in seen:
            return
        seen.add(id(value))
        for name, part in _parts_of_callable(value).items():
            visit(part, f"{path}/{name}")

    visit(function, "")
    return digests


def digest(value: object) -> str:
    """Return a hash of data that is the same in every process."""
    hashed = hashlib.sha256()
    for token in _tokens(value, _MOST_DEPTH):
        hashed.update(token if isinstance(token, bytes) else repr(token).encode())
    return hashed.hexdigest()


def _parts_of_callable(value: object) -> dict[str, object]:
    """Return what else decides the result of calling ``value``, by name. Plain data has none."""
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": (value.args, value.keywords)}
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, types.FunctionType):
        return _outside_variables(value) if _is_user_code(value) else {}
    if hasattr(value, "__wrapped__"):
        return {"function": value.__wrapped__}
    if callable(value) and not isinstance(value, type):
        return {"function": type(value).__call__}
    return {}


def digests_of_modules() -> dict[str, str]:
    """Return a hash of the variables of each of the user's own modules, and of its classes."""
    digests = {}
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
        if (
            isinstance(file, str)
            and module is not sys.modules["__main__"]
            and _is_users(name, file)
        ):
            classes = [each for each in vars(module).values() if isinstance(each, type)]
            owners = [module, *(each for each in classes if each.__module__ == name)]
            digests[name] = digest([_own_variables(owner) for owner in owners])
    return digests


def _own_variables(owner: object) -> list[tuple[str, object]]:
    return [(name, value) for name, value in vars(owner).items() if not name.startswith("__")]


def _is_user_code(function: types.FunctionType) -> bool:
    return _is_users(function.__module__ or "", function.__code__.co_filename)


def _is_users(module: str, file: str) -> bool:
    in_symloop = module.partition(".")[0] == "symloop"
    return not (in_symloop or "site-packages" in file or file.startswith(_STANDARD_LIBRARY))


def _outside_variables(function: types.FunctionType) -> dict[str, object]:
    """Return a function's defaults, the variables of its closure, and the globals that it reads."""
    code = function.__code__
    variables: dict[str, object] = {"defaults": (function.__defaults__, function.__kwdefaults__)}
    for name, cell in zip(code.co_freevars, function.__closure__ or ()):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    for name in sorted(set(_globals_read(code))):
        if name in function.__globals__:  # and so is no builtin
            variables[name] = function.__globals__[name]
    return variables


def _globals_read(code: types.CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):  # a nested function or comprehension
            yield from _globals_read(constant)


def _tokens(value: object, depth: int) -> Iterator[object]:
    """Yield the value as a flat series of bytes, and of things whose repr holds no address."""
    yield type(value).__name__
    if isinstance(value, _HASHED_BY_VALUE):
        yield value
    elif isinstance(value, _HASHED_BY_NAME):
        yield value.__name__
    elif depth > 0:
        for item in _contents(value):
            yield from _tokens(item, depth - 1)
    yield "end"  # so that [[a], b] differs from [[a, b]]


def _contents(value: object) -> Iterable[object]:
    """Return the items that make a compound value what it is."""
    if isinstance(value, Model):
        parts = (value.internal.equations.fingerprint, values_of(value), value.bounds, value.dt)
        return (*parts, value.rate_limits) if value.rate_limits else parts  # as checkpoints have it
    if isinstance(value, types.CodeType):  # without its file and lines, which may move
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.FunctionType):
        if _is_user_code(value):
            return (value.__code__,)
        return value.__module__, value.__qualname__
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, set | frozenset):  # whose order differs between processes
        return sorted(digest(item) for item in value)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        # The bytes of an array of objects are addresses.
        data = array.tolist() if array.dtype == object else array.tobytes()
        return array.shape, data
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if hasattr(value, "__dict__"):
        return [(name, item) for name, item in vars(value).items() if not name.startswith("_")]
    return ()
