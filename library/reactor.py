"""The non-adiabatic tubular reactor (Heinemann and Poore, 1981)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ctrlsim._checks import Array, Matrix, as_count, as_number
from ctrlsim.errors import PlantError
from ctrlsim.plant import DescriptorPlant
from ctrlsim.plot.style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COARSE = 40


def tubular_reactor(
    dt: float = 0.01,
    *,
    n: int = 1999,
    damkoehler: float = 0.167,
    peclet: float = 5.0,
    activation: float = 25.0,
    cooling: float = 2.5,
    heat_release: float = 0.5,
) -> DescriptorPlant:
    """Return a tubular reactor whose steady state oscillates away: ``2 n`` states, 2 inputs.

    The state is the concentration ψ and then the temperature θ along ``0 < s < 1``::

        ψ' = ψ_ss / Pe − ψ_s − r,                   r = Da ψ exp(γ − γ/θ)
        θ' = θ_ss / Pe − θ_s − β (θ − u₂) + b r

    The inputs are the feed's concentration and the coolant's temperature, both 1 at rest. The
    outputs are ψ and θ at the outlet. The parameters are a reconstruction of the paper's.

    Parameters
    ----------
    dt : float
        The sampling time; 0 means continuous time.
    n : int
        The inner grid points.
    damkoehler, peclet, activation, cooling, heat_release : float
        Da, Pe, γ, β and b. Where they allow several steady states, the plant's is the one that
        Newton's method finds from the mean of a long run after start-up.

    Returns
    -------
    DescriptorPlant

    Examples
    --------
    >>> from ctrlsim import library
    >>> library.tubular_reactor(n=50).n_states
    100
    """
    n = as_count(n, "n", 3)
    parameters = (
        as_number(damkoehler, "damkoehler", at_least=0),
        as_number(peclet, "peclet", above=0),
        as_number(activation, "activation", at_least=0),
        as_number(cooling, "cooling", at_least=0),
        as_number(heat_release, "heat_release"),
    )
    profiles = _coarse_profiles(min(n, _COARSE), parameters)
    guess = [np.interp(_grid(n), _grid(profile.size), profile) for profile in profiles]
    return _model(n, *parameters).at_steady_state(np.concatenate(guess)).with_dt(dt)


@lru_cache(maxsize=32)
def _coarse_profiles(n: int, parameters: tuple[float, ...]) -> Array:
    coarse = _model(n, *parameters)
    return coarse.at_steady_state(_mean_of_run(coarse)).x_ss.reshape(2, -1)


def _grid(n: int) -> Array:
    return np.arange(1, n + 1) / (n + 1)


def _model(n: int, Da: float, Pe: float, gamma: float, beta: float, b: float) -> DescriptorPlant:
    h = 1 / (n + 1)
    behind, ahead = 1 / (Pe * h * h) + 0.5 / h, 1 / (Pe * h * h) - 0.5 / h
    # The boundary values are z₀ = (z₁ + h Pe z_feed) / (1 + h Pe) and z_{n+1} = z_n.
    centre = np.full(n, -behind - ahead)
    centre[0] += behind / (1 + h * Pe)
    centre[-1] += ahead
    inflow = np.zeros(n)
    inflow[0] = behind * h * Pe / (1 + h * Pe)
    T = sp.diags_array([np.full(n - 1, behind), centre, np.full(n - 1, ahead)], offsets=[-1, 0, 1])
    B = np.zeros((2 * n, 2))
    B[:n, 0], B[n:, 1] = inflow, beta
    reaction = _Reaction(Da, gamma, b, inflow)
    plant = DescriptorPlant(
        sp.block_diag([T, T - beta * sp.eye_array(n)]),
        B,
        g=reaction,
        g_jacobian=reaction.jacobian,
        C=sp.csr_array(([1.0, 1.0], ([0, 1], [n - 1, 2 * n - 1])), shape=(2, 2 * n)),
        u_ss=[1.0, 1.0],
        name="tubular_reactor",
    )
    plant.input_names = ["feed concentration", "coolant temperature"]
    plant.output_names = ["outlet concentration", "outlet temperature"]
    plant.picture = _picture
    plant.places = np.c_[np.tile(_grid(n), 2), np.full(2 * n, np.nan)]
    return plant


def _mean_of_run(model: Any) -> Array:
    """Return the mean state of a run's end: a limit cycle goes round its steady state.

    Continuation in Da would not do, because it meets a fold.
    """
    from scipy.integrate import solve_ivp

    run = solve_ivp(
        lambda t, x: model.rhs(x, model.u_ss),
        (0, 30),
        np.ones(model.n_states),
        method="LSODA",
        t_eval=np.linspace(10, 30, 101),
        jac=lambda t, x: model.jacobian(x).A.toarray(),
        rtol=1e-4,
        atol=1e-6,
    )
    if not run.success:
        raise PlantError("No steady state of tubular_reactor was found: it runs away at start-up.")
    return run.y.mean(axis=1)


@dataclass(frozen=True)
class _Reaction:
    Da: float
    gamma: float
    b: float
    inflow: Array

    def __call__(self, x: Array) -> Array:
        psi, theta = x.reshape(2, -1)
        rate = self.Da * psi * np.exp(self.gamma - self.gamma / theta)
        return np.concatenate([-rate, self.b * rate + self.inflow])

    def jacobian(self, x: Array) -> Matrix:
        psi, theta = x.reshape(2, -1)
        by_psi = self.Da * np.exp(self.gamma - self.gamma / theta)
        by_theta = by_psi * psi * self.gamma / theta**2
        diagonals = [self.b * by_psi, np.concatenate([-by_psi, self.b * by_theta]), -by_theta]
        return sp.diags_array(diagonals, offsets=[-psi.size, 0, psi.size])


def _picture(ax: Axes, x: Array) -> None:
    psi, theta = x.reshape(2, -1)
    ax.plot(_grid(psi.size), psi, color=COLOURS[0], label="concentration ψ")
    ax.plot(_grid(psi.size), theta, color=COLOURS[1], label="temperature θ")
    ax.set(xlabel="position along the reactor", ylabel="relative to the feed", xlim=(0, 1))
    ax.legend()
