"""Feedback under which the inputs follow their own dynamics: ``F A + F B F = H F``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from ...symbolic.names import Array
from ...symbolic.support.checks import Check
from ...symbolic.support.display import count, figure, figures
from ...symbolic.support.errors import DesignError
from ..analysis.linear import Linear
from ..analysis.linearize import System, as_linear, matrix
from ..analysis.modes import first_to_pass, named, uncontrollable_error, uncontrollable_modes
from ..control.design import Gain, origin_of, stability_check, verified
from ..control.place import POLE_TOLERANCE, pole_error, pole_list
from ..control.state_feedback import FeedbackRecord, StateFeedback
from ..linalg.eigenvalues import balanced, sorted_poles
from ..linalg.overflow import refuses_overflow

_MOST_CHOICES = 200  # sets of eigenvalues that are tried; their number grows as n choose m
_RESIDUAL = 1e-8  # of the equation, as a share of its terms: half the digits

# Distances between eigenvalues, as shares of their size.
_DOUBLE_POLE = 1e-7  # rounding splits a double real pole into a pair by about 1e-8
_SHARED = 1e-8  # this near an eigenvalue of H, the Sylvester equation is as good as singular
_SAME_MODE = 1e-6  # between a hidden mode and the same eigenvalue from the Schur form
_NAMED_WITHIN = 0.02  # so that ``move`` may be copied from a printout, to two or three digits

_ON_THE_AXIS = 1e-13  # of the largest eigenvalue; a real part this small is rounding
_NAMED_AS_ZERO = 1e6  # times that rounding: how far off zero a double eigenvalue may come out
_SINGULAR = 1e-12  # a singular value of Y below this share of its expected size is rounding


@dataclass(frozen=True, repr=False, eq=False)
class InvariantFeedback(StateFeedback):
    """The law ``u = F x``, under which ``u' = H u``, as ``invariant_feedback`` returns it.

    Both u and x are deviations from the operating point. Pass it to ``certify``.

    Attributes
    ----------
    K : ndarray
        ``-F``: the gain in the usual convention, ``u = -K x``.
    poles : ndarray
        The closed loop's poles: the eigenvalues of H, and those of A that stayed.
    checks : tuple of Check
        The residual of ``F A + F B F = H F``, the error of the poles, and their stability.
    H : ndarray
        The matrix of the inputs' own dynamics.
    moved : ndarray
        The eigenvalues of A that those of H replace.

    Examples
    --------
    >>> import control
    >>> import symloop as sl
    >>> plant = control.ss([[1, 0], [0, -5]], [[1], [1]], [[1, 1]], 0)
    >>> feedback = sl.invariant_feedback(plant, H=[-2])
    >>> feedback.moved.real.round(6).tolist(), feedback.poles.real.round(6).tolist()
    ([1.0], [-5.0, -2.0])
    """

    H: Array
    moved: Array

    @property
    def F(self) -> Array:
        """The gain of ``u = F x``, with a row for each input and a column for each state."""
        return -self.K

    @property
    def gains(self) -> dict[str, Gain]:
        """The gain "F", with the names of its rows and columns."""
        return {"F": Gain(self.F, self.internal.system.inputs, self.internal.system.states)}


@refuses_overflow
def invariant_feedback(
    system: System, H: ArrayLike, move: ArrayLike | None = None
) -> InvariantFeedback:
    """Return the feedback ``u = F x`` under which the inputs obey ``u' = H u``.

    F has full rank and solves ``F A + F B F = H F``. With m inputs, m eigenvalues of A move to
    those of H, and the others stay. Since the inputs then have dynamics of their own, ``certify``
    can prove that they stay within their limits.

    Parameters
    ----------
    system : OperatingPoint, control.StateSpace or control.TransferFunction
        A continuous system, with no more inputs than states.
    H : array_like
        A real, stable matrix, with a row and a column for each input. A flat list is its diagonal.
    move : array_like, optional
        The m eigenvalues of A to move, each to within 2 %. The default is the slowest that can
        move.

    Returns
    -------
    InvariantFeedback
        The gain ``F``, the poles, the checks and the ``controller``.

    Raises
    ------
    DesignError
        If H or a mode that stays is not stable, a complex pair would be split, A and H share an
        eigenvalue that moves, or the inputs do not act independently on those that do.
    ModelError
        If H is not a real matrix of the right shape.

    References
    ----------
    A. Benzaouia, "The resolution of equation XA + XBX = HX and the pole assignment problem", IEEE
    Transactions on Automatic Control 39(10), 1994.

    Examples
    --------
    >>> import symloop as sl
    >>> feedback = sl.invariant_feedback(sl.equilibrium(sl.plants.chemostat()), H=[-3])
    >>> feedback.moved.real.round(2).tolist(), feedback.poles.real.round(2).tolist()
    ([-1.18], [-20.7, -3.0, -0.7])
    """
    plant = (
        as_linear(system)
        .continuous("invariant_feedback")
        .undelayed("invariant_feedback")
        .for_feedback("invariant_feedback")
    )
    spectrum = Spectrum(plant)
    H = _stable_matrix(H, len(plant.inputs))
    if move is not None:
        return spectrum.design(spectrum.find(move), H)
    return first_to_pass(
        lambda chosen: spectrum.design(chosen, H), islice(spectrum.choices(), _MOST_CHOICES)
    )


def _stable_matrix(given: ArrayLike, m: int) -> Array:
    """Return the user's H as a stable m by m matrix."""
    H = matrix(given, "H")
    if np.ndim(given) == 1:
        H = np.diag(H[0])
    H = matrix(H, "H", (m, m))
    worst = np.linalg.eigvals(H).real.max()
    if worst >= 0:
        raise DesignError(f"H must be stable, but has an eigenvalue with real part {worst:g}.")
    return H


class Spectrum:
    """The eigenvalues of a system, and the feedback that moves a chosen set of them.

    It holds the real Schur form ``Z T Zᵀ`` of the balanced Aᵀ, from which any left invariant
    subspace follows by reordering. A set of eigenvalues is a tuple of indices into ``poles``, where
    each complex pair stands together, with the positive imaginary part first.
    """

    def __init__(self, system: Linear) -> None:
        self.system = system
        n, m = system.B.shape
        if not 0 < m <= n:
            raise DesignError(
                f"F needs from 1 to {n} inputs, and there are {m}. Choose by point.using(inputs=)."
            )
        A, self.scales = balanced(system.A)
        self.T, self.Z, self.poles = _real_schur(A.T)
        self.rounding = _ON_THE_AXIS * np.abs(self.poles).max()

    def choices(self, degree: float = 0.0) -> Iterator[tuple[int, ...]]:
        """Return the sets of m eigenvalues that may move, the slowest sets first.

        Each holds every eigenvalue at or right of ``-degree``, and splits no complex pair. If
        there is no such set, the error is raised at once, not on iteration.
        """
        m, poles = len(self.system.inputs), self.poles
        must = tuple(np.flatnonzero(poles.real >= -degree - self.rounding).tolist())
        if len(must) > m:
            what = f"at or right of {-degree:g}" if degree else "that are not stable"
            raise DesignError(
                f"A has {len(must)} eigenvalues {what} ({figures(poles[list(must)])}), and "
                f"{count(m, 'input')} can move only {m} by this method. Use place or lqr."
            )
        others = [i for i in np.argsort(-poles.real) if i not in must and poles[i].imag >= 0]
        groups = [(i, i + 1) if poles[i].imag else (i,) for i in others]
        completions = _unions(groups, m - len(must))
        first = next(completions, None)
        if first is None:
            raise DesignError(
                f"moving exactly {m} of the eigenvalues {figures(poles)} would split a complex "
                "pair. Use one input more or fewer, or use place or lqr."
            )
        return (must + rest for rest in chain([first], completions))

    def find(self, move: ArrayLike) -> tuple[int, ...]:
        """Return the set of eigenvalues that are nearest to the values in ``move``."""
        chosen: list[int] = []
        for value in pole_list(move, len(self.system.inputs), "eigenvalues to move"):
            distances = np.abs(self.poles - value)
            distances[chosen] = np.inf
            i = int(np.argmin(distances))
            if distances[i] > _NAMED_WITHIN * abs(self.poles[i]) + _NAMED_AS_ZERO * self.rounding:
                raise DesignError(
                    f"{figure(value)} is not an eigenvalue of A that is left to move. "
                    f"The nearest is {figure(self.poles[i])}."
                )
            chosen.append(i)
        for i in chosen:
            conjugate = i + 1 if self.poles[i].imag > 0 else i - 1
            if self.poles[i].imag and conjugate not in chosen:
                raise DesignError(f"{figure(self.poles[i])} cannot move without its conjugate.")
        return tuple(chosen)

    def gain(self, chosen: tuple[int, ...], H: Array) -> Array:
        """Return the F that moves the chosen eigenvalues to those of H, without checks.

        The rows of W span their left invariant subspace: ``W A = Λ W``. Putting ``F = Y⁻¹ W`` into
        ``F A + F B F = H F`` leaves the Sylvester equation ``Λ Y - Y H = -W B``.
        """
        m, moved = len(H), self.poles[list(chosen)]
        for target in np.linalg.eigvals(H):
            if np.abs(moved - target).min() <= _SHARED * abs(target):
                raise DesignError(
                    f"H shares the eigenvalue {figure(target)} with those that move. Change it in "
                    "H, or move another eigenvalue and leave this one where it is."
                )
        select = np.isin(np.arange(len(self.poles)), chosen)
        T, Z = lapack.dtrsen(select, self.T, self.Z, job="N")[:2]  # the chosen ones first
        W = Z[:, :m].T / self.scales
        Y = scipy.linalg.solve_sylvester(T[:m, :m].T, -H, -W @ self.system.B)
        if self._is_singular(Y, moved, H):
            raise self._cannot_move(moved)
        return np.linalg.solve(Y, W)

    def _is_singular(self, Y: Array, moved: Array, H: Array) -> bool:
        """Say whether Y is singular but for rounding, whatever the inputs' units."""
        input_sizes = np.linalg.norm(self.system.B / self.scales[:, None], axis=0)
        singular = np.linalg.svd(Y / np.where(input_sizes > 0, input_sizes, 1.0), compute_uv=False)
        # All of Y may be rounding, so compare also with the size that the equation gives it.
        expected = 1 / np.abs(np.r_[moved, H.ravel()]).max()
        return bool(singular[-1] <= _SINGULAR * max(singular[0], expected))

    def _cannot_move(self, moved: Array) -> DesignError:
        """Return the error for a singular Y, naming an uncontrollable mode if that is the cause."""
        for mode in uncontrollable_modes(self.system):
            if np.abs(moved - mode.pole).min() <= _SAME_MODE * abs(mode.pole) + self.rounding:
                return uncontrollable_error(mode, self.system, dual=False)
        return DesignError(
            f"with this H, {named('input', self.system.inputs)} do not act independently on "
            f"the eigenvalues {figures(moved)}: Y is singular. Change H, or move others."
        )

    def design(self, chosen: tuple[int, ...], H: Array) -> InvariantFeedback:
        """Return the checked feedback that moves the chosen eigenvalues to those of H."""
        system = self.system
        moved = self.poles[list(chosen)]
        kept = np.delete(self.poles, chosen)
        if kept.real.max(initial=-np.inf) >= -self.rounding:
            self.choices()  # raises a better error if no choice at all would do
            pole = figure(kept[np.argmax(kept.real)])
            raise DesignError(f"the eigenvalue {pole} is not stable, so it must be one that moves.")
        F = self.gain(chosen, H)
        terms = [term * self.scales for term in (F @ system.A, F @ system.B @ F, -H @ F)]
        sizes = sum(np.linalg.norm(term, axis=1) for term in terms)
        residual = (np.linalg.norm(sum(terms), axis=1) / sizes).max()
        poles = sorted_poles(system.A + system.B @ F)
        wanted = np.r_[kept, np.linalg.eigvals(H)]
        checks = verified(
            Check.at_most("residual of FA + FBF = HF", residual, _RESIDUAL),
            Check.at_most("miss of the poles", pole_error(poles, wanted), POLE_TOLERANCE),
            stability_check("slowest pole", system, poles),
            advice="The inputs barely act on the eigenvalues that move; choose others.",
        )
        origin = origin_of("invariant_feedback", system, H=H, move=np.sort_complex(moved))
        return InvariantFeedback(
            K=-F,
            poles=poles,
            checks=checks,
            internal=FeedbackRecord(system, origin),
            H=H,
            moved=moved,
        )


def _real_schur(A: Array) -> tuple[Array, Array, Array]:
    """Return T and Z of ``A = Z T Zᵀ``, and the eigenvalues in the order of T's diagonal.

    A double real eigenvalue that rounding has made a complex pair is made real again, so that one
    of the two can move without the other.
    """
    T, _, real, imaginary, Z, _, _ = lapack.dgees(lambda *_: None, A)  # no sorting
    for i in np.flatnonzero((imaginary > 0) & (imaginary < _DOUBLE_POLE * np.abs(real))):
        pair, swapped = [i, i + 1], [i + 1, i]
        if abs(T[i + 1, i]) > abs(T[i, i + 1]):  # bring the smaller entry below the diagonal
            T[pair] = T[swapped]
            T[:, pair] = T[:, swapped]
            Z[:, pair] = Z[:, swapped]
        T[i + 1, i] = 0.0
        imaginary[pair] = 0.0
    eigenvalues = real + 1j * imaginary
    if not np.isfinite(eigenvalues).all():
        raise np.linalg.LinAlgError("an eigenvalue has overflowed")
    return T, Z, eigenvalues


def _unions(groups: Sequence[tuple[int, ...]], size: int) -> Iterator[tuple[int, ...]]:
    """Yield each union of whole groups that has ``size`` members, the earliest groups first."""
    if size == 0:
        yield ()
        return
    for k, group in enumerate(groups):
        if len(group) <= size:
            for rest in _unions(groups[k + 1 :], size - len(group)):
                yield group + rest
