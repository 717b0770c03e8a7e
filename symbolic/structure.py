"""Which equation can be solved for which unknown, judged by the names in them alone."""

import graphlib
import itertools
from collections.abc import Collection, Mapping

import numpy as np
import sympy as sp

from .calculus import symbol_names
from .delay import present_names
from .names import listing
from .support.errors import ModelError


def on_delay_loops(definitions: Mapping[str, sp.Expr]) -> list[str]:
    """Return a definition on each loop that passes through a delay, as in ``y = u + delay(y, 1)``.

    Such a loop is sound in a run, but is an algebraic loop at rest. So these become unknowns.
    """
    needs = {name: symbol_names(side) & definitions.keys() for name, side in definitions.items()}
    found: list[str] = []
    while True:
        try:
            graphlib.TopologicalSorter({k: sorted(used) for k, used in needs.items()}).prepare()
            return found
        except graphlib.CycleError as error:
            cycle = error.args[1]
        links = itertools.pairwise(cycle)
        delayed = [name for used, name in links if used not in present_names(definitions[name])]
        if not delayed:
            return found  # a true algebraic loop, which Equations refuse
        found.append(delayed[0])
        needs[delayed[0]] = set()


def require_index_one(
    algebraic: Collection[str], rates: Mapping[str, sp.Expr], reads: Mapping[str, Collection[str]]
) -> None:
    """Refuse algebraic equations that do not fix their unknowns once the states are given.

    ``reads`` has the variables that each of ``rates`` needs at once, through any definitions.
    """
    from scipy.sparse import csgraph, csr_array  # slow to import, and most models have no unknowns

    pattern = np.array([[unknown in reads[name] for unknown in algebraic] for name in algebraic])
    if (csgraph.maximum_bipartite_matching(csr_array(pattern)) >= 0).all():
        return
    differentiations = _differentiations(algebraic, list(rates), reads)
    if differentiations is None:
        unused = [name for name, column in zip(algebraic, pattern.T) if not column.any()]
        raise ModelError(
            f"the algebraic equations of {listing(map(repr, algebraic))} cannot fix these unknowns"
            + (f": none of them holds {listing(map(repr, unused))}." if unused else ".")
        )
    constraints = [
        f"0 = {rates[name]} (for {name!r})" for name in algebraic if differentiations[name]
    ]
    raise ModelError(
        f"the algebraic equations have index {1 + max(differentiations.values())}, and only index "
        f"one can be solved. The unknowns cannot be found from {listing(constraints)}. Replace it "
        "by its derivative in time until an unknown appears, or choose fewer states."
    )


def _differentiations(
    algebraic: Collection[str], names: list[str], reads: Mapping[str, Collection[str]]
) -> dict[str, int] | None:
    """Return how often each equation must be differentiated, or None if no number would do.

    See Pryce, A simple structural analysis method for DAEs, BIT 41 (2001).
    """
    from scipy.optimize import linear_sum_assignment

    # The highest derivative of each variable in each equation.
    orders = np.array([[0 if k in reads[name] else -np.inf for k in names] for name in names])
    for i, name in enumerate(names):
        if name not in algebraic:
            orders[i, i] = 1
    try:
        rows, columns = linear_sum_assignment(orders, maximize=True)
    except ValueError:
        return None
    counts = np.zeros(len(names))
    while True:
        highest = (orders + counts[:, None]).max(axis=0)
        following = highest[columns] - orders[rows, columns]
        if (following == counts).all():
            return dict(zip(names, map(int, counts)))
        counts = following
