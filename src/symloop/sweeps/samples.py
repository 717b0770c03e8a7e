"""The samples of a sweep: a grid, a table, or seeded draws."""

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..symbolic.names import Array, Values, number, pairs, resolve
from ..symbolic.support.errors import ModelError

MOST_SAMPLES = 10_000_000  # the table of results is held in memory
_DEFAULT_DRAWS = 256  # a power of two, which suits Sobol's sequence
_MOST_DIGITS = 30  # a longer count is not printed in an error
_QMC_ENGINES = {"sobol": "Sobol", "halton": "Halton", "latin": "LatinHypercube"}  # in scipy.stats

# Whatever the user gave for one variable: a number, a list, an array, a range or a distribution.
_Column: TypeAlias = Any


def sample_table(
    given: Values | pd.DataFrame, known: Collection[str], n: int | None, seed: int, sampler: str
) -> pd.DataFrame:
    """Return a row for each sample. Every draw is combined with every point of the grid."""
    columns = _columns_by_name(given, known)
    if sampler not in ("random", *_QMC_ENGINES):
        raise ModelError(
            f"the sampler is one of random, {', '.join(_QMC_ENGINES)}, not {sampler!r}."
        )
    drawn = {name: column for name, column in columns.items() if _is_distribution(column)}
    listed = {name: column for name, column in columns.items() if name not in drawn}
    draws = _draw_count(n, has_distributions=bool(drawn))

    # Count before any value is read, which takes long for a grid that is far too large.
    if not columns:
        total = 0
    elif isinstance(given, pd.DataFrame):
        total = len(given)
    else:
        total = draws * math.prod(_length(column) for column in listed.values())
    require_sample_count(total)

    lists = {name: _finite_numbers(column, name) for name, column in listed.items()}
    if isinstance(given, pd.DataFrame):
        return pd.DataFrame(lists)
    # The grid varies slowest, and each of its points gets the same draws.
    grid = np.meshgrid(*lists.values(), indexing="ij")
    table = {name: np.repeat(axis.ravel(), draws) for name, axis in zip(lists, grid)}
    grid_points = total // draws
    probabilities = _unit_cube_points(draws, len(drawn), seed, sampler)
    for j, (name, distribution) in enumerate(drawn.items()):
        table[name] = np.tile(_quantiles(distribution, probabilities[:, j], name), grid_points)
    return pd.DataFrame({name: table[name] for name in columns})


def require_sample_count(total: int) -> None:
    """Refuse a sweep that is empty or too large."""
    if 0 < total <= MOST_SAMPLES:
        return
    is_printable = abs(total) < 10**_MOST_DIGITS
    shown = f"{total:,}" if is_printable else f"a number of over {_MOST_DIGITS} digits"
    raise ModelError(f"a sweep takes from 1 to {MOST_SAMPLES:,} samples, not {shown}.")


def _columns_by_name(given: Values | pd.DataFrame, known: Collection[str]) -> dict[str, _Column]:
    columns = {}
    for variable, column in pairs(given, "the samples"):
        name = resolve(variable, known, "parameter, input or state")
        if name in columns:
            raise ModelError(f"the samples give {name!r} twice.")
        columns[name] = column
    return columns


def _is_distribution(column: _Column) -> bool:
    # SciPy's two kinds of distribution name the inverse CDF differently.
    return hasattr(column, "ppf") or hasattr(column, "icdf")


def _draw_count(n: int | None, has_distributions: bool) -> int:
    """Return the number of samples at each point of the grid."""
    if n is None:
        return _DEFAULT_DRAWS if has_distributions else 1
    if not has_distributions:
        raise ModelError("a number of samples needs a distribution to draw them from.")
    return _whole_number(n, "the number of samples")


def _unit_cube_points(n: int, dimensions: int, seed: int, sampler: str) -> Array:
    """Return ``n`` rows of numbers that are uniform between 0 and 1."""
    generator = np.random.default_rng(abs(_whole_number(seed, "the seed")))
    if sampler == "random" or dimensions == 0:
        return generator.random((n, dimensions))
    from scipy.stats import qmc

    engine = getattr(qmc, _QMC_ENGINES[sampler])
    with warnings.catch_warnings(action="ignore"):  # Sobol warns unless n is a power of two
        return engine(dimensions, rng=generator).random(n)


def _quantiles(distribution: _Column, probabilities: Array, name: str) -> Array:
    """Turn uniform numbers into draws from a distribution, by its inverse CDF."""
    inverse_cdf = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    try:
        values = inverse_cdf(probabilities)
    except TypeError:
        raise ModelError(
            f"the distribution of {name!r} needs its parameters, as in stats.gamma(2, scale=3)."
        ) from None
    if not np.isfinite(values).all():
        raise ModelError(f"the distribution of {name!r} does not give finite numbers.")
    return values


def _whole_number(value: float, what: str) -> int:
    if isinstance(value, int | np.integer) or number(value, what).is_integer():
        return int(value)
    raise ModelError(f"{what} must be a whole number, not {value!r}.")


def _length(column: _Column) -> int:
    """Return how many values there are, without making an array of a very long range or list."""
    if isinstance(column, range):
        # ceil((stop - start) / step), since len() overflows for a huge range.
        steps = -((column.start - column.stop) // column.step)
        return max(0, steps)
    if isinstance(column, Sequence) and len(column) > MOST_SAMPLES:
        return len(column)
    return _flattened(column).size


def _flattened(column: _Column) -> Array:
    try:
        return np.ravel(column)
    except ValueError:  # lists of unequal lengths, which _finite_numbers then refuses
        return np.fromiter(column, dtype=object)


def _finite_numbers(column: _Column, name: str) -> Array:
    values = _flattened(column)
    is_real = values.dtype.kind in "iuf"  # integer, unsigned or floating
    if is_real and np.isfinite(values).all():
        return values.astype(float)
    # One at a time, so that an error names the value at fault.
    return np.array([number(value, f"a value of {name!r}") for value in values.tolist()])
