import subprocess
import sys

import pytest
from support.command import ENVIRONMENT, command

import ctrlsim
from ctrlsim.cli import main

COMMANDS = ("stabilize", "infer", "compare", "ask", "tell", "reproduce", "list")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_subcommand_has_help_and_json(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert "--json" in capsys.readouterr().out


def test_no_subcommand_or_a_wrong_one_is_a_usage_error():
    for done in (command(), command("stabilise")):
        assert done.status == 2
        assert all(name in done.err for name in COMMANDS)


def test_list_shows_the_library():
    plants = {plant["name"]: plant for plant in command("list", "--json").json["plants"]}
    assert (plants["heat_flow"]["states"], plants["heat_flow"]["dt"]) == (4489, 0.1)
    assert plants["power_network"]["file"] == "bips98_606.mat"
    assert "n=67" in command("list", "--long").out


def test_the_command_starts_without_the_heavy_packages():
    script = (
        "import sys, atexit; from ctrlsim.cli import main;"
        "heavy = {'scipy', 'control', 'cvxpy', 'matplotlib', 'rich', 'networkx'};"
        "atexit.register(lambda: print('loaded', heavy & set(sys.modules)));"
        "main(sys.argv[1:])"
    )
    for word, expected in (("--help", "stabilize"), ("--version", ctrlsim.__version__)):
        words = [sys.executable, "-c", script, word]
        out = subprocess.run(words, env=ENVIRONMENT, capture_output=True, text=True).stdout
        assert expected in out
        assert out.endswith("loaded set()\n")


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("stabilise lorenz", "Did you mean 'stabilize'?"),
        ("stabilize lorenz --max_queries 3", "mean --max-queries?\nSee: ctrlsim stabilize --help"),
        ("stabilize lorenz --output=g.npz", "Did you mean --out?"),
        ("compare lorenz --q 2", "Did you mean --Q?"),
        ("infer log.csv --inputs u1 u2", "a list has commas"),
        ("stabilize log.csv", "ctrlsim infer log.csv"),
    ],
)
def test_a_slip_gets_a_hint(words, hint):
    done = command(*words.split())
    assert done.status == 2
    assert hint in done.err


@pytest.mark.parametrize(
    "words",
    [
        "stabilize my.py:f --x-ss kept.npz:x --out kept.npz",
        "stabilize lorenz --Q ~/kept.npz --out kept.npz",
        "infer log.csv --x-ss kept.npz --out ./kept.npz",
        "compare lorenz --x0 kept.csv --out kept.csv",
        "ask journal kept.npz --x-ss kept.npz:x --u-ss 0 --dt 1",
    ],
)
def test_no_input_is_written_over(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("kept.npz", "kept.csv"):
        (tmp_path / name).write_text("1,2,3")
    assert "would overwrite an input" in command(*words.split()).err
    assert {path.read_text() for path in tmp_path.iterdir()} == {"1,2,3"}
