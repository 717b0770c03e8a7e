"""The runtime and a model's kernels, built for other systems and run there under emulation.

The sources and the job are those of a run here. A small C program stands in for Python.
"""

import os
import shutil
import subprocess
import zipfile
from dataclasses import dataclass

import numpy as np
import pytest
import sympy as sp

import symloop as sl
from symloop.codegen import compiler
from symloop.codegen.kernels import runtime_source
from symloop.codegen.solver import build, layout, runner
from symloop.codegen.solver.program import program
from symloop.codegen.solver.task import Start, Task
from symloop.codegen.toolchain.system import SystemCompiler
from symloop.codegen.toolchain.zig import Target, installed_zig

T = np.linspace(0, 4, 9)
RATES = np.array([1.0, 1.5, 2.0, 2.5])  # one for each lane
WINDOWS = ("x86_64-w64-mingw32-gcc", ["wine"])
ARM = ("aarch64-linux-gnu-gcc", ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"])

DRIVER = """
#include <stdio.h>
#ifdef _WIN32
__declspec(dllimport) void *LoadLibraryA(const char *), *GetProcAddress(void *, const char *);
#define FIND(file, name) GetProcAddress(LoadLibraryA(file), name)
#else
#include <dlfcn.h>
#define FIND(file, name) dlsym(dlopen(file, RTLD_NOW), name)
#endif
int main(void)
{
    static Job job;
    FILL
    void *(*begin)(Job *) = FIND("./RUNTIME", "begin");
    int (*advance)(void *, int64_t) = FIND("./RUNTIME", "advance");
    for (void *state = begin(&job); !advance(state, 1000);) {}
    for (int i = 0; i < SIZE; i++) printf("%.17g ", job.table[i]);
    return job.status[0];
}
"""


def plant():
    """A logistic curve, a rectified cosine's integral, and a fast state that follows a sine."""
    x, area, fast, r, t = sp.symbols("x area fast r t")
    rates = {x: r * x * (1 - x), area: sp.Max(sp.cos(t), 0) * sp.exp(-sp.log(r))}
    rates[fast] = sp.cos(t) - 300 * (fast - sp.sin(t))
    return sl.Model(rates, parameters={r: 1}, time=t)


def known(r):
    return np.c_[1 / (1 + 9 * np.exp(-r * T)), np.sin(np.minimum(T, np.pi / 2)) / r, np.sin(T)]


@dataclass
class Recording:
    builds: dict  # the source and flags of each library, by its file's name
    drivers: list  # one for each method


def driver_of(job, arrays, builds, lanes):
    lines = []
    for name, kind in layout.FIELDS.items():
        value = getattr(job, name)
        if kind is layout.KERNEL and value:
            [file] = [file for file, (source, _) in builds.items() if f"KERNEL({name})\n" in source]
            lines.append(f'job.{name} = FIND("./{file}", "{name}");')
        elif name in arrays:
            words = ", ".join(f"{word}u" for word in [*arrays[name].ravel().view(np.uint64), 0])
            lines.append(f"static uint64_t {name}[] = {{{words}}}; job.{name} = (void *){name};")
        elif kind in (layout.INTEGER, layout.NUMBER):
            lines.append(f"job.{name} = {value!r};")
    [runtime] = [file for file, (source, _) in builds.items() if "State *begin" in source]
    text = DRIVER.replace("FILL", "\n".join(lines)).replace("RUNTIME", runtime)
    text = text.replace("SIZE", str(arrays["table"].size))
    return runtime_source("real.h", lanes=lanes) + layout.header() + text


@pytest.fixture(scope="module", params=[1, 4])
def recording(request):
    lanes, builds, arrays, jobs = request.param, {}, {}, []
    load, attach = compiler.load, runner._attach

    def loading(source, flags, check):
        builds[f"part{abs(hash(source))}.so"] = (source, flags)
        return load(source, flags, check)

    def attaching(job, data):
        found = attach(job, data)
        arrays.update(found)
        jobs.append(layout.Job.from_buffer_copy(job))
        return found

    code = program(plant().internal.equations, (), None)
    starts = [Start(np.array([0.1, 0, 0]), np.array([r]), np.full(3, 1e-10)) for r in RATES[:lanes]]
    drivers = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "load", loading)
        patch.setattr(build, "_runtime", build._runtime.__wrapped__)
        native = build._Build(code, lanes, None).runner(starts[0])
        patch.setattr(runner, "_attach", attaching)
        arrays.update(native._alive[1])
        for method in ("auto", "stiff"):
            task = Task(code, 0.0, T, rtol=1e-9, method=method)
            native.run(task, starts, task.stops(starts[0].values))
            drivers.append(driver_of(jobs[-1], arrays, builds, lanes))
    return Recording(builds, drivers)


def cross_build(builder, builds, folder, native):
    for name, (source, flags) in builds.items():
        (folder / "part.c").write_text(source)
        flags = [flag for flag in flags if native or flag != "-march=native"]
        assert builder.build([folder / "part.c"], flags, folder / name) is None


def zig_for(architecture, system):
    return installed_zig(Target(architecture, system)) or pytest.skip("ziglang is not installed")


def at_fixed_addresses(command):
    """Wine dies at its start if its heap, placed at random, lies on a page that Windows needs."""
    fixed = ["setarch", "-R"]
    if shutil.which(fixed[0]) and subprocess.call([*fixed, "true"]) == 0:  # a container may refuse
        return [*fixed, *command]
    return command


@pytest.fixture(scope="module")
def emulation(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("wine")
    yield os.environ | {"WINEPREFIX": str(prefix), "WINEDEBUG": "-all"}
    shutil.rmtree(prefix, ignore_errors=True)  # most of a gigabyte


@pytest.mark.parametrize("builder", ["ziglang", "gcc"])
@pytest.mark.parametrize("system", ["windows", "aarch64"])
def test_known_values(system, builder, recording, emulation, tmp_path):
    gcc, emulator = WINDOWS if system == "windows" else ARM
    if not (shutil.which(gcc) and shutil.which(emulator[0])):
        pytest.skip(f"{gcc} or {emulator[0]} is not installed")
    target = ("x86_64", "windows") if system == "windows" else ("aarch64", "linux")
    cross = zig_for(*target) if builder == "ziglang" else SystemCompiler([gcc], gcc)
    cross_build(cross, recording.builds, tmp_path, native=system == "windows")
    command = at_fixed_addresses([*emulator, "./driver.exe"])
    for driver in recording.drivers:
        (tmp_path / "driver.c").write_text(driver)
        subprocess.run([gcc, "-w", "driver.c", "-o", "driver.exe"], cwd=tmp_path, check=True)
        with open(tmp_path / "table", "w") as file:  # Wine's server would hold a pipe open
            options = {"stdout": file, "stderr": subprocess.DEVNULL, "env": emulation}
            subprocess.run(command, cwd=tmp_path, check=True, **options)
        tables = np.loadtxt(tmp_path / "table").reshape(-1, len(T), 3)
        for table, r in zip(tables, RATES):
            assert table == pytest.approx(known(r), abs=1e-7)


@pytest.mark.parametrize(
    ("architecture", "system", "magic"),
    [
        ("aarch64", "macos", b"\xcf\xfa\xed\xfe\x0c"),
        ("x86_64", "macos", b"\xcf\xfa\xed\xfe\x07"),
        ("aarch64", "windows", b"MZ"),
    ],
)
def test_it_links_for_the_systems_that_cannot_be_run_here(
    architecture, system, magic, recording, tmp_path
):
    cross_build(zig_for(architecture, system), recording.builds, tmp_path, native=False)
    assert all((tmp_path / name).read_bytes().startswith(magic) for name in recording.builds)


@pytest.mark.long
@pytest.mark.parametrize("system", ["linux", "macos", "windows"])
def test_an_fmus_sources_link_to_the_same_bytes_each_time(system, tmp_path):
    with zipfile.ZipFile(sl.export(plant(), tmp_path, "fmu", prefix="f")[0]) as file:
        builds = {"f.so": (file.read("sources/f_fmu.c").decode(), ["-O1", "-w"])}
    for folder in (tmp_path / "one", tmp_path / "other"):
        folder.mkdir()
        cross_build(zig_for("x86_64", system), builds, folder, native=False)
    one, other = ((tmp_path / name / "f.so").read_bytes() for name in ("one", "other"))
    assert b"fmi3DoStep" in one
    assert one == other
