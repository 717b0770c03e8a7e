"""Modes that the inputs cannot move or the outputs do not show, by the states that they involve."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ...symbolic.names import Array, listing
from ...symbolic.support.display import figure
from ...symbolic.support.errors import DesignError
from ..linalg.eigenvalues import EPS, poles_by_block
from ..linalg.scaling import METHODS, Method, Scaling, scalings
from ..linalg.staircase import ControllablePart, controllable_part, tolerance_for
from .linear import Linear

S = TypeVar("S")
R = TypeVar("R")

_SAME_POLE = 1e-6  # relative; rounding splits a double pole by about 1e-8
_POLE_ERROR = 100  # tolerances: the error in A that is allowed for when poles are matched
_ON_THE_AXIS = 100  # a real part this many times below the tolerance is given as zero

# A sampled A is rounded as the identity is, so the rounding of A - I is large against its norm if
# samples are short. Below this norm the tolerance grows in proportion, up to a limit.
_SHORT_SAMPLES = 0.1
_MOST_WIDENING = 1e5

_INVOLVED = 1e-6  # of a scaled eigenvector's largest entry; a smaller one is taken for rounding
_TIE_DIGITS = 9  # coefficients that agree this far keep the order of the states, on any machine
_MOST_TERMS = 5  # of a mode, in a message
_SHOWN_AS_ONE = 5e-3  # a coefficient this near one is not written


class Mode(NamedTuple):
    """A hidden mode. ``states`` holds coefficients in the states' own units.

    For an uncontrollable mode, their weighted sum is what no input affects. For an unobservable
    one, they are the direction that no output shows.
    """

    pole: complex
    kind: str
    states: Mapping[str, float]
    stable: bool

    def __str__(self) -> str:
        return f"the mode at {figure(self.pole)} (mostly {as_sum(self.states)})"


class Scaled:
    """A system in coordinates that do not depend on its units.

    ``A``, ``B`` and ``C`` have norms near one, so a coupling below ``tolerance`` counts as none. A
    pole p of this ``A`` is the pole ``p * scaling.rate + shift`` of the system.
    """

    def __init__(
        self, system: Linear, tolerance: float | None = None, scaling: Scaling | None = None
    ) -> None:
        self.system = system
        self.shift = 1.0 if system.dt else 0.0  # a sampled system's A is near the identity
        A = _shifted(system)
        scaling = scaling or next(scalings(A, system.B, system.C), None)
        if scaling is None:
            raise _undecided()
        self.scaling = scaling
        self.A, self.B, self.C = self.scaling.apply(A, system.B, system.C)
        self.tolerance = tolerance or tolerance_for(len(A))
        if system.dt and not tolerance:
            self.tolerance *= max(1.0, min(_SHORT_SAMPLES / self.scaling.rate, _MOST_WIDENING))

    def controllable(self) -> ControllablePart:
        """Return the controllable subspace."""
        return controllable_part(self.A, self.B, self.tolerance)

    def observable(self) -> ControllablePart:
        """Return the orthogonal complement of the unobservable subspace."""
        return controllable_part(self.A.T, self.C.T, self.tolerance)

    def hidden(self, part: ControllablePart, kind: str) -> list[Mode]:
        """Return the modes beyond ``part``, slowest first. Each is a pole of the system.

        ``kind`` is "uncontrollable" or "unobservable", and says which of the two ``part`` is about.

        Raises
        ------
        DesignError
            If one is not, which shows that this scaling does not suit the system.
        """
        if part.order == len(self.A):
            return []
        if kind == "uncontrollable":  # left eigenvectors: weights of the states in a sum
            A, units = self.A.T, self.scaling.states**-1
        else:  # right eigenvectors: directions in the state space
            A, units = self.A, self.scaling.states
        basis = part.Z[:, part.order :]
        poles, vectors = np.linalg.eig(basis.T @ A @ basis)
        modes = []
        for scaled_pole, vector in zip(self._matched_poles(poles), (basis @ vectors).T):
            pole = self._unscaled(scaled_pole)
            states = _coefficients(self.system.states, vector, units)
            stable = bool(self.system.growth(np.array(pole)) < 0)
            modes.append(Mode(pole=pole, kind=kind, states=states, stable=stable))
        return sorted(modes, key=lambda mode: -self.system.growth(np.array(mode.pole)))

    def _unscaled(self, pole: complex) -> complex:
        """Return a pole in the system's own time, on the axis if it is within rounding of it."""
        real = pole.real
        if abs(real) <= self.tolerance / _ON_THE_AXIS:
            real = 0.0
        return complex(real, pole.imag) * self.scaling.rate + self.shift

    def _matched_poles(self, found: Array) -> Array:
        """Match poles found by rotations with the system's own. Return the surer of each pair."""
        from scipy.optimize import linear_sum_assignment

        poles, error_bounds = poles_by_block(_shifted(self.system))
        poles = poles / self.scaling.rate
        error_bounds = error_bounds / self.scaling.rate
        _, match = linear_sum_assignment(np.abs(found[:, None] - poles) ** 2)
        own = poles[match]
        distance = np.abs(found - own)
        # An error e scatters a k-fold pole by the k-th root of e.
        is_repeat = np.abs(own[:, None] - poles) <= 2 * distance[:, None] + error_bounds
        multiplicity = np.maximum(np.count_nonzero(is_repeat, axis=1), 1)
        scatter = (_POLE_ERROR * max(self.tolerance, EPS)) ** (1 / multiplicity)
        if (distance > error_bounds[match] + scatter + _SAME_POLE * np.abs(own)).any():
            raise _undecided()
        return np.where(distance > error_bounds[match], own, found)


def _shifted(system: Linear) -> Array:
    """Return A or, if sampled, ``A - I``: in both, a state that stands still has a pole at zero."""
    return system.A - np.eye(len(system.A)) if system.dt else system.A


def each_scaled(
    system: Linear, tolerance: float | None = None, methods: Sequence[Method] = METHODS
) -> Iterator[Scaled]:
    """Yield the system under each scaling, the most trusted first."""
    for scaling in scalings(_shifted(system), system.B, system.C, methods):
        yield Scaled(system, tolerance, scaling)


def first_to_pass(attempt: Callable[[S], R], choices: Iterable[S]) -> R:
    """Return the first ``attempt(choice)`` without a DesignError, or raise the first error."""
    errors = []
    for choice in choices:
        try:
            return attempt(choice)
        except DesignError as error:
            errors.append(error)
    raise errors[0] if errors else _undecided()


def _undecided() -> DesignError:
    return DesignError(
        "the hidden modes of this system cannot be told from rounding, under any scaling that was "
        "tried. Choose units that bring its entries closer together."
    )


def _coefficients(names: Sequence[str], vector: Array, units: Array) -> dict[str, float]:
    """Return a scaled eigenvector by state, in the states' units, largest first and that one 1.

    A complex entry is given by its magnitude, with the sign of its real part.
    """
    involved = np.abs(vector) > _INVOLVED * np.abs(vector).max()
    entries = np.where(involved, vector * units, 0.0)
    largest = np.argmax(np.round(np.abs(entries) / np.abs(entries).max(), _TIE_DIGITS))
    entries = entries / entries[largest]
    signed = np.where(entries.real < 0, -np.abs(entries), np.abs(entries))
    order = np.argsort(-np.round(np.abs(signed), _TIE_DIGITS), kind="stable")
    return {names[i]: float(signed[i]) for i in order if involved[i]}


def as_sum(coefficients: Mapping[str, float]) -> str:
    """Write the first terms of a mode as a sum, such as ``level_1 - 0.5 level_2``."""
    terms = []
    for name, coefficient in list(coefficients.items())[:_MOST_TERMS]:
        sign = "-" if coefficient < 0 else "+"
        if abs(abs(coefficient) - 1) < _SHOWN_AS_ONE:
            terms.append(f"{sign} {name}")
        else:
            terms.append(f"{sign} {figure(abs(coefficient), 3)} {name}")
    if len(coefficients) > _MOST_TERMS:
        terms.append("…")
    return " ".join(terms).removeprefix("+ ")


def named(noun: str, names: Sequence[str]) -> str:
    """Return a phrase for a message, such as ``the inputs 'pump', 'valve'``."""
    if not names:
        return f"any {noun}, as there is none"
    if len(names) > 1:
        noun += "s"
    return f"the {noun} {listing(map(repr, names))}"


def uncontrollable_modes(system: Linear) -> list[Mode]:
    """Return the modes that the inputs cannot move, slowest first."""
    system = replace(system, C=system.C[:0], D=system.D[:0], outputs=())
    return first_to_pass(
        lambda scaled: scaled.hidden(scaled.controllable(), "uncontrollable"), each_scaled(system)
    )


def uncontrollable_error(mode: Mode, system: Linear, dual: bool) -> DesignError:
    """Return the error for a fixed mode. With ``dual``, ``system`` is an observer's dual."""
    if dual:
        return DesignError(
            f"{mode} cannot be seen in {named('output', system.inputs)}. "
            "Measure a state that shows it, or design on decompose(system).minimal."
        )
    return DesignError(
        f"{mode} cannot be moved by {named('input', system.inputs)}. "
        "Add an input that acts on it, or design on decompose(system).minimal."
    )
