"""The plant: a function, its steady state, and a count of its calls."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_matrix, as_number, as_vector, counted
from ctrlsim.errors import CtrlsimError, InputError, PlantError
from ctrlsim.plant.states import Form, checked_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Unstated(float):
    """A default that can be told from the same number given on purpose."""


UNSTATED_DT = _Unstated(0.1)


class Jacobian(NamedTuple):
    """A linearisation ``E x⁺ = A x + B u``, or ``E x' = A x + B u``. ``E=None`` is the identity."""

    A: Matrix
    B: Matrix
    E: Matrix | None = None


class Plant:
    """A system ``x⁺ = f(x, u)``, or ``x' = f(x, u)`` if ``dt=0``, with a steady state.

    Building a plant calls nothing. Calling it, ``plant(x, u)``, is one *query*.

    Parameters
    ----------
    f : callable
        ``f(x, u)`` takes arrays like ``x_ss`` and ``u_ss``. It returns the next state, or the
        derivative if ``dt=0``.
    x_ss, u_ss : array_like
        The steady state and the input that holds it. The state may have any shape, and be complex.
        Everything but ``f`` and ``output`` sees it as `flatten` gives it.
    dt : float
        The sampling time; 0 means continuous time. If it is left out, it is 0.1, with a warning.
    weights : array_like, optional
        One non-negative number a state: the diagonal of the inner product that measures states.
        0 marks an algebraic state, which ``f`` computes but does not depend on.
    scale : float or array_like, optional
        Each state's typical size. By default it is found from ``x_ss`` and from the answers.
    output : callable or matrix, optional
        The outputs ``y = output(x, u)``, or ``y = C x``. By default the state itself.
    jacobian : callable, optional
        ``jacobian(x, u)`` returns ``(A, B)``, dense or sparse. It serves analysis and
        simulation; inference never uses it.
    adjoint : callable, optional
        ``adjoint(w)`` returns ``(Aᵀ w, Bᵀ w)`` at the steady state, for
        ``stabilize(..., adjoint=True)``.
    name : str, optional
        The name in reports and errors.

    Attributes
    ----------
    queries : int
        The calls of ``f`` so far, whatever they were for.
    adjoint_calls : int
        The calls of the adjoint so far.
    C, D : matrix or None
        The outputs ``y = C x + D u``, where they are linear. ``D=None`` is zero.
    state_names, input_names, output_names : list of str or None
        The signals' names, where they have any.
    picture : callable or None
        ``picture(ax, x)`` draws a state for `plot_state`, in place of the line plot.
    places : ndarray or None
        Where ``picture`` draws each state, (states, 2). NaN as the second number marks a vertical
        line.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> plant = cs.Plant(lambda x, u: 1.5 * x + u, x_ss=[0], u_ss=[0], dt=0.1)
    >>> plant([2], [1]), plant.queries
    (array([4.]), 1)
    """

    def __init__(
        self,
        f: Callable[[Array, Array], ArrayLike],
        x_ss: ArrayLike,
        u_ss: ArrayLike,
        dt: float = UNSTATED_DT,
        weights: ArrayLike | None = None,
        *,
        scale: ArrayLike | None = None,
        output: Callable[[Array, Array], ArrayLike] | Matrix | None = None,
        jacobian: Callable[[Array, Array], tuple[Matrix, Matrix]] | None = None,
        adjoint: Callable[[Array], tuple[ArrayLike, ArrayLike]] | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(f):
            raise InputError(f"f must be a function f(x, u), not {type(f).__name__}.")
        self._form, self._origin = Form.of(x_ss), None
        self.x_ss, self.u_ss, self.dt, self.weights = operating_point(x_ss, u_ss, dt, weights)
        self.scale = checked_scale(self.per_entry(scale, "scale"), self.x_ss.size)
        self.name = name or "plant"
        self.queries = 0
        self.adjoint_calls = 0
        self._f = f
        self._step_solvers: dict[float, Callable[[Array], Array]] = {}
        self._jacobian = jacobian
        self._adjoint = adjoint
        self._output = output if callable(output) else None
        self.state_names: list[str] | None = None
        self.input_names: list[str] | None = None
        self.output_names: list[str] | None = None
        self.picture: Callable[[Axes, Array], None] | None = None
        self.places: Array | None = None
        self.C: Matrix | None = None
        self.D: Array | None = None
        if output is not None and not callable(output):
            self.C = as_matrix(output, "output", columns=self.n_states)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.x_ss.size

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return self.u_ss.size

    def flatten(self, x: ArrayLike, name: str = "x") -> Array:
        """Return a state as the real vector that gains act on: real parts first, if complex."""
        return as_vector(x if self._form is None else self._form.flatten(x), name, self.n_states)

    def unflatten(self, x: ArrayLike) -> Array:
        """Return such a vector in the shape that ``f`` takes."""
        return self.flatten(x) if self._form is None else self._form.restore(self.flatten(x))

    def per_entry(self, values: ArrayLike | None, name: str) -> ArrayLike | None:
        """Return numbers that were given in the state's shape, for the flat state."""
        return values if self._form is None else self._form.spread(values, name)

    def at(self, x_ss: ArrayLike, u_ss: ArrayLike | None = None) -> Self:
        """Return the same plant at another steady state. Its queries count for this one too."""
        other = copy.copy(self)
        other.x_ss, other.u_ss = self._point(x_ss, u_ss)
        other._origin = self  # type: ignore[assignment]
        return other

    def __call__(self, x: ArrayLike, u: ArrayLike) -> Array:
        """Make one query: return ``f(x, u)``, checked."""
        x, u, form = self.flatten(x), as_vector(u, "u", self.n_inputs), self._form
        self.queries += 1
        if self._origin is not None:
            self._origin.queries += 1
        where = f"query {self.queries} of {self.name}"
        try:
            answer = self._f(x, u) if form is None else form.flatten(self._f(form.restore(x), u))
        except CtrlsimError:
            raise
        except Exception as error:
            problem = f"{where} raised {type(error).__name__}: {error}"
            if self.queries == 1:
                sizes = f"{counted(x.size, 'state')} and {counted(u.size, 'input')}"
                problem += f"\nIt was called as f(x, u) with {sizes}, the sizes of x_ss and u_ss."
            raise PlantError(problem) from error
        return checked_answer(answer, self.n_states, where)

    def output(self, x: ArrayLike, u: ArrayLike) -> Array:
        """Return the outputs at ``(x, u)``. This is not a query."""
        x = np.asarray(x, dtype=float) if self._form is None else self.flatten(x)
        if self._output is not None:
            x = x if self._form is None else self._form.restore(x)
            return as_vector(self._output(x, np.asarray(u, dtype=float)), f"{self.name}'s output")
        y = x if self.C is None else self.C @ x
        return y if self.D is None else y + self.D @ np.asarray(u, dtype=float).reshape(-1)

    def jacobian(self, x: ArrayLike | None = None, u: ArrayLike | None = None) -> Jacobian | None:
        """Return the exact linearisation, by default at the steady state; None if unknown."""
        if self._jacobian is None:
            return None
        A, B = self._jacobian(*self._point(x, u))
        n, p = self.n_states, self.n_inputs
        return Jacobian(as_matrix(A, "jacobian's A", n, n), as_matrix(B, "jacobian's B", n, p))

    @property
    def has_adjoint(self) -> bool:
        """Whether `adjoint` can be called."""
        return self._adjoint is not None

    def adjoint(self, w: ArrayLike) -> tuple[Array, Array]:
        """Return ``(Aᵀ w, Bᵀ w)`` for the linearisation of ``f`` at the steady state."""
        if self._adjoint is None:
            raise InputError(f"{self.name} has no adjoint. Give one with Plant(..., adjoint=).")
        self.adjoint_calls += 1
        where = f"adjoint call {self.adjoint_calls} of {self.name}"
        answer = self._adjoint(as_vector(w, "w", self.n_states))
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise PlantError(f"{where} must return the pair (Aᵀ w, Bᵀ w).")
        return (
            checked_answer(answer[0], self.n_states, where),
            checked_answer(answer[1], self.n_inputs, where),
        )

    def plot_state(self, x: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
        """Draw a state, by default the steady one, and return the matplotlib axes."""
        from ctrlsim.plot import style

        x = self._point(x, None)[0]
        if ax is None:
            ax = style.figure()[1]
        if self.picture is not None:
            self.picture(ax, x)
            return ax
        few = self.n_states <= 20
        ax.plot(x, "o-" if few else "-", color=style.COLOURS[0])
        ax.set(xlabel="state", ylabel="value")
        if few:
            ax.set_xticks(range(self.n_states), self.state_names)
        return ax

    def _point(self, x: ArrayLike | None, u: ArrayLike | None) -> tuple[Array, Array]:
        return (
            self.flatten(self.x_ss if x is None else x),
            as_vector(self.u_ss if u is None else u, "u", self.n_inputs),
        )

    def __getstate__(self) -> dict[str, Any]:
        # Factorisations cannot be pickled.
        return vars(self) | {"_step_solvers": {}}

    def __repr__(self) -> str:
        time = f"dt={self.dt:g}" if self.dt else "continuous"
        size = f"{counted(self.n_states, 'state')}, {counted(self.n_inputs, 'input')}"
        kind = next(c.__name__ for c in type(self).__mro__ if not c.__name__.startswith("_"))
        return f"<{kind} {self.name!r}: {size}, {time}>"


def operating_point(
    x_ss: ArrayLike, u_ss: ArrayLike, dt: float, weights: ArrayLike | None
) -> tuple[Array, Array, float, Array]:
    """Check all that a method may know of a plant before it asks anything."""
    if dt is UNSTATED_DT:
        # No answer tells a derivative from a next state, and the verdict depends on it.
        message = "dt was not given, so f is taken to return the next state, with dt=0.1."
        warnings.warn(f"{message} If it returns a derivative, pass dt=0.", stacklevel=3)
    if (form := Form.of(x_ss)) is not None:
        x_ss, weights = form.flatten(x_ss), form.spread(weights, "weights")
    x, u = as_vector(x_ss, "x_ss"), as_vector(u_ss, "u_ss")
    if x.size == 0:
        raise InputError("x_ss is empty: a plant needs at least one state.")
    w = np.ones(x.size) if weights is None else as_vector(weights, "weights", x.size)
    if (w < 0).any():
        raise InputError(f"weights must not be negative, but entry {w.argmin()} is {w.min():g}.")
    if not w.any():
        raise InputError("weights are all 0: at least one state must not be algebraic.")
    return x, u, as_number(dt, "dt", at_least=0), w


def checked_answer(answer: object, size: int, where: str) -> Array:
    """Return a plant's answer as a new finite vector; ``where`` names the query."""
    try:
        return as_vector(answer, f"the answer to {where}", size)
    except InputError as error:
        parts = answer if isinstance(answer, list | tuple) else ()
        mixed = {getattr(part, "ndim", 0) for part in parts} == {0, 1}
        hint = " It mixes numbers and arrays. Even a single input is an array: write u[0]."
        raise PlantError(f"{error}{hint if mixed else ''}") from None
