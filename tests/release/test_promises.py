"""What was written against a release keeps working, and what it stored keeps opening.

Each ``interface-COMMIT.json`` was made by that release, and is never edited.
"""

import hashlib
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
from release import released_program as program
from support import interface

import ctrlsim as cs

DATA = Path(__file__).parents[1] / "data"
_OWN_SIZE = {"atol has another default": "1e-8 gave wrong results for small states"}
CORRECTED = {"ctrlsim.simulate": _OWN_SIZE, "ctrlsim.Simulation": _OWN_SIZE}
"""{name: {fault: reason}}, for the defaults that gave wrong results."""


@pytest.fixture(scope="module", params=sorted(Path(__file__).parent.glob("interface-*.json")))
def release(request):
    return json.loads(request.param.read_text("utf-8"))


def test_every_name_and_argument_still_works(release):
    now, faults = {}, []
    for name, parameters in release["names"].items():
        if name not in now and " is a " not in name:
            now |= interface.describe(name)
        found = interface.broken_calls(parameters, now[name]) if name in now else ["it is gone"]
        faults += [f"{name}: {fault}" for fault in found if fault not in CORRECTED.get(name, ())]
    assert not faults


def test_every_name_can_still_be_imported_from_its_package(release):
    for name in release["names"]:
        if name.count(".") == 1 and " " not in name:
            assert pkgutil.resolve_name(name) is getattr(cs, name.removeprefix("ctrlsim."))


def test_every_flag_still_means_the_same(release):
    now, old = interface.commands(), release["flags"]
    assert not [f for f in old if f not in now or interface.broken_flag(old[f], now[f])]
    commands = {flag.split()[1] for flag in old}
    assert not [f for f in now.keys() - old if now[f]["required"] and f.split()[1] in commands]


def test_every_object_still_has_its_attributes(release):
    objects = program.objects()
    gone = [
        f"{kind}.{name}"
        for kind, names in release["attributes"].items()
        for name in names
        if not hasattr(objects[kind], name)
    ]
    assert not gone


def test_every_method_still_knows_its_options(release):
    def is_known(method, option):
        try:
            cs.Learner(np.zeros(3), [0], 0.1, method=method, **{option: None})
        except cs.InputError as error:
            return "has no option" not in str(error)
        return True

    assert not is_known("auto", "nonsense")
    for method, options in release["options"].items():
        assert all(is_known(method, option) for option in options)


def test_the_stored_files_are_those_that_the_release_wrote(release):
    found = {n: hashlib.sha256((DATA / n).read_bytes()).hexdigest() for n in release["files"]}
    assert found == release["files"]


def test_a_stored_design_opens_whole_and_still_serves():
    design = cs.load_design(DATA / "learned-design-1.npz")
    np.testing.assert_allclose(design.K, [[0.76847754, 0.4309033, 0.08707323]], rtol=1e-7)
    assert (design.verdict, design.queries, design.check.queries) == ("verified", 4, 9)
    assert design.history
    assert "verified" in str(design)
    assert cs.verify(program.plant(), design).verdict == "verified"
    assert max(abs(design.identify(program.plant()).poles())) > 1


@pytest.mark.filterwarnings("ignore:Query . is not the one in")
@pytest.mark.parametrize(("name", "paid"), [("finished", 13), ("interrupted", 3)])
def test_a_stored_journal_resumes_and_keeps_its_answers(name, paid, tmp_path):
    path = shutil.copy(DATA / f"{name}-1.journal", tmp_path)
    before = cs.load_log(path)
    assert before.X.shape == (3, paid)
    np.testing.assert_allclose(before.Y, program.step(before.X, before.U), atol=1e-15)
    assert cs.stabilize(program.plant(), journal=path).verdict == "verified"
    np.testing.assert_array_equal(cs.load_log(path).Y[:, :paid], before.Y)


@pytest.mark.parametrize(
    ("new", "faults"),
    [
        (lambda a, b=1, c=2, *, d=3, e=4: 0, []),
        (lambda a, *, d=3: 0, ["b is gone"]),
        (lambda a, c=2, b=1, *, d=3: 0, ["b has moved"]),
        (lambda a, *, b=1, d=3: 0, ["b has moved"]),
        (lambda a, b=2, *, d=3: 0, ["b has another default"]),
        (lambda a, b=1, *, d=3, e: 0, ["e is required"]),
    ],
)
def test_a_broken_signature_is_caught(new, faults):
    old = interface.parameters(lambda a, b=1, *, d=3: 0)
    assert interface.broken_calls(old, interface.parameters(new)) == faults
