from fractions import Fraction

import numpy as np
import pytest

from symloop.design.linalg.extended import EXTENDED_EPS, Extended

fractions = np.vectorize(Fraction, [object])


def exact(matrix):
    return fractions(matrix.high) + fractions(matrix.low)


@pytest.mark.parametrize("decades", [0, 3, 60])
@pytest.mark.parametrize("shape", [(1, 1, 1), (4, 9, 3), (3, 300, 2)])
def test_a_product_and_a_difference_beside_fractions(shape, decades):
    random = np.random.default_rng(decades)

    def matrix(*shape):
        high = random.normal(size=shape) * 10 ** random.uniform(-decades, decades, shape)
        return Extended(high, high * random.uniform(-1e-17, 1e-17, shape))

    A, B = matrix(*shape[:2]), matrix(*shape[1:])
    rounded = A.high @ B.high
    found = A @ B - Extended.of(rounded)  # all but the digits beyond a double cancel
    error = exact(found) - (exact(A) @ exact(B) - fractions(rounded))
    assert (abs(error.astype(float)) <= EXTENDED_EPS * (abs(A.high) @ abs(B.high))).all()
