"""The compilers that are installed on the system: gcc, clang, or one with their options."""

import shlex
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from .base import FOR_THIS_PROCESSOR, Compiler, errors_of, run

_USUAL_NAMES = ("cc", "gcc", "clang")
# On Windows, gcc stores AVX registers to a stack that it has not aligned for them (its bug 54412).
_UNALIGNED_MOVES = "-Wa,-muse-unaligned-vector-move"


class SystemCompiler(Compiler):
    def build(self, files: Sequence[Path], flags: Sequence[str], target: Path) -> str | None:
        macros = self.macros or ""
        is_mingw_gcc = "#define __MINGW64__ " in macros and "#define __clang__ " not in macros
        if is_mingw_gcc and FOR_THIS_PROCESSOR in flags:
            flags = [*flags, _UNALIGNED_MOVES]
        call = [
            *self.command,
            *flags,
            "-shared",
            "-fPIC",
            "-fvisibility=default",
            *files,
            "-o",
            target,
            "-lm",
        ]
        return errors_of(call, target)


def system_compilers(named: str, path: str) -> Iterator[SystemCompiler]:
    """Yield the compiler ``named``, as in ``CC``, or else each usual one on the ``path``."""
    seen = set()
    for name, *options in [words_of(named, path)] if named else [[n] for n in _USUAL_NAMES]:
        found = shutil.which(name, path=path)
        if found and Path(found).resolve() not in seen and not _is_apples_stub(found):
            seen.add(Path(found).resolve())
            yield SystemCompiler([found, *options], name=found)


def words_of(command: str, path: str) -> list[str]:
    """Split a command into its program and options. A program's path needs no quotes."""
    if shutil.which(command, path=path):
        return [command]
    if sys.platform == "win32":
        command = command.replace("\\", "\\\\")  # there it parts folders, and escapes nothing
    try:
        return shlex.split(command)
    except ValueError:  # a quote is left open
        return [command]


def _is_apples_stub(program: str) -> bool:
    """Without the developer tools, calling a Mac's /usr/bin/cc opens an offer to install them."""
    is_apples = sys.platform == "darwin" and program.startswith("/usr/bin/")
    return is_apples and run(["/usr/bin/xcode-select", "--print-path"]).returncode != 0
