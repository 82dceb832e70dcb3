import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.wiring import series, wire

import ctrlsim as cs
from ctrlsim import blocks as b
from ctrlsim import library


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def sampled():
    return cs.simulate(wire("wave > hold", wave=b.Sine(), hold=b.Sampler(0.5)), 5)


def test_each_signal_has_a_labelled_panel_and_a_sampled_one_has_steps(sampled):
    wave, hold = sampled.plot().axes
    assert (wave.get_ylabel(), hold.get_ylabel(), hold.get_xlabel()) == ("wave", "hold", "time")
    assert [ax.lines[0].get_drawstyle() for ax in (wave, hold)] == ["default", "steps-post"]
    t, y = wave.lines[0].get_data()
    np.testing.assert_allclose(y, np.sin(t), atol=1e-12)


def test_a_list_of_names_shares_a_panel_on_the_users_axes(sampled):
    fig, ax = plt.subplots()
    assert sampled.plot(["wave", "hold.y"], ax=ax) is fig
    assert legend(ax) == ["wave", "hold.y"]
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


def test_bad_requests_are_refused_before_a_figure_is_made(sampled):
    with pytest.raises(cs.WiringError, match="wave"):
        sampled.plot("wav")
    with pytest.raises(cs.InputError, match="empty"):
        sampled.plot([])
    wide = cs.simulate(series(b.Sine(), b.Gain(np.ones(50))), 1)
    with pytest.raises(cs.InputError, match="out is 50 wide"):
        wide.plot(["b0", "out"])
    assert not plt.get_fignums()
    with pytest.raises(cs.InputError, match=r"2 panels.*1 axes"):
        sampled.plot("wave", "hold", ax=plt.subplots()[1])


def test_of_many_signals_the_source_and_the_end_are_shown():
    fig = cs.simulate(series(b.Step(), *[b.LowPass(1)] * 30), 1).plot()
    labels = [ax.get_ylabel() for ax in fig.axes]
    assert (len(labels), labels[0], labels[-1]) == (5, "b0", "out")
    assert "5 of 31" in fig.get_suptitle()


def test_a_wide_signal_is_an_image_that_is_true_to_uneven_times_and_narrow_peaks():
    gains = np.zeros(5000)
    gains[2501] = -1
    times = np.r_[np.linspace(0, 1, 200), np.arange(2, 11)]
    result = cs.simulate(series(b.Step(5), b.Gain(gains)), 10, t_eval=times)
    (image,) = result.plot("out").axes[0].images
    pixels = image.get_array()
    assert image.get_extent() == [0, 10, -0.5, 4999.5]
    assert pixels.min() == -1
    assert pixels.any(axis=0).mean() == pytest.approx(0.5, abs=0.01)


def test_a_plants_states_carry_their_names_and_appear_once():
    plant = cs.Plant(lambda x, u: -x, [0, 0], [0], dt=0)
    plant.state_names = ["angle", "rate"]
    result = cs.simulate(wire("u > p", u=b.Constant(0), p=b.PlantBlock(plant)), 1)
    assert legend(result.plot().axes[-1]) == ["angle", "rate"]


def test_events_and_rewirings_are_marked_at_their_times():
    class Supervisor(cs.Block):
        dt, x0 = 1.0, 0.0

        def update(self, tick):
            edits = {4: [cs.Connect("step", "gain")], 5: [cs.SetParameter("gain", "k", 2)]}
            return cs.Change(edits=edits.get(tick, []))

    parts = {"wave": b.Sine(), "step": b.Step(), "gain": b.Gain(1), "boss": Supervisor()}
    d = wire("wave > gain", "wave > watch", watch=b.Crossing(direction="falling"), **parts)
    (ax,) = cs.simulate(d, 6).plot("gain").axes
    assert legend(ax) == ["rewiring", "edit", "event"]
    rules, edits, events = ax.collections
    assert [segment[0, 0] for segment in rules.get_segments()] == [4]
    assert edits.get_offsets()[:, 0].tolist() == [5]
    assert events.get_offsets()[:, 0].tolist() == pytest.approx([np.pi])


def test_marks_do_not_stretch_the_scale():
    d = wire("wave > watch", wave=b.Sine(1e-3), watch=b.Crossing())
    assert cs.simulate(d, 7).plot().axes[0].get_ylim()[1] < 2e-3


def test_names_stay_text():
    names = ["$x^{$", "_under"]
    fig = cs.simulate(wire(**dict.fromkeys(names, b.Sine())), 1).plot(names)
    fig.draw_without_rendering()
    assert legend(fig.axes[0]) == names


def test_one_instant_and_signals_inside_subsystems_can_be_plotted():
    inner = cs.Subsystem(series(b.Gain(np.ones(20)), b.Integrator()), "b0", "out")
    fig = cs.simulate(series(b.Step(), inner), 1, t_eval=[1.0]).plot()
    fig.draw_without_rendering()
    assert "out/b0\nentry" in [ax.get_ylabel() for ax in fig.axes]


def test_a_designs_figure_shows_its_history_and_leaves_matplotlibs_settings_alone():
    settings = dict(plt.rcParams)
    design = cs.stabilize(library.heat_flow(n=15))
    fig = design.plot()
    fig.draw_without_rendering()
    assert "verified" in fig.axes[1].get_title()
    assert fig.axes[1].lines[0].get_xdata()[-1] == design.queries + design.check_queries
    assert dict(plt.rcParams) == settings


def test_a_flood_of_events_is_counted_and_the_rare_ones_are_still_marked():
    d = cs.Diagram()
    d.add("fast", b.Sine(omega=200 * np.pi, phase=1))
    d.add("slow", b.Ramp())
    d.add("often", b.Crossing())
    d.add("once", b.Crossing(2.5))
    d.connect("fast", "often")
    d.connect("slow", "once")
    (ax,) = cs.simulate(d, 5).plot("slow").axes
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 0], [2.5])
    assert "1,000 events not marked" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_by_default_the_plants_signals_come_before_gains():
    d = cs.Diagram()
    d.add("step", b.Step())
    d.add("motor", b.TransferFunction([1], [1, 1]))
    d.add("angle", b.Integrator())
    d.connect("step", "motor", "angle")
    for i in range(6):
        d.connect("angle", d.add(f"gain{i}", b.Gain(i + 2)))
    shown = [ax.get_ylabel() for ax in cs.simulate(d, 2).plot().axes]
    assert shown[:3] == ["step", "motor", "angle"]
