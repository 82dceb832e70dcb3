"""Four small unstable plants for teaching. They are continuous unless given a ``dt``."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ctrlsim._checks import Array, as_number
from ctrlsim.plant import Plant
from ctrlsim.plot.style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cart_pole(
    dt: float = 0.0,
    *,
    cart_mass: float = 1.0,
    pole_mass: float = 0.1,
    length: float = 0.5,
    gravity: float = 9.81,
) -> Plant:
    """Return a pendulum balanced upright on a cart: 4 states, 1 input.

    The state is the cart's position, the pole's angle from upright, and their rates. The input
    is the force on the cart, and the outputs are the position and the angle. Units are SI.

    Parameters
    ----------
    dt : float
        The sampling time; 0 means continuous time.
    cart_mass, pole_mass, length, gravity : float
        The pole's mass sits at its tip, ``length`` from the pivot.

    Returns
    -------
    Plant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.cart_pole(pole_mass=0.2).n_states
    4
    """
    M, m, length, g = _positive(
        cart_mass=cart_mass, pole_mass=pole_mass, length=length, gravity=gravity
    )
    plant = _build(
        "cart_pole",
        partial(_cart_pole, M, m, length, g),
        dt,
        states={"position": 0.0, "angle": 0.0, "velocity": 0.0, "angular velocity": 0.0},
        inputs={"force": 0.0},
        outputs=[0, 1],
    )
    plant.picture = partial(_cart_picture, length)
    return plant


def _cart_pole(M: float, m: float, length: float, g: float, x: Array, u: Array) -> Array:
    _, angle, velocity, spin = x
    sin, cos = np.sin(angle), np.cos(angle)
    acceleration = (u[0] + m * sin * (length * spin**2 - g * cos)) / (M + m * sin**2)
    return np.array([velocity, spin, acceleration, (g * sin - acceleration * cos) / length])


def _cart_picture(length: float, ax: Axes, x: Array) -> None:
    tip = x[0] + length * np.sin(x[1]), length * np.cos(x[1])
    ax.axhline(-0.2 * length, color="0.5")
    ax.bar(x[0], 0.2 * length, 0.6 * length, -0.2 * length, color=COLOURS[0])
    ax.plot([x[0], tip[0]], [0, tip[1]], "o-", color=COLOURS[1], linewidth=3, markevery=[1], ms=12)
    reach = abs(x[0]) + 2 * length
    ax.set(aspect="equal", xlim=(-reach, reach), ylim=(-1.2 * length, 1.2 * length))
    ax.set(xlabel="position (m)", ylabel="height (m)")


def magnetic_levitation(
    dt: float = 0.0,
    *,
    gap: float = 0.01,
    mass: float = 0.05,
    force_constant: float = 5e-5,
    resistance: float = 10.0,
    inductance: float = 0.1,
    gravity: float = 9.81,
) -> Plant:
    """Return a steel ball that hangs below an electromagnet: 3 states, 1 input.

    The state is the gap z, its rate and the coil's current i. The input is the coil's voltage,
    and the output is the gap. Units are SI::

        m z'' = m g − k (i / z)²,    L i' = u − R i

    Parameters
    ----------
    dt : float
        The sampling time; 0 means continuous time.
    gap : float
        The gap at the steady state.
    mass, force_constant, resistance, inductance, gravity : float
        m, k, R, L and g.

    Returns
    -------
    Plant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.magnetic_levitation(gap=0.02).n_states
    3
    """
    z, m, k, R, L, g = _positive(
        gap=gap,
        mass=mass,
        force_constant=force_constant,
        resistance=resistance,
        inductance=inductance,
        gravity=gravity,
    )
    current = z * math.sqrt(m * g / k)
    plant = _build(
        "magnetic_levitation",
        partial(_levitation, m, k, R, L, g),
        dt,
        states={"gap": z, "velocity": 0.0, "current": current},
        inputs={"voltage": R * current},
        outputs=[0],
    )
    plant.picture = partial(_ball_picture, z)
    return plant


def _levitation(m: float, k: float, R: float, L: float, g: float, x: Array, u: Array) -> Array:
    gap, velocity, current = x
    return np.array([velocity, g - k / m * (current / gap) ** 2, (u[0] - R * current) / L])


def _ball_picture(steady: float, ax: Axes, x: Array) -> None:
    bottom = 2e3 * max(steady, x[0])
    ax.bar(0, -0.2 * bottom, 0.8, color=COLOURS[0], label=f"magnet, {x[2]:.3g} A")
    ax.axhline(1e3 * steady, color="0.5", linestyle="--", label="steady gap")
    ax.plot(0, 1e3 * x[0], "o", color=COLOURS[1], ms=14, label="ball")
    ax.set(xlim=(-2, 2), xticks=[], ylim=(bottom, -0.2 * bottom), ylabel="gap (mm)")
    ax.legend(loc="lower right", markerscale=0.6)


def lorenz(
    dt: float = 0.0, *, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3
) -> Plant:
    """Return Lorenz's chaotic convection, forced in its second equation: 3 states, 1 input.

    The outputs are the state. The steady state is the centre of the wing with ``x > 0``, or the
    origin if ``ρ ≤ 1``::

        x' = σ (y − x),    y' = x (ρ − z) − y + u,    z' = x y − β z

    Parameters
    ----------
    dt : float
        The sampling time; 0 means continuous time.
    sigma, rho, beta : float
        σ, ρ and β.

    Returns
    -------
    Plant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.lorenz().x_ss.round(2)
    array([ 8.49,  8.49, 27.  ])
    """
    sigma, rho, beta = _positive(sigma=sigma, rho=rho, beta=beta)
    z = max(rho - 1, 0.0)
    plant = _build(
        "lorenz",
        partial(_lorenz, sigma, rho, beta),
        dt,
        states={"x": math.sqrt(beta * z), "y": math.sqrt(beta * z), "z": z},
        inputs={"u": 0.0},
        outputs=[0, 1, 2],
    )
    plant.picture = partial(_phase_plane, plant.x_ss, {0: "x", 2: "z"}, (-rho, rho), (0, 2 * rho))
    return plant


def _lorenz(sigma: float, rho: float, beta: float, state: Array, u: Array) -> Array:
    x, y, z = state
    return np.array([sigma * (y - x), x * (rho - z) - y + u[0], x * y - beta * z])


def stirred_tank(
    dt: float = 0.0,
    *,
    temperature: float = 350.0,
    dilution: float = 1.0,
    feed_concentration: float = 1.0,
    feed_temperature: float = 350.0,
    rate_constant: float = 7.2e10,
    activation: float = 8750.0,
    heat_release: float = 5e4 / 239,
    cooling: float = 500 / 239,
) -> Plant:
    """Return a cooled stirred tank with an exothermic reaction: 2 states, 1 input.

    The state, and the output, is the concentration c (mol/L) and the temperature T (K). The input
    is the coolant's temperature. Time is in minutes::

        c' = q (c_feed − c) − r,    T' = q (T_feed − T) + h r + a (u − T),    r = k c exp(−Θ / T)

    Parameters
    ----------
    dt : float
        The sampling time; 0 means continuous time.
    temperature : float
        T at the steady state. The default is the unstable middle one of three.
    dilution, feed_concentration, feed_temperature : float
        q, c_feed and T_feed.
    rate_constant, activation, heat_release, cooling : float
        k, Θ, h and a.

    Returns
    -------
    Plant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.stirred_tank().x_ss.round(1)
    array([  0.5, 350. ])
    """
    T, *parameters = _positive(
        temperature=temperature,
        dilution=dilution,
        feed_concentration=feed_concentration,
        feed_temperature=feed_temperature,
        rate_constant=rate_constant,
        activation=activation,
        heat_release=heat_release,
        cooling=cooling,
    )
    q, c_feed, T_feed, k, theta, h, a = parameters
    c = q * c_feed / (q + k * math.exp(-theta / T))
    plant = _build(
        "stirred_tank",
        partial(_tank, parameters),
        dt,
        states={"concentration": c, "temperature": T},
        inputs={"coolant temperature": T - q * (T_feed - T + h * (c_feed - c)) / a},
        outputs=[0, 1],
    )
    labels = {0: "concentration (mol/L)", 1: "temperature (K)"}
    plant.picture = partial(_phase_plane, plant.x_ss, labels, (0, c_feed), (0.85 * T, 1.25 * T))
    return plant


def _tank(parameters: list[float], x: Array, u: Array) -> Array:
    q, c_feed, T_feed, k, theta, h, a = parameters
    c, T = x
    rate = k * c * np.exp(-theta / T)
    return np.array([q * (c_feed - c) - rate, q * (T_feed - T) + h * rate + a * (u[0] - T)])


def _phase_plane(
    x_ss: Array,
    labels: dict[int, str],
    width: tuple[float, float],
    height: tuple[float, float],
    ax: Axes,
    x: Array,
) -> None:
    across, up = labels
    ax.plot(x_ss[across], x_ss[up], "+", color="black", ms=12, label="steady state")
    ax.plot(x[across], x[up], "o", color=COLOURS[1], label="state")
    ax.update_datalim(np.column_stack([width, height]))
    ax.autoscale_view()
    ax.set(xlabel=labels[across], ylabel=labels[up])
    ax.legend()


def _positive(**values: float) -> list[float]:
    return [as_number(value, name, above=0) for name, value in values.items()]


def _build(
    name: str,
    f: Callable[[Array, Array], Array],
    dt: float,
    states: dict[str, float],
    inputs: dict[str, float],
    outputs: list[int],
) -> Plant:
    x_ss, u_ss = np.array(list(states.values())), np.array(list(inputs.values()))
    if dt := as_number(dt, "dt", at_least=0):
        f = _Sampled(f, dt, np.abs(np.linalg.eigvals(_jacobian(f, x_ss, u_ss)[0])).max())
    plant = Plant(
        f,
        x_ss,
        u_ss,
        dt,
        output=np.eye(x_ss.size)[outputs],
        jacobian=partial(_jacobian, f),
        adjoint=partial(_adjoint, f, x_ss, u_ss),
        name=name,
    )
    plant.state_names, plant.input_names = list(states), list(inputs)
    plant.output_names = [plant.state_names[i] for i in outputs]
    return plant


@dataclass(frozen=True)
class _Sampled:
    """The state after ``dt`` with the input held. It takes complex numbers, for `_jacobian`."""

    f: Callable[[Array, Array], Array]
    dt: float
    fastest_rate: float

    def __call__(self, x: Array, u: Array) -> Array:
        from scipy.integrate import solve_ivp

        # The bound on the step keeps small deviations accurate, which the tolerance cannot see.
        step = min(self.dt, 0.5 / self.fastest_rate)
        run = solve_ivp(
            lambda t, state: self.f(state, u),
            (0, self.dt),
            x,
            method="DOP853",
            first_step=step,
            max_step=step,
            rtol=1e-9,
            atol=1e-12,
        )
        if not run.success:
            raise ArithmeticError(f"the state blows up {run.t[-1]:.3g} into the sampling step")
        return run.y[:, -1]


def _jacobian(f: Callable[[Array, Array], Array], x: Array, u: Array) -> tuple[Array, Array]:
    """Differentiate by a complex step, which is exact to rounding."""
    n, points = x.size, np.r_[x, u] + 1e-30j * np.eye(x.size + u.size)
    J = np.column_stack([f(point[:n], point[n:]).imag for point in points]) / 1e-30
    return J[:, :n], J[:, n:]


def _adjoint(
    f: Callable[[Array, Array], Array], x: Array, u: Array, w: Array
) -> tuple[Array, Array]:
    A, B = _jacobian(f, x, u)
    return A.T @ w, B.T @ w
