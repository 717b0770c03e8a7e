import ctypes
import importlib.util
import inspect
import re
import shutil
import subprocess
from pathlib import Path

import control
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
STRICT = "-std=c99 -pedantic -Wall -Wextra -Wshadow -Wconversion -Wdouble-promotion -Wvla -Werror"
# Every other public class is a result, whose constructor is no part of the promise.
MADE_BY_USERS = {
    "Check",
    "Event",
    "FirstOrder",
    "Flowsheet",
    "Model",
    "Reactions",
    "Requirement",
    "Scenario",
    "Sensor",
    "Signal",
    "Study",
}


def shared(name):
    """Return a benchmark file that cannot be shipped, or skip."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the benchmark file {name} is not distributed with symloop")
    return path


def system(A, B, C=None, dt=0):
    A = np.array(A, dtype=float, ndmin=2)
    C = np.eye(len(A)) if C is None else np.reshape(C, (-1, len(A)))
    return control.ss(A, np.reshape(B, (len(A), -1)), C, 0, dt)


def imported(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def run_c(folder, prefix, body, flags=STRICT):
    """Run the export under a main that has ``s``, ``p``, ``in`` and ``out``; return its numbers."""
    (folder / "driver.c").write_text(f"""
#include "{prefix}.h"
#include <math.h>
#include <stdio.h>
#define N(name) {prefix}_##name
#define SHOW(value) printf("%.17g\\n", (double)(value))
int main(void)
{{
    N(parameters) p = N(default_parameters);
    N(inputs) in = N(nominal_inputs);
    N(outputs) out;
    N(state) s;
    N(init)(&s, &p);
    {body}
    (void)in, (void)out;
    return 0;
}}
""")
    build = ["gcc", *flags.split(), "driver.c", f"{prefix}.c", "-lm", "-o", "driver"]
    subprocess.run(build, cwd=folder, check=True)
    return np.array(subprocess.check_output(folder / "driver").split(), dtype=float)


def noisy(nominal, share=0.05, samples=100):
    nominal = np.array(nominal)
    noise = np.random.default_rng(0).normal(0, share, (samples, len(nominal)))
    return nominal + np.where(nominal != 0, nominal, 1) * noise


def stepped_in_c(header, rows):
    """Step an export in double precision through rows of inputs. Return outputs and statuses."""
    prefix, text = header.stem, header.read_text()
    build = ["gcc", "-std=c99", "-shared", "-fPIC", f"{prefix}.c", "-o", f"{prefix}.so", "-lm"]
    subprocess.run(build, cwd=header.parent, check=True)
    library = ctypes.CDLL(header.with_suffix(".so"))
    parameters = ctypes.byref(ctypes.c_double.in_dll(library, f"{prefix}_default_parameters"))
    # Each struct holds only numbers, so a large enough array stands in for it.
    count = re.search(rf"{{([^{{]*)}} {prefix}_outputs;", text)[1].count("    double ")
    state, out = (ctypes.c_double * 10000)(), (ctypes.c_double * count)()
    library[f"{prefix}_init"](state, parameters)
    found = []
    for row in rows:
        status = library[f"{prefix}_step"](
            state, parameters, (ctypes.c_double * len(row))(*row), out
        )
        found.append([*out, status])
    return np.array(found)


def contents(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}


def on_cortex_m4f(folder, flags=""):
    """Pass the self-test of the export "ctl" in QEMU. Return its flash, state and stack."""
    if not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")):
        pytest.skip("gcc-arm-none-eabi and qemu-system-arm are not installed")
    target = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Os"

    def run(command):
        return subprocess.check_output(command.split(), cwd=folder, text=True)

    run(f"arm-none-eabi-gcc {target} {STRICT} {flags} -fstack-usage -c ctl.c")
    called = run("arm-none-eabi-nm ctl.o")
    assert not re.search(r"__aeabi_(d|f2d)|alloc", called), "a double operation, or the heap"
    shutil.copytree(ROOT / "tests" / "cortex_m4", folder, dirs_exist_ok=True)
    run(f"arm-none-eabi-gcc {target} -nostartfiles -T board.ld start.c ctl.o ctl_selftest.c -lm")
    run("qemu-system-arm -M mps2-an386 -display none -nic none -semihosting -kernel a.out")

    sizes = run("arm-none-eabi-size ctl.o").splitlines()[1].split()  # below the header
    flash, data, bss = map(int, sizes[:3])
    assert data == bss == 0
    state = int(re.search(r"(\w+) B state", run("arm-none-eabi-nm -S a.out"))[1], 16)
    frames = dict(re.findall(r":ctl_(\w+)\S*\t(\d+)\tstatic", (folder / "ctl.su").read_text()))
    # Every function that a step can call, as if each called the next.
    apart = ("init", "update_hold", "hold_series", "slope")
    stack = sum(int(size) for k, size in frames.items() if k not in apart)
    return flash, state, stack


def routine_in_c(folder, function, arguments, real="double", **constants):
    """Translate a function for arrays like these, compile it, and return it as one of NumPy."""
    from symloop.codegen.printers.c_procedures import CProcedures
    from symloop.codegen.printers.procedures import Variable
    from symloop.codegen.routines.translation import Translator

    suffix, dtype = ("f", np.float32) if real == "float" else ("", np.float64)
    printer = CProcedures("r", real, lambda v: "NAN" if np.isnan(v) else f"{dtype(v)!s}{suffix}")
    given = [Variable("", int if a.dtype.kind == "i" else float, a.shape) for a in arguments]
    entry = Translator(printer.epsilon).procedure(function, given, constants)
    *callees, last = map(printer.function, entry.with_callees())
    source = "#include <math.h>\n" + "".join(callees) + last.replace("static", "", 1)
    name = f"{entry.name}_{real}_{len(list(folder.iterdir()))}"
    (folder / f"{name}.c").write_text(source)
    build = ["gcc", *STRICT.split(), "-O2", "-shared", "-fPIC", f"{name}.c", "-lm", "-o", name]
    subprocess.run(build, cwd=folder, check=True)
    compiled = getattr(ctypes.CDLL(folder / name), f"r_{entry.name}")
    names = [*inspect.signature(function).parameters]

    def call(*arrays):
        copies = [
            np.array(a, np.int32 if a.dtype.kind == "i" else dtype, order="C") for a in arrays
        ]
        used = [copies[names.index(each.name)] for each in entry.parameters]
        result = compiled(*(ctypes.c_void_p(a.ctypes.data) for a in used))
        for array, copy in zip(arrays, copies):
            array[...] = copy
        return result

    return call


def by_clarabel(H, f, G, low, high):
    """Minimise x'Hx/2 + f'x with low <= G x <= high. Return None if no x keeps those."""
    import clarabel
    from scipy.sparse import csc_matrix

    A, b = np.r_[G, -G], np.r_[high, -low]
    A, b = A[b < 1e20], b[b < 1e20]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    cones = [clarabel.NonnegativeConeT(len(b))]
    found = clarabel.DefaultSolver(
        csc_matrix(np.triu(H)), f, csc_matrix(A), b, cones, settings
    ).solve()
    return None if "Infeasible" in str(found.status) else np.array(found.x)


def by_daqp(H, f, G, low, high):
    """Likewise."""
    import daqp

    arrays = (np.array(a, dtype=float, order="C") for a in (H, f, G, high, low))
    x, _, flag, _ = daqp.solve(*arrays, primal_tol=1e-10)
    assert flag in (1, -1)
    return x if flag == 1 else None
