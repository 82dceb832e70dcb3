"""Design from the adjoint, whose Krylov space holds the left eigenvectors that a gain needs."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from ctrlsim.inference.auto import tuning
from ctrlsim.inference.auto.planning import modal_gain
from ctrlsim.inference.auto.reach import out_of_reach
from ctrlsim.inference.check import certificate
from ctrlsim.inference.check.known import Known
from ctrlsim.inference.check.probe import Probe
from ctrlsim.inference.check.study import Outcome
from ctrlsim.inference.check.subspaces import Arnoldi
from ctrlsim.inference.protocol.session import Asking
from ctrlsim.numerics.stability import Region


class AdjointDesigner:
    """Moves the modes that are outside the region, and leaves the others where they are.

    With ``Wᵀ A = T Wᵀ`` for those modes, ``z = Wᵀ x`` obeys ``z⁺ = T z + Wᵀ B u`` exactly, so a
    gain on ``z`` spills into no other mode. It takes no query.
    """

    def __init__(self, probe: Probe) -> None:
        self.probe, self.session = probe, probe.session
        self.region = Region(self.session.dt, probe.options.decay_rate)
        self.hopeless: Outcome | None = None
        self.progressing = True
        self._space: Arnoldi | None = None
        self._scale, self._goal = probe.scale, 0

    def learn(self) -> Asking[None]:
        """Grow the space until the modes outside have converged, or there seem to be none."""
        if self._space is None or self._scale is not self.probe.scale:
            self._space, self._scale = Arnoldi(Known(self.probe), None), self.probe.scale
        space = self._space
        while True:
            if not space.closed:
                yield from space.grow(max(1, space.k // 6, self._goal - space.k), None)
            self.progressing = not space.closed and space.k < space.capacity
            if (yield from self._design(space)) or not self.progressing:
                return

    def repair(self, outcome: Outcome) -> bool:
        """Look further for modes. Return False if there is nowhere left to look."""
        self._goal = math.ceil(tuning.GROWTH * self._space.k) if self._space else 0
        return self.progressing or self._scale is not self.probe.scale

    def needs_no_gain(self, outcome: Outcome) -> bool:
        """Return False: a stable plant has been given no gain in the first place."""
        return False

    def give_no_gain(self) -> None:
        """Make the gain 0."""
        self.session.K = self.session.no_gain()

    def _design(self, space: Arnoldi) -> Asking[bool]:
        """Set the gain if the space is good enough for one, and tell whether it is."""
        session, probe, region = self.session, self.probe, self.region
        H, R = space.relation()
        size = float(np.abs(H).max()) or 1.0
        T, Z, count = scipy.linalg.schur(
            H, sort=lambda real, imag: region.excess(np.array(real + 1j * imag)) > -1e-9 * size
        )
        eigenvalues = np.linalg.eigvals(T)
        if not count:
            bound = certificate.bound(H, R, space.beta, region.boundary(eigenvalues))
            session.K = session.no_gain()
            session.log("learn", space.k, projection_error=bound.residual)
            return bound.residual < tuning.NOTHING_OUTSIDE
        residual = float(np.linalg.norm(R @ Z[:, :count]))
        session.log("learn", space.k, projection_error=residual)
        excess = np.sort(region.excess(eigenvalues))[::-1]
        # The gain need not act faster than the slowest mode that it leaves alone.
        rate = max(excess[0], -excess[count] if count < space.k else 0.1 * size, 1e-6 * size)
        if residual > tuning.ADJOINT_RESIDUAL * rate and self.progressing:
            return False
        B = np.array(space.input_answers)
        lengths = np.linalg.norm(B, axis=0)
        lengths[lengths == 0] = 1.0
        A, G = T[:count, :count].T, Z[:, :count].T @ B / lengths
        values = np.linalg.eigvals(A)
        pencils = (np.hstack([(v * np.eye(count) - A) / size, G]) for v in values)
        reaches = [np.linalg.svd(pencil, compute_uv=False)[-1] for pencil in pencils]
        reach, value = min(reaches), values[np.argmin(reaches)]
        if reach <= max(tuning.ROUNDING, tuning.SURE * residual / rate):
            if residual > 1e-14 * size and self.progressing:
                return False
            mode = certificate.mode(H, R, value)
            session.checking = True
            error = (yield from space.measure_error(mode.vector)) if session.verify else 0.0
            session.checking = False
            self.hopeless = out_of_reach(region, mode, float(reach), error)
            return True
        if (gain := modal_gain(A, G, region, rate)) is None:
            return False
        session.K = probe.lift((gain / lengths[:, None]) @ space.combine(Z[:, :count].T)[0])
        return True
