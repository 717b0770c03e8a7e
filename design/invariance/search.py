"""The search for an H, a gain and an observer that have a certificate."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...symbolic.model import Model
from ...symbolic.names import Array, Values, positive
from ...symbolic.support.checks import Check
from ...symbolic.support.display import Block, blocks_of, figure
from ...symbolic.support.errors import DesignError, warn
from ..analysis.linear import Linear
from ..analysis.linearize import System, as_linear, flag
from ..analysis.modes import uncontrollable_error, uncontrollable_modes
from ..control.design import Design, DesignRecord, Gain, summary_of
from ..estimation.output_feedback import output_feedback
from ..estimation.reduced_observer import ReducedObserver, reduced_observer, typical_sizes
from ..linalg.overflow import refuses_overflow
from .certificate import Certificate, certificate, deviation, input_room, joint_dynamics
from .feedback import InvariantFeedback, Spectrum
from .recovery import Parts, Recovery

_DEFAULT_SPEED_UP = 2  # the default degree, against the slowest pole's distance from the axis
_SHORT_OF_STAYING = 0.99  # but it stays just short of a pole that cannot move

# Observers.
_SLOWEST_OBSERVER = 0.25  # of the degree; an observer without correction must be this fast
_OBSERVER_SPEED_UPS = (1.0, 2.0, 4.0)  # tried in turn, on the plant's own speeds
_POLE_SPACING = 1.3  # between neighbouring placed poles, since a repeated one is ill-conditioned

# The effort of the random search. More would cost time in proportion.
_MOST_CHOICES = 150  # sets of eigenvalues to move
_RANDOM_TRIALS = 240  # shared among those sets
_FEWEST_TRIALS = 4  # for each set
_CLIMBS = 4  # the best trials that are then improved
_CLIMB_STEPS = np.geomspace(0.5, 0.02, 40)  # the spread of each random step, in log(speed)

# A speed of H right beside an eigenvalue that moves would make an input all but drop out.
_FIRST_SPEED_UP = 1.05  # so the trials start this much faster
_LEAST_DISTANCE = 0.04  # and a climb keeps this far away, in log(speed)

_LEAST_WIDTH = 1e-3  # of the typical error, so that the box is not flat where the start has none
_STRICTLY = 1.001  # a side is this much wider than invariance needs
_TINY = 1e-300  # in place of a zero divisor


@dataclass(frozen=True, repr=False, eq=False)
class CertifiedControl(Design):
    """A controller with its certificate, as ``certified_control`` returns it.

    Attributes
    ----------
    feedback : InvariantFeedback
        The state feedback.
    observer : ReducedObserver or None
        The observer, unless every state is measured.
    certificate : Certificate
        The box of starts from which no input saturates, on the linear model.
    checks : tuple of Check
        Those of the feedback and the observer, then that of the certificate. After a search for
        the quickest, also the recovery on the nonlinear plant.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.certified_control(point.using(outputs=["X", "S", "O"]))
    >>> design.observer is None, list(design.gains)
    (True, ['H', 'F'])
    """

    feedback: InvariantFeedback
    observer: ReducedObserver | None
    certificate: Certificate
    checks: tuple[Check, ...]
    internal: DesignRecord
    _whole: Design  # the feedback joined with its observer, if it has one

    @property
    def gains(self) -> dict[str, Gain]:
        """H, F and the observer's matrices, each with the names of its rows and columns."""
        inputs = self.internal.system.inputs
        return {"H": Gain(self.feedback.H, inputs, inputs)} | self._whole.gains

    @cached_property
    def controller(self) -> Model:
        """The feedback and its observer as one model, in the plant's own units."""
        return self._whole.controller

    def __summary__(self) -> list[Block]:
        return [*summary_of(self._whole), *blocks_of(self.certificate)]


@refuses_overflow
def certified_control(
    system: System,
    stability_degree: float | None = None,
    *,
    initial: Values | None = None,
    quickest: bool = True,
) -> CertifiedControl:
    """Search for a controller that is certified under the inputs' bounds.

    The candidates are designs by ``invariant_feedback``, each with a reduced observer unless every
    state is measured. The search first seeks the diagonal H whose invariant box holds the largest
    relative change of all states. It is random but seeded, so it repeats. The certificate holds
    for the linear model only: simulate the nonlinear plant too.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        A continuous system. The inputs' limits are the model's bounds, so a StateSpace must come
        from ``linearize`` or from a reduction of an operating point.
    stability_degree : float, optional
        The feedback puts every pole at or left of ``-stability_degree``. The default is twice the
        slowest pole's distance from the axis, or less if a pole that cannot move is in the way.
    initial : dict, optional
        Values of states, by name, that the box must hold.
    quickest : bool
        With ``initial``: spend the box's spare room on a quicker recovery from there, through a
        full H and a correction in the observer. A quicker design is taken only if the nonlinear
        plant confirms it, with no input at a limit. If False, the box has the most room.

    Returns
    -------
    CertifiedControl
        The ``controller``, its parts, and their ``certificate``.

    Raises
    ------
    DesignError
        If no input has a limit, the poles cannot be moved that far, an unstable mode is not seen
        in the outputs, or no design is found. The last does not prove that there is none.
    ModelError
        If ``stability_degree`` is not positive, or ``initial`` names an unknown state.

    References
    ----------
    Mesquine and Bakka, "Observer based regulator problem for WWTP with constraints on the control",
    for the certificate. The search is a random one, followed by hill climbing.

    Examples
    --------
    >>> import symloop as sl
    >>> point = sl.equilibrium(sl.plants.chemostat())
    >>> design = sl.certified_control(point, initial={"S": 100})
    >>> design.certificate.certified, design.certificate.contains({"S": 100})
    (True, True)
    """
    plant = (
        as_linear(system)
        .continuous("certified_control")
        .undelayed("certified_control")
        .for_feedback("certified_control")
    )
    spectrum = Spectrum(plant)
    room = input_room(plant, None)
    degree = _default_degree(spectrum) if stability_degree is None else stability_degree
    degree = positive(degree, "the stability degree")
    choices = list(islice(spectrum.choices(degree), _MOST_CHOICES))
    for mode in uncontrollable_modes(plant):
        if mode.pole.real >= -degree:
            raise uncontrollable_error(mode, plant, dual=False)

    start = None if initial is None else deviation(plant, initial)
    search = _Search(spectrum=spectrum, room=room, degree=degree, start=start)
    candidates = []
    for observer in _observers(plant, degree):
        candidates += search.candidates(choices, observer)
    for candidate in _best_first(candidates):
        with contextlib.suppress(DesignError):  # it fails a check, so try the next
            parts = Parts(-np.diag(candidate.speeds), candidate.observer)
            design = search.certified(candidate.chosen, parts, initial)
            if initial and start is not None and start.any() and flag(quickest, "quickest"):
                return _quickest(search, candidate.chosen, design, initial)
            return design

    message = f"no certified design with a stability degree of {degree:g} was found"
    if initial is None:
        message += "."
    else:
        message += " whose box holds the initial state."
        best = max((candidate.score for candidate in candidates), default=0.0)
        if 0 < best < 1:
            message += f" The best holds {figure(100 * best, 2)} % of the way to it."
    raise DesignError(f"{message} Lower the degree, widen the bounds, or measure more.")


def _quickest(
    search: "_Search", chosen: tuple[int, ...], first: CertifiedControl, initial: Values
) -> CertifiedControl:
    """Return the certified design that recovers soonest on the nonlinear plant."""
    assert search.start is not None
    recovery = Recovery(
        spectrum=search.spectrum,
        chosen=chosen,
        first=Parts(first.feedback.H, first.observer),
        room=search.room,
        degree=search.degree,
        start=search.start,
        error_box=search.error_box,
    )
    designs = [first]
    for parts in recovery.quicker():
        with contextlib.suppress(DesignError):
            designs.append(search.certified(chosen, parts, initial))
    times = [recovery.on_plant(design.controller) for design in designs]
    if min(times) == np.inf:
        warn(
            "the design is certified on the linear model. But from the initial state, the "
            "nonlinear plant takes an input to its limit, or does not come back. Simulate it."
        )
        return first
    best = designs[int(np.argmin(times))]
    check = Check.below("mean settling time on the nonlinear plant", min(times), recovery.times[-1])
    return replace(best, checks=(*best.checks, check))


def _assemble(
    feedback: InvariantFeedback, observer: ReducedObserver | None, proof: Certificate
) -> CertifiedControl:
    whole = output_feedback(feedback, observer) if observer else feedback
    return CertifiedControl(
        feedback=feedback,
        observer=observer,
        certificate=proof,
        checks=(*whole.checks, *proof.checks),
        internal=whole.internal,
        _whole=whole,
    )


def _default_degree(spectrum: Spectrum) -> float:
    """Return a stability degree that speeds the plant up, and that the method can reach."""
    real_parts = np.sort(spectrum.poles.real)[::-1]
    speeds = np.abs(real_parts[np.abs(real_parts) > spectrum.rounding])
    degree = _DEFAULT_SPEED_UP * speeds[0] if len(speeds) else 1.0
    # With m inputs, all but the m slowest poles stay. So do the uncontrollable ones.
    m = len(spectrum.system.inputs)
    uncontrollable = [mode.pole.real for mode in uncontrollable_modes(spectrum.system)]
    slowest_staying = max([*real_parts[m:], *uncontrollable], default=0.0)
    if slowest_staying < 0:
        return min(degree, -_SHORT_OF_STAYING * slowest_staying)
    return degree


def _observers(plant: Linear, degree: float) -> list[ReducedObserver | None]:
    """Return the observers to try: None if every state is measured, and else reduced ones.

    The one without correction is preferred, if it is fast enough and a box can hold its error. No
    box is invariant for a pair of poles whose imaginary part exceeds the real one in size.
    """
    if set(plant.states) <= set(plant.outputs):
        return [None]
    with contextlib.suppress(DesignError):
        natural = reduced_observer(plant)
        needed = np.maximum(np.abs(natural.poles.imag), _SLOWEST_OBSERVER * degree)
        if (natural.poles.real < -needed).all():
            return [natural]
    return _placed_observers(plant, degree)


def _placed_observers(plant: Linear, degree: float) -> list[ReducedObserver | None]:
    """Return reduced observers of several speeds, with real poles wherever those can be placed."""
    unobservable = uncontrollable_modes(plant.dual)
    for mode in unobservable:
        if not mode.stable:
            raise uncontrollable_error(mode, plant.dual, dual=True)
    fixed = [mode.pole for mode in unobservable]
    n_placed = max(len(plant.states) - len(plant.outputs) - len(fixed), 0)
    plant_speeds = np.sort(np.abs(np.linalg.eigvals(plant.A)))[:n_placed]
    found: list[ReducedObserver | None] = []
    errors = []
    for speed_up in _OBSERVER_SPEED_UPS:
        poles = -speed_up * np.maximum(plant_speeds, degree) * _POLE_SPACING ** np.arange(n_placed)
        try:
            found.append(reduced_observer(plant, [*poles, *fixed]))
        except DesignError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


class _Candidate(NamedTuple):
    score: float  # the multiple of the starting deviation that its certificate would cover
    chosen: tuple[int, ...]  # the eigenvalues that move
    speeds: Array  # H is -diag(speeds)
    observer: ReducedObserver | None


def _best_first(candidates: list[_Candidate]) -> list[_Candidate]:
    return sorted(candidates, key=lambda candidate: -candidate.score)


@dataclass(frozen=True)
class _Search:
    """The search for H. It scores candidates by a quick estimate, with no linear program."""

    spectrum: Spectrum
    room: Array  # how far each input may rise and fall
    degree: float
    start: Array | None  # the deviation of the initial state, if one is given

    def candidates(
        self, choices: list[tuple[int, ...]], observer: ReducedObserver | None
    ) -> list[_Candidate]:
        """Try each choice of eigenvalues with random speeds, and return the best few, improved."""
        random = np.random.default_rng(0)
        trials = []
        for chosen in choices:
            slowest = np.maximum(self._open_loop_speeds(chosen) * _FIRST_SPEED_UP, self.degree)
            for k in range(max(_FEWEST_TRIALS, _RANDOM_TRIALS // len(choices))):
                speeds = random.permutation(slowest)
                octaves = random.random(len(speeds))
                if k % 2 == 1:  # every other trial is also faster, by up to a factor of two
                    speeds = speeds * 2**octaves
                trials.append(self._scored(chosen, speeds, observer))
        climbed = [self._climb(trial, random) for trial in _best_first(trials)[:_CLIMBS]]
        return [candidate for candidate in climbed if candidate.score > 0]

    def certified(
        self, chosen: tuple[int, ...], parts: Parts, initial: Values | None
    ) -> CertifiedControl:
        """Return the design, or raise a DesignError if it has no box that holds ``initial``."""
        feedback = self.spectrum.design(chosen, parts.H)
        shape = self.error_box(*joint_dynamics(feedback.F, feedback.H, parts.observer))
        proof = certificate(feedback, parts.observer, self.room, shape=shape)
        if not (proof.certified and (initial is None or proof.contains(initial))):
            raise DesignError("the design has no certificate.")
        return _assemble(feedback, parts.observer, proof)

    def _open_loop_speeds(self, chosen: tuple[int, ...]) -> Array:
        return np.abs(self.spectrum.poles[list(chosen)])

    def _climb(self, best: _Candidate, random: np.random.Generator) -> _Candidate:
        """Take ever smaller random steps in the speeds, and keep each that raises the score."""
        open_loop = np.maximum(self._open_loop_speeds(best.chosen), _TINY)
        for step in _CLIMB_STEPS:
            factors = np.exp(step * random.normal(size=len(best.speeds)))
            speeds = np.maximum(best.speeds * factors, self.degree)
            if np.abs(np.log(speeds[:, None] / open_loop)).min() > _LEAST_DISTANCE:
                other = self._scored(best.chosen, speeds, best.observer)
                if other.score > best.score:
                    best = other
        return best

    def _scored(
        self, chosen: tuple[int, ...], speeds: Array, observer: ReducedObserver | None
    ) -> _Candidate:
        """Return the candidate with its score, which is zero if it has no gain."""
        H = -np.diag(speeds)
        try:
            F = self.spectrum.gain(chosen, H)
        except DesignError:
            return _Candidate(0.0, chosen, speeds, observer)
        m = len(F)
        M, start_map = joint_dynamics(F, H, observer)
        # An input needs room for its value at the start, and for where the errors can drive it.
        driven = np.abs(M[:m, m:]) @ self.error_box(M, start_map) / speeds
        needed = np.maximum(driven, self._sizes_at_start(start_map[:m]))
        used = needed / self.room.min(axis=0)
        return _Candidate(float(1 / max(used.max(), _TINY)), chosen, speeds, observer)

    def error_box(self, M: Array, start_map: Array) -> Array:
        """Return the half-widths of a box that holds the errors at the start.

        Each side is widened once, to where its own decay outweighs the push of the other errors.
        """
        m = self.room.shape[1]
        D = M[m:, m:]
        box = self._sizes_at_start(start_map[m:])
        coupling = np.abs(D / D.diagonal()[:, None]) - np.eye(len(D))
        return np.maximum(box, _STRICTLY * coupling @ box)

    def _sizes_at_start(self, start_map: Array) -> Array:
        """Return the sizes of ``start_map @ x``, at the start or with each state 100 % off."""
        typical = np.abs(start_map) @ typical_sizes(self.spectrum.system)
        if self.start is None:
            return typical
        return np.abs(start_map @ self.start) + _LEAST_WIDTH * typical
