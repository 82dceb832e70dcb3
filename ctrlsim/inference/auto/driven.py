"""Learning and checking for a plant whose state cannot be set: all on one trajectory."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.auto import tuning
from ctrlsim.inference.auto.planning import plan
from ctrlsim.inference.auto.reduced import Reduced
from ctrlsim.inference.auto.surrogate import Cost
from ctrlsim.inference.check import reasons
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.checker import Checker
from ctrlsim.inference.check.probe import Probe, rms
from ctrlsim.inference.check.study import Outcome
from ctrlsim.inference.protocol.session import Asking, BudgetSpent, Sample
from ctrlsim.numerics.scales import state_scales
from ctrlsim.numerics.stability import Region, describe


class Escaped(Exception):
    """The trajectory has left the range in which it may be continued."""


class Trajectory:
    """The plant under the session's gain and a small random input, with what it has answered."""

    def __init__(self, probe: Probe) -> None:
        self.probe, self.session = probe, probe.session
        session = self.session
        self.x = probe.baseline if session.dt else session.x_ss
        self.dither = np.minimum(
            max(10 * probe.step, 1e-6) * probe.input_scale, tuning.DITHER_SHARE * probe.max_input
        )
        self.input_unit = self.dither
        self.interval = math.nan
        self.X: list[Array] = []
        self.U: list[Array] = []
        self.Y: list[Array] = []
        self._scale = probe.scale

    def advance(self) -> Asking[None]:
        """Take one sample, and go on to the next state."""
        session, probe = self.session, self.probe
        deviation = self.x - session.x_ss
        far = rms(deviation[probe.active] / self._scale) > tuning.ESCAPE
        # A continuous plant is also queried on its way to the next sample.
        limit = (probe.options.max_distance or math.inf) / (1 if session.dt else 4)
        if far or np.linalg.norm(deviation) > limit:
            raise Escaped
        du = (
            session.control(self.x)
            - session.u_ss
            + self.dither * session.rng.uniform(-1.7, 1.7, self.dither.size)
        )
        du = np.clip(du, -0.99 * probe.max_input, 0.99 * probe.max_input)
        sample = yield from session.query(self.x, session.u_ss + du)
        self.X.append((sample.x - session.x_ss)[probe.active])
        self.U.append(sample.u - session.u_ss)
        self.Y.append((sample.y - probe.baseline)[probe.active])
        if len(self.X) == 1:
            self._size_dither()
        if session.dt:
            self.x = sample.y
            return
        if math.isnan(self.interval):
            yield from self._find_pace(sample)
            return
        speed = float(np.linalg.norm(sample.y - probe.baseline)) or 1e-300
        self.x = (
            yield from session.run(sample.x, sample.u, min(self.interval, limit / speed / 2))
        ).y

    def keep_pace(self, model: Reduced, rate: float) -> None:
        """In continuous time, sample fast enough for a gain of this rate and for what grows."""
        growth = np.linalg.eigvals(model.V.T @ model.AV).real.max(initial=0.0)
        self.interval = min(tuning.PACE / max(rate, growth, 1e-300), 2 * self.interval)

    def fit(self, first: int = 0) -> tuple[Reduced, float]:
        """Fit the plant to the main directions of the samples from ``first`` on.

        The second result bounds the error of ``[A, B diag(input_unit)]``; it is infinite unless
        ``V`` is the whole space.
        """
        probe = self.probe
        X, U, Y = (np.column_stack(data[first:]) for data in (self.X, self.U, self.Y))
        if probe.size <= tuning.IDENTIFIABLE:
            sizes = np.sqrt(
                np.mean(
                    (X / (np.linalg.norm(X / self._scale[:, None], axis=0) + 1e-300)) ** 2, axis=1
                )
            )
            probe.adopt(np.maximum(sizes, tuning.ROUNDING * self._scale))
        X, Y, U = X / probe.scale[:, None], Y / probe.scale[:, None], U / self.dither[:, None]
        # Each sample counts alike, however far the state had grown by then.
        typical = np.linalg.norm(X[:, min(1, X.shape[1] - 1)]) or 1.0
        lengths = np.maximum(np.linalg.norm(X, axis=0), typical)
        X, Y, U = X / lengths, Y / lengths, U * typical / lengths
        left, strengths, _ = np.linalg.svd(X, full_matrices=False)
        inputs, count = U.shape
        noise = max(1e-9, tuning.CLEAR * probe.rounding / probe.step)
        rank = min(
            int((strengths > noise * strengths[0]).sum()), max(1, count - inputs - count // 8)
        )
        model = Reduced(probe)
        Z = np.vstack([left[:, :rank].T @ X, U])
        inverse = np.linalg.pinv(Z)
        solution = Y @ inverse
        # The error of one sample, from the misfit of those that the fit had to spare.
        error = np.linalg.norm(Y - solution @ Z) / math.sqrt(max(1, count - len(Z)))
        error += 10 * probe.precision * np.linalg.norm(Y)
        self.input_unit = self.dither / typical
        model.V, model.AV = left[:, :rank], solution[:, :rank]
        model.B = solution[:, rank:] / self.input_unit
        model.input_errors = error * np.linalg.norm(inverse[:, rank:], axis=0) / self.input_unit
        model.drop_idle_inputs()
        if rank < probe.size or count < len(Z) + tuning.SPARE_SAMPLES:
            return model, math.inf
        # Curvature tilts the fit without showing in the misfit. A fit with squares measures that.
        squares = X**2 * lengths
        squares /= np.linalg.norm(squares, axis=1, keepdims=True) + 1e-300
        tilt = np.linalg.norm((Y @ np.linalg.pinv(np.vstack([Z, squares])))[:, : len(Z)] - solution)
        spread = error * math.sqrt(count) / np.linalg.svd(Z, compute_uv=False)[-1]
        return model, float(spread + tilt)

    def _find_pace(self, first: Sample) -> Asking[None]:
        """Move a very short way, and read a rate from the derivative there."""
        session, probe = self.session, self.probe
        speed = rms(self.Y[0] / self._scale) or 1.0
        reach = probe.step * probe.allowed(
            10 * probe.step * probe.embed(self.Y[0] / self._scale / speed), 0 * first.u
        )
        self.x = (yield from session.run(first.x, first.u, 1e-4 * reach / speed)).y
        change = (yield from session.query(self.x, session.u_ss)).y - probe.baseline
        moved, drift = (rms(d[probe.active] / self._scale) for d in (self.x - session.x_ss, change))
        self.interval = min(
            reach / speed, tuning.PACE * moved / drift if drift and moved else math.inf
        )

    def _size_dither(self) -> None:
        """Make the input's effect about the probe's step, which is small but well above noise."""
        probe = self.probe
        moved = rms(self.Y[0] / self._scale)
        if self.session.dt and moved:
            wanted = max(probe.step, math.sqrt(probe.rounding))
            self.dither = np.minimum(
                self.dither * min(wanted / moved, 1e4), tuning.DITHER_SHARE * probe.max_input
            )


def learn_driven(probe: Probe, cost: Cost | None) -> Asking[None]:
    """Fit and redesign after each sample until the gain has settled, then check it."""
    session, run = probe.session, Trajectory(probe)
    region = Region(session.dt, probe.options.decay_rate)
    calm = 0
    try:
        with suppress(BudgetSpent):
            while (
                len(run.X) < (session.max_queries or tuning.MOST_SAMPLES)
                and calm < tuning.FIT_CALM_STEPS
            ):
                yield from run.advance()
                if not _fit_is_due(len(run.X), session.u_ss.size):
                    continue
                model, _ = run.fit()
                if not model.B.any() or not model.k:
                    continue
                step = plan(model.project(), region, probe, cost, wary=False)
                change = math.inf
                if step.K is not None:
                    effect = np.linalg.norm(model.B @ step.K) or 1.0
                    change = float(
                        np.linalg.norm(model.B @ (step.K - probe.gain(session.K))) / effect
                    )
                    session.K = probe.lift(step.K)
                    session.subspace = model.subspace()
                    run.keep_pace(model, step.rate)
                calm = calm + 1 if change < tuning.FIT_SETTLED else 0
                distance = float(np.linalg.norm(run.x - session.x_ss))
                session.log(
                    "feedback",
                    model.k,
                    distance=distance,
                    projection_error=step.leak,
                    gain_change=change,
                )
    except Escaped:
        session.reason = "The state left the allowed range before a gain could hold it."
        if session.verify:
            session.check = Checker(probe).report(Outcome("inconclusive", "Nothing was checked."))
        return
    if session.verify and session.K is not None:
        yield from check_driven(probe, run)


def _fit_is_due(samples: int, inputs: int) -> bool:
    """Fit once there is a sample to spare, and less often as fits grow dear."""
    return samples >= inputs + 2 and not samples % (1 + samples // tuning.SINGLE_STEPS)


def check_driven(probe: Probe, run: Trajectory | None = None) -> Asking[None]:
    """Continue the trajectory under the final gain, and say what it shows."""
    session, run = probe.session, run or Trajectory(probe)
    first, unknowns = len(run.X), probe.size + session.u_ss.size
    wanted = (
        2 * unknowns + tuning.SPARE_SAMPLES
        if probe.size <= tuning.IDENTIFIABLE
        else max(60, 2 * first)
    )
    escaped, session.checking = False, True
    try:
        for _ in range(min(wanted, tuning.MOST_SAMPLES)):
            yield from run.advance()
            if not session.dt and len(run.X) - first > session.u_ss.size + 1 and not first:
                model, _ = run.fit(first)
                run.keep_pace(model, _pace(model, probe))
    except Escaped:
        escaped = True
    except BudgetSpent:
        pass
    session.checking = False
    outcome = Outcome("inconclusive", "The trajectory was too short to show anything.")
    if len(run.X) - first > session.u_ss.size + 1 and np.any(run.X[first:]):
        outcome = _judge(run, first)
    if outcome.verdict != "inconclusive" and not escaped:
        outcome = yield from _further_out(probe, run, first, outcome)
    if escaped and outcome.verdict != "refuted":
        outcome = Outcome(
            "inconclusive", "The state left the allowed range: the loop seems unstable."
        )
    session.check = Checker(probe).report(outcome)


def _further_out(probe: Probe, run: Trajectory, first: int, near: Outcome) -> Asking[Outcome]:
    """Repeat the test at a size that users care about, where an adaptive solver shows."""
    session, region = probe.session, Region(probe.session.dt, probe.options.decay_rate)
    sizes = state_scales(session.x_ss, session.scale)[probe.active]
    count, start = len(run.X) - first, len(run.X)
    reached = float(np.abs(np.array(run.X[first:]) / sizes).max())
    low, goal = float(np.abs(np.array(run.X[first:]) / sizes).max(axis=1).min()), tuning.FAR_OUT
    if probe.options.max_distance is not None:
        goal = min(goal, tuning.DITHER_SHARE * probe.options.max_distance / np.linalg.norm(sizes))
    if near.verdict == "verified" and reached < goal / tuning.CLEAR:
        most = np.minimum(tuning.DITHER_SHARE * probe.max_input, probe.input_scale)
        run.dither = np.minimum(run.dither * goal / reached, most)
        with session.counting_checks(forgiving=True), suppress(Escaped):
            for _ in range(count):
                yield from run.advance()
        if len(run.X) < start + count:
            return Outcome("inconclusive", "The test at larger deviations could not be finished.")
        reached = float(np.abs(np.array(run.X[start:]) / sizes).max())
        here, there = (region.excess(o.eigenvalues).max() for o in (near, _judge(run, start)))
        if there + limits.WANDER * abs(there - here) >= 0:
            text = reasons.flaw(probe, "tolerance", np.ones(probe.size))
            return Outcome("inconclusive", text, eigenvalues=near.eigenvalues)
    near.tested = low, reached
    return near


def _pace(model: Reduced, probe: Probe) -> float:
    closed = model.V.T @ (model.AV - model.B @ probe.gain(probe.session.K) @ model.V)
    return float(np.abs(np.linalg.eigvals(closed)).max(initial=0.0)) or 1e-300


def _judge(run: Trajectory, first: int) -> Outcome:
    """Give a verdict if the whole loop is identified so well that no eigenvalue can cross over."""
    probe, session = run.probe, run.session
    region = Region(session.dt, probe.options.decay_rate)
    model, error = run.fit(first)
    K = probe.gain(session.K) @ model.V
    M = model.V.T @ (model.AV - model.B @ K)
    eigenvalues = np.linalg.eigvals(M)
    inside = bool(region.excess(eigenvalues).max(initial=-1.0) < 0)
    if math.isfinite(error) and probe.size == session.x_ss.size:
        error *= math.hypot(1, float(np.linalg.norm(K / run.input_unit[:, None], 2)))
        shifted = region.boundary(eigenvalues)[:, None, None] * np.eye(len(M)) - M
        if np.linalg.svd(shifted, compute_uv=False).min() > tuning.CLEAR * error:
            worst = describe(eigenvalues[np.argmax(region.excess(eigenvalues))])
            found = f"loop {region.goal}" if inside else f"loop has the eigenvalue {worst}"
            text = f"The inputs excited every state, and the identified {found}, within its error."
            return Outcome("verified" if inside else "refuted", text, eigenvalues=eigenvalues)
    return Outcome(
        "inconclusive",
        f"The loop seems {'stable' if inside else 'unstable'} in the {model.k} directions that the "
        f"inputs excited, of {probe.size}. One trajectory does not show the whole loop well enough "
        "for a verdict.",
        eigenvalues=eigenvalues,
    )
