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

BLOCK = 4  # states of one run in a vector register
MOST_LANES = 8
TIME, SEGMENT_START, FIRST_VALUE = 0, 1, 2  # the first slots


class Slots(NamedTuple):
    """Where each group starts in ``p``. After the held values comes what is computed in advance."""

    values: int  # inputs, then parameters; a signal has its value at the start of the segment
    walls: int  # the bounds that states cannot pass
    slopes: int  # of the signals
    carried: int  # the states that change only at a sample
    unknowns: int  # the algebraic ones
    held: int  # what the controller gives and reads at a sample

    @classmethod
    def of(cls, values: int, walls: int, signals: int, carried: int, unknowns: int) -> "Slots":
        """Lay out groups of these sizes."""
        return cls(*accumulate((values, walls, signals, carried, unknowns), initial=FIRST_VALUE))


class Method(IntEnum):
    AUTO = 0
    EXPLICIT = 1
    STIFF = 2


class Status(IntEnum):
    FINE = 0
    NOT_FINITE = 1
    STEP_TOO_SMALL = 2
    TOO_MANY_STEPS = 3
    NO_SOLUTION = 4  # of the algebraic equations
    PILE_UP = 5  # of events; here and in the next, the culprit is an event
    BAD_RESET = 6
    NO_MEMORY = 7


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
INTEGER_BY_LANE = Kind(f"int64_t {{}}[{MOST_LANES}]", ctypes.c_int64 * MOST_LANES)
NUMBER_BY_LANE = Kind(f"double {{}}[{MOST_LANES}]", ctypes.c_double * MOST_LANES)

FIELDS: dict[str, Kind] = {
    # The program's kernels; see program_kernels.py.
    "prepare": KERNEL,
    "hold": KERNEL,
    "sample": KERNEL,
    "drive": KERNEL,
    "rates": KERNEL,
    "observe": KERNEL,
    "switches": KERNEL,
    "divide": KERNEL,
    "jacobian": KERNEL,
    "read": KERNEL,
    "assign": KERNEL,
    "sources": KERNEL,
    "residuals": KERNEL,
    "couplings": KERNEL,
    "conditions": KERNEL,
    "reset": KERNEL,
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
    "late": INTEGER,  # readings that are taken before the controller's outputs change
    "assigned": INTEGER,  # of the carried states
    "delays": INTEGER,
    "unknowns": INTEGER,
    "poles": INTEGER,  # divisors that hold an unknown
    "coupled": INTEGER,  # the states in the residuals, and time
    "triggers": INTEGER,  # the first of the guards
    "events": INTEGER,
    "plant_events": INTEGER,  # the first of those; the others are a sampled controller's
    "observes_point": INTEGER,  # whether an observed value needs a delay or an unknown
    "delay_slot": INTEGERS,  # of what comes out of each; its slope follows
    "unknown_slopes_at": INTEGER,
    "sign_slot": INTEGERS,  # of each trigger
    "firing_at": INTEGER,
    **{f"{group}_at": INTEGER for group in Slots._fields},
    "may_have_bumps": INTEGER,  # then the long steps of order 8 are not taken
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
    "lowest": NUMBERS,  # the bounds of the unknowns
    "highest": NUMBERS,
    "was_true": NUMBERS,  # what each event's condition counts as before the start
    # Each lane's start.
    "dead_times": REALS,
    "past": ARRAYS,  # the pieces of the history before the start
    "past_length": INTEGERS,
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
    "last_x": RESULTS,  # by lane: the states then, with the carried ones and the unknowns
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


def _in_c(value: float | tuple[float, ...]) -> str:
    return f"{{{', '.join(map(repr, value))}}}" if isinstance(value, tuple) else repr(value)


def header() -> str:
    """Return the C declarations, which follow ``real.h``."""
    constants = {"BLOCK": BLOCK, "TIME": TIME, "SEGMENT_START": SEGMENT_START}
    constants |= {member.name: member.value for member in (*Method, *Status)}
    constants |= {name: value for name, value in vars(settings).items() if name.isupper()}
    return "\n".join(
        [
            "#include <stdint.h>",
            *(f"#define {name} {_in_c(value)}" for name, value in constants.items()),
            "typedef KERNEL((*Kernel));",
            "typedef void (*Hook)(double t, const double *reads, double *held, int commit);",
            "typedef struct {",
            *(f"    {kind.declaration.format(name)};" for name, kind in FIELDS.items()),
            "} Job;\n",
        ]
    )
