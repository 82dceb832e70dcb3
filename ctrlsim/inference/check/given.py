"""The method behind `verify`: it learns nothing, and puts a given gain up for the check."""

from __future__ import annotations

from dataclasses import dataclass

from ctrlsim._checks import Array
from ctrlsim.inference.auto.driven import check_driven
from ctrlsim.inference.check.probe import Querying
from ctrlsim.inference.protocol.session import Asking, Session


@dataclass(frozen=True, kw_only=True)
class Given(Querying):
    """A gain, with the options of its check."""

    K: Array

    def learn(self, session: Session) -> Asking[None]:
        """Hand the gain to the session."""
        session.K = self.K
        if self.driven:
            yield from check_driven(session.probe)
