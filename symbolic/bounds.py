"""The bounds of a model's variables, and the limits on how fast its inputs move."""

import math
from collections.abc import Collection

from .names import Values, number, pairs, positive, resolve
from .support.errors import ModelError

Bounds = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


def parse_bounds(
    names: Collection[str], bounds: Values | None, what: str = "bounds"
) -> dict[str, Bounds]:
    """Check bounds as a user gave them, and return them by name, with infinity for None."""
    result = {}
    for variable, pair in pairs(bounds, what):
        name = resolve(variable, names, "variable")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ModelError(f"the {what} of {name!r} must be (low, high), not {pair!r}.")
        low = _parse_limit(pair[0], name, no_limit=-math.inf)
        high = _parse_limit(pair[1], name, no_limit=math.inf)
        if low >= high:
            raise ModelError(f"the {what} of {name!r} must rise, but are {low:g} to {high:g}.")
        result[name] = (low, high)
    return result


def _parse_limit(limit: object, name: str, no_limit: float) -> float:
    is_scalar = not hasattr(limit, "__len__")  # an array would compare element by element
    if limit is None or (is_scalar and limit == no_limit):
        return no_limit
    return number(limit, f"a bound of {name!r}")


def nearest_to_zero(bounds: Bounds) -> float:
    low, high = bounds
    return min(max(0.0, low), high)


def parse_rate_limits(inputs: Collection[str], limits: Values | None) -> dict[str, Bounds]:
    """Check rate limits as a user gave them, and return each as ``(low, high)``."""
    result = {}
    for variable, given in pairs(limits, "rate_limits"):
        name = resolve(variable, inputs, "input")
        what = f"the rate limit of {name!r}"
        if isinstance(given, tuple | list):
            rates = [number(rate, what) for rate in given]
            if len(rates) != 2 or not rates[0] < 0 < rates[1]:
                raise ModelError(f"{what} is one rate, or (low, high) with low < 0 < high.")
            result[name] = (rates[0], rates[1])
        elif given is not None:
            result[name] = (-positive(given, what), positive(given, what))
    return result
