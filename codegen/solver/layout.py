"""What Python and the C runtime must agree on, written once.

``header()`` gives the C side: the constants and the struct ``Job``. The class ``Job`` is its ctypes
mirror. ``Slots`` says where things lie in ``p``, the array that all of a program's kernels read.
"""

import ctypes
from enum import IntEnum
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from . import settings

BLOCK = 4  # doubles in a vector register, and so the most lanes
TIME, SEGMENT_START, FIRST_VALUE = 0, 1, 2  # the first slots


class Slots(NamedTuple):
    """Where each group starts in ``p``. After the held values comes what is computed in advance."""

    values: int  # inputs, then parameters; a signal has its value at the start of the segment
    walls: int  # the bounds that states cannot pass
    slopes: int  # of the signals
    carried: int  # the controller's states that change only at a sample
    held: int  # what the controller gives and reads at a sample

    @classmethod
    def of(cls, values: int, walls: int, signals: int, carried: int) -> "Slots":
        """Lay out groups of these sizes."""
        return cls(*accumulate((values, walls, signals, carried), initial=FIRST_VALUE))


class Method(IntEnum):
    AUTO = 0
    EXPLICIT = 1
    STIFF = 2


class Status(IntEnum):
    FINE = 0
    NOT_FINITE = 1
    STEP_TOO_SMALL = 2
    TOO_MANY_STEPS = 3


class Kind(NamedTuple):
    declaration: str  # in C, with {} for the name
    mirror: Any  # the ctypes class
    element: Any = None  # of the NumPy array that it points to


INTEGER = Kind("int64_t {}", ctypes.c_int64)
NUMBER = Kind("double {}", ctypes.c_double)
KERNEL = Kind("Kernel {}", ctypes.c_void_p)
HOOK = Kind("Hook {}", ctypes.c_void_p)
INTEGERS = Kind("const int64_t *{}", ctypes.c_void_p, np.int64)
NUMBERS = Kind("const double *{}", ctypes.c_void_p, np.float64)
REALS = Kind("const real *{}", ctypes.c_void_p, np.float64)  # lanes lie along the last axis
ARRAYS = Kind("const double **{}", ctypes.c_void_p, np.uintp)
RESULTS = Kind("double *{}", ctypes.c_void_p, np.float64)
INTEGER_BY_LANE = Kind(f"int64_t {{}}[{BLOCK}]", ctypes.c_int64 * BLOCK)
NUMBER_BY_LANE = Kind(f"double {{}}[{BLOCK}]", ctypes.c_double * BLOCK)

FIELDS: dict[str, Kind] = {
    # The program's kernels; see Program.kernels.
    "prepare": KERNEL,
    "hold": KERNEL,
    "sample": KERNEL,
    "drive": KERNEL,
    "rates": KERNEL,
    "observe": KERNEL,
    "switches": KERNEL,
    "divide": KERNEL,
    "jacobian": KERNEL,
    "factor": KERNEL,  # this and the next are null if the LU is too large to unroll
    "solve": KERNEL,
    # The pattern of the sparse LU; see Plan.tables.
    "order": INTEGERS,
    "column": INTEGERS,
    "first": INTEGERS,
    "pivot": INTEGERS,
    "end": INTEGERS,
    # How many there are of each thing.
    "n": INTEGER,  # states that are integrated
    "slots": INTEGER,
    "entries": INTEGER,  # of the LU
    "observed": INTEGER,
    "guards": INTEGER,
    "arguments": INTEGER,  # of functions in the guards
    "divisors": INTEGER,
    "carried": INTEGER,
    "held": INTEGER,
    "reads": INTEGER,
    "drives": INTEGER,
    **{f"{group}_at": INTEGER for group in Slots._fields},
    "stiff_cost": NUMBER,  # of a stiff step, in explicit steps
    # The task.
    "hook": HOOK,  # an external controller, or null
    "method": INTEGER,
    "start": NUMBER,
    "finish": NUMBER,
    "dt": NUMBER,  # zero without sampling
    "rtol": NUMBER,
    "time_scale": NUMBER,
    "frozen": INTEGER,
    "most_steps": INTEGER,  # zero for no limit
    "signals": INTEGER,
    "signal_slot": INTEGERS,
    "signal_length": INTEGERS,
    "signal_holds": INTEGERS,
    "signal_times": ARRAYS,
    "signal_values": ARRAYS,
    "stops": INTEGER,
    "stop_times": NUMBERS,
    "outputs": INTEGER,
    "output_times": NUMBERS,
    # Each lane's start.
    "x0": REALS,
    "p0": REALS,
    "atol": REALS,
    "signal_factor": REALS,
    "update": REALS,  # a column for each drive: one sample's change of the carried states
    # Each lane's outcome.
    "table": RESULTS,  # by lane, then output time, then state or observed value
    "recorded": INTEGER_BY_LANE,  # rows of the table
    "status": INTEGER_BY_LANE,
    "culprit": INTEGER_BY_LANE,  # the state to blame for a failure
    "failed_at": NUMBER_BY_LANE,
    "last_x": RESULTS,  # by lane: the states then, the carried ones too
    "steps": INTEGER_BY_LANE,
    "rejected": INTEGER_BY_LANE,
    "stiff_steps": INTEGER_BY_LANE,
    "pivoted": INTEGER_BY_LANE,
}


class Job(ctypes.Structure):
    _fields_ = tuple((name, kind.mirror) for name, kind in FIELDS.items())


def padded(count: int) -> int:
    """Round up to whole blocks, as the runtime does with each of its vectors."""
    return -(-count // BLOCK) * BLOCK


def header() -> str:
    """Return the C declarations, which follow ``real.h``."""
    constants = {"BLOCK": BLOCK, "TIME": TIME, "SEGMENT_START": SEGMENT_START}
    constants |= {member.name: member.value for member in (*Method, *Status)}
    constants |= {name: value for name, value in vars(settings).items() if name.isupper()}
    return "\n".join(
        [
            "#include <stdint.h>",
            *(f"#define {name} {value!r}" for name, value in constants.items()),
            "typedef KERNEL((*Kernel));",
            "typedef void (*Hook)(double t, const double *reads, double *held, int commit);",
            "typedef struct {",
            *(f"    {kind.declaration.format(name)};" for name, kind in FIELDS.items()),
            "} Job;\n",
        ]
    )
