"""The samples of a sweep: a grid, a table, or seeded draws."""

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..symbolic.names import Array, number, pairs, resolve
from ..symbolic.support.errors import ModelError

MOST_SAMPLES = 10_000_000  # the table of results is held in memory
_SEQUENCES = {"sobol": "Sobol", "halton": "Halton", "latin": "LatinHypercube"}


def sample_table(
    given: Any, known: Collection[str], n: int | None, seed: int, sampler: str
) -> pd.DataFrame:
    """Return a row for each sample. Every draw is combined with every point of the grid."""
    columns: dict[str, Any] = {}
    for variable, values in pairs(given, "the samples"):
        name = resolve(variable, known, "parameter, input or state")
        if name in columns:
            raise ModelError(f"the samples give {name!r} twice.")
        columns[name] = values
    if sampler not in ("random", *_SEQUENCES):
        raise ModelError(f"the sampler is one of random, {', '.join(_SEQUENCES)}, not {sampler!r}.")
    drawn = {k: v for k, v in columns.items() if hasattr(v, "ppf") or hasattr(v, "icdf")}
    listed = {name: values for name, values in columns.items() if name not in drawn}
    if n is not None and not drawn:
        raise ModelError("a number of samples needs a distribution to draw them from.")
    is_table = isinstance(given, pd.DataFrame)
    n = _whole(256 if n is None else n, "the number of samples") if drawn else 1
    # Counted before any value is read, which takes long for a grid that is far too large.
    total = len(given) if is_table else n * math.prod(map(_length, listed.values()))
    require_sample_count(total if columns else 0)
    lists = {name: _finite(values, name) for name, values in listed.items()}
    if is_table:
        return pd.DataFrame(lists)
    grid = np.meshgrid(*lists.values(), indexing="ij")
    table = {name: np.repeat(axis.ravel(), n) for name, axis in zip(lists, grid)}
    for (name, distribution), shares in zip(drawn.items(), _shares(n, len(drawn), seed, sampler).T):
        table[name] = np.tile(_quantiles(distribution, shares, name), total // n)
    return pd.DataFrame({name: table[name] for name in columns})


def _quantiles(distribution: Any, shares: Array, name: str) -> Array:
    try:
        values = getattr(distribution, "ppf" if hasattr(distribution, "ppf") else "icdf")(shares)
    except TypeError:
        raise ModelError(
            f"the distribution of {name!r} needs its parameters, as in stats.gamma(2, scale=3)."
        ) from None
    if not np.isfinite(values).all():
        raise ModelError(f"the distribution of {name!r} does not give finite numbers.")
    return values


def require_sample_count(total: int) -> None:
    if not 0 < total <= MOST_SAMPLES:
        shown = f"{total:,}" if abs(total) < 10**30 else "a number of over 30 digits"
        raise ModelError(f"a sweep takes from 1 to {MOST_SAMPLES:,} samples, not {shown}.")


def _whole(value: Any, what: str) -> int:
    if isinstance(value, int | np.integer) or number(value, what).is_integer():
        return int(value)
    raise ModelError(f"{what} must be a whole number, not {value!r}.")


def _length(values: Any) -> int:
    """Return how many values there are, without spelling out a long range."""
    if isinstance(values, range):
        return max(0, -((values.start - values.stop) // values.step))  # len() overflows
    if isinstance(values, Sequence) and len(values) > MOST_SAMPLES:
        return len(values)
    return _flat(values).size


def _flat(values: Any) -> Array:
    try:
        return np.ravel(values)
    except ValueError:  # lists of unequal lengths, which are then refused as no numbers
        return np.fromiter(values, dtype=object)


def _finite(values: Any, name: str) -> Array:
    flat = _flat(values)
    if flat.dtype.kind in "iuf" and np.isfinite(flat).all():
        return flat.astype(float)
    return np.array([number(value, f"a value of {name!r}") for value in flat.tolist()])


def _shares(n: int, width: int, seed: int, sampler: str) -> np.ndarray:
    random = np.random.default_rng(abs(_whole(seed, "the seed")))
    if sampler == "random" or not width:
        return random.random((n, width))
    from scipy.stats import qmc

    with warnings.catch_warnings(action="ignore"):  # Sobol's prefers powers of two
        return getattr(qmc, _SEQUENCES[sampler])(width, rng=random).random(n)
