"""The method behind `verify`: it learns nothing, and puts a given gain up for the check."""

from __future__ import annotations

from dataclasses import dataclass

from ctrlsim._checks import Array
from ctrlsim.inference.auto.driven import check_driven
from ctrlsim.inference.check.probe import Probe, Querying
from ctrlsim.inference.protocol.session import Asking


@dataclass(frozen=True, kw_only=True)
class Given(Querying):
    """A gain, with the options of its check."""

    K: Array

    def learn(self, probe: Probe) -> Asking[None]:
        """Hand the gain to the session."""
        probe.session.K = self.K
        if self.driven:
            yield from check_driven(probe)
