"""Matrices in extended precision, as the sum of two matrices of doubles.

``long double`` would not do, since on Windows and Apple's processors it is a plain double. The
sums are Knuth's, and those within a product are by extraction: see Rump, Ogita and Oishi, Accurate
floating-point summation, SIAM Journal on Scientific Computing 31 (2008).
"""

from dataclasses import dataclass

import numpy as np

from ...symbolic.names import Array

# Each entry of A @ B errs by less than this share of that of |A| @ |B|, up to an order of 4,096.
EXTENDED_EPS = 2.0**-63

_LEADING_BITS = np.int64(-1 << 27)  # keeps 26 bits, so that a product of two such numbers is exact
_TERMS_AT_ONCE = 2**16  # of a product; these fit the processor's cache


@dataclass(frozen=True)
class Extended:
    """``high + low``, where ``high`` is the nearest matrix of doubles."""

    high: Array
    low: Array

    @classmethod
    def of(cls, matrix: Array) -> "Extended":
        return cls(np.asarray(matrix, float), np.zeros(matrix.shape))

    @property
    def T(self) -> "Extended":
        return Extended(self.high.T, self.low.T)

    def __neg__(self) -> "Extended":
        return Extended(-self.high, -self.low)

    def __add__(self, other: "Extended") -> "Extended":
        leading = _exact_sum(self.high, other.high)
        return _exact_sum(leading.high, leading.low + self.low + other.low)

    def __sub__(self, other: "Extended") -> "Extended":
        return self + -other

    def __matmul__(self, other: "Extended") -> "Extended":
        A, B = _leading_bits(self.high), _leading_bits(other.high)
        rest = A @ (other.high - B + other.low) + (self.high - A + self.low) @ other.high
        # Adding this and taking it off again rounds terms to a grid, on which they add exactly.
        offset = 4 * (np.abs(A) @ np.abs(B))
        exact = np.empty(rest.shape)
        height = max(1, _TERMS_AT_ONCE // max(B.size, 1))
        for first in range(0, len(A), height):
            rows = slice(first, first + height)
            terms = A[rows, :, None] * B
            on_grid = terms + offset[rows, None]
            on_grid -= offset[rows, None]
            terms -= on_grid
            exact[rows] = on_grid.sum(axis=1)
            rest[rows] += terms.sum(axis=1)
        return _exact_sum(exact, rest)


def _exact_sum(a: Array, b: Array) -> Extended:
    high = a + b
    from_b = high - a
    return Extended(high, (a - (high - from_b)) + (b - from_b))


def _leading_bits(matrix: Array) -> Array:
    return (np.ascontiguousarray(matrix).view(np.int64) & _LEADING_BITS).view(float)
