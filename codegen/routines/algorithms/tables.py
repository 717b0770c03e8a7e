"""The search of a table's axis, for a language that passes no arrays to functions."""

import numpy as np

from ....symbolic.names import Array


def position(points: Array, a: float, *, overhang: float) -> float:
    """Give i at point i, straight between points, and little more beyond the ends."""
    low, high = 0, len(points) - 1
    for _ in range(len(points)):
        if high - low <= 1:
            break
        middle = (low + high) // 2
        if a < points[middle]:
            high = middle
        else:
            low = middle
    found = low + (a - points[low]) / (points[high] - points[low])
    return np.clip(found, -overhang, len(points) - 1 + overhang)
