"""Modes that the inputs cannot move or the outputs do not show, by the states that they involve."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ...symbolic.names import Array
from ...symbolic.support.display import figure
from ...symbolic.support.errors import DesignError
from ..linalg.eigenvalues import EPS, poles_by_block
from ..linalg.scaling import METHODS, Method, Scaling, scalings
from ..linalg.staircase import Reach, reach, tolerance_for
from .linearize import Linear, mostly, named

S = TypeVar("S")
R = TypeVar("R")

_SAME_POLE = 1e-6  # relative; rounding splits a double pole by about 1e-8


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
        return f"the mode at {figure(self.pole)} (mostly {mostly(self.states)})"


class Scaled:
    """A system in coordinates that do not depend on its units."""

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
        if system.dt and not tolerance:  # its rounding is that of the identity
            self.tolerance *= max(1.0, min(0.1 / self.scaling.rate, 1e5))

    def controllable(self) -> Reach:
        return reach(self.A, self.B, self.tolerance)

    def observable(self) -> Reach:
        return reach(self.A.T, self.C.T, self.tolerance)

    def hidden(self, part: Reach, kind: str) -> list[Mode]:
        """Return the modes beyond ``part``, slowest first. Each is a pole of the system.

        Raises
        ------
        DesignError
            If one is not, which shows that this scaling does not suit the system.
        """
        if part.order == len(self.A):
            return []
        left = kind == "uncontrollable"
        basis = part.Z[:, part.order :]
        poles, vectors = np.linalg.eig(basis.T @ (self.A.T if left else self.A) @ basis)
        units = self.scaling.states ** (-1 if left else 1)
        modes = []
        for pole, vector in zip(self._own_poles(poles), (basis @ vectors).T):
            real = pole.real * (abs(pole.real) > self.tolerance / 100)
            pole = complex(real, pole.imag) * self.scaling.rate + self.shift
            shares = _shares(self.system.states, vector, units)
            modes.append(Mode(pole, kind, shares, bool(self.system.growth(np.array(pole)) < 0)))
        return sorted(modes, key=lambda mode: -self.system.growth(np.array(mode.pole)))

    def _own_poles(self, found: Array) -> Array:
        """Match poles found by rotations with the system's own. Return the surer of each pair."""
        from scipy.optimize import linear_sum_assignment

        poles, doubts = (v / self.scaling.rate for v in poles_by_block(_shifted(self.system)))
        match = linear_sum_assignment(np.abs(found[:, None] - poles) ** 2)[1]
        own, distance = poles[match], np.abs(found - poles[match])
        # An error e scatters a k-fold pole by the k-th root of e.
        repeats = (np.abs(own[:, None] - poles) <= 2 * distance[:, None] + doubts).sum(axis=1)
        scatter = (100 * max(self.tolerance, EPS)) ** (1 / np.maximum(repeats, 1))
        if (distance > doubts[match] + scatter + _SAME_POLE * np.abs(own)).any():
            raise _undecided()
        return np.where(distance > doubts[match], own, found)


def _shifted(system: Linear) -> Array:
    return system.A - np.eye(len(system.A)) if system.dt else system.A


def each_scaled(
    system: Linear, tolerance: float | None = None, methods: Sequence[Method] = METHODS
) -> Iterator[Scaled]:
    """Yield the system under each scaling, the most trusted first."""
    for scaling in scalings(_shifted(system), system.B, system.C, methods):
        yield Scaled(system, tolerance, scaling)


def first_to_pass(attempt: Callable[[S], R], choices: Iterable[S]) -> R:
    """Return the first result that is not refused. If all are, give the first refusal."""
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


def _shares(names: Sequence[str], vector: Array, units: Array) -> dict[str, float]:
    involved = np.abs(vector) > 1e-6 * np.abs(vector).max()
    own = vector * units * involved
    own = own / own[np.argmax(np.round(np.abs(own) / np.abs(own).max(), 9))]
    signed = np.where(own.real < 0, -np.abs(own), np.abs(own))
    order = np.argsort(-np.round(np.abs(signed), 9), kind="stable")
    return {names[i]: float(signed[i]) for i in order if involved[i]}


def fixed_modes(system: Linear) -> list[Mode]:
    """Return the modes that the inputs cannot move, slowest first."""
    system = replace(system, C=system.C[:0], D=system.D[:0], outputs=())
    return first_to_pass(
        lambda scaled: scaled.hidden(scaled.controllable(), "uncontrollable"), each_scaled(system)
    )


def immovable(mode: Mode, system: Linear, dual: bool) -> DesignError:
    """Return the refusal for a fixed mode. With ``dual``, ``system`` is an observer's dual."""
    if dual:
        return DesignError(
            f"{mode} cannot be seen in {named('output', system.inputs)}. "
            "Measure a state that shows it, or design on decompose(system).minimal."
        )
    return DesignError(
        f"{mode} cannot be moved by {named('input', system.inputs)}. "
        "Add an input that acts on it, or design on decompose(system).minimal."
    )
