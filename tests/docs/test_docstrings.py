"""help() is enough to use a thing."""

import doctest
import inspect
import pkgutil
import re

import matplotlib.pyplot as plt
import pytest
from support.interface import is_ours, listed_names
from support.pages import ROOT

import ctrlsim as cs

NAMES = listed_names((ROOT / "docs" / "reference.md").read_text("utf-8"))
NEEDS = {
    "ctrlsim.library.power_network": "bips98_606.mat",
    "ctrlsim.library.cylinder_wake": "cylinderwake__mats_NV5812_Re1.mat",
}


def unlisted(function, text):
    """Return the parameters that a docstring's lists leave out."""
    lists = text.partition("Parameters\n---")[2]
    heads = " ".join(line.partition(" : ")[0] for line in re.findall(r"^\S.*", lists, re.MULTILINE))
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    return [name for name in names if name not in re.findall(r"\w+", heads) and name[0] != "_"]


@pytest.mark.parametrize("name", NAMES)
def test_a_docstring_says_how_to_use_it(name):
    thing = pkgutil.resolve_name(name)
    text = inspect.getdoc(thing) or ""
    if inspect.isfunction(thing):
        assert unlisted(thing, text) == []
        assert "Returns\n---" in text
        assert ">>> " in text.partition("Examples\n---")[2]
    elif name.startswith("ctrlsim.blocks."):
        assert unlisted(thing, text) == []
    elif thing is cs.Diagram:
        methods = {n: m for n, m in vars(thing).items() if inspect.isfunction(m) and n[0] != "_"}
        assert [n for n, m in methods.items() if unlisted(m, inspect.getdoc(m))] == []


@pytest.mark.parametrize("name", NAMES)
def test_a_docstrings_examples_run(name, tmp_path, monkeypatch, data_file):
    thing = pkgutil.resolve_name(name)
    if name in NEEDS:
        data_file(NEEDS[name])
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    # With no globals, an example must import what it uses, as a reader would have to.
    for example in doctest.DocTestFinder().find(thing, name, globs={}) if is_ours(thing) else ():
        runner.run(example)
    plt.close("all")
    assert runner.failures == 0
