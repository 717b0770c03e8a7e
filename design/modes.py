"""Modes that the inputs cannot move or the outputs do not show, by the states that they involve."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..symbolic.display import figure
from ..symbolic.errors import DesignError
from ..symbolic.names import Array
from .linear import Linear, mostly, named
from .staircase import Reach, Scaling, reach, tolerance_for, unit_free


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

    def __init__(self, system: Linear, tolerance: float | None = None) -> None:
        self.system = system
        self.shift = 1.0 if system.dt else 0.0  # a sampled system's A is near the identity
        A = system.A - self.shift * np.eye(len(system.A))
        self.scaling: Scaling = unit_free(A, system.B, system.C)
        self.A, self.B, self.C = self.scaling.apply(A, system.B, system.C)
        self.tolerance = tolerance or tolerance_for(len(A))
        if system.dt and not tolerance:  # its rounding is that of the identity
            self.tolerance *= max(1.0, min(0.1 / self.scaling.rate, 1e5))

    def controllable(self) -> Reach:
        return reach(self.A, self.B, self.tolerance)

    def observable(self) -> Reach:
        return reach(self.A.T, self.C.T, self.tolerance)

    def hidden(self, part: Reach, kind: str) -> list[Mode]:
        """Return the modes beyond ``part``, slowest first."""
        left = kind == "uncontrollable"
        basis = part.Z[:, part.order :]
        poles, vectors = np.linalg.eig(basis.T @ (self.A.T if left else self.A) @ basis)
        units = self.scaling.states ** (-1 if left else 1)
        modes = []
        for pole, vector in zip(poles, (basis @ vectors).T):
            real = pole.real * (abs(pole.real) > self.tolerance / 100)
            pole = complex(real, pole.imag) * self.scaling.rate + self.shift
            shares = _shares(self.system.states, vector, units)
            modes.append(Mode(pole, kind, shares, bool(self.system.growth(np.array(pole)) < 0)))
        return sorted(modes, key=lambda mode: -self.system.growth(np.array(mode.pole)))


def _shares(names: Sequence[str], vector: Array, units: Array) -> dict[str, float]:
    involved = np.abs(vector) > 1e-6 * np.abs(vector).max()
    own = vector * units * involved
    own = own / own[np.argmax(np.round(np.abs(own) / np.abs(own).max(), 9))]
    signed = np.where(own.real < 0, -np.abs(own), np.abs(own))
    order = np.argsort(-np.round(np.abs(signed), 9), kind="stable")
    return {names[i]: float(signed[i]) for i in order if involved[i]}


def fixed_modes(system: Linear) -> list[Mode]:
    scaled = Scaled(system)
    return scaled.hidden(scaled.controllable(), "uncontrollable")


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
