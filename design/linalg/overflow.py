"""One refusal for numbers that leave the range of floating point."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from ...symbolic.support.errors import DesignError

P = ParamSpec("P")
R = TypeVar("R")


def refuses_overflow(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function raise DesignError at the first infinity or NaN that it does not expect."""

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return function(*args, **kwargs)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            raise DesignError(
                f"{function.__name__} cannot be computed in floating point: its numbers are too "
                "large, too small or too far apart. Choose units that bring them nearer to one."
            ) from error

    return checked
