"""A large model's first result, in public names alone: pipe_job.py CELLS simulate|equilibrium

Prints the seconds that the call took, the process's peak megabytes, and the outlet.
"""

import resource
import sys
import time

import sympy as sp

import symloop as sl


def pipe(cells):
    """A tubular reactor with dispersion, by the method of lines."""
    c, (v, D, k, K, feed) = sp.symbols(f"c0:{cells}"), sp.symbols("v D k K c_in")
    rates = {}
    for before, here, after in zip((feed, *c), c, (*c[1:], c[-1])):
        transport = D * (before - 2 * here + after) * cells**2 - v * (here - before) * cells
        rates[here] = transport - k * here**2 / (K + here)
    values = {v: 1, D: 0.01, k: 2, K: 0.5}
    return sl.Model(rates, {feed: 1}, values, outputs={"out": c[-1]}, initial=dict.fromkeys(c, 0.1))


if __name__ == "__main__":
    model, call = pipe(int(sys.argv[1])), getattr(sl, sys.argv[2])
    start = time.perf_counter()
    outlet = call(model, t=3)["out"][-1] if sys.argv[2] == "simulate" else call(model)["out"]
    seconds = time.perf_counter() - start
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, outlet)
