from itertools import combinations, pairwise
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.wiring import series, wire

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim.plot.drawing import lay_out
from ctrlsim.plot.faces import RADIUS

AWKWARD = ["$x^{$", "a\"b'<c>&", "back\\slash", "_under", "ünï", "new\nline\x00"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def loop():
    return wire(
        "r > e.u1 > pid > plant > e.u2",
        plant=b.TransferFunction([2, -1], [1, 0, 3.5]),
        e=b.Sum("+-"),
        pid=b.PID(1),
        r=b.Step(),
    )


def random_diagram(rng, size):
    """Any wiring at all: loops, self-loops, open ports and separate parts."""
    kinds = [b.Step(), b.Gain(2), b.Sum("+-"), b.Sum("+-+"), b.Mux(4), b.Demux(3), b.Stop()]
    kinds += [cs.Subsystem(series(b.Gain(1), b.Gain(2)), "b0", {"a": "b0", "long name": "out"})]
    d = cs.Diagram()
    for i in range(size):
        d.add("w" * rng.integers(8) + str(i), kinds[rng.integers(len(kinds))])
    rewire(d, rng, share=rng.choice([0.5, 1.0]))
    return d


def rewire(d, rng, share):
    outputs = [f"{name}.{port}" for name in d for port in d.ports(name, "output")]
    for name in d:
        for port in d.ports(name, "input"):
            if outputs and rng.random() < share:
                d.apply(cs.Connect(outputs[rng.integers(len(outputs))], f"{name}.{port}"))


def body(face, centre):
    half = (RADIUS,) * 2 if face.outline == "circle" else (face.box.width / 2, face.box.above)
    return np.r_[np.subtract(centre, half), np.add(centre, half)]


def overlap(a, c):
    """How far two sets of rectangles (x0, y0, x1, y1) overlap, each with each, in x and in y."""
    a, c = a[:, None], c[None]
    return np.minimum(a[..., 2:], c[..., 2:]) - np.maximum(a[..., :2], c[..., :2])


def check_geometry(diagram, faces, plan):
    assert set(plan.paths) == {(source, target) for target, source in diagram.wires.items()}
    bodies = np.array([body(faces[name], plan.centres[name]) for name in diagram])
    touching = (overlap(bodies, bodies) > -1).all(axis=-1)
    assert touching.sum() == len(bodies), "two blocks overlap"
    assert (bodies[:, :2] >= 0).all()
    assert (bodies[:, 2:] <= (plan.width, plan.height)).all()

    pieces, owners, numbers = [], [], {}
    for (source, target), path in plan.paths.items():
        start = np.add(plan.centres[source[0]], faces[source[0]].box.outputs[source[1]])
        end = np.add(plan.centres[target[0]], faces[target[0]].box.inputs[target[1]][-1])
        assert np.abs([path[0] - start, path[-1] - end]).max() < 1e-9
        for p, q in pairwise(path):
            assert (p[0] == q[0]) != (p[1] == q[1]), "a wire is neither level nor upright"
            pieces.append([*min(p, q), *max(p, q)])
            owners.append(numbers.setdefault(source, len(numbers)))
    if not pieces:
        return
    pieces, owners = np.array(pieces), np.array(owners)
    assert (pieces >= 0).all()
    assert (pieces[:, 2:] <= (plan.width, plan.height)).all()
    inside = bodies + np.array([1, 1, -1, -1]) * 1e-6
    assert not (overlap(pieces, inside) >= 0).all(axis=-1).any(), "a wire runs through a block"
    # If no wire comes near a corner of another output's, the two can only cross at right angles.
    near = np.array([-0.4, -0.4, 0.4, 0.4])
    for corners in (pieces[:, [0, 1, 0, 1]], pieces[:, [2, 3, 2, 3]]):
        meets = (overlap(corners + near, pieces) >= 0).all(axis=-1)
        assert not (meets & (owners[:, None] != owners)).any(), "two signals seem to join"


@pytest.mark.parametrize("count", [200, pytest.param(1000, marks=pytest.mark.slow)])
def test_no_wire_meets_a_block_or_joins_another_signal(count):
    for seed in range(count):
        rng = np.random.default_rng([count, seed])
        d = random_diagram(rng, rng.integers(1, 25))
        check_geometry(d, *lay_out([d])[0])


def test_the_geometry_holds_for_a_large_diagram():
    d = random_diagram(np.random.default_rng(0), 150)
    check_geometry(d, *lay_out([d], keep=set(d))[0])


def test_blocks_keep_their_places_before_and_after_a_rewiring():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        before = random_diagram(rng, rng.integers(2, 15))
        after = before.copy()
        rewire(after, rng, share=0.3)
        old, new = lay_out([before, after])
        check_geometry(before, *old)
        check_geometry(after, *new)
        assert old[1].centres == new[1].centres


def test_wires_that_swap_heights_stay_apart():
    d = wire("a.y1 > c.u2", "a.y2 > c.u1", a=b.Demux(2), c=b.Mux(2))
    check_geometry(d, *lay_out([d])[0])


def test_a_loop_runs_left_to_right_in_one_line_with_its_feedback_below():
    ((faces, plan),) = lay_out([loop()])
    x, y = np.transpose([plan.centres[name] for name in ("r", "e", "pid", "plant")])
    assert (np.diff(x) > 0).all()
    assert len(set(y)) == 1
    feedback = plan.paths.pop((("plant", "y"), ("e", "u2")))
    assert max(y for _, y in feedback) > y[0] + faces["plant"].box.below
    assert all(len(path) == 2 for path in plan.paths.values())


def test_without_a_loop_every_wire_leads_to_the_right():
    rng = np.random.default_rng(0)
    for _ in range(30):
        d, order = cs.Diagram(), rng.permutation(15)
        for i in range(15):
            d.add(f"b{i}", b.Mux(2))
        for rank in range(1, 15):
            for port in ("u1", "u2"):
                d.connect(f"b{order[rng.integers(rank)]}", f"b{order[rank]}.{port}")
        for path in lay_out([d])[0][1].paths.values():
            assert (np.diff([x for x, _ in path]) >= 0).all()


def texts(fig):
    return [text.get_text() for ax in fig.axes for text in ax.texts]


def test_blocks_show_their_names_ports_and_parameters():
    d = loop()
    d.add("second", b.PID(1, b=0.5, dt=0.1))
    wanted = {"plant", "2s − 1", "s² + 3.5", "+", "−", "setpoint", "measurement", "dt = 0.1"}
    assert wanted <= set(texts(d.draw()))


@pytest.mark.parametrize("inches", [4, 14])
def test_text_scales_with_the_axes_and_stays_in_its_block(inches):
    d = wire(
        "a.y1 > a rather long name.setpoint", a=b.Demux(2), **{"a rather long name": b.PID(1, b=0)}
    )
    fig, ax = plt.subplots(figsize=(inches, inches), dpi=300)
    assert d.draw(ax) is fig
    fig.draw_without_rendering()
    ((faces, plan),) = lay_out([d])
    bodies = np.array([body(faces[name], plan.centres[name]) for name in d])
    boxes = [text.get_window_extent().transformed(ax.transData.inverted()) for text in ax.texts]
    for box in boxes:
        within = (bodies[:, :2] < box.min).all(axis=1) & (box.max < bodies[:, 2:]).all(axis=1)
        assert within.any()
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_names_stay_text_in_a_notebook_and_no_figure_is_left_open():
    d = cs.Diagram()
    for name in AWKWARD:
        d.add(name, b.Gain(1))
    svg = d._repr_svg_()
    shown = {"".join(element.itertext()).strip() for element in ElementTree.fromstring(svg).iter()}
    assert {*AWKWARD[:-1], "new line"} <= shown
    assert svg == d._repr_svg_()
    assert not plt.get_fignums()


def test_a_long_chain_is_drawn_as_one_block():
    shown = texts(series(b.Step(), *[b.LowPass(1)] * 5000, b.Gain(2)).draw())
    assert {"b0", "b1 … b5000", "5,000 × LowPass", "out"} <= set(shown)
    assert len(shown) < 10


def test_too_large_a_diagram_is_refused_with_advice():
    d = series(*[b.Gain(1), b.Integrator()] * 200)
    with pytest.raises(cs.InputError, match=r"400 blocks.*Subsystem.*to_graphviz"):
        d.draw()
    assert d._repr_svg_() is None


def test_an_empty_diagram_and_a_lone_block_can_be_drawn():
    assert cs.Diagram()._repr_svg_() is None
    for d in (cs.Diagram(), series(b.Step())):
        fig = d.draw()
        fig.draw_without_rendering()
        assert len(texts(fig)) == 2 * len(d.blocks)


def test_a_run_with_edits_is_drawn_before_and_after():
    class Supervisor(cs.Block):
        dt, x0 = 1.0, 0.0

        def update(self, tick):
            edits = [cs.Connect("spare", "gain"), cs.SetParameter("gain", "k", 7)]
            return cs.Change(edits=edits * (tick == 2))

    d = wire("main > gain", main=b.Step(), spare=b.Sine(), gain=b.Gain(3), boss=Supervisor())
    before, after = cs.simulate(d, 3).draw().axes
    assert "Gain 3" in [text.get_text() for text in before.texts]
    assert "Gain 7" in [text.get_text() for text in after.texts]
    assert "t = 2" in after.get_title("left")
    old, new = (ax.collections[0].get_segments()[0] for ax in (before, after))
    assert old[0, 1] != new[0, 1]
    assert len(cs.simulate(d, 1).draw().axes) == 1


def quadrotor(order, as_functions):
    """Four nested loops and an altitude loop, which reaches the plant by a shorter way."""
    loops = ("position", "velocity", "attitude", "rate")
    parts = {"height": b.Step(), "wind": b.Sine(), "target": b.Step()}
    for name in (*loops, "altitude"):
        parts[f"{name} error"] = b.Function(np.subtract, inputs=2) if as_functions else b.Sum("+-")
        parts[name] = b.PID(1.0)
    parts |= {"mixer": b.Mux(2), "gust": b.Sum("++"), "state": b.Demux(5)}
    parts["body"] = b.ODE(lambda t, x, u: -x, np.zeros(5))
    d = cs.Diagram()
    for name in np.random.default_rng(order).permutation(list(parts)):
        d.add(str(name), parts[name])
    main = [end for name in loops for end in (f"{name} error.u1", name)]
    d.connect("target", *main, "mixer.u1", "gust.u1", "body", "state")
    d.connect("height", "altitude error.u1", "altitude", "mixer.u2")
    d.connect("wind", "gust.u2")
    for i, name in enumerate((*loops, "altitude"), 1):
        d.connect(f"state.y{i}", f"{name} error.u2")
    return d


@pytest.mark.parametrize("as_functions", [False, True])
@pytest.mark.parametrize("order", range(5))
def test_a_cascade_runs_from_the_setpoint_to_the_plant(order, as_functions):
    d = quadrotor(order, as_functions)
    ((_, plan),) = lay_out([d])
    x = {name: centre[0] for name, centre in plan.centres.items()}
    assert {s.block for t, s in d.wires.items() if x[t.block] <= x[s.block]} == {"state"}


def test_a_valve_that_drains_its_tank_is_still_on_the_forward_path():
    d = cs.Diagram()
    d.add("inflow", b.Step())
    d.add("net", b.Sum("+-"))
    d.add("tank", b.Integrator())
    d.add("setpoint", b.Step())
    d.add("error", b.Sum("+-"))
    d.add("valve", b.PID(-1.0))
    d.connect("setpoint", "error.u1", "valve", "net.u2", "tank", "error.u2")
    d.connect("inflow", "net.u1")
    ((_, plan),) = lay_out([d])
    assert plan.centres["error"][0] < plan.centres["valve"][0] < plan.centres["tank"][0]
