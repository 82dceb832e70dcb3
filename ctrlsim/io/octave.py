"""Read the text that Octave's ``save`` writes by default, even into a file called ``.mat``."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ctrlsim._checks import Matrix
from ctrlsim.errors import FileError
from ctrlsim.io.opening import Unreadable, Variables
from ctrlsim.io.text import read_text, to_float

_VARIABLE = re.compile(r"^# name: (.*)\n# type: (?:global )?(.*)\n", re.MULTILINE)
_DENSE = re.compile(r"(float |u?int\d+ |bool ?)?(scalar|matrix)?")
_REMEDY = "Save it again with: save -v7"


def is_octave(path: Path, head: bytes) -> bool:
    """Tell such a file, unless it is one plain table of numbers under another name than .mat."""
    if not (head.startswith(b"# Created by Octave") or re.match(rb"# name: .*\n# type: ", head)):
        return False
    return path.suffix.lower() == ".mat" or len(_VARIABLE.findall(read_text(path))) > 1


def read_octave(path: Path) -> Variables:
    """Return the file's real matrices. Text and the like are `Unreadable`."""
    _, *parts = _VARIABLE.split(read_text(path))
    names, kinds, bodies = parts[0::3], parts[1::3], parts[2::3]
    # The members of a struct or a cell look like variables of their own.
    if not names or any(re.search("struct|cell|class|object|handle", kind) for kind in kinds):
        raise FileError(f"{path} is in Octave's text format, and not plain matrices. {_REMEDY}")
    return dict(zip(names, map(_value, kinds, bodies), strict=True))


def _value(kind: str, body: str) -> Matrix | Unreadable:
    sizes = {key: int(n) for key, n in re.findall(r"^# (\w+): (\d+)$", body, re.MULTILINE)}
    if not _DENSE.fullmatch(kind):
        return Unreadable(f"it is a {kind} in Octave's text format. {_REMEDY}")
    words = re.sub(r"#.*", "", body).replace("NA", "NaN").split()
    values = np.array([to_float(word) for word in words])
    if ndims := sizes.get("ndims"):
        return values[ndims:].reshape(values[:ndims].astype(int), order="F")
    return values.reshape(sizes.get("rows", 1), sizes.get("columns", 1))
