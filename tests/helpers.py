import importlib.util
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


def contents(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}
