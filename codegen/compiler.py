"""The system's C compiler, and the cache of what it has built and what has passed its check."""

import contextlib
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import platformdirs

from ..symbolic.support.errors import ExportError, warn

# gcc 12.2 miscompiles plain linear kernels when it packs neighbouring statements into vectors.
_NO_SLP_VECTORS = "-fno-tree-slp-vectorize"
# For speed on this processor. Unlike -ffast-math, these keep NaN and the order of sums.
NATIVE = (
    "-march=native",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
    _NO_SLP_VECTORS,
    "-w",
)
_NOT_PORTABLE = ("-march=native", _NO_SLP_VECTORS)  # dropped if the compiler refuses them
# What to try, in turn, when a build gives wrong results.
_SAFER = (("-O1", "-ffp-contract=off", "-w"), ("-O0", "-ffp-contract=off", "-w"))
# If even this is refused, the fault is the compiler's and not the code's.
_TRIVIAL = "#include <math.h>\ndouble trivial(double x) { return exp(x); }\n"
_LONGEST_MESSAGE = 2000  # characters of the compiler's errors that are quoted
_DIGEST_LENGTH = 32  # hexadecimal digits: 128 bits, too many for a collision by chance

# Returns what a fresh library gets wrong, or None.
Check = Callable[[ctypes.CDLL], str | None]

_noticed: set[tuple[str, ...] | None] = set()  # the commands that have been warned of
_miscompiled: dict[str, str] = {}  # why each cache entry could not be built in this process


class NoCompilerError(ExportError):
    """There is no working C compiler."""


class MiscompiledError(NoCompilerError):
    """The compiler gives wrong code for this source, whatever the flags."""


def command() -> tuple[str, ...] | None:
    """Return the compiler named by ``CC``, or else the first usual one on the path."""
    return _find(os.environ.get("CC", ""), os.environ.get("PATH", ""))


@cache
def _find(chosen: str, path: str) -> tuple[str, ...] | None:
    candidates = [shlex.split(chosen)] if chosen.strip() else [["cc"], ["gcc"], ["clang"]]
    for name, *options in candidates:
        if found := shutil.which(name, path=path):
            return (found, *options)
    return None


@cache
def _identity(compiler: tuple[str, ...]) -> str:
    """Tell one compiler from another: by its command, its file and the version that it states."""
    try:
        file = Path(compiler[0]).stat()
        stated = subprocess.run(
            [*compiler, "--version"], stdin=subprocess.DEVNULL, capture_output=True
        )
    except OSError:  # the build will fail too, and say so
        return repr(compiler)
    return repr((compiler, file.st_size, file.st_mtime_ns, stated.stdout))


def warn_of_fallback(error: NoCompilerError) -> None:
    """Say that the slower path is in use: once if there is no compiler, and always if it errs."""
    if isinstance(error, MiscompiledError):
        warn(f"{error} NumPy and SciPy run the model instead, more slowly.")
    elif command() not in _noticed:
        _noticed.add(command())
        warn("no working C compiler was found, so NumPy and SciPy run the model, more slowly.")


def cache_folder() -> Path:
    """Return the folder named by ``SYMLOOP_CACHE``, or else the user's usual one for caches."""
    env = os.environ
    return _folder(env.get("SYMLOOP_CACHE"), env.get("XDG_CACHE_HOME"), env.get("HOME"))


@cache
def _folder(chosen: str | None, *_read_by_platformdirs: str | None) -> Path:
    return Path(chosen or platformdirs.user_cache_dir("symloop"))


@cache
def processor() -> str:
    """Describe this processor, since a home folder may be shared between different ones."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith(("flags", "Features")):
                return f"{platform.machine()} {line} "
    return f"{platform.platform()} {platform.processor()} "


def load(source: str, flags: Sequence[str], check: Check) -> ctypes.CDLL:
    """Return the library built from ``source``. Only a build that passes ``check`` is cached.

    An entry is a folder named after its source and compiler, with a file named after its own
    bytes. The file appears by one rename, so that no other process sees half of it.

    Raises
    ------
    NoCompilerError
        If there is no compiler, or (as MiscompiledError) if no build passes the check.
    """
    compiler = command()
    if compiler is None:
        raise NoCompilerError("no C compiler was found. Install one, or name it in CC.")
    key = _digest(repr((source, flags, _identity(compiler), processor())).encode())
    if key in _miscompiled:
        raise MiscompiledError(_miscompiled[key])
    entry = cache_folder() / key
    if (cached := _cached(entry)) is not None:
        return cached

    faults: list[str] = []
    for options in (flags, *_SAFER):
        library, fault = _build_anywhere(source, options, check, entry)
        if fault is None:
            if faults:
                warn(
                    f"{compiler[0]} made wrong code with {shlex.join(flags)}: {faults[0]}. "
                    f"It was built again with {options[0]}, which passes but may be slower."
                )
            return library
        faults.append(fault)
    _miscompiled[key] = f"{compiler[0]} makes wrong code, even without optimisation: {fault}."
    raise MiscompiledError(_miscompiled[key])


def _cached(entry: Path) -> ctypes.CDLL | None:
    """Return the entry's library, if it has a sound one. A damaged file is deleted."""
    with contextlib.suppress(OSError):
        for path in entry.glob("*.so"):
            with contextlib.suppress(OSError):
                if path.stem == _digest(path.read_bytes()):
                    return ctypes.CDLL(str(path))
            path.unlink(missing_ok=True)
    return None


def _build_anywhere(
    source: str, flags: Sequence[str], check: Check, entry: Path
) -> tuple[ctypes.CDLL, str | None]:
    """Build in the cache or, if that cannot be written, in a temporary folder."""
    try:
        if entry.is_file():
            entry.unlink()
        entry.mkdir(parents=True, exist_ok=True)
        return _build(source, flags, check, entry)
    except OSError:  # a cache that cannot be written costs time, nothing else
        pass
    try:
        return _build(source, flags, check, None)
    except OSError as error:
        raise NoCompilerError(f"compiled code cannot be written or loaded: {error}.") from None


def _build(
    source: str, flags: Sequence[str], check: Check, entry: Path | None
) -> tuple[ctypes.CDLL, str | None]:
    """Return the library and what it gets wrong. If that is nothing, it goes into ``entry``."""
    with tempfile.TemporaryDirectory(dir=entry, ignore_cleanup_errors=True) as folder:
        file = Path(folder, "model.c")
        file.write_text(source)
        built = compile_library([file], flags, Path(folder, "model.so"))
        library = ctypes.CDLL(str(built))
        fault = check(library)
        if entry and fault is None:
            copy = Path(shutil.copy(built, Path(folder, "copy")))  # a loaded file may be locked
            copy.replace(entry / f"{_digest(copy.read_bytes())}.so")
        return library, fault


def compile_library(files: Sequence[Path], flags: Sequence[str], target: Path) -> Path:
    """Build the shared library ``target`` and return its path, with no check and no cache.

    Raises
    ------
    NoCompilerError
        If there is no compiler that can build even a trivial file.
    ExportError
        If a working compiler refuses these files.
    """
    compiler = command()
    errors = None
    if compiler:
        errors = _compile(compiler, files, flags, target)
        if errors is not None:
            portable = [flag for flag in flags if flag not in _NOT_PORTABLE]
            errors = _compile(compiler, files, portable, target)
        if errors is None:
            return target
    trivial = target.with_name("trivial.c")
    trivial.write_text(_TRIVIAL)
    if not compiler or _compile(compiler, [trivial], [], target) is not None:
        raise NoCompilerError("no working C compiler was found. Install one, or name it in CC.")
    quoted = (errors or "").strip()[:_LONGEST_MESSAGE]
    raise ExportError(f"the C compiler refused the code:\n{quoted}")


def _compile(
    compiler: Sequence[str], files: Sequence[Path], flags: Sequence[str], target: Path
) -> str | None:
    """Run the compiler once. Return its errors, or None if it built the library."""
    call = [*compiler, *flags, "-shared", "-fPIC", *map(str, files), "-o", str(target), "-lm"]
    try:
        done = subprocess.run(call, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return str(error)
    return None if done.returncode == 0 and target.exists() else done.stderr


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]
