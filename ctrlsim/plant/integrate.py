"""Run a continuous plant with its input held, counting every call."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, as_count, as_number, as_vector, dense, is_sparse
from ctrlsim._quiet import quiet
from ctrlsim.errors import InputError, PlantError
from ctrlsim.numerics.differences import differences
from ctrlsim.numerics.lu import LU, factorise
from ctrlsim.plant.adapt import PlantLike, as_plant
from ctrlsim.plant.base import Plant
from ctrlsim.plant.bdf import StalledError, bdf
from ctrlsim.plant.descriptor import DescriptorPlant

_SMALL = 200
"""Up to this many states, a dense Jacobian from differences is affordable."""
_ROUNDING = 100 * np.finfo(float).eps
_TINY = 1e-140
"""An absolute tolerance that only keeps 0 / 0 away."""


def integrate(
    plant: PlantLike,
    x: ArrayLike,
    u: ArrayLike,
    duration: float,
    max_calls: int | None = None,
    *,
    rtol: float = 1e-6,
) -> Array | None:
    """Return the state that a continuous plant reaches from ``x`` with ``u`` held.

    Every evaluation is a query. A plant that has a Jacobian is stepped implicitly with it. Any
    other gets LSODA if it has at most 200 states, and an explicit Runge–Kutta pair if more.

    Parameters
    ----------
    plant : Plant
        A plant with ``dt=0``.
    x, u : array_like
        The first state, and the input.
    duration : float
        How long to run.
    max_calls : int, optional
        The most queries to make. The result is None if they do not suffice.
    rtol : float
        The error allowed in a step, relative to the state's distance from the steady state.

    Returns
    -------
    ndarray or None
        The last state; None if ``max_calls`` did not suffice.

    Examples
    --------
    >>> import ctrlsim as cs
    >>> from ctrlsim.plant.integrate import integrate
    >>> lag = cs.Plant(lambda x, u: u - x, x_ss=[0], u_ss=[0], dt=0)
    >>> integrate(lag, x=[1], u=[0], duration=1).round(3)
    array([0.368])
    """
    plant = as_plant(plant)
    if plant.dt:
        raise InputError(
            f"{plant.name} is discrete (dt={plant.dt:g}), so there is nothing to integrate. "
            "Step it with plant(x, u)."
        )
    x, u = as_vector(x, "x", plant.n_states), as_vector(u, "u", plant.n_inputs)
    duration, rtol = as_number(duration, "duration", at_least=0), as_number(rtol, "rtol", above=0)
    run = _Run(plant, u, None if max_calls is None else as_count(max_calls, "max_calls"))
    if duration == 0:
        return x
    start = x - plant.x_ss
    try:
        run.linearise(start)
        if run.jacobian is None:
            return plant.x_ss + _without_jacobian(run, start, duration, rtol)
        atol = _ROUNDING * run.norm(plant.x_ss) + _TINY
        return plant.x_ss + bdf(run, start, duration, rtol, atol)
    except _SpentError:
        return None
    except StalledError as error:
        raise PlantError(
            f"The run of {plant.name} cannot pass t = {error.args[0]:.6g} of {duration:g}: its "
            "state blows up there, or its answers are not smooth. Try a shorter or gentler run."
        ) from None


def implicit_step(plant: Plant, x: Array, u: Array, duration: float) -> Array:
    """Return the state after one linearly implicit Euler step, which takes one query.

    The step is ``duration (I − duration J)⁻¹ f(x, u)``, with the steady state's Jacobian ``J``.
    """
    solvers = plant._step_solvers
    if duration not in solvers:
        run = _Run(plant, plant.u_ss, None)
        run.linearise(np.zeros(plant.n_states))
        if plant.dt or run.jacobian is None:
            raise InputError(
                f"Implicit steps need a continuous plant with a Jacobian, unlike {plant.name}."
            )
        if len(solvers) >= 8:
            del solvers[next(iter(solvers))]
        solvers[duration] = run.resolvent(duration)
    return x + duration * solvers[duration](plant(x, u))


class _SpentError(Exception):
    """The budget of calls is used up."""


class _Run:
    """The plant as an equation for the deviation from its steady state, within a budget."""

    def __init__(self, plant: Plant, u: Array, max_calls: int | None) -> None:
        self.plant, self._u, self._left = plant, u, max_calls
        self._scales = np.sqrt(plant.weights / plant.weights.max())
        self._linearised_at: Array | None = None

    def __call__(self, y: Array) -> Array:
        if self._left is not None:
            if self._left == 0:
                raise _SpentError
            self._left -= 1
        return self.plant(self.plant.x_ss + y, self._u)

    def linearise(self, y: Array) -> None:
        if self._linearised_at is None or not np.array_equal(y, self._linearised_at):
            self.jacobian = self.plant.jacobian(self.plant.x_ss + y, self._u)
            self._linearised_at = y.copy()

    def resolvent(self, c: float) -> Callable[[Array], Array]:
        import scipy.sparse as sp

        if self.jacobian is None:
            raise InputError(f"Implicit steps need a Jacobian, and {self.plant.name} has none.")
        A, _, E = self.jacobian
        if isinstance(self.plant, DescriptorPlant):
            return self.plant._derivative.resolvent(A, c)
        if E is None and not is_sparse(A):
            return factorise(np.eye(len(A)) - c * A)
        mass = sp.eye_array(A.shape[0], format="csr") if E is None else sp.csr_array(E)
        factor = LU(mass - c * sp.csr_array(A))
        return lambda b: factor.solve(mass @ b)

    def norm(self, y: Array) -> float:
        from scipy.linalg import norm  # Unlike NumPy's, it does not overflow at 1e154.

        return float(norm(self._scales * y, check_finite=False))


def _without_jacobian(run: _Run, y: Array, duration: float, rtol: float) -> Array:
    from scipy.integrate import LSODA, RK45

    slope = run(y)
    if not slope.any():
        return y
    # From rest, the slope gives the only size there is; a stiff plant stays far below it.
    size = 1e-3 * np.abs(y).max() or 1e-6 * duration * np.abs(slope).max()
    atol = rtol * size + _ROUNDING * np.abs(run.plant.x_ss) + _TINY
    failures: list[BaseException] = []

    def f(t: float, state: Array) -> Array:
        if np.array_equal(state, y):
            return slope.copy()
        # An exception must not pass through LSODA's compiled code; it waits for the step's end.
        try:
            if not failures and not np.isfinite(state).all():
                raise StalledError(t)
            return np.zeros_like(y) if failures else run(state)
        except BaseException as error:
            failures.append(error)
            return np.zeros_like(y)

    def slopes(t: float, state: Array) -> Array:
        # LSODA's own steps suit the deviation, and would be lost in rounding beside x_ss.
        sizes = np.abs(run.plant.x_ss) + np.abs(state) + size
        return dense(differences(partial(f, t), state, central=False, sizes=sizes))

    method = partial(LSODA, jac=slopes) if y.size <= _SMALL else RK45
    solver = method(f, 0.0, y.copy(), duration, rtol=max(rtol, _ROUNDING), atol=atol)
    standstill = 0
    while solver.status == "running" and not failures and standstill < 10:
        before = solver.t
        with quiet(UserWarning, "lsoda"):
            solver.step()
        standstill = standstill + 1 if solver.t - before <= 1e-14 * before else 0
    if failures:
        raise failures[0]
    if solver.status != "finished":
        raise StalledError(solver.t)
    return solver.y
