"""Building C into a loaded library, and the cache of the builds that passed their check."""

import contextlib
import ctypes
import os
import shlex
import shutil
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from ..symbolic.support.cache import cache_folder, digest_of
from ..symbolic.support.errors import ExportError, warn
from .toolchain.base import FOR_THIS_PROCESSOR, Compiler
from .toolchain.choice import chosen, give_up, remedy
from .toolchain.progress import showing_progress
from .toolchain.scratch import Scratch

# gcc 12.2 miscompiles plain linear kernels when it packs neighbouring statements into vectors.
_NO_SLP_VECTORS = "-fno-tree-slp-vectorize"
# For speed on this processor. Unlike -ffast-math, these keep NaN and the order of sums.
NATIVE = (
    FOR_THIS_PROCESSOR,
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
    _NO_SLP_VECTORS,
    "-w",
)
_PORTABLE = ("-O2", "-fno-math-errno", "-ffp-contract=off", _NO_SLP_VECTORS, "-w")
_NOT_PORTABLE = (FOR_THIS_PROCESSOR, _NO_SLP_VECTORS)  # dropped if the compiler refuses them
# What to try, in turn, when a build gives wrong results.
_SAFER = (("-O1", "-ffp-contract=off", "-w"), ("-O0", "-ffp-contract=off", "-w"))
# If even this is refused, the fault is the compiler's and not the code's.
_TRIVIAL = """#include <math.h>
typedef double block __attribute__((vector_size(32)));
double trivial(const void *restrict given)
{
    const block *x = given; /* which is C, and not C++ */
    return exp((*x + *x)[0]);
}
"""
_LONGEST_MESSAGE = 2000  # characters of the compiler's errors that are quoted

# Returns what a fresh library gets wrong, or None.
Check = Callable[[ctypes.CDLL], str | None]
Built = tuple[ctypes.CDLL, str | None]  # a library, and what its check returned

_noticed: set[str] = set()  # the values of CC with which the lack of a compiler has been noted
_miscompiled: dict[str, str] = {}  # why each cache entry could not be built in this process


class NoCompilerError(ExportError):
    """There is no working C compiler."""


class MiscompiledError(NoCompilerError):
    """The compiler gives wrong code for this source, whatever the flags."""


class _BrokenCompilerError(Exception):
    """This compiler builds nothing that can be loaded, but another may."""


def warn_of_fallback(error: NoCompilerError) -> None:
    """Say that the slower path is in use: once if there is no compiler, and always if it errs."""
    if isinstance(error, MiscompiledError):
        warn(f"{error} NumPy and SciPy run the model instead, more slowly.")
    elif (named := os.environ.get("CC", "")) not in _noticed:
        _noticed.add(named)
        warn(
            "no working C compiler was found, so NumPy and SciPy run the model, more slowly. "
            + remedy()
        )


def load(source: str, flags: Sequence[str], check: Check) -> ctypes.CDLL:
    """Return the library built from ``source``. Only a build that passes ``check`` is cached.

    An entry is a folder named after its source and compiler, with a file named after its own
    bytes. The file appears by one rename, so that no other process sees half of it.

    Raises
    ------
    NoCompilerError
        If there is no compiler, or (as MiscompiledError) if no build passes the check.
    """
    return _with_any_compiler(partial(_load, source, flags, check))


def portable_binary(source: str, check: Check) -> bytes:
    """Return the bytes of a library for any processor of this kind. Otherwise as ``load``."""
    checked: list[bytes] = []

    def bytes_of(library: ctypes.CDLL) -> bytes:
        return Path(library._name).read_bytes()  # noqa: SLF001

    def keep_and_check(library: ctypes.CDLL) -> str | None:
        checked.append(bytes_of(library))  # a fresh build's file is gone once it is loaded
        return check(library)

    library = load(source, _PORTABLE, keep_and_check)
    return checked[-1] if checked else bytes_of(library)


def load_files(files: Sequence[Path], more: Mapping[str, str], flags: Sequence[str]) -> ctypes.CDLL:
    """Return the library of these files and ``more`` sources by name, with no check and no cache.

    Raises
    ------
    NoCompilerError
        If there is no compiler that can build even a trivial file.
    ExportError
        If a working compiler refuses these files.
    """

    def build(compiler: Compiler) -> ctypes.CDLL:
        with showing_progress(), Scratch() as scratch:
            return _built(compiler, files, more, flags, scratch)[1]

    return _with_any_compiler(build)


def _with_any_compiler(build: Callable[[Compiler], ctypes.CDLL]) -> ctypes.CDLL:
    while compiler := chosen():
        try:
            return build(compiler)
        except _BrokenCompilerError:
            give_up(compiler)
    raise NoCompilerError(f"no working C compiler was found. {remedy()}")


def _load(source: str, flags: Sequence[str], check: Check, compiler: Compiler) -> ctypes.CDLL:
    key = digest_of(repr((source, flags, compiler.identity)).encode())
    if key in _miscompiled:
        raise MiscompiledError(_miscompiled[key])
    entry = cache_folder() / key
    if (cached := _cached(entry)) is not None:
        return cached

    faults: list[str] = []
    for options in (flags, *_SAFER):
        with showing_progress():
            library, fault = _build_anywhere(
                partial(_build, compiler, source, options, check), entry
            )
        if fault is None:
            if faults:
                warn(
                    f"{compiler.name} made wrong code with {shlex.join(flags)}: {faults[0]}. "
                    f"It was built again with {options[0]}, which passes but may be slower."
                )
            return library
        faults.append(fault)
    _miscompiled[key] = f"{compiler.name} makes wrong code, even without optimisation: {fault}."
    raise MiscompiledError(_miscompiled[key])


def _cached(entry: Path) -> ctypes.CDLL | None:
    """Return the entry's library, if it has a sound one. A damaged file is deleted."""
    with contextlib.suppress(OSError):
        for path in entry.glob("*.so"):
            with contextlib.suppress(OSError):
                if path.stem == digest_of(path.read_bytes()):
                    return ctypes.CDLL(str(path))
            path.unlink(missing_ok=True)
    return None


def _build_anywhere(build: Callable[[Path | None], Built], entry: Path) -> Built:
    """Build in the cache or, if that cannot be written or run from, in a temporary folder."""
    try:
        if entry.is_file():
            entry.unlink()
        entry.mkdir(parents=True, exist_ok=True)
        return build(entry)
    except (OSError, _BrokenCompilerError):  # such a cache costs time, nothing else
        with contextlib.suppress(OSError):
            entry.rmdir()
    try:
        return build(None)
    except OSError as error:
        raise NoCompilerError(f"compiled code cannot be written or loaded: {error}.") from None


def _build(
    compiler: Compiler, source: str, flags: Sequence[str], check: Check, entry: Path | None
) -> Built:
    """Build and check. A library that gets nothing wrong goes into ``entry``."""
    with Scratch(entry) as scratch:
        file, library = _built(compiler, [], {"model.c": source}, flags, scratch)
        fault = check(library)
        if entry and fault is None:
            kept = entry / f"{digest_of(file.read_bytes())}.so"
            if not kept.exists():  # on Windows, a loaded file can be neither moved nor replaced
                Path(shutil.copy(file, scratch.folder / "copy")).replace(kept)
        return library, fault


def _built(
    compiler: Compiler,
    files: Sequence[Path],
    more: Mapping[str, str],
    flags: Sequence[str],
    scratch: Scratch,
) -> tuple[Path, ctypes.CDLL]:
    """Return the library's file, and the library."""
    for name, source in more.items():
        (scratch.folder / name).write_text(source, encoding="utf-8")
    files, target = [*files, *(scratch.folder / name for name in more)], scratch.folder / "model.so"
    errors = compiler.build(files, flags, target)
    portable = [flag for flag in flags if flag not in _NOT_PORTABLE]
    if errors is not None and portable != [*flags]:
        errors = compiler.build(files, portable, target)
    if errors is None:
        try:
            return target, scratch.load(target)
        except OSError as error:  # as when it is built for another kind of processor
            errors = str(error)

    trivial = scratch.folder / "trivial.c"
    trivial.write_text(_TRIVIAL, encoding="utf-8")
    target = trivial.with_suffix(".so")
    if compiler.build([trivial], [], target) is not None:
        raise _BrokenCompilerError
    try:
        scratch.load(target)
    except OSError:
        raise _BrokenCompilerError from None
    raise ExportError(f"the C compiler refused the code:\n{errors.strip()[:_LONGEST_MESSAGE]}")
