"""The algebraic Riccati equation: the public function, the choice of method, and the refusals.

There are three methods. ``benchmarks/riccati.py`` measures each alone, and each pays for its place:

- Doubling, in C, is tried first, for speed. It takes about a twentieth of SciPy's time at 12
  states, and an eighth of the Schur method's, which counts when a design is regenerated online. It
  needs a compiler, continuous time, a diagonal R and at most 32 states, and gives up on many
  ill-conditioned problems.
- The Schur method, refined by Newton's, is the general one in continuous time. It takes a third to
  a half of the pencil's time, and solves about twice as many problems with very expensive control
  or barely weighted undamped modes.
- SciPy's QZ method on the extended pencil, refined likewise, is the only one for discrete time. It
  is also tried where the Schur method has failed, and there solves up to one more in a hundred of
  the ill-conditioned problems.

SciPy's answer is never taken unrefined: on such problems it is often wrong, with no error raised.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from ...codegen import fast_path
from ...symbolic.names import Array
from ...symbolic.support.checks import Check, check_table
from ...symbolic.support.display import Block, Result, Table, figure, figures
from ...symbolic.support.errors import DesignError
from ..analysis.linear import Linear
from ..analysis.linearize import flag, matrix
from ..analysis.modes import uncontrollable_error, uncontrollable_modes
from .overflow import refuses_overflow
from .riccati_equation import (
    EIGENVALUE_ROUNDING,
    ERROR,
    NEAR_EDGE,
    RESIDUAL,
    RiccatiEquation,
    stability_margin,
)
from .weights import definite, symmetric

# Rounding moves a double pole by about sqrt(eps), so one on the edge of stability can seem inside.
_SUSPECT_MARGIN = 1e-8  # of the fastest pole: below this, look for a mode that cannot be moved
_ON_THE_EDGE = 1e-7  # of a mode's own size: within this, it counts as lying on the edge


@dataclass(frozen=True, repr=False, eq=False)
class Riccati(Result):
    """The stabilising solution of an algebraic Riccati equation, as ``riccati`` returns it.

    Attributes
    ----------
    P : ndarray, shape (n, n)
        The symmetric solution. The least cost from the state x is ``xᵀPx``.
    K : ndarray, shape (m, n)
        The gain of ``u = -K x``.
    poles : ndarray, shape (n,)
        The eigenvalues of ``A - B K``, in order of their real parts.
    residual : float
        The norm of the equation's residual, relative to the norms of its terms. At most 1e-9.
    error : float
        The relative error of P and K, as a correction by Newton's method estimates it. At most
        1e-6.

    Examples
    --------
    >>> import symloop as sl
    >>> solution = sl.riccati(A=0, B=1, Q=1, R=4)
    >>> print(solution.P.round(6), solution.K.round(6), solution.poles.real.round(6))
    [[2.]] [[0.5]] [-0.5]
    >>> all(check.passed for check in solution.checks)
    True
    """

    P: Array
    K: Array
    poles: Array
    residual: float
    error: float

    @property
    def checks(self) -> tuple[Check, ...]:
        """The residual and the error estimate, each against its limit."""
        return (
            Check.at_most("Riccati residual", self.residual, RESIDUAL),
            Check.at_most("Riccati error estimate", self.error, ERROR),
        )

    def __blocks__(self) -> list[Block]:
        labels = [str(i) for i in range(len(self.P))]
        poles = f"Closed-loop poles: {figures(self.poles[::-1])}"
        return [Table.matrix("P", self.P, labels, labels), poles, check_table(self.checks)]


@refuses_overflow
def riccati(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, *, discrete: bool = False
) -> Riccati:
    """Return the stabilising solution of an algebraic Riccati equation, with its gain.

    The continuous equation and its gain are::

        AᵀP + PA - PBR⁻¹BᵀP + Q = 0,                 K = R⁻¹BᵀP

    and the discrete ones are::

        AᵀPA - P - AᵀPB (R + BᵀPB)⁻¹ BᵀPA + Q = 0,   K = (R + BᵀPB)⁻¹ BᵀPA

    Of all stabilising laws, ``u = -K x`` minimises the integral, or the sum, of ``xᵀQx + uᵀRu``.
    Every unstable mode must be controllable, and Q must weigh every mode on the edge of stability.
    The states need not be scaled. For a controller in a plant's own names, use ``lqr``.

    Parameters
    ----------
    A : array_like, shape (n, n)
        The state matrix.
    B : array_like, shape (n, m)
        The input matrix. A vector is one input's column.
    Q : array_like, shape (n, n)
        The weight of the states. It is symmetric, and may be indefinite.
    R : array_like, shape (m, m)
        The weight of the inputs. It is symmetric and positive definite.
    discrete : bool, optional
        Whether the system is ``x⁺ = A x + B u``, and not ``x' = A x + B u``.

    Returns
    -------
    Riccati
        ``P``, ``K``, the closed loop's ``poles``, the ``residual`` and an ``error`` estimate.

    Raises
    ------
    ModelError
        If a matrix has the wrong shape, or is not real and finite.
    DesignError
        If Q or R is not symmetric, or R is not positive definite. If there is no stabilising
        solution, with the mode at fault, or none can be found accurately.

    References
    ----------
    .. [1] E. K.-W. Chu, H.-Y. Fan and W.-W. Lin, "A structure-preserving doubling algorithm for
       continuous-time algebraic Riccati equations", Linear Algebra Appl. 396, 2005.
    .. [2] A. J. Laub, "A Schur method for solving algebraic Riccati equations", IEEE Trans.
       Automatic Control 24(6), 1979.
    .. [3] P. Van Dooren, "A generalized eigenvalue approach for solving Riccati equations",
       SIAM J. Sci. Stat. Comput. 2(2), 1981.
    .. [4] D. L. Kleinman, "On an iterative technique for Riccati equation computations", IEEE
       Trans. Automatic Control 13(1), 1968.

    Examples
    --------
    A double integrator, whose gain is ``[1, √3]``:

    >>> import symloop as sl
    >>> solution = sl.riccati(A=[[0, 1], [0, 0]], B=[0, 1], Q=[[1, 0], [0, 1]], R=1)
    >>> print(solution.K.round(4))
    [[1.     1.7321]]

    A discrete integrator, whose P is the golden ratio:

    >>> print(sl.riccati(1, 1, 1, 1, discrete=True).P.round(4))
    [[1.618]]
    """
    A = matrix(A, "A")
    n = len(A)
    A = matrix(A, "A", (n, n))
    columns = matrix(B, "B").shape[1]
    m = columns if np.ndim(B) == 2 else 1
    B = matrix(B, "B", (n, m))
    Q = symmetric(matrix(Q, "Q", (n, n)), "Q")
    R = matrix(R, "R", (m, m))
    system = Linear(
        A=A,
        B=B,
        C=np.empty((0, n)),
        D=np.empty((0, m)),
        states=tuple(f"x[{i}]" for i in range(n)),
        inputs=tuple(f"u[{i}]" for i in range(m)),
        outputs=(),
        dt=1.0 if flag(discrete, "discrete") else None,
    )
    return solve(system, Q, definite(symmetric(R, "R"), "R", system.inputs, strictly=True))


def solve(system: Linear, Q: Array, R: Array, degree: float = 0.0, dual: bool = False) -> Riccati:
    """Return the solution whose modes all decay faster than ``exp(-degree t)``.

    Q and R are checked already. ``dual`` words the refusals for an observer.
    """
    if not system.B.size:
        raise DesignError(f"the system has no {'outputs' if dual else 'inputs'}, or no states.")
    # A degree of stability is the plain problem for a plant that is less stable by that much.
    discrete = bool(system.dt)
    stretch = np.exp(degree * system.dt) if system.dt else 1.0
    shift = 0.0 if discrete else degree
    A = system.A * stretch + shift * np.eye(len(system.A)) if degree else system.A

    if not discrete and (quick := by_doubling(A, system.B, Q, R, shift)):
        return quick
    with np.errstate(all="ignore"):  # an overflow is reported by the equation's ``solve``
        equation = RiccatiEquation(A, system.B * stretch, Q, R, discrete)
    found = equation.solve()
    if found is None:
        _refuse_fixed_modes(system, Q, degree, dual)
        raise DesignError(
            "the Riccati equation has no stabilising solution that can be found accurately. A mode "
            "is nearly out of reach, or the weights leave a pole on the edge of stability. Bring "
            "the weights closer together, or design on truncate(system).reduced."
        )
    if stability_margin(found.poles, discrete) < _SUSPECT_MARGIN * np.abs(found.poles).max():
        _refuse_fixed_modes(system, Q, degree, dual)
    poles = found.poles / stretch - shift
    return Riccati(P=found.P, K=found.K, poles=poles, residual=found.residual, error=found.error)


def by_doubling(A: Array, B: Array, Q: Array, R: Array, shift: float = 0.0) -> Riccati | None:
    """Return the compiled solution if it is accurate and its poles are far from the edge.

    ``shift`` was added to the diagonal of A, and is taken off the poles again.
    """
    found = fast_path.riccati(A, B, Q, R)
    if found is None:
        return None
    P, K, closed, residual, error = found
    real, imaginary, _, _, failed = lapack.dgeev(closed, compute_vl=False, compute_vr=False)
    poles = real - shift + 1j * imaginary
    poles.sort()
    clear_of_edge = real.max() < -NEAR_EDGE * np.hypot(real, imaginary).max()
    if clear_of_edge and residual <= RESIDUAL and not failed:
        return Riccati(P=P, K=K, poles=poles, residual=residual, error=error)
    return None


def _refuse_fixed_modes(system: Linear, Q: Array, degree: float, dual: bool) -> None:
    """Raise an error if a mode is too slow and uncontrollable, or on the edge and unweighted."""
    rounding = EIGENVALUE_ROUNDING * np.abs(system.growth(np.linalg.eigvals(system.A))).max()
    for mode in uncontrollable_modes(system):
        growth = system.growth(np.array(mode.pole))
        if growth >= -degree - rounding:
            error = uncontrollable_error(mode, system, dual)
            if mode.stable:
                raise DesignError(f"{error} Or ask for a stability degree below {-growth:g}.")
            raise error

    # The modes that the cost does not see are the unobservable ones of (A, Q).
    for mode in uncontrollable_modes(replace(system, C=Q, outputs=system.states).dual):
        growth = system.growth(np.array(mode.pole))
        if abs(growth + degree) <= max(rounding, _ON_THE_EDGE * abs(mode.pole)):
            what = "No noise in Q excites" if dual else "Q puts no weight on"
            where = f" The edge is at {figure(-degree)}." if degree else ""
            raise DesignError(
                f"{what} {mode}, which lies on the edge of stability, so no gain would move it. "
                f"Add {next(iter(mode.states))!r} to Q.{where}"
            )
