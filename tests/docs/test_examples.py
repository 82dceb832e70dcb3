import re

import pytest
from PIL import Image
from support.pages import ROOT, run_offline

FOLDER = ROOT / "examples"
EXAMPLES = sorted(path.stem for path in FOLDER.glob("*.py") if path.stem != "make_pictures")
QUICK = ("pid_loop",)
SAYS = {
    "buck_converter": "was native. The mean voltage is 1[12]",
    "controller_in_c": r"(?s)verdict +verified.*differ by (0e|\de-1[3-9])",
    "crystal_clusters": "verdict +verified",
    "cylinder_wake": "(?s)generated cylinder_wake_fem.*verdict +verified",
    "heat_flow": "verdict +verified",
    "ici_designer": "verdict +verified",
    "mpc": "^MPC: the top speed is 1.50",
    "mujoco_hopper": "verdict +verified",
    "noisy_log": "^Informative",
    "outside_simulator": "verdict +verified",
    "own_simulator": "verdict +verified",
    "power_network": "(?s)generated swing_network.*verdict +verified",
    "swing_up": "connect balance -> pendulum.u",
    "tubular_reactor": "verdict +verified",
    "wake_sensors": "verdict +verified",
}
NEEDS = {"cylinder_wake": "skfem", "wake_sensors": "skfem", "mujoco_hopper": "mujoco"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in EXAMPLES]
)
def test_an_example_runs_offline_and_makes_one_figure(name, tmp_path):
    pytest.importorskip(NEEDS.get(name, "ctrlsim"))
    strict = ["-W", "error::RuntimeWarning"]  # such as the overflow of a loop that blew up
    printed = run_offline([*strict, FOLDER / "make_pictures.py", name, "--out", tmp_path], tmp_path)
    assert re.search(SAYS.get(name, r"\d"), printed, re.MULTILINE)
    (picture,) = tmp_path.iterdir()
    with Image.open(picture) as image:
        assert len(image.convert("L").getcolors()) > 20


def test_the_gallery_shows_every_example_and_its_pictures_are_small():
    text = (FOLDER / "README.md").read_text("utf-8")
    pictures = list(FOLDER.glob("pictures/*"))
    assert sorted(picture.stem for picture in pictures) == EXAMPLES
    for picture in pictures:
        assert f"]({picture.stem}.py)" in text
        assert f"](pictures/{picture.name})" in text
    others = [p for p in ROOT.glob("docs/**/*") if p.suffix in (".png", ".gif", ".svg", ".jpg")]
    assert sum(picture.stat().st_size for picture in pictures + others) < 5e6
