"""The errors and the warning that symloop raises on purpose."""

import inspect
import warnings
from types import FrameType

from .terminal import printable


class SymloopError(Exception):
    """The base of every error raised on purpose. Its message says what is wrong, and what to try.

    Examples
    --------
    >>> import symloop as sl
    >>> try:
    ...     sl.plants.chemostat().with_parameters({"D": 2})
    ... except sl.SymloopError as error:
    ...     print(error)
    D = 2 is outside its bounds, 0 to 1.5.
    """

    def __str__(self) -> str:
        return printable(Exception.__str__(self))  # a KeyError's own would add quotes


class ModelError(SymloopError):
    """The equations, or a name or value given for them, are not valid.

    Examples
    --------
    >>> import symloop as sl
    >>> try:
    ...     sl.plants.chemostat().with_parameters({"mu_mx": 1.2})
    ... except sl.ModelError as error:
    ...     print(error)
    there is no parameter named 'mu_mx'. Did you mean 'mu_max'?
    """


class DesignError(SymloopError):
    """An equilibrium, gain or certificate does not exist, or failed its check.

    Examples
    --------
    No gain can stabilise an unstable state that the input does not reach:

    >>> import control
    >>> import symloop as sl
    >>> try:
    ...     sl.lqr(control.ss(1, 0, 1, 0), Q=1, R=1)
    ... except sl.DesignError as error:
    ...     print(error)
    the mode at 1 (mostly x[0]) cannot be moved by the input 'u[0]'. ...
    """


class SimulationError(SymloopError):
    """A run could not be completed: a state blew up, a rate was not finite, or the step stalled.

    Examples
    --------
    The message names the state and the time. Catch it to go on past a start that fails:

    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> plant = sl.Model({x: u - x}, inputs={u: 1})
    >>> for start in (0, 2):
    ...     try:
    ...         print(round(sl.simulate(plant, t=1, initial={x: start})[x][-1], 2))
    ...     except sl.SimulationError as error:
    ...         print(f"from {start}: {error}")
    0.63
    1.37
    """


class DataError(SymloopError):
    """A file or a time series cannot be read without guessing.

    Examples
    --------
    >>> import symloop as sl
    >>> try:
    ...     sl.read_results("missing.json")
    ... except sl.DataError as error:
    ...     print(error)
    cannot read missing.json: ...
    """


class ExportError(SymloopError):
    """Code cannot be generated, compiled or written as asked.

    Examples
    --------
    >>> import symloop as sl
    >>> try:
    ...     sl.export(sl.plants.chemostat(), "generated", "fortran")
    ... except sl.ExportError as error:
    ...     print(error)
    the language is 'c', 'numpy', 'st' or 'fmu', not 'fortran'.
    """


class UnknownNameError(ModelError, KeyError):
    """A name that the model does not have. It is a KeyError too, as a mapping's users expect."""


class SymloopWarning(UserWarning):
    """Something that the user should know, but that does not stop the work.

    Examples
    --------
    To make every such warning an error, as in a test:

    >>> import warnings
    >>> import control
    >>> import symloop as sl
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sl.SymloopWarning)
    ...     try:
    ...         sl.place(control.ss(-1, 1, 1, 0), [2])
    ...     except sl.SymloopWarning as warning:
    ...         print(warning)
    one of the poles that were asked for is unstable.
    """


# The last two stand between our own frames, for a with statement and a cached property.
_NOT_THE_USERS = ("symloop.", "contextlib", "functools")


def warn(message: str) -> None:
    """Issue a SymloopWarning that points at the first line outside symloop, the user's own."""
    frame: FrameType | None = inspect.currentframe()
    stack_level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, SymloopWarning, stacklevel=stack_level)
