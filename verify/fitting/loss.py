"""How residuals are weighted: by the noise of each measurement, and by a robust loss."""

from dataclasses import dataclass

import numpy as np

from ...symbolic.names import Array, Values, listing, numbers, positive
from ...symbolic.support.errors import ModelError

ESTIMATE = "estimate"

# In standard deviations, where each loss begins to discount. They keep 95 % of the efficiency of
# least squares on normal noise (Holland and Welsch, 1977).
_CORNERS = {"linear": 1.0, "huber": 1.345, "soft_l1": 1.287, "cauchy": 2.385}
_MEDIAN_TO_SIGMA = 1.4826  # for the absolute values of normal noise
_LEAST_NOISE = 1e-7  # of a measurement's size; the runs' own error lies just below


@dataclass(frozen=True)
class Loss:
    """One of SciPy's losses, on residuals whose standard deviation is ``scatter``."""

    name: str
    scatter: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in _CORNERS:
            raise ModelError(f"the loss is one of {listing(_CORNERS)}, not {self.name!r}.")

    @property
    def is_robust(self) -> bool:
        return self.name != "linear"

    @property
    def corner(self) -> float:
        return _CORNERS[self.name] * self.scatter

    def influence(self, residuals: Array) -> tuple[Array, Array]:
        """Return Huber's ψ, the slope of half the loss, and its own slope."""
        z = (residuals / self.corner) ** 2
        if self.name == "huber":
            return np.clip(residuals, -self.corner, self.corner), (z <= 1) * 1.0
        if self.name == "soft_l1":
            return residuals / np.sqrt(1 + z), (1 + z) ** -1.5
        if self.name == "cauchy":
            return residuals / (1 + z), (1 - z) / (1 + z) ** 2
        return residuals, np.ones(len(residuals))

    def scatter_of(self, residuals: Array, measured: Array) -> float:
        """Return the residuals' standard deviation, which outliers do not raise if it is robust."""
        if self.is_robust:
            scatter = _MEDIAN_TO_SIGMA * np.median(np.abs(residuals))
        else:
            scatter = np.sqrt(np.mean(residuals**2))
        return float(max(scatter, rounding_of(measured)))


def rounding_of(measured: Array) -> float:
    """Return the size of residuals that are the error of the runs, and no noise."""
    return _LEAST_NOISE * float(np.abs(measured).max() or 1.0)


def given_sigma(sigma: float | Values | str | None, names: Array) -> Array | None:
    """Return the standard deviation of each measurement, or None if it is not known."""
    if sigma is None or (isinstance(sigma, str) and sigma == ESTIMATE):
        return None
    if isinstance(sigma, str) or not hasattr(sigma, "items"):
        return np.full(len(names), positive(sigma, "sigma"))
    measured = list(dict.fromkeys(names.tolist()))
    by_name = numbers(sigma, measured, "measurement")  # type: ignore[arg-type]
    if missing := [name for name in measured if name not in by_name]:
        raise ModelError(f"sigma must name every measurement, but lacks {listing(missing)}.")
    checked = {name: positive(value, f"the sigma of {name}") for name, value in by_name.items()}
    return np.array([checked[name] for name in names])
