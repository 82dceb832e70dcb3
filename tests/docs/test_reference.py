import inspect
import pkgutil
import re
from importlib import import_module

import pytest
from support.interface import listed_names
from support.pages import PAGES, ROOT, steps

import ctrlsim as cs

PACKAGES = "analysis blocks diagram engine inference io library plant plot"
LISTED = listed_names((ROOT / "docs" / "reference.md").read_text("utf-8"))


@pytest.fixture(scope="module")
def listed():
    return {name: pkgutil.resolve_name(name) for name in LISTED}


def test_the_reference_has_every_public_name_once(listed):
    known = {id(thing) for thing in listed.values()}
    assert len(known) == len(LISTED)
    assert {f"ctrlsim.{name}" for name in cs.__all__} <= set(LISTED)
    modules = [import_module(f"ctrlsim.{package}") for package in PACKAGES.split()]
    missing = [
        f"{module.__name__}.{name}"
        for module in modules
        for name in module.__all__
        if id(getattr(module, name)) not in known
    ]
    assert not missing


def documented(thing):
    # A dataclass or a named tuple without a docstring is given its signature for one.
    text = inspect.getdoc(thing) if inspect.isfunction(thing) else thing.__doc__
    return bool(text) and not text.startswith(f"{thing.__name__}(")


def test_every_public_function_class_and_method_has_a_docstring(listed):
    missing = []
    for name, thing in listed.items():
        if not getattr(thing, "__module__", "").startswith("ctrlsim"):
            continue
        members = {name: thing}
        # A block's methods are those of the protocol, which Block describes.
        if inspect.isclass(thing) and cs.Block not in thing.__mro__[1:]:
            for own, member in vars(thing).items():
                if inspect.isfunction(member) and not own.startswith("_"):
                    members[f"{name}.{own}"] = member
        missing += [label for label, member in members.items() if not documented(member)]
    assert not missing


def test_the_examples_and_the_pages_import_only_public_names(listed):
    sources = {path: path.read_text("utf-8") for path in ROOT.glob("examples/*.py")}
    for page in PAGES:
        if page.name != "architecture.md":  # which is about the inside
            sources[page] = "\n".join(code for _, _, code in steps(page.read_text("utf-8")))
    known = {id(thing) for thing in listed.values()}
    private = [
        f"{path.name}: {module}.{name}"
        for path, source in sources.items()
        for module, names in re.findall(r"^from (ctrlsim\.\S+) import (.*)", source, re.MULTILINE)
        for name in re.findall(r"\w+", names.partition("#")[0])
        if id(getattr(import_module(module), name)) not in known
    ]
    assert not private
