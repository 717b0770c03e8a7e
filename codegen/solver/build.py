"""Building the C runtime and a program's kernels, each checked before it is used."""

import ctypes
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from threading import Lock
from typing import Any

from .. import compiler
from ..kernel_check import first_wrong_kernel, in_lanes, places_of
from ..kernels import Kernel, routines_source, runtime_source
from .job import all_kernels
from .layout import header
from .program import Program
from .program_kernels import start_slots
from .runner import Runner
from .runtime_check import hybrid_problem_fault, known_problem_fault
from .task import Start

# The runtime's files, each of which uses only those before it.
_RUNTIME = (
    *("state.h", "dormand_prince.c", "dop853.c", "lu.c", "rodas.c", "output.c", "switches.c"),
    *("method.c", "order.c", "step_size.c", "step.c", "rk3.c", "unknowns.c", "history.c"),
    *("history_fit.c", "events.c", "hybrid_step.c", "workspace.c", "segment.c", "loop.c"),
)
_STIFF_KERNELS = ("jacobian", "factor", "solve")
# Those are large, and gain little from more optimisation. At the check's random points their pivots
# can lose every digit, so they must round exactly as NumPy does, with no fused product.
_STIFF_FLAGS = ("-O1", *compiler.NATIVE, "-ffp-contract=off")
_building = Lock()


def widest_lanes() -> int:
    """Return how many runs one core of this processor can advance at once."""
    builder = compiler.chosen()
    return builder.lanes if builder else 1


def compiled(program: Program, lanes: int, typical: Start) -> Runner:
    """Return the program in C. If it must be built, it is checked most closely near ``typical``.

    Raises
    ------
    NoCompilerError
        If there is no compiler, or it makes wrong code.
    """
    with _building:
        return _build(program, lanes, compiler.chosen()).runner(typical)


@lru_cache
def _runtime(lanes: int, hybrid: bool, _compiler: object) -> ctypes.CDLL:
    """The compiler is part of the cache's key, so that a change of ``CC`` takes effect."""
    check = partial(hybrid_problem_fault if hybrid else known_problem_fault, lanes=lanes)
    return compiler.load(runtime_text(lanes, hybrid), ("-O2", *compiler.NATIVE), check)


def runtime_text(lanes: int, hybrid: bool) -> str:
    """Return the whole runtime as one text."""
    source = runtime_source("real.h", lanes=lanes) + header() + f"#define HYBRID {int(hybrid)}\n"
    return source + runtime_source(*_RUNTIME, lanes=lanes)


class _Build:
    """One program's code from one compiler: built once, or found impossible once."""

    def __init__(self, program: Program, lanes: int, builder: object) -> None:
        self.program = program
        self.lanes = lanes
        self.builder = builder
        self.result: Runner | compiler.NoCompilerError | None = None

    def runner(self, typical: Start) -> Runner:
        if self.result is None:
            try:
                self.result = self._make(typical)
            except compiler.NoCompilerError as error:
                self.result = error
        if isinstance(self.result, Exception):
            raise self.result.with_traceback(None)
        return self.result

    def _make(self, typical: Start) -> Runner:
        program = self.program
        with ThreadPoolExecutor(3) as pool:
            runtime = pool.submit(_runtime, self.lanes, program.is_hybrid, self.builder)
            kernels = all_kernels(program)
            p = start_slots(program, typical.x0, typical.values, typical.walls)
            values = places_of(typical.x0[: len(program.x)], p[: program.slots.held])
            stiff = {name: kernels.pop(name) for name in _STIFF_KERNELS if name in kernels}
            parts = [
                pool.submit(self._functions, stiff, _STIFF_FLAGS, values),
                pool.submit(self._functions, kernels, ("-O2", *compiler.NATIVE), values),
            ]
            functions = parts[0].result() | parts[1].result()
            return Runner(runtime.result(), self.lanes, program, functions)

    def _functions(
        self, kernels: Mapping[str, Kernel], flags: Sequence[str], typical: Mapping[str, float]
    ) -> dict[str, Any]:
        source = runtime_source("real.h", lanes=self.lanes) + routines_source(kernels.values())
        source += "".join(kernel.c_source(name) for name, kernel in kernels.items())
        call = in_lanes(self.lanes)
        check = partial(first_wrong_kernel, kernels=kernels, typical=typical, call=call)
        library = compiler.load(source, flags, check)
        return {name: getattr(library, name) for name in kernels}


_build = lru_cache(maxsize=64)(_Build)
