import csv
import json
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.linalg as la
from scipy.integrate import solve_ivp
from support.random_models import as_control, random_model

import ctrlsim as cs
from ctrlsim import library
from ctrlsim.analysis.lq import regulator


@pytest.fixture(scope="module")
def scalar():
    """x⁺ = 2 x + u, with a deadbeat gain, a weak one, and a design that has none."""
    plant = cs.Plant(lambda x, u: 2 * x + u, [0], [0], dt=0.5, name="<doubler>")
    none = cs.Design(None, plant.x_ss, plant.u_ss, 0.5, plant.weights, "auto", queries=3)
    return cs.compare(plant, {"=half": [1.5], "<weak>": [0.5], "none": none}, x0=[0.1])


def test_a_scalar_loop_has_its_closed_form_figures(scalar):
    row, best = scalar["=half"], scalar["LQR"]
    assert row.stable
    assert row.decay_rate == pytest.approx(np.log(2) / 0.5)
    assert row.cost == pytest.approx((1 + 1.5**2) / (1 - 0.25))
    assert best.cost == pytest.approx(2 + np.sqrt(5))
    assert row.cost_ratio == pytest.approx(row.cost / best.cost)
    assert row.peak_input == pytest.approx(0.15)
    assert row.disk_margin == pytest.approx(0.4)  # S = (z − 2) / (z − ½) is −2 at z = 1
    assert (row.outcome, row.queries, best.queries) == ("recovers", None, 2)


def test_loops_that_fail_are_shown_as_such(scalar):
    weak, none = scalar["<weak>"], scalar["none"]
    assert (weak.stable, weak.cost, weak.disk_margin, weak.outcome) == (False, np.inf, 0, "leaves")
    assert scalar["open loop"].outcome == "diverges"
    assert (none.outcome, none.queries) == ("no gain", 3)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("kind", ["oscillators", "index2"])
def test_cost_and_disk_margin_agree_with_python_control(kind, dt, large, monkeypatch):
    monkeypatch.setattr(regulator, "DENSE_LIMIT", 0 if large else 100)
    continuous = random_model(kind, 3, n=32)
    plant = cs.DescriptorPlant(continuous.A, continuous.B, E=continuous.E, dt=dt)
    system, T = as_control(cs.linearize(plant))
    Q = T.T @ np.diag(continuous.weights) @ T
    K = control.lqr(system, Q, [[20, 5], [5, 2]])[0]
    row = cs.compare(plant, K @ T.T, duration=0.02)["gain"]

    solve = control.dlyap if dt else control.lyap
    weight = Q + K.T @ K
    X = solve((system.A - system.B @ K).T, (weight + weight.T) / 2)
    assert row.cost == pytest.approx(np.trace(system.B.T @ X @ system.B), rel=1e-5)
    omega = np.geomspace(1e-3, 0.9999 * np.pi / dt if dt else 1e5, 500)
    margin = control.disk_margins(control.ss(system.A, system.B, K, 0, dt), omega)[0]
    assert row.disk_margin == pytest.approx(margin, rel=1e-2)  # the grid here is coarse


def test_a_continuous_run_follows_the_nonlinear_plant():
    plant, x0 = library.cart_pole(), [0, 0.4, 0, 0]
    row = cs.compare(plant, x0=x0, duration=4)["LQR"]
    t = row.run.t
    exact = solve_ivp(
        lambda _, x: plant(x, -row.K @ x), (0, t[-1]), x0, t_eval=t, rtol=1e-9, atol=1e-12
    )
    np.testing.assert_allclose(row.run.distance, la.norm(exact.y, axis=0), atol=2e-3)


def test_a_stable_loop_can_fail_on_the_nonlinear_plant():
    plant = cs.Plant(lambda x, u: x + x**3 + u, [0], [0], dt=0)
    assert cs.compare(plant, x0=[0.5])["LQR"].outcome == "recovers"
    assert cs.compare(plant, x0=[2])["LQR"].outcome == "diverges"
    trapped = cs.Plant(lambda x, u: x + 4 * x**2 - x**3 + u, [0], [0], dt=0)
    assert cs.compare(trapped, x0=[1])["LQR"].outcome == "does not settle"


def test_the_table_is_text_html_csv_and_json(scalar, tmp_path):
    assert str(scalar).splitlines()[2].split()[:4] == ["=half", "yes", "1.386", "4.333"]
    assert "<td>&lt;weak&gt;</td>" in scalar._repr_html_()
    scalar.save(tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert (rows[1]["name"], float(rows[1]["cost"])) == ("'=half", pytest.approx(13 / 3))
    scalar.save(tmp_path / "table.json")
    data = json.loads((tmp_path / "table.json").read_text(), parse_constant=pytest.fail)
    assert [row["cost_ratio"] for row in data["rows"]][2:] == [None, None, 1]
    with pytest.raises(cs.FileError, match="csv"):
        scalar.save(tmp_path / "table.txt")


def test_the_figure_shows_each_loop_that_has_a_gain(scalar):
    from matplotlib import pyplot

    fig = scalar.plot()
    assert [len(ax.lines) for ax in fig.axes[1:]] == [4, 3]
    assert fig.legends[0].get_texts()[-1].get_text() == "LQR: recovers"
    pyplot.close(fig)


def test_what_cannot_be_compared_is_refused():
    plant = cs.Plant(lambda x, u: 2 * x + u, [0], [0], dt=0.5)
    other = cs.Design(np.ones((1, 1)), plant.x_ss, plant.u_ss, 0.1, plant.weights, "ici")
    for arguments, message in [
        ({"gains": {"LQR": [1]}}, "another name"),
        ({"gains": other}, "designed for dt=0.1"),
        ({"gains": {"mine": [1, 2]}}, "the gain 'mine' has shape"),
        ({"x0": [0]}, "x0 is the steady state"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            cs.compare(plant, **arguments)


def test_the_json_table_keeps_the_fields_of_its_first_version(scalar):
    kept = json.loads((Path(__file__).parents[2] / "data" / "comparison-v1.json").read_text())
    now = scalar.to_dict()
    assert kept["format"] == now["format"] == 1
    assert kept.keys() <= now.keys()
    assert kept["rows"][0].keys() <= now["rows"][0].keys()
