"""The C compiler lays the job out as ctypes does."""

import ctypes
import subprocess

import pytest

from symloop.codegen.kernels import runtime_source
from symloop.codegen.solver import layout


@pytest.mark.parametrize("lanes", [1, 4, 8])
def test_each_field_has_the_same_offset_in_c(lanes, tmp_path):
    sizes = [f"offsetof(Job, {name})" for name in layout.FIELDS] + ["sizeof(Job)"]
    body = "".join(f'printf("%zu ", {size});' for size in sizes)
    source = runtime_source("real.h", lanes=lanes) + layout.header()
    source += f"#include <stddef.h>\n#include <stdio.h>\nint main(void) {{ {body} }}"
    build = ["gcc", "-w", "-xc", "-", "-lm", "-o", tmp_path / "offsets"]
    subprocess.run(build, input=source, text=True, check=True)
    expected = [getattr(layout.Job, name).offset for name in layout.FIELDS]
    found = subprocess.check_output(tmp_path / "offsets").split()
    assert [*map(int, found)] == [*expected, ctypes.sizeof(layout.Job)]
