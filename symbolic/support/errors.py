"""The errors and the warning that symloop raises on purpose."""

import inspect
import warnings
from types import FrameType


class SymloopError(Exception):
    """The base of every error raised on purpose."""


class ModelError(SymloopError):
    """The equations, or a name or value given for them, are not valid."""


class DesignError(SymloopError):
    """An equilibrium, gain or certificate does not exist, or failed its check."""


class SimulationError(SymloopError):
    """A run could not be completed."""


class DataError(SymloopError):
    """A file or a time series cannot be read without guessing."""


class ExportError(SymloopError):
    """Code cannot be generated, compiled or written as asked."""


class UnknownNameError(ModelError, KeyError):
    """A name that the model does not have. It is a KeyError so that mappings behave."""

    __str__ = Exception.__str__


class SymloopWarning(UserWarning):
    """Something that the user should know, but that does not stop the work."""


def warn(message: str) -> None:
    """Issue a SymloopWarning that points at the caller's own line."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("symloop."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SymloopWarning, stacklevel=level)
