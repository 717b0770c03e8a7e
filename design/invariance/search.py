"""The search for an H, a gain and an observer that have a certificate."""

import contextlib
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from ...symbolic.model import Model
from ...symbolic.names import Array, Values, positive
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, blocks_of, figure
from ...symbolic.support.errors import DesignError
from ..analysis.linearize import Linear, System, as_linear
from ..analysis.modes import fixed_modes, immovable
from ..control.design import Basis, Design, Gain, summary_of
from ..estimation.output_feedback import output_feedback
from ..estimation.reduced_observer import ReducedObserver, reduced_observer, typical_sizes
from ..linalg.overflow import refuses_overflow
from .certificate import Certificate, certificate, coupled, deviation, input_room
from .feedback import InvariantFeedback, Spectrum


@dataclass(frozen=True, repr=False, eq=False)
class CertifiedControl(Design):
    """A feedback, its observer unless every state is measured, and their certificate."""

    feedback: InvariantFeedback
    observer: ReducedObserver | None
    certificate: Certificate
    checks: tuple[Check, ...]
    internal: Basis
    _whole: Design

    @property
    def gains(self) -> dict[str, Gain]:
        inputs = self.internal.system.inputs
        return {"H": Gain(self.feedback.H, inputs, inputs)} | self._whole.gains

    @cached_property
    def controller(self) -> Model:
        return self._whole.controller

    def __summary__(self) -> list[Block]:
        return [*summary_of(self._whole), *blocks_of(self.certificate)]


@refuses_overflow
def certified_control(
    system: System, stability_degree: float | None = None, *, initial: Values | None = None
) -> CertifiedControl:
    """Search for a controller that is certified under the inputs' bounds.

    The feedback puts every pole at or left of ``-stability_degree``; the default is twice the
    slowest pole's distance from the axis. Among such designs, with H diagonal, the search seeks
    the one whose box holds the largest relative change of all states or, if it is given, holds
    the ``initial`` state with the most room. It is seeded, so it repeats.

    Raises
    ------
    DesignError
        If none is found. That does not prove that there is none.
    """
    plant = as_linear(system).continuous("certified_control").for_feedback("certified_control")
    spectrum, room = Spectrum(plant), input_room(plant, None)
    degree = _default_degree(spectrum) if stability_degree is None else stability_degree
    degree = positive(degree, "the stability degree")
    choices = list(islice(spectrum.choices(degree), 150))
    for mode in fixed_modes(plant):
        if mode.pole.real >= -degree:
            raise immovable(mode, plant, dual=False)
    start = None if initial is None else deviation(plant, initial)
    search = _Search(spectrum, room, degree, start)
    trials = [trial for obs in _observers(plant, degree) for trial in search.best(choices, obs)]
    for _, chosen, speeds, obs in sorted(trials, key=lambda trial: -trial[0]):
        with contextlib.suppress(DesignError):
            feedback = spectrum.design(chosen, -np.diag(speeds))
            shape = search.errors(*coupled(feedback.F, feedback.H, obs))
            proof = certificate(feedback, obs, room, shape=shape)
            if proof.certified and (initial is None or proof.contains(initial)):
                whole = output_feedback(feedback, obs) if obs else feedback
                checks = (*whole.checks, *proof.checks)
                return CertifiedControl(feedback, obs, proof, checks, whole.internal, whole)
    reach = max((trial[0] for trial in trials), default=0.0)
    best = f" The best holds {figure(100 * reach, 2)} % of the way to it." * (0 < reach < 1)
    raise DesignError(
        f"no certified design with a stability degree of {degree:g} was found"
        + (f" whose box holds the initial state.{best}" if initial is not None else ".")
        + " Lower the degree, widen the bounds, or measure more."
    )


def _default_degree(spectrum: Spectrum) -> float:
    real, m = np.sort(spectrum.poles.real)[::-1], len(spectrum.system.inputs)
    speeds = np.abs(real[np.abs(real) > spectrum.edge])
    degree = 2 * speeds[0] if len(speeds) else 1.0
    fixed = [mode.pole.real for mode in fixed_modes(spectrum.system)]
    staying = max([*real[m : m + 1], *fixed], default=0.0)
    return min(degree, -0.99 * staying) if staying < 0 else degree


def _observers(plant: Linear, degree: float) -> list[ReducedObserver | None]:
    """Return the observer with no correction if a box can hold its error, else placed ones."""
    n, p = len(plant.states), len(plant.outputs)
    if set(plant.states) <= set(plant.outputs):
        return [None]
    with contextlib.suppress(DesignError):
        natural = reduced_observer(plant)
        if (natural.poles.real < -np.maximum(np.abs(natural.poles.imag), degree / 4)).all():
            return [natural]
    unseen = fixed_modes(plant.dual)
    for mode in unseen:
        if not mode.stable:
            raise immovable(mode, plant.dual, dual=True)
    fixed = [mode.pole for mode in unseen]
    own = np.sort(np.abs(np.linalg.eigvals(plant.A)))[: max(n - p - len(fixed), 0)]
    found: list[ReducedObserver | None] = []
    errors = []
    for haste in (1.0, 2.0, 4.0):
        poles = -haste * np.maximum(own, degree) * 1.3 ** np.arange(len(own))
        try:
            found.append(reduced_observer(plant, [*poles, *fixed]))
        except DesignError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


Trial = tuple[float, tuple[int, ...], Array, ReducedObserver | None]


@dataclass(frozen=True)
class _Search:
    spectrum: Spectrum
    room: Array
    degree: float
    start: Array | None

    def _spread(self, start_map: Array) -> Array:
        everywhere = np.abs(start_map) @ typical_sizes(self.spectrum.system)
        if self.start is None:
            return everywhere
        return np.abs(start_map @ self.start) + 1e-3 * everywhere

    def errors(self, M: Array, start_map: Array) -> Array:
        """Return the least invariant box that holds the errors at the start."""
        m = self.room.shape[1]
        D, box = M[m:, m:], self._spread(start_map[m:])
        coupling = np.abs(D / D.diagonal()[:, None]) - np.eye(len(D))
        return np.maximum(box, 1.001 * coupling @ box)

    def score(self, chosen: tuple[int, ...], speeds: Array, obs: ReducedObserver | None) -> float:
        """Return the multiple of the starting deviation that the certificate would cover."""
        try:
            F = self.spectrum.gain(chosen, -np.diag(speeds))
        except DesignError:
            return 0.0
        m, (M, start_map) = len(F), coupled(F, -np.diag(speeds), obs)
        demand = np.abs(M[:m, m:]) @ self.errors(M, start_map) / speeds
        used = np.maximum(demand, self._spread(start_map[:m])) / self.room.min(axis=0)
        return float(1 / max(used.max(), 1e-300))

    def best(self, choices: list[tuple[int, ...]], obs: ReducedObserver | None) -> list[Trial]:
        """Try each choice of eigenvalues with random speeds, then climb from the best few."""
        random, m = np.random.default_rng(0), self.room.shape[1]
        trials = []
        for chosen in choices:
            own = np.maximum(np.abs(self.spectrum.poles[list(chosen)]) * 1.05, self.degree)
            for k in range(max(4, 240 // len(choices))):
                speeds = random.permutation(own) * 2 ** (random.random(m) * (k % 2))
                trials.append((self.score(chosen, speeds, obs), chosen, speeds, obs))
        climbed = []
        for score, chosen, speeds, _ in sorted(trials, key=lambda trial: -trial[0])[:4]:
            own = np.abs(self.spectrum.poles[list(chosen)])
            for step in np.geomspace(0.5, 0.02, 40):
                other = np.maximum(speeds * np.exp(step * random.normal(size=m)), self.degree)
                # Right beside an eigenvalue that moves, an input would all but drop out.
                apart = np.abs(np.log(other[:, None] / np.maximum(own, 1e-300))).min() > 0.04
                if apart and (better := self.score(chosen, other, obs)) > score:
                    score, speeds = better, other
            climbed += [(score, chosen, speeds, obs)] * (score > 0)
        return climbed
