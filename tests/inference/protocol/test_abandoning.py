"""The garbage collector closes an unfinished learner, at any moment of the user's program."""

import gc

import numpy as np
import pytest

import ctrlsim as cs

A, B = np.diag(np.linspace(0.1, 1.1, 60)), np.ones((60, 1))


@pytest.mark.parametrize("options", [{}, {"sensors": 2}, {"method": "ici"}, {"trim": True}])
@pytest.mark.parametrize("answers", [2, 5, 18, 30])
def test_an_abandoned_learner_computes_nothing(options, answers, monkeypatch):
    learner = cs.Learner(np.zeros(60), np.zeros(1), 1.0, **options)
    for _ in range(answers):
        if (request := learner.ask()) is not None:
            learner.tell(A @ request.x + B @ request.u)
    entered, enter = [], np.errstate.__enter__
    gc.collect()
    monkeypatch.setattr(np.errstate, "__enter__", lambda self: entered.append(1) or enter(self))
    del learner
    gc.collect()
    assert not entered
