"""What is asked of a C compiler, whichever it is."""

import subprocess
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from ...symbolic.support.terminal import NO_WINDOW

FOR_THIS_PROCESSOR = "-march=native"
# How many runs at once a processor does fastest, by the macro that shows its kind.
_LANES = {"__AVX512DQ__": 8, "__AVX2__": 4, "__ARM_NEON": 4}


class Compiler(ABC):
    """Builds shared libraries from C. ``command`` takes the options of gcc."""

    def __init__(self, command: Sequence[str], name: str) -> None:
        self.command = tuple(command)
        self.name = name

    @abstractmethod
    def build(self, files: Sequence[Path], flags: Sequence[str], target: Path) -> str | None:
        """Build the library ``target``. Return the errors, or None if there were none."""

    @cached_property
    def macros(self) -> str | None:
        """What the preprocessor defines for this processor, or None if it does not run.

        They name the compiler's version and each extension of the instruction set that it may use.
        """
        for flags in ([FOR_THIS_PROCESSOR], []):
            done = run([*self.command, *flags, "-dM", "-E", "-x", "c", "-"])
            if done.returncode == 0 and "#define" in done.stdout:
                return "\n".join(sorted(done.stdout.splitlines()))
        return None

    @cached_property
    def lanes(self) -> int:
        """How many runs the vector registers of this processor can advance at once."""
        macros = self.macros or ""
        return next((n for name, n in _LANES.items() if f"#define {name} " in macros), 1)

    @cached_property
    def identity(self) -> str:
        """Tells apart compilers, and the processors that share a home folder."""
        file = Path(self.command[0]).stat()
        stated = run([*self.command, "--version"]).stdout
        return repr((self.command, file.st_size, file.st_mtime_ns, stated, self.macros))


def run(command: Sequence[object]) -> subprocess.CompletedProcess[str]:
    """Run a program with no input. One that cannot be started counts as having failed."""
    words = [str(word) for word in command]
    try:
        return subprocess.run(
            words,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            creationflags=NO_WINDOW,
        )
    except OSError as error:
        return subprocess.CompletedProcess(words, 1, "", str(error))


def errors_of(command: Sequence[object], product: Path) -> str | None:
    """Run a program that is to write ``product``. Return its errors, or None if it did."""
    done = run(command)
    if done.returncode == 0 and product.exists():
        return None
    return done.stderr or f"it ended with status {done.returncode}, and said nothing"
