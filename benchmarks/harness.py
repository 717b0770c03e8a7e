"""Timing contenders in turn, each at the loosest tolerance that reaches the same accuracy."""

import time

import numpy as np

ERROR = 1e-5
TOLERANCES = 10 ** -np.arange(2, 13.01, 0.25)


def error_of(states, reference):
    """Return the largest error of any state at any output, as a share of that state's size."""
    return float((np.abs(states - reference).max(axis=0) / np.abs(reference).max(axis=0)).max())


def tuned(run, reference, allowed=ERROR):
    """Return ``run`` at the loosest tolerance that meets ``allowed``, and its error."""
    low, high, best = -1, len(TOLERANCES) - 1, None
    while high - low > 1 or best is None:
        middle = max((low + high) // 2, low + 1)
        call = run(TOLERANCES[middle])
        error = error_of(call(), reference)
        if error <= allowed:
            high, best = middle, (call, error)
        elif middle == len(TOLERANCES) - 1:
            raise RuntimeError(f"no tolerance reaches an error of {allowed}; the last gave {error}")
        else:
            low = middle
    return best


def race(calls, rounds=5):
    """Return each call's best time. They take turns, so that any drift hits all alike."""
    best = dict.fromkeys(calls, np.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            spent = 0.0
            while spent < 0.05:
                start = time.perf_counter()
                call()
                took = time.perf_counter() - start
                best[name], spent = min(best[name], took), spent + took
    return best


def show(title, times, errors=None):
    """Print each contender against the first."""
    print(f"\n{title}")
    own = next(iter(times.values()))
    for name, seconds in times.items():
        error = f"  error {errors[name]:.1e}" if errors and name in errors else ""
        print(f"  {name:<44}{1e3 * seconds:11.2f} ms {seconds / own:9.2f} x{error}", flush=True)
