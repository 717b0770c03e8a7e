"""A controller or a discrete plant as an FMU: Co-Simulation around its exported C."""

import ctypes

import numpy as np

from ....symbolic.names import element
from ..c_code import c_files
from ..description import STATUS_NOTE, Description
from ..vectors import Vectors
from .contents import Contents, render
from .variables import Variables


def sampled_contents(d: Description, single: bool, vectors: Vectors, is_plant: bool) -> Contents:
    """Return them. A plant's outputs show the sample that is due; see ``c/sampled.c``."""
    code = c_files(d, single, vectors)
    context = {"d": d, "real": "float" if single else "double", "looks_ahead": is_plant}
    test = code[f"{d.prefix}_selftest.c"].replace(f'#include "{d.prefix}.h"', "")

    def fault(library: ctypes.CDLL) -> str | None:
        hint = ", as it also does if single precision is too coarse for the controller" * single
        return f"its self-test fails{hint}" if library.symloop_checked() else None

    return Contents(
        d.prefix,
        _variables(d),
        render("sampled.c.j2", **context),
        core=("sampled.c",),
        check=fault,
        checked=f"{test}\nEXPORT int symloop_checked(void) {{ return EXPORTED(selftest)(); }}\n",
        files={name: code[name] for name in (f"{d.prefix}.c", f"{d.prefix}.h")},
        step=d.dt,
        is_sampled=True,
    )


def _variables(d: Description) -> Variables:
    """Return the inputs, parameters, outputs, states and status, each in its struct's order."""
    eq, found = d.model.internal.equations, Variables(d.model)
    reference = {
        name: found.add(name, "input", "continuous", start=value)
        for name, value in d.model.inputs.items()
    }
    for f in d.parameters:
        for index in np.ndindex(np.shape(f.value)):
            name = element(f.name, *index) if index else f.name
            start = d.model.parameters[name]
            reference[name] = found.add(name, "parameter", "tunable", initial="exact", start=start)
    first_state = len(found) + len(d.outputs)
    reference |= {f.name: i for i, f in enumerate(d.states, first_state)}

    for f in d.outputs:
        behind = reference if d.is_hybrid else eq.behind([f.name]) & reference.keys()
        found.add(f.name, "output", "discrete", depends_on=sorted(reference[k] for k in behind))
    for f in d.states:
        found.add(f.name, "local", "discrete", initial="exact", start=f.value)
    found.add_own(
        "status",
        "output",
        "discrete",
        description=STATUS_NOTE,
        is_integer=True,
        depends_on=sorted(reference.values()),
    )
    return found
