"""NumPy's arrays as rules that give one entry at a time, so that no view or product is stored."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..printers.procedures import ZERO, Scalar, Variable, apply, number, read


class Tensor(NamedTuple):
    """A number, a vector or a matrix. Its lengths may be known only at run time."""

    shape: tuple[Scalar, ...]
    at: Callable[..., Scalar]  # takes an index for each axis
    whole: Variable | None = None  # if it is all of one

    @classmethod
    def of(cls, source: Variable | Scalar) -> "Tensor":
        if isinstance(source, Scalar):
            return cls((), lambda: source)
        shape = tuple(map(number, source.shape))
        return cls(shape, lambda *indices: read(source, *indices), source)

    @classmethod
    def flat(cls, array: Variable) -> "Tensor":
        """Return a vector or a matrix as a vector, row by row."""
        if len(array.shape) == 1:
            return cls.of(array)
        rows, columns = array.shape

        def at(i: Scalar) -> Scalar:
            row = apply("floordiv", i, number(columns)) if rows > 1 else ZERO
            return read(array, row, apply("sub", i, apply("mul", number(columns), row)))

        return cls((number(rows * columns),), at)

    def entry(self, indices: Sequence[Scalar]) -> Scalar:
        """Return an entry, with NumPy's broadcasting over the leading axes."""
        return self.at(*indices[len(indices) - len(self.shape) :])

    def part(self, keys: Sequence[Scalar | tuple[Scalar | None, Scalar | None]]) -> "Tensor":
        """Return a view. A key is an index, or the ends of a slice, and none is negative."""
        keys = [*keys, *[(None, None)] * (len(self.shape) - len(keys))]
        starts, shape = [], []
        for key, length in zip(keys, self.shape):
            if isinstance(key, Scalar):
                starts.append(key)
            else:
                starts.append(key[0] or ZERO)
                shape.append(apply("sub", key[1] or length, starts[-1]))

        def at(*indices: Scalar) -> Scalar:
            free = iter(indices)
            offsets = [ZERO if isinstance(key, Scalar) else next(free) for key in keys]
            return self.at(*(apply("add", *pair) for pair in zip(starts, offsets)))

        return Tensor(tuple(shape), at)

    def reshaped(self, rows: Scalar, columns: Scalar) -> "Tensor":
        """Return a vector as a matrix, row by row."""
        return Tensor(
            (rows, columns), lambda i, j: self.at(apply("add", apply("mul", columns, i), j))
        )


def each_entry(rule: Callable[..., Scalar], *operands: Tensor) -> Tensor:
    """Return a rule applied entry by entry."""
    rank = max(len(operand.shape) for operand in operands)
    shapes = [operand.shape for operand in operands if len(operand.shape) == rank]
    shape = tuple(common_length(*lengths) for lengths in zip(*shapes))
    return Tensor(shape, lambda *indices: rule(*(each.entry(indices) for each in operands)))


def common_length(*lengths: Scalar) -> Scalar:
    """Return one of several lengths that must be equal: a known one, if there is any."""
    known = {length for length in lengths if length.op == "number"}
    assert len(known) <= 1, f"the lengths {[length.data for length in known]} differ"
    return known.pop() if known else lengths[0]
