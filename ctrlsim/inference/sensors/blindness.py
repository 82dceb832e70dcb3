"""Unstable modes that the sensors cannot see."""

from __future__ import annotations

import numpy as np

from ctrlsim._checks import Array
from ctrlsim.inference.auto.reduced import Projection
from ctrlsim.inference.check import thresholds as limits
from ctrlsim.inference.check.certificate import mode
from ctrlsim.inference.check.probe import Probe
from ctrlsim.inference.check.study import Outcome
from ctrlsim.inference.check.unreached import unreached
from ctrlsim.inference.check.whole import Judge
from ctrlsim.inference.sensors import constants
from ctrlsim.inference.sensors.choice import Sensors
from ctrlsim.numerics.stability import Region, describe


def unseen_in_whole(judge: Judge, sensors: Sensors) -> Outcome | None:
    """Test the whole Jacobian: a mode is unseen if no input of the transposed plant reaches it."""
    slopes, n = judge.slopes, judge.probe.size
    C = _readings(judge.probe, sensors)
    J, error = np.hstack([slopes.A.T, C.T]), np.hstack([slopes.error[:, :n].T, 0 * C.T])
    error[:, n:] = error.max(axis=1, keepdims=True) / (np.abs(slopes.A).max() or 1.0)
    lost = unreached(J, error, judge.region)
    if lost.growing is not None:
        idle = judge.judge(np.zeros(slopes.B.T.shape))
        return _outcome(lost.growing, idle.verdict == "refuted" and lost.reach < limits.TRACE)
    if lost.count > judge.lost.count:
        return _outcome(complex(np.linalg.eigvals(lost.left.T @ slopes.A.T @ lost.left)[0]), False)
    return None


def unseen_in_part(
    probe: Probe, model: Projection, region: Region, sensors: Sensors, error: float
) -> Outcome | None:
    """Test those unstable modes of a projection that have converged."""
    C = _readings(probe, sensors) @ model.V
    values = np.linalg.eigvals(model.H)
    for value in values[(region.excess(values) > 0) & (values.imag >= 0)]:
        found = mode(model.H, model.leak, value)
        doubt = (found.residual + error) * found.condition / float(region.excess(value))
        if max(doubt, np.abs(C @ found.vector).max()) < constants.UNSEEN:
            return _outcome(value, True)
    return None


def _readings(probe: Probe, sensors: Sensors) -> Array:
    C = sensors.C[:, probe.active] * probe.scale
    return C / np.linalg.norm(C, axis=1, keepdims=True).clip(1e-300)


def _outcome(value: complex, sure: bool) -> Outcome:
    found = f"the mode with the eigenvalue {describe(value)}, which needs feedback"
    text = f"No controller can help: the sensors cannot see {found}."
    if not sure:
        text = f"As far as the answers show, the sensors cannot see {found}."
    advice = "Add or move a sensor, or have them chosen with a count, as in sensors=4."
    return Outcome(
        "refuted" if sure else "inconclusive", f"{text} {advice}", eigenvalues=np.array([value])
    )
