"""A linear system, continuous or sampled, with its dead times kept exact."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...symbolic.names import Array
from ...symbolic.support.errors import DesignError
from .eigenvalues import EPS, balanced

_LOG_OF_ROUNDING = float(np.log(EPS))  # no |z| below this can be told from zero
_NEAR_ONE = 0.5  # within this of z = 1, log|z| is taken by log1p, which keeps a slow pole's digits

_RESONANT = 5  # a pole with Im > 5 |Re|, a damping ratio below 0.2, gets frequencies of its own
_BESIDE_RESONANCE = np.geomspace(0.1, 1e3, 30)  # on either side, in half-widths of its peak
_NARROWEST_PEAK = 1e-9  # of its frequency; it gives an undamped pole a width
_MOST_ENTRIES = 2_000_000  # complex numbers worked on at once, which is 32 MB


class TooLargeError(DesignError):
    """A system with dead times would need too many states. It may well be stable."""


class DeltaSystem(NamedTuple):
    """``δx = A x + B u`` and ``y = C x + D u``, where δx is ``x'`` or, sampled, ``(x⁺ - x) / dt``.

    Unlike the matrix of ``x⁺``, this A loses no digits when dt is short. It is the delta operator
    form of Middleton and Goodwin, *Digital Control and Estimation* (1990).

    Each of ``lengths`` is a dead time: that many of the last outputs come back, so much later, as
    the last inputs. A sampled system's are whole samples. The other inputs and outputs are *free*.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None = None
    lengths: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, M: Array, states: int, dt: float | None = None, lengths: Sequence[float] = ()
    ) -> "DeltaSystem":
        """Return the system whose ``matrix`` is M."""
        n = states
        return cls(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], dt, tuple(lengths))

    @property
    def matrix(self) -> Array:
        """``[[A, B], [C, D]]``."""
        return np.block([[self.A, self.B], [self.C, self.D]])

    @property
    def free_inputs(self) -> int:
        return self.B.shape[1] - len(self.lengths)

    @property
    def free_outputs(self) -> int:
        return len(self.C) - len(self.lengths)

    def part(
        self,
        outputs: Sequence[int] = (),
        inputs: Sequence[int] = (),
        states: Sequence[int] | None = None,
        delays: Sequence[int] | None = None,
    ) -> "DeltaSystem":
        """Return the system with only these free outputs and inputs, states and dead times."""
        n = len(self.A)
        states = range(n) if states is None else states
        delays = range(len(self.lengths)) if delays is None else delays
        rows = [*states, *(n + i for i in outputs), *(n + self.free_outputs + k for k in delays)]
        columns = [*states, *(n + j for j in inputs), *(n + self.free_inputs + k for k in delays)]
        M = self.matrix[np.ix_(rows, columns)]
        return DeltaSystem.of(M, len(states), self.dt, [self.lengths[k] for k in delays])

    def replacing(self, parts: Mapping[int, "DeltaSystem"]) -> "DeltaSystem":
        """Return the system with some dead times replaced, each by a system with one free input.

        Their states, and any dead times of their own, come last.
        """
        if not parts:
            return self
        kept = [k for k in range(len(self.lengths)) if k not in parts]
        lengths = [self.lengths[k] for k in kept]
        outputs = [*range(self.free_outputs), *(self.free_outputs + k for k in kept)]
        inputs = [*range(self.free_inputs), *(self.free_inputs + k for k in kept)]
        wires = []
        row, column = self.D.shape  # where the next part's begin
        for k, part in parts.items():
            wires += [(self.free_outputs + k, column), (row, self.free_inputs + k)]
            outputs += range(row + 1, row + len(part.C))
            inputs += range(column + 1, column + len(part.C))
            lengths += part.lengths
            row, column = row + len(part.C), column + len(part.C)
        A, B, C, D = map(_block_diagonal, zip(*(one[:4] for one in (self, *parts.values()))))
        beside = DeltaSystem(A, B, C, D)
        return wired(beside, wires, outputs, inputs)._replace(dt=self.dt, lengths=tuple(lengths))


def wired(
    system: DeltaSystem,
    wires: Sequence[tuple[int, int]],
    outputs: Sequence[int],
    inputs: Sequence[int],
) -> DeltaSystem:
    """Feed each wire's output to its input. Return the system from ``inputs`` to ``outputs``."""
    M, n = system.matrix, len(system.A)
    sources, sinks = [n + i for i, _ in wires], [n + j for _, j in wires]
    M[sources, sinks] -= 1  # each of these rows is now an equation for the wired signals
    rows, columns = [*range(n), *(n + i for i in outputs)], [*range(n), *(n + j for j in inputs)]
    return DeltaSystem.of(eliminated(M, sources, sinks, rows, columns), n, system.dt)


def eliminated(
    M: Array,
    equations: Sequence[int],
    unknowns: Sequence[int],
    rows: Sequence[int],
    columns: Sequence[int],
) -> Array:
    """Return some rows and columns of M, given that the ``unknowns`` keep the ``equations`` zero.

    This is a Schur complement. What no chain of entries connects stays exactly zero.
    """
    kept = M[np.ix_(rows, columns)]
    if not len(equations):
        return kept
    square, driving = M[np.ix_(equations, unknowns)], M[np.ix_(equations, columns)]
    slopes = np.linalg.solve(square, driving)
    return kept - M[np.ix_(rows, unknowns)] @ (slopes * (_inverse_pattern(square) @ (driving != 0)))


def _inverse_pattern(M: Array) -> Array:
    """Return where the inverse of M can be other than zero, whatever its entries are."""
    from scipy.sparse import csgraph, csr_array

    row_of = csgraph.maximum_bipartite_matching(csr_array(M != 0))  # of each column's pivot
    pattern = np.empty(M.shape, dtype=bool)
    pattern[:, row_of] = reachable(M[row_of] != 0)
    return pattern


def reachable(links: Array) -> Array:
    """Return whether a chain of no or more links leads from each row's place to each column's."""
    from scipy.sparse import csgraph, csr_array

    return np.isfinite(csgraph.shortest_path(csr_array(links), "D", unweighted=True))


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    """Like SciPy's, whose older versions give an empty block a row."""
    M = np.zeros(np.sum([block.shape for block in blocks], axis=0))
    i = j = 0
    for block in blocks:
        M[i : i + len(block), j : j + block.shape[1]] = block
        i, j = i + len(block), j + block.shape[1]
    return M


def static(D: Sequence[Sequence[float]], dt: float | None, *lengths: float) -> DeltaSystem:
    """Return a system without states."""
    return DeltaSystem.of(np.array(D, dtype=float), 0, dt, lengths)


def continuous_poles(delta_poles: Array, dt: float | None) -> Array:
    """Return ``log(z) / dt`` for each ``z = 1 + dt δ``: stable if left of zero, sampled or not."""
    poles = np.asarray(delta_poles, dtype=complex)
    if not dt:
        return poles
    w = dt * poles  # z - 1, so that |z|² = 1 + 2 Re w + |w|²
    with np.errstate(divide="ignore"):  # a pole at z = 0 is infinitely fast
        near_one = 0.5 * np.log1p(np.maximum(2 * w.real + np.abs(w) ** 2, -1))
        growth = np.where(np.abs(w) < _NEAR_ONE, near_one, np.log(np.abs(1 + w)))
    return np.maximum(growth, _LOG_OF_ROUNDING) / dt + 1j * np.angle(1 + w) / dt


def delta_of(s: Array, dt: float | None) -> Array:
    """Return what δ is for a signal that goes as ``exp(s t)``."""
    return np.expm1(s * dt) / dt if dt else s


def frequency_grid(poles: Array, lowest: float, highest: float, points: int) -> Array:
    """Return rising angular frequencies that cover a range, and each resonance in it closely."""
    resonant = poles[poles.imag > _RESONANT * np.abs(poles.real)]
    half_widths = np.abs(resonant.real) + _NARROWEST_PEAK * resonant.imag
    offsets = _BESIDE_RESONANCE[:, None] * half_widths
    omega = np.r_[
        np.geomspace(lowest, highest, points), np.ravel(resonant.imag + np.r_[offsets, -offsets])
    ]
    return np.unique(omega[(omega > 0) & (omega <= highest)])


class FrequencyResponse:
    """A system's gains at any angular frequencies. They are indexed by frequency, output, input."""

    def __init__(self, system: DeltaSystem) -> None:
        self.system = system
        A, scales = balanced(system.A)
        # In Schur form, each frequency takes a back substitution in place of a factorisation.
        T, Q = scipy.linalg.schur(A, output="complex") if len(A) else (A, A)
        self._T: Array = T
        self._B = Q.conj().T @ (system.B / scales[:, None])
        self._C = (system.C * scales) @ Q

    def __call__(self, omega: Array) -> Array:
        """Return the gains between the free inputs and outputs, through the exact dead times."""
        p, m = self.system.free_outputs, self.system.free_inputs
        found = []
        for some in self._in_batches(omega):
            G = self._opened(some)
            G[:, :, m:] *= np.exp(-1j * some[:, None, None] * self.system.lengths)
            found.append(_fed_back(G, p, m))
        return np.concatenate(found)

    def bounds(self, omega: Array) -> tuple[Array, Array]:
        """Return two bounds that hold whatever the lengths of the dead times are.

        The first is on the gain of the loops through them. The second is on the size of each gain
        between free inputs and outputs, and is infinite where the first is one or more.
        """
        p, m = self.system.free_outputs, self.system.free_inputs
        loop_gains, sizes = [], []
        for some in self._in_batches(omega):
            G = np.nan_to_num(np.abs(self._opened(some)), nan=1 / EPS, posinf=1 / EPS)
            loop_gain = np.abs(np.linalg.eigvals(G[:, p:, m:])).max(axis=1, initial=0.0)
            size = np.full((len(some), p, m), np.inf)
            size[loop_gain < 1] = _fed_back(G[loop_gain < 1], p, m)
            loop_gains.append(loop_gain)
            sizes.append(size)
        return np.concatenate(loop_gains), np.concatenate(sizes)

    def _in_batches(self, omega: Array) -> list[Array]:
        entries = len(omega) * (self._B.size + self.system.D.size)
        return np.array_split(omega, 1 + entries // _MOST_ENTRIES)

    @np.errstate(all="ignore")
    def _opened(self, omega: Array) -> Array:
        """Return the gains between all inputs and outputs, with the dead times cut."""
        T, delta = self._T, delta_of(1j * omega, self.system.dt)
        X = np.zeros((len(T), len(omega), self._B.shape[1]), dtype=complex)
        flat = X.reshape(len(T), len(omega) * self._B.shape[1])
        for i in reversed(range(len(T))):
            from_later = (T[i, i + 1 :] @ flat[i + 1 :]).reshape(X.shape[1:])
            X[i] = (self._B[i] + from_later) / (delta - T[i, i])[:, None]
        return self._C @ X.swapaxes(0, 1) + self.system.D


def _fed_back(G: Array, p: int, m: int) -> Array:
    """Return the first p by m gains, when the other outputs are fed to the other inputs."""
    inner = np.eye(G.shape[1] - p) - G[:, p:, m:]
    return G[:, :p, :m] + G[:, :p, m:] @ np.linalg.solve(inner, G[:, p:, :m])
