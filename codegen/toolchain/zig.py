"""The clang and the linkers inside the package ``ziglang``, which pip installs on any system.

``zig cc`` would first spend minutes on building a C library of its own. So clang is called
directly, on the few declarations of ``c_library.py``, and the code is linked to the system's.
"""

import importlib.util
import platform
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from . import c_library
from .base import Compiler, errors_of

_ARCHITECTURES = {"amd64": "x86_64", "x86_64": "x86_64", "arm64": "aarch64", "aarch64": "aarch64"}
_SYSTEMS = {"linux": "linux", "darwin": "macos", "win32": "windows"}
# With the target msvc, clang calls no function that ucrtbase.dll lacks, as it would sincos.
_CLANG_SYSTEMS = {"linux": "linux-gnu", "macos": "apple-macos11", "windows": "pc-windows-msvc"}
_DLLTOOL_MACHINES = {"x86_64": "i386:x86-64", "aarch64": "arm64"}
# A function with a large frame calls the stack probe __chkstk.
_WINDOWS_IMPORTS = {"ucrtbase": c_library.FUNCTIONS, "ntdll": ("__chkstk",)}


class Target(NamedTuple):
    """What to build for, in zig's words."""

    architecture: str  # x86_64 or aarch64
    system: str  # linux, macos or windows


class Zig(Compiler):
    def __init__(self, program: Path, target: Target) -> None:
        self.program, self.target = program, target
        triple = f"{target.architecture}-{_CLANG_SYSTEMS[target.system]}"
        builtin_headers = program.parent / "lib" / "include"
        options = ["-target", triple, "-nostdinc", "-isystem", str(builtin_headers)]
        super().__init__([str(program), "clang", *options], name="ziglang")

    def build(self, files: Sequence[Path], flags: Sequence[str], target: Path) -> str | None:
        is_windows = self.target.system == "windows"
        with tempfile.TemporaryDirectory(dir=target.parent) as name:
            folder = Path(name)
            for header, text in c_library.headers().items():
                (folder / header).write_text(text, encoding="utf-8")
            objects = [folder / f"{i}.o" for i in range(len(files))]
            options = [*flags, "-isystem", name, *([] if is_windows else ["-fPIC"])]
            for file, product in zip(files, objects):
                errors = errors_of([*self.command, *options, "-c", file, "-o", product], product)
                if errors is not None:
                    return errors
            return (self._link_dll if is_windows else self._link)(objects, folder, target)

    def _link(self, objects: list[Path], folder: Path, target: Path) -> str | None:
        options = ["-dynamic", "-OReleaseFast", "-fno-compiler-rt", "-lc"]
        # With no target, zig would look for the system's compiler and headers.
        options += ["-target", f"{self.target.architecture}-{_linked_system(self.target.system)}"]
        if self.target.system == "macos":  # which would otherwise note the temporary folder
            options += ["-install_name", target.name, "-fstrip"]
        caches = ["--cache-dir", folder, "--global-cache-dir", folder]
        call = [self.program, "build-lib", *options, *caches, *objects, f"-femit-bin={target}"]
        return errors_of(call, target)

    def _link_dll(self, objects: list[Path], folder: Path, target: Path) -> str | None:
        machine = _DLLTOOL_MACHINES[self.target.architecture]
        imports = []
        for dll, functions in _WINDOWS_IMPORTS.items():
            definition, library = folder / f"{dll}.def", folder / f"{dll}.lib"
            lines = [f"LIBRARY {dll}.dll", "EXPORTS", *functions, ""]
            definition.write_text("\n".join(lines), encoding="utf-8")
            call = [self.program, "dlltool", "-m", machine, "-d", definition, "-l", library]
            if (errors := errors_of(call, library)) is not None:
                return errors
            imports.append(library)
        options = ["-dll", "-noentry", "-nodefaultlib", "-lldmingw", "-export-all-symbols"]
        options.append("-Brepro")  # no time stamp, so that an FMU has the same bytes each time
        # Code that uses floating point refers to this mark, whose value nothing reads.
        options.append("-alternatename:_fltused=__ImageBase")
        call = [self.program, "lld-link", *options, *objects, *imports, f"-out:{target}"]
        return errors_of(call, target)


def _linked_system(system: str) -> str:
    if system == "macos":
        return "macos.11.0"
    name, version = platform.libc_ver()
    if sys.platform == "linux" and name != "glibc":
        return "linux-musl"
    # Version 2.29 brought faster exp, log and pow, and no later one adds what is used here.
    is_old = name == "glibc" and tuple(map(int, version.split(".")[:2])) < (2, 29)
    return "linux-gnu.2.17" if is_old else "linux-gnu.2.29"


def own_target() -> Target | None:
    """Return what this Python was built for, which under emulation is not the machine."""
    is_windows = sys.platform == "win32"
    machine = sysconfig.get_platform().removeprefix("win-") if is_windows else platform.machine()
    if machine in _ARCHITECTURES and sys.platform in _SYSTEMS:
        return Target(_ARCHITECTURES[machine], _SYSTEMS[sys.platform])
    return None


def installed_zig(target: Target | None = None) -> Zig | None:
    """Return the compiler of ``ziglang``, by default for this Python, if that is installed."""
    package, target = importlib.util.find_spec("ziglang"), target or own_target()
    if package is None or package.origin is None or target is None:
        return None
    program = Path(package.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")
    return Zig(program, target)
