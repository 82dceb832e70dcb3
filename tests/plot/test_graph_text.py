import html
import re

import pytest
from support.wiring import series, wire

import ctrlsim as cs
from ctrlsim import blocks as b

AWKWARD = ['a"]; x --> y', "$$x$$", "`<b>&amp;`", "end", "back\\N\\", "#35;", "%%{init}%%", "ünï"]


def read_mermaid(text):
    """Return the first line of each node's label, and the wires."""
    nodes = re.findall(r'^ *(n\d+)\(?\["([^"]*)"\]\)?$', text, re.M)
    labels = {
        node: re.sub(r"#(\d+);", lambda code: chr(int(code[1])), label.split("<br>")[0])
        for node, label in nodes
    }
    wires = re.findall(r'^ *(n\d+) -->(?:\|"([^"]*)"\|)? (n\d+)$', text, re.M)
    return list(labels.values()), {(labels[a], labels[c], label) for a, label, c in wires}


def read_graphviz(text):
    nodes = re.findall(
        r'^ *(n\d+) \[label="((?:[^"\\]|\\["\\])*)(?:\\n[^"]*)?"[^"]*\];$', text, re.M
    )
    labels = {node: html.unescape(re.sub(r"\\(.)", r"\1", label)) for node, label in nodes}
    wires = re.findall(r'^ *(n\d+) -> (n\d+)(?: \[label="([^"]*)"\])?;$', text, re.M)
    return list(labels.values()), {(labels[a], labels[c], label) for a, c, label in wires}


@pytest.fixture(params=["mermaid", "graphviz"])
def exported(request):
    read = {"mermaid": read_mermaid, "graphviz": read_graphviz}[request.param]
    return lambda diagram: read(getattr(diagram, f"to_{request.param}")())


def test_every_block_and_wire_is_there_with_the_ports_that_matter(exported):
    d = wire(
        "r > e.u1 > split",
        "split.y2 > pid.measurement > e.u2",
        r=b.Step(),
        e=b.Sum("+-"),
        split=b.Demux(2),
        pid=b.PID(1, b=0),
    )
    names, wires = exported(d)
    assert names == ["r", "e", "split", "pid"]
    assert wires == {
        ("r", "e", "+"),
        ("e", "split", ""),
        ("split", "pid", "y2 → measurement"),
        ("pid", "e", "−"),
    }


def test_names_stay_text(exported):
    d = cs.Diagram()
    for name in [*AWKWARD, "two\nlines"]:
        d.add(name, b.Gain(1))
    assert exported(d) == ([*AWKWARD, "two lines"], set())


def test_mermaid_sees_no_markup_in_a_name():
    d = cs.Diagram()
    for name in AWKWARD:
        d.add(name, b.Gain(1))
    assert not set(d.to_mermaid().replace("<br>", "")) & set("$`<>&%\\")


def test_wires_pass_through_the_ports_of_nested_subsystems(exported):
    inner = cs.Subsystem(wire(core=b.Gain(2)), {"in2": "core"}, {"out2": "core"})
    outer = cs.Subsystem(wire(inner=inner), {"in1": "inner"}, {"out1": "inner"})
    d = series(b.Step(), outer, b.Gain(1))
    way = ["b0", "in1", "in2", "core", "out2", "out1", "out"]
    assert exported(d)[1] == {(way[i], way[i + 1], "") for i in range(6)}
    assert d.to_mermaid().count("subgraph") == d.to_mermaid().split().count("end") == 2
    assert d.to_graphviz().count("{") == d.to_graphviz().count("}") == 3
