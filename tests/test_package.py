import ast
import subprocess
import sys
from pathlib import Path

import pytest

import ctrlsim as cs

ROOT = Path(__file__).parents[1]


def test_every_public_name_exists_and_type_checkers_see_it():
    tree = ast.parse(Path(cs.__file__).read_text(encoding="utf-8"))
    (typed,) = (node for node in tree.body if "TYPE_CHECKING:" in ast.unparse(node))
    assert {alias.name for node in typed.body for alias in node.names} == set(dir(cs))
    assert all(getattr(cs, name) is not None for name in dir(cs))


@pytest.mark.parametrize(("name", "meant"), [("stabilise", "stabilize"), ("PID", "blocks.PID")])
def test_an_unknown_name_gets_the_nearest_one(name, meant):
    with pytest.raises(AttributeError, match=f"Did you mean {meant}"):
        getattr(cs, name)


def test_a_forgotten_sampling_time_is_warned_of():
    with pytest.warns(UserWarning, match="pass dt=0"):
        assert cs.Plant(lambda x, u: x, [0], [0]).dt == 0.1


def test_heavy_packages_load_only_on_first_use():
    program = (
        "import sys, ctrlsim as cs; from ctrlsim import blocks, library\n"
        "cs.stabilize(library.heat_flow(n=11)); cs.Diagram().add('g', blocks.Gain(2))\n"
        "print(*{'control', 'cvxpy', 'matplotlib', 'pooch'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert (run.stdout.strip(), run.stderr) == ("", "")
