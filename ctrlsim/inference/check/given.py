"""The method behind `verify`: it learns nothing, and puts a given controller up for the check."""

from __future__ import annotations

from dataclasses import dataclass

from ctrlsim._checks import Array
from ctrlsim.errors import InputError
from ctrlsim.inference.auto.driven import check_driven
from ctrlsim.inference.check.checker import Checker
from ctrlsim.inference.check.querying import Querying
from ctrlsim.inference.protocol.session import Asking


@dataclass(frozen=True, kw_only=True)
class Given(Querying):
    """A gain, or that of a `Law` with states, with the options of its check."""

    K: Array

    def learn(self, checker: Checker) -> Asking[None]:
        """Hand the gain to the session."""
        checker.session.K = self.K
        if self.driven:
            if len(self.K) > checker.session.u_ss.size:
                raise InputError(
                    "driven=True checks a state feedback, not a controller on sensors."
                )
            yield from check_driven(checker.probe)
