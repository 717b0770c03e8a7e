"""The samples of a sweep: a grid, a table, or seeded draws."""

import itertools
import math
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..symbolic.errors import ModelError
from ..symbolic.names import number, pairs, resolve

_MOST = 10_000_000
_SEQUENCES = {"sobol": "Sobol", "halton": "Halton", "latin": "LatinHypercube"}


def sample_table(
    given: Any, known: Collection[str], n: int | None, seed: int, sampler: str
) -> pd.DataFrame:
    """Return a row for each sample. Every draw is combined with every point of the grid."""
    columns = {
        resolve(k, known, "parameter, input or state"): v for k, v in pairs(given, "the samples")
    }
    if sampler not in ("random", *_SEQUENCES):
        raise ModelError(f"the sampler is one of random, {', '.join(_SEQUENCES)}, not {sampler!r}.")
    drawn = {k: v for k, v in columns.items() if hasattr(v, "ppf") or hasattr(v, "icdf")}
    lists = {
        name: [number(value, f"a value of {name!r}") for value in np.ravel(values).tolist()]
        for name, values in columns.items()
        if name not in drawn
    }
    if n is not None and not drawn:
        raise ModelError("a number of samples needs a distribution to draw them from.")
    is_table = isinstance(given, pd.DataFrame)
    n = (256 if n is None else n) if drawn else 1
    total = len(given) if is_table else n * math.prod(map(len, lists.values()))
    if not columns or not 0 < total <= _MOST:
        raise ModelError(
            f"a sweep takes from 1 to {_MOST:,} samples, not {total * bool(columns):,}."
        )
    if is_table:
        return pd.DataFrame(lists)
    grid = np.reshape([*itertools.product(*lists.values())], (total // n, len(lists)))
    table = dict(zip(lists, np.repeat(grid, n, axis=0).T))
    for (name, distribution), shares in zip(drawn.items(), _shares(n, len(drawn), seed, sampler).T):
        values = getattr(distribution, "ppf" if hasattr(distribution, "ppf") else "icdf")(shares)
        if not np.isfinite(values).all():
            raise ModelError(f"the distribution of {name!r} does not give finite numbers.")
        table[name] = np.tile(values, len(grid))
    return pd.DataFrame({name: table[name] for name in columns})


def _shares(n: int, width: int, seed: int, sampler: str) -> np.ndarray:
    random = np.random.default_rng(abs(seed))
    if sampler == "random" or not width:
        return random.random((n, width))
    from scipy.stats import qmc

    with warnings.catch_warnings(action="ignore"):  # Sobol's prefers powers of two
        return getattr(qmc, _SEQUENCES[sampler])(width, rng=random).random(n)
