"""The fields of the runtime's Job that a program decides, whatever the task."""

from typing import Any

from ..kernels import Kernel
from .guards import may_have_bumps
from .program import Program
from .program_kernels import kernels_of


def all_kernels(program: Program) -> dict[str, Kernel]:
    """Return the kernels by their fields, with those of the LU if it is unrolled."""
    plan = program.plan
    algebra = {"factor": plan.factor(), "solve": plan.solve()} if plan.unrolled else {}
    return kernels_of(program) | algebra


def numbers_of(program: Program) -> dict[str, float]:
    """Return the counts, and the places in ``p``."""
    explicit_work, stiff_work = work_of_steps(program)
    numbers = {
        **{f"{group}_at": first for group, first in program.slots._asdict().items()},
        "n": len(program.x),
        "slots": program.size,
        "entries": len(program.plan.place),
        "observed": len(program.observed),
        "guards": len(program.guards),
        "arguments": len(program.arguments),
        "divisors": len(program.divisors),
        "carried": len(program.carried),
        "held": len(program.controller.held),
        "reads": len(program.controller.reads),
        "late": len(program.controller.read),
        "assigned": len(program.following),
        "drives": len(kernels_of(program)["drive"].results),
        "may_have_bumps": int(may_have_bumps(program.graph, program.rates)),
        "stiff_cost": stiff_work / explicit_work,
    }
    return numbers | _hybrid_numbers(program) if program.is_hybrid else numbers


def _hybrid_numbers(program: Program) -> dict[str, float]:
    lines, unknowns = program.delays.lines, program.unknowns
    observed = set(program.graph.needed(program.outputs))
    return {
        "delays": len(lines),
        "unknowns": len(program.algebraic),
        "poles": len(unknowns.residuals.poles),
        "coupled": len(unknowns.directions),
        "unknown_slopes_at": unknowns.slopes_at,
        "triggers": len(program.triggers),
        "events": len(program.events),
        "plant_events": len(program.plant_events.conditions),
        "firing_at": program.p.slot_of(program.firing),
        "observes_point": int(bool(program.algebraic) or any(k.value in observed for k in lines)),
    }


def tables_of(program: Program) -> dict[str, Any]:
    """Return the arrays of whole numbers."""
    tables: dict[str, Any] = program.plan.tables()
    if not program.is_hybrid:
        return tables
    delay_slots = [program.p.slot_of(line.value) for line in program.delays.lines]
    return tables | {"delay_slot": delay_slots, "sign_slot": program.sign_slots}


def work_of_steps(program: Program) -> tuple[float, float]:
    """Estimate the operations in an explicit step, of six stages, and in a stiff one, of eight."""
    plan, kernels = program.plan, kernels_of(program)
    sums, control = 15 * len(program.x), 200  # what the loop itself does
    explicit = 6 * kernels["rates"].cost + sums + control
    algebra = 2 * plan.cost + 8 * 2 * len(plan.place)  # one factorisation, and a solve a stage
    if not plan.unrolled:
        algebra *= 2  # for the look-ups in the pattern
    return explicit, explicit * 8 / 6 + kernels["jacobian"].cost + algebra
