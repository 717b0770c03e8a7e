"""A model's rates and exact Jacobians as numbers."""

import numpy as np
from numpy.typing import ArrayLike

from ..symbolic.equations import ALGEBRAIC, DEAD_TIME, SAMPLE_TIMES
from ..symbolic.linear_systems import ModelLike, converted
from ..symbolic.model import Model, headline_of
from ..symbolic.names import Array, listing
from ..symbolic.support.errors import ModelError
from .evaluator import TIME_SLOT, evaluator, pack


class Numeric:
    """A model's rates, outputs and Jacobians as functions of arrays, made by ``numeric``.

    The last axis of ``x`` follows ``model.states``, and that of ``u`` follows ``model.inputs``.
    Any leading axes are a batch, over which ``x``, ``u`` and ``t`` broadcast together. The
    parameters have the model's values. Where the equations are undefined, the result is NaN or
    infinite.

    Attributes
    ----------
    model : Model
        The model whose equations are evaluated.
    backend : str
        What runs them: ``"c"``, or ``"numpy"`` if that was asked for or no C compiler works.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> functions = sl.numeric(sl.Model({x: u - x}, inputs={u: 1}))
    >>> functions.rhs([[0.0], [0.5], [1.0]], u=[2.0]).tolist()  # three states at once
    [[2.0], [1.5], [1.0]]
    """

    def __init__(self, model: Model, backend: str) -> None:
        self.model = model
        self._evaluator = evaluator(model, backend=backend)
        self.backend = "numpy" if self._evaluator.library is None else "c"
        self._p = pack(model)

    def __repr__(self) -> str:
        return f"<{self.backend} functions of {headline_of(self.model)}>"

    def _arguments(self, x: ArrayLike, u: ArrayLike | None, t: ArrayLike) -> tuple[Array, Array]:
        """Return the Evaluator's ``x`` and ``p``, broadcast to one batch."""
        eq = self.model.internal.equations
        m = len(eq.inputs)
        x = _vectors(x, eq.states, "x")
        u = self._p[:m] if u is None else _vectors(u, eq.inputs, "u")
        try:
            t = np.asarray(t, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise ModelError("t must be a number, or an array of numbers.") from None
        try:
            batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1], np.shape(t))
        except ValueError:
            shapes = f"{x.shape}, {u.shape} and {np.shape(t)}"
            raise ModelError(f"x, u and t have batches that do not match: {shapes}.") from None
        p = np.empty((*batch, len(self._p)))
        p[...] = self._p
        p[..., :m] = u
        p[..., TIME_SLOT] = t
        return np.broadcast_to(x, (*batch, x.shape[-1])), p

    def rhs(self, x: ArrayLike, u: ArrayLike | None = None, t: ArrayLike = 0) -> Array:
        """Return the rates ``x' = f(x, u, t)``.

        Parameters
        ----------
        x : array_like, shape (..., states)
            The states.
        u : array_like, shape (..., inputs), optional
            The inputs. The default is the model's nominal inputs.
        t : array_like, optional
            The time, which matters only if the equations hold it.

        Returns
        -------
        ndarray, shape (..., states)
            The rate of each state.

        Raises
        ------
        ModelError
            If an argument is not numeric, or its shape does not fit.
        """
        states, p = self._arguments(x, u, t)
        return self._evaluator.run("rates", states, p, len(self.model.initial))

    def outputs(self, x: ArrayLike, u: ArrayLike | None = None, t: ArrayLike = 0) -> Array:
        """Return the outputs ``y = g(x, u, t)``.

        Parameters
        ----------
        x : array_like, shape (..., states)
            The states.
        u : array_like, shape (..., inputs), optional
            The inputs. The default is the model's nominal inputs.
        t : array_like, optional
            The time, which matters only if the equations hold it.

        Returns
        -------
        ndarray, shape (..., outputs)
            The outputs, in the order of ``model.outputs``.

        Raises
        ------
        ModelError
            If an argument is not numeric, or its shape does not fit.
        """
        states, p = self._arguments(x, u, t)
        return self._evaluator.values(states, p).value[..., len(self.model.initial) :]

    def jacobians(
        self, x: ArrayLike, u: ArrayLike | None = None, t: ArrayLike = 0
    ) -> tuple[Array, Array, Array, Array]:
        """Return the exact Jacobians ``A = ∂f/∂x``, ``B = ∂f/∂u``, ``C = ∂g/∂x``, ``D = ∂g/∂u``.

        Exactly on a kink, such as ``Max(x, 0)`` at zero, a derivative is the mean of the two sides.

        Parameters
        ----------
        x : array_like, shape (..., states)
            The states.
        u : array_like, shape (..., inputs), optional
            The inputs. The default is the model's nominal inputs.
        t : array_like, optional
            The time, which matters only if the equations hold it.

        Returns
        -------
        A, B, C, D : ndarray
            Each has the batch along its leading axes, and the matrix along the last two.

        Raises
        ------
        ModelError
            If an argument is not numeric, or its shape does not fit.
        """
        states, p = self._arguments(x, u, t)
        J = self._evaluator.jacobian(states, p)
        n = len(self.model.initial)
        return J[..., :n, :n], J[..., :n, n:], J[..., n:, :n], J[..., n:, n:]


def _vectors(given: ArrayLike, names: tuple[str, ...], what: str) -> Array:
    """Return an array of floats whose last axis has an entry for each name."""
    try:
        array = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what} must be an array of numbers: {listing(names)}.") from None
    if array.shape[-1] != len(names):
        raise ModelError(
            f"{what} has shape {array.shape}, but its last axis must have length {len(names)}: "
            f"{listing(names)}."
        )
    return array


def numeric(model: ModelLike, backend: str = "c") -> Numeric:
    """Return the model's rates, outputs and Jacobians as functions of arrays.

    The Jacobians are exact to rounding: they come from forward-mode automatic differentiation, not
    from finite differences. Compiled code is compared with NumPy before its first use, and cached,
    so a model that differs only in its values compiles nothing.

    Parameters
    ----------
    model : Model
        The equations, with the values of the parameters and the nominal inputs.
    backend : {"c", "numpy"}
        What runs the equations. Without a working C compiler, ``"c"`` warns and uses NumPy.

    Returns
    -------
    Numeric
        With the methods ``rhs``, ``outputs`` and ``jacobians``.

    Raises
    ------
    ModelError
        If ``model`` is not a Model, the backend is unknown, or an equation holds a function for
        which no code can be generated, such as ``gamma``.

    References
    ----------
    Griewank and Walther, Evaluating Derivatives, 2nd edition, SIAM, 2008.

    Examples
    --------
    >>> import sympy as sp
    >>> import symloop as sl
    >>> x, u = sp.symbols("x u")
    >>> functions = sl.numeric(sl.Model({x: u - x}, inputs={u: 1}))
    >>> functions.rhs([0.25]).tolist()  # at the nominal input
    [0.75]
    >>> A, B, C, D = functions.jacobians([0.25])
    >>> A.tolist(), B.tolist()
    ([[-1.0]], [[1.0]])
    """
    model = converted(model)
    if not isinstance(model, Model):
        raise ModelError(f"numeric takes a Model, not a {type(model).__name__}.")
    if not isinstance(backend, str) or backend not in ("c", "numpy"):
        raise ModelError(f"the backend is 'c' or 'numpy', not {backend!r}.")
    advice = "Its rates are no function of the state alone. Use simulate or linearize."
    model.internal.equations.refuse("numeric", DEAD_TIME, ALGEBRAIC, advice=advice)
    model.internal.equations.refuse("numeric", SAMPLE_TIMES, advice="Use simulate.")
    return Numeric(model, backend)
