"""The system's C compiler, and the cache of what it has built."""

import contextlib
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import platformdirs

from ..symbolic.errors import ExportError, warn

NATIVE = ("-march=native", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast", "-w")
_noticed: set[tuple[str, ...] | None] = set()


class NoCompilerError(ExportError):
    """There is no working C compiler."""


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


def works() -> bool:
    return _works(command(), cache_folder())


@cache
def _works(*_: object) -> bool:
    try:
        load("#include <math.h>\ndouble probe(double x) { return exp(x); }\n", ())
    except NoCompilerError:
        return False
    return True


def notice() -> None:
    """Say, once, that the slower path is in use."""
    if command() not in _noticed:
        _noticed.add(command())
        warn("no working C compiler was found, so NumPy and SciPy run the model, more slowly.")


def cache_folder() -> Path:
    return _folder(*map(os.environ.get, ("SYMLOOP_CACHE", "XDG_CACHE_HOME", "HOME")))


@cache
def _folder(chosen: str | None, *_: str | None) -> Path:
    return Path(chosen or platformdirs.user_cache_dir("symloop"))


@cache
def processor() -> str:
    """Describe this processor, since a home folder may be shared between different ones."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith(("flags", "Features")):
                return f"{platform.machine()} {line} "
    return f"{platform.platform()} {platform.processor()} "


def load(source: str, flags: Sequence[str]) -> ctypes.CDLL:
    """Return the library built from ``source``, compiling it only if it is not cached.

    An entry is a folder named after its source, with a file named after its own bytes. The file
    appears by one rename, so that no other process sees half of it, and is checked before use.
    """
    if command() is None:
        raise NoCompilerError("no C compiler was found. Install one, or name it in CC.")
    entry = cache_folder() / _digest(repr((source, flags, processor())).encode())
    with contextlib.suppress(OSError):
        for path in entry.glob("*.so"):
            with contextlib.suppress(OSError):
                if path.stem == _digest(path.read_bytes()):
                    return ctypes.CDLL(str(path))
            path.unlink(missing_ok=True)
    try:
        if entry.is_file():
            entry.unlink()
        entry.mkdir(parents=True, exist_ok=True)
        return _build(source, flags, entry)
    except OSError:  # a cache that cannot be written costs time, nothing else
        return _build(source, flags, None)


def _build(source: str, flags: Sequence[str], entry: Path | None) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=entry, ignore_cleanup_errors=True) as folder:
        file = Path(folder, "model.c")
        file.write_text(source)
        library = compile_library([file], flags, Path(folder, "model.so"))
        if entry:
            library = library.replace(entry / f"{_digest(library.read_bytes())}.so")
        return ctypes.CDLL(str(library))


def compile_library(files: Sequence[Path], flags: Sequence[str], target: Path) -> Path:
    def attempt(sources: Sequence[Path], options: Sequence[str]) -> str | None:
        call = [*compiler, *options, "-shared", "-fPIC", *map(str, sources), "-o", str(target)]
        try:
            done = subprocess.run([*call, "-lm"], capture_output=True, text=True, errors="replace")
        except OSError as error:
            return str(error)
        return None if done.returncode == 0 and target.exists() else done.stderr

    compiler = command() or ()
    portable = [flag for flag in flags if flag != "-march=native"]
    if compiler and (attempt(files, flags) is None or (error := attempt(files, portable)) is None):
        return target
    trivial = target.with_name("trivial.c")
    trivial.write_text("#include <math.h>\ndouble f(double x) { return exp(x); }\n")
    if not compiler or attempt([trivial], []) is not None:
        raise NoCompilerError("no working C compiler was found. Install one, or name it in CC.")
    raise ExportError(f"the C compiler refused the code:\n{(error or '').strip()[:2000]}")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
