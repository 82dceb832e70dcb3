"""Read the documentation's pages, and run their code as a reader would.

As a script, it runs the page that it is given in the present folder.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"^(?:uv run(?: --extra \S+| --\S+)* )?ctrlsim (.*)", re.MULTILINE)


def steps(text):
    """Return a page's Python blocks and commands in order, as (language, line number, code)."""
    found = []
    for block in _FENCE.finditer(text):
        line = text.count("\n", 0, block.start(3)) + 1
        code = re.sub(f"^{block[1]}", "", block[3], flags=re.MULTILINE)
        if block[2] == "python":
            found.append(("python", line, code))
        elif block[2] == "sh":
            found += [("sh", line, words) for words in _COMMAND.findall(code.replace("\\\n", " "))]
    return found


def prose(text):
    """Return a page without its blocks of code."""
    return _FENCE.sub("", text)


def run_offline(arguments, folder):
    """Run Python in a folder, with no published file to be had. Return what it printed."""
    environment = {name: value for name, value in os.environ.items() if name != "CTRLSIM_DATA"}
    environment |= {"CTRLSIM_OFFLINE": "1", "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    environment["CTRLSIM_CACHE"] = str(folder / "no cache")
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        timeout=900,
    )
    if done.returncode:
        raise AssertionError(f"{done.stdout[-1500:]}\n{done.stderr[-4000:]}")
    return done.stdout


def run_page(path):
    namespace = {"__name__": "__main__"}
    sys.path[0] = os.getcwd()
    for language, line, code in steps(path.read_text("utf-8")):
        if language == "python":
            exec(compile("\n" * (line - 1) + code, path, "exec"), namespace)
            continue
        command = f"{shlex.quote(sys.executable)} -m ctrlsim {code}"
        if status := subprocess.run(command, shell=True).returncode:
            sys.exit(f"{path}, line {line}: exit status {status} from: ctrlsim {code}")


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
