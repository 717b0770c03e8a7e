"""What is asked of a C compiler, whichever it is."""

import subprocess
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

FOR_THIS_PROCESSOR = "-march=native"
# The macros of processors on which four runs at once are faster than one after another.
_VECTOR_MACROS = ("__AVX2__", "__ARM_NEON")
# Without this, each call from a program that has no console would flash up a window.
_NO_WINDOW = getattr(subprocess, "CREATE_NO_WINDOW", 0)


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
    def has_vectors(self) -> bool:
        """Whether it builds for a processor with wide vector registers."""
        return any(f"#define {name} " in (self.macros or "") for name in _VECTOR_MACROS)

    @cached_property
    def identity(self) -> str:
        """Tells apart compilers, and the processors that share a home folder."""
        file = Path(self.command[0]).stat()
        stated = run([*self.command, "--version"]).stdout
        return repr((self.command, file.st_size, file.st_mtime_ns, stated, self.macros))


def run(command: Sequence[str | Path]) -> subprocess.CompletedProcess[str]:
    """Run a program with no input. One that cannot be started counts as having failed."""
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            creationflags=_NO_WINDOW,
        )
    except OSError as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def errors_of(command: Sequence[str | Path], product: Path) -> str | None:
    """Run a program that is to write ``product``. Return its errors, or None if it did."""
    done = run(command)
    return None if done.returncode == 0 and product.exists() else done.stderr
