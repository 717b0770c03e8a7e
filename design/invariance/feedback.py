"""Feedback under which the inputs follow their own dynamics: ``F A + F B F = H F``."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ...symbolic.names import Array
from ...symbolic.support.checks import Check
from ...symbolic.support.display import count, figure, figures
from ...symbolic.support.errors import DesignError
from ..analysis.linearize import Linear, System, as_linear, matrix
from ..analysis.modes import fixed_modes, immovable, named
from ..control.design import Gain, origin_of, stable_poles, verified
from ..control.place import MISS, miss, pole_list
from ..control.state_feedback import FeedbackBasis, StateFeedback
from ..linalg.eigenvalues import balanced, sorted_poles
from ..linalg.overflow import refuses_overflow


@dataclass(frozen=True, repr=False, eq=False)
class InvariantFeedback(StateFeedback):
    """``u = F x``, so that ``u' = H u``. The eigenvalues ``moved`` became those of ``H``."""

    H: Array
    moved: Array

    @property
    def F(self) -> Array:
        return -self.K

    @property
    def gains(self) -> dict[str, Gain]:
        return {"F": Gain(self.F, self.internal.system.inputs, self.internal.system.states)}


@refuses_overflow
def invariant_feedback(system: System, H: Any, move: Any = None) -> InvariantFeedback:
    """Return the F of full rank that solves ``F A + F B F = H F``, for ``u = F x``.

    H is real and stable, with a row for each input; a list is its diagonal. As many eigenvalues
    of A move to those of H, and the others stay. ``move`` names them, to within 2 %. The default
    is the slowest that can move.

    Raises
    ------
    DesignError
        If a mode that stays is unstable, a pair would be split, A and H share an eigenvalue
        that moves, or the inputs do not act independently on those that do.
    """
    spectrum = Spectrum(
        as_linear(system).continuous("invariant_feedback").for_feedback("invariant_feedback")
    )
    m = len(spectrum.system.inputs)
    given = matrix(H, "H")
    H = matrix(np.diag(given[0]) if np.ndim(H) == 1 else given, "H", (m, m))
    if (worst := np.linalg.eigvals(H).real.max()) >= 0:
        raise DesignError(f"H must be stable, but has an eigenvalue with real part {worst:g}.")
    if move is not None:
        return spectrum.design(spectrum.find(move), H)
    errors = []
    for chosen in islice(spectrum.choices(), 200):
        try:
            return spectrum.design(chosen, H)
        except DesignError as error:
            errors.append(error)
    raise errors[0]


class Spectrum:
    """The real Schur form of a balanced Aᵀ, from which any left invariant subspace follows."""

    def __init__(self, system: Linear) -> None:
        self.system, (n, m) = system, system.B.shape
        if not 0 < m <= n:
            raise DesignError(
                f"F needs from 1 to {n} inputs, and there are {m}. Choose by point.using(inputs=)."
            )
        A, self.d = balanced(system.A)
        self.T, _, real, imaginary, self.Z, _, _ = lapack.dgees(lambda *_: None, A.T)
        for i in np.flatnonzero((imaginary > 0) & (imaginary < 1e-7 * np.abs(real))):
            pair = [i, i + 1]  # a double real pole, which rounding has made a pair
            if abs(self.T[i + 1, i]) > abs(self.T[i, i + 1]):
                self.T[pair], self.Z[:, pair] = self.T[pair[::-1]], self.Z[:, pair[::-1]]
                self.T[:, pair] = self.T[:, pair[::-1]]
            self.T[i + 1, i], imaginary[pair] = 0.0, 0.0
        self.poles = real + 1j * imaginary
        if not np.isfinite(self.poles).all():
            raise np.linalg.LinAlgError("an eigenvalue has overflowed")
        self.edge = 1e-13 * np.abs(self.poles).max()

    def choices(self, degree: float = 0.0) -> Iterator[tuple[int, ...]]:
        """Yield sets of m eigenvalues that hold all not left of ``-degree``, slowest sets first."""
        m, poles = len(self.system.inputs), self.poles
        must = tuple(np.flatnonzero(poles.real >= -degree - self.edge).tolist())
        if len(must) > m:
            what = f"at or right of {-degree:g}" if degree else "that are not stable"
            raise DesignError(
                f"A has {len(must)} eigenvalues {what} ({figures(poles[list(must)])}), and "
                f"{count(m, 'input')} can move only {m} by this method. Use place or lqr."
            )
        others = [i for i in np.argsort(-poles.real) if i not in must and poles[i].imag >= 0]
        groups = [(i, i + 1) if poles[i].imag else (i,) for i in others]

        def fill(room: int, start: int) -> Iterator[tuple[int, ...]]:
            if not room:
                yield ()
            for k in range(start, len(groups)):
                if len(groups[k]) <= room:
                    yield from (groups[k] + rest for rest in fill(room - len(groups[k]), k + 1))

        fills = fill(m - len(must), 0)
        if (first := next(fills, None)) is None:
            raise DesignError(
                f"moving exactly {m} of the eigenvalues {figures(poles)} would split a complex "
                "pair. Use one input more or fewer, or use place or lqr."
            )
        return (must + rest for rest in chain([first], fills))

    def find(self, move: Any) -> tuple[int, ...]:
        chosen: list[int] = []
        for value in pole_list(move, len(self.system.inputs), "eigenvalues to move"):
            distances = np.abs(self.poles - value)
            distances[chosen] = np.inf
            i = int(np.argmin(distances))
            if distances[i] > 0.02 * abs(self.poles[i]) + 1e6 * self.edge:
                raise DesignError(
                    f"{figure(value)} is not an eigenvalue of A that is left to move. "
                    f"The nearest is {figure(self.poles[i])}."
                )
            chosen.append(i)
        for i in chosen:
            if self.poles[i].imag and i + np.sign(self.poles[i].imag) not in chosen:
                raise DesignError(f"{figure(self.poles[i])} cannot move without its conjugate.")
        return tuple(chosen)

    def gain(self, chosen: tuple[int, ...], H: Array) -> Array:
        """Return ``Y⁻¹ W``, where ``W A = Λ W`` and ``Λ Y - Y H = -W B``."""
        m, moved = len(H), self.poles[list(chosen)]
        for target in np.linalg.eigvals(H):
            if np.abs(moved - target).min() <= 1e-8 * abs(target):
                raise DesignError(
                    f"H shares the eigenvalue {figure(target)} with those that move. Change it in "
                    "H, or move another eigenvalue and leave this one where it is."
                )
        select = np.isin(np.arange(len(self.poles)), chosen)
        T, Z = lapack.dtrsen(select, self.T, self.Z, job="N")[:2]
        W = Z[:, :m].T / self.d
        Y = scipy.linalg.solve_sylvester(T[:m, :m].T, -H, -W @ self.system.B)
        terms = np.linalg.norm(self.system.B / self.d[:, None], axis=0)  # so that units drop out
        singular = np.linalg.svd(Y / np.where(terms > 0, terms, 1.0), compute_uv=False)
        if singular[-1] <= 1e-12 * max(singular[0], 1 / np.abs(np.r_[moved, H.ravel()]).max()):
            for mode in fixed_modes(self.system):
                if np.abs(moved - mode.pole).min() <= 1e-6 * abs(mode.pole) + self.edge:
                    raise immovable(mode, self.system, dual=False)
            raise DesignError(
                f"with this H, {named('input', self.system.inputs)} do not act independently on "
                f"the eigenvalues {figures(moved)}: Y is singular. Change H, or move others."
            )
        return np.linalg.solve(Y, W)

    def design(self, chosen: tuple[int, ...], H: Array) -> InvariantFeedback:
        system, moved = self.system, self.poles[list(chosen)]
        kept = np.delete(self.poles, chosen)
        if kept.real.max(initial=-np.inf) >= -self.edge:
            self.choices()  # says so if there are too many
            pole = figure(kept[np.argmax(kept.real)])
            raise DesignError(f"the eigenvalue {pole} is not stable, so it must be one that moves.")
        F = self.gain(chosen, H)
        terms = [term * self.d for term in (F @ system.A, F @ system.B @ F, -H @ F)]
        sizes = sum(np.linalg.norm(term, axis=1) for term in terms)
        residual = (np.linalg.norm(sum(terms), axis=1) / sizes).max()
        poles = sorted_poles(system.A + system.B @ F)
        checks = verified(
            Check.at_most("residual of FA + FBF = HF", residual, 1e-8),
            Check.at_most(
                "miss of the poles", miss(poles, np.r_[kept, np.linalg.eigvals(H)]), MISS
            ),
            stable_poles("slowest pole", system, poles),
            advice="The inputs barely act on the eigenvalues that move; choose others.",
        )
        origin = origin_of("invariant_feedback", system, H=H, move=np.sort_complex(moved))
        return InvariantFeedback(-F, poles, checks, FeedbackBasis(system, origin), H, moved)
