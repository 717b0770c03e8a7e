"""Newton's method on algebraic unknowns, in Python. runtime/unknowns.c explains it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...symbolic.names import Array
from . import settings


@dataclass(frozen=True)
class Search:
    """A search for the unknowns. ``evaluate`` runs the kernel ``residuals`` at given ones."""

    evaluate: Callable[[Array], Array]
    atol: Array
    rtol: float

    def parts(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """Return the residuals, their sizes, their Jacobian and the divisors."""
        m, flat = len(z), self.evaluate(z)
        return (
            flat[:m],
            flat[m : 2 * m],
            flat[2 * m : (2 + m) * m].reshape(m, m),
            flat[(2 + m) * m :],
        )

    def tolerance(self, z: Array) -> Array:
        return self.atol + self.rtol * np.abs(z)

    def solve(self, guess: Array) -> Array:
        """Return the solution that the guess leads to, or NaN."""
        z = base = guess
        step = inverse = poles = np.empty(0)
        damping = 0.0
        for count in range(settings.MOST_NEWTON_ROUNDS):
            residual, size, jacobian, divisors = self.parts(z)
            has_leapt = damping and (poles * divisors < 0).any()  # perhaps onto another root
            is_rounding = (np.abs(residual) <= settings.RESIDUAL_ROUNDING * size) & (size < np.inf)
            if is_rounding.all() and not has_leapt:
                return z
            is_flat = not jacobian.any(axis=1).all()  # as beyond the end of a table
            if has_leapt or (
                damping and (is_flat or not _is_shorter(inverse @ residual, step, base))
            ):
                damping /= 2
            else:
                base, inverse, poles = z, _inverse(jacobian), divisors
                step = inverse @ residual
                damping = min(settings.DAMPING_RECOVERY * damping or 1.0, 1.0)
                if not np.isfinite(step).all():
                    damping = 0.0
            if not damping:  # on a pole, or where the Jacobian is singular
                z = z + settings.NEWTON_NUDGE * np.where(z == 0, 1, np.abs(z)) / (
                    1 + np.arange(len(z))
                )
                continue
            z = base - damping * step
            allowed = settings.NEWTON_STEP * np.abs(base)
            if count > settings.SLOW_NEWTON:
                allowed = settings.SLOW_NEWTON_SHARE * self.tolerance(base)
            if (np.abs(step) <= allowed).all():
                return z
        return np.full(len(z), np.nan)

    def best(
        self, last: Array, branch: float, low: Array, high: Array
    ) -> tuple[Array, float, bool]:
        """Return a solution after a jump, its branch, and whether it is within the bounds."""
        merit, found = 0, (np.full(len(last), np.nan), branch, False)
        for guess in _guesses(last, low, high):
            z = self.solve(guess)
            if not np.isfinite(z).all():
                continue
            sign, slack = np.linalg.slogdet(self.parts(z)[2])[0], self.tolerance(z)
            is_within = bool(((z >= low - slack) & (z <= high + slack)).all())
            reached = 1 if not is_within else 2 if sign * branch < 0 else 3
            if reached > merit:
                merit, found = reached, (z, sign, is_within)
            if merit == 3:
                break
        return found

    def worst(self, z: Array) -> int:
        """Return the index of the equation that is furthest from holding."""
        residual, size, _, _ = self.parts(z)
        return int(np.argmax(np.where(residual == 0, 0, np.abs(residual) / size)))


def _inverse(jacobian: Array) -> Array:
    try:
        return np.linalg.inv(jacobian) + (jacobian - jacobian)  # NaN where a slope is infinite
    except np.linalg.LinAlgError:
        return np.full(jacobian.shape, np.nan)


def _is_shorter(following: Array, step: Array, base: Array) -> bool:
    scale = np.abs(base) + np.abs(step)
    weights = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
    return bool(np.abs(following) @ weights < np.abs(step) @ weights)


def _guesses(last: Array, low: Array, high: Array) -> Iterator[Array]:
    yield last
    for attempt in range(1, settings.MOST_GUESSES):
        distance = (attempt + 2) // 4
        factor = settings.GUESS_RATIO ** (-distance if attempt % 4 < 2 else distance)
        yield np.clip(
            np.where(last == 0, 1, last) * (-factor if attempt % 2 else factor), low, high
        )
