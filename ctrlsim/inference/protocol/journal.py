"""The journal: a run's settings and every answer, on disk before the next query is made.

It holds no state of a method. A run resumes by starting again and finding its answers here, by
what was asked. So the answers stay usable when a later release asks in another order, and stay
readable when it asks for other things.
"""

from __future__ import annotations

import inspect
import math
import numbers
import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ctrlsim import __version__
from ctrlsim._checks import Array, dense, is_sparse
from ctrlsim.errors import FileError
from ctrlsim.inference.protocol.learner import Learner
from ctrlsim.inference.protocol.session import Request, Sample
from ctrlsim.io.atomic import PathLike
from ctrlsim.io.record_file import Record, RecordFile

_SAME_REQUEST = 1e-6
"""Rounding on another machine may move a request by this share of its distance from rest."""
_SAME_SETTING = 1e-9
_POINT = ("x_ss", "u_ss", "dt", "weights")


class Journal:
    """A journal, open for writing and locked.

    Its records are a ``start``, with the settings; a ``plant`` for each fingerprint that is known
    to be the plant's; an ``asked`` for each request handed to another program; and the
    ``answer`` records. ``index`` is a request's place in its run, from 0.
    """

    def __init__(self, path: PathLike, *, patience: float = 0.0) -> None:
        self._file = RecordFile(path, write=True, patience=patience)
        self.path = self._file.path
        self.fingerprints: set[str] = set()
        self.asked: dict[int, Record] = {}
        self.unanswered: dict[int, Record] = {}
        self.answers: list[Record] = []
        for record in self._file.records:
            self._note(record)
        self._unused = dict.fromkeys(self.answers)
        self._warned = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._file.__exit__()

    def settings(self) -> dict[str, Any] | None:
        """Return the arguments of the journal's `Learner`; None if it is new."""
        if not self._file.records:
            return None
        start = self._file.records[0]
        vectors = self._file.vectors(start)
        return {name: _decode(name, code, vectors) for name, code in start["settings"].items()}

    def begin(self, learner: Learner) -> None:
        """Write a fresh learner's settings to a new journal, or check them against an old one's."""
        vectors: dict[str, Array] = {}
        codes = {name: _encode(name, value, vectors) for name, value in learner._settings.items()}
        stored = self.settings()
        if stored is None:
            self._add({"record": "start", "release": __version__, "settings": codes}, vectors)
        else:
            given = {name: _decode(name, code, vectors) for name, code in codes.items()}
            self._compare(stored, given)
            point = {name: stored[name] for name in _POINT}
            if not all(np.array_equal(given[name], point[name]) for name in _POINT):
                # A steady state that another machine computed differs by rounding, which is not
                # small beside a query's step. So the learner starts again from the journal's.
                names = learner._session.state_names
                Learner.__init__(learner, **learner._settings | point, state_names=names)
        self._x_ss, self._u_ss = learner._settings["x_ss"], learner._settings["u_ss"]
        self._sizes = {old: _norm(self.sample(old).x - self._x_ss) for old in self._unused}

    def recall(self, index: int, request: Request) -> Sample | None:
        """Return the stored answer to a request. Each is used once, as a noisy plant needs."""
        size = _norm(request.x - self._x_ss)
        slack = _allowance(request.x, self._x_ss)
        near = [old for old in self._unused if abs(self._sizes[old] - size) <= slack]
        for record in sorted(near, key=lambda old: old["index"] != index):
            if self._matches(record, request):
                del self._unused[record]
                return self.sample(record)
        if not self._warned and any(old["index"] == index for old in self._unused):
            self._warned = True
            warnings.warn(
                f"Query {index + 1} is not the one in {self.path}, which was begun by ctrlsim "
                f"{self._file.records[0]['release']}: the release, the machine's rounding or an "
                "earlier answer differs. The run goes on with new queries. The "
                f"{len(self._unused)} answers left over stay in the file, for load_log.",
                stacklevel=2,
            )
        return None

    def replay(self, learner: Learner) -> Iterator[tuple[int, Request]]:
        """Tell the learner every answer that is stored. Yield the open requests that follow."""
        while batch := learner.pending:
            first = learner._told
            samples = [self.recall(first + i, request) for i, request in enumerate(batch)]
            if None in samples:
                yield from ((first + i, batch[i]) for i, s in enumerate(samples) if s is None)
                return
            for sample in filter(None, samples):
                learner.tell(sample.y, x=sample.x, u=sample.u, calls=sample.calls)

    def keep(self, index: int, request: Request, sample: Sample, **extra: Any) -> None:
        """Store an answer."""
        vectors = {"x": sample.x, "u": sample.u} | ({} if sample.y is None else {"y": sample.y})
        fields = {**_described(index, request), "calls": sample.calls, **extra}
        self._add({"record": "answer", **fields}, vectors)

    def hand_out(self, index: int, request: Request) -> int:
        """Note that another program is to answer a request. Return the id that names it."""
        for number, record in self.unanswered.items():
            if record["index"] == index and self._matches(record, request):
                return number
        fields = {"record": "asked", "id": len(self.asked) + 1, **_described(index, request)}
        fields["optional"] = request.optional
        self._add(fields, {"x": request.x, "u": request.u})
        return len(self.asked)

    def recognise(self, fingerprint: str | None) -> None:
        """Note a fingerprint of the journal's plant."""
        if fingerprint is not None and fingerprint not in self.fingerprints:
            self._add({"record": "plant", "fingerprint": fingerprint}, {})

    def request(self, record: Record) -> Request:
        """Return what a record asks or answers."""
        sample = self.sample(record)
        return Request(sample.x, sample.u, record["kind"], record["duration"], record["max_calls"])

    def sample(self, record: Record) -> Sample:
        """Return a record's vectors."""
        vectors: dict[str, Any] = {"y": None, **self._file.vectors(record)}
        return Sample(vectors["x"], vectors["u"], vectors["y"], record.fields.get("calls", 1))

    def _add(self, fields: dict[str, Any], vectors: dict[str, Array]) -> None:
        self._note(self._file.append(fields, vectors))

    def _note(self, record: Record) -> None:
        """Take a record into account. One of a kind that a later release added is passed over."""
        if record["record"] == "plant":
            self.fingerprints.add(record["fingerprint"])
        elif record["record"] == "asked":
            # A new request takes the place of those that an earlier course of the run left open.
            left = self.unanswered.items()
            self.unanswered = {n: old for n, old in left if old["index"] < record["index"]}
            self.asked[record["id"]] = self.unanswered[record["id"]] = record
        elif record["record"] == "answer":
            left = self.unanswered.items()
            self.unanswered = {n: old for n, old in left if old["index"] != record["index"]}
            if record.fields.get("replaces"):
                self.answers = [old for old in self.answers if old.fields.get("id") != record["id"]]
            self.answers.append(record)

    def _matches(self, record: Record, request: Request) -> bool:
        if record["kind"] != request.kind:
            return False
        if not math.isclose(record["duration"], request.duration, rel_tol=_SAME_SETTING):
            return False
        old = self.sample(record)
        same_input = _norm(old.u - request.u) <= _allowance(request.u, self._u_ss)
        return same_input and _norm(old.x - request.x) <= _allowance(request.x, self._x_ss)

    def _compare(self, stored: dict[str, Any], given: dict[str, Any]) -> None:
        # An argument that one release has and another lacks counts as given by its default.
        defaults = {name: p.default for name, p in inspect.signature(Learner).parameters.items()}
        for name in dict.fromkeys([*_POINT, *stored, *given]):
            old, new = (side.get(name, defaults.get(name)) for side in (stored, given))
            if _same(old, new):
                continue
            whose = "another plant" if name in _POINT else "a run with other settings"
            raise FileError(
                f"The journal {self.path} belongs to {whose}: {_difference(name, old, new)}. "
                "Resume it as it was begun, or give this run a journal of its own."
            )


def _described(index: int, request: Request) -> dict[str, Any]:
    kind, duration = request.kind, float(request.duration)
    return {"index": index, "kind": kind, "duration": duration, "max_calls": request.max_calls}


def _norm(vector: Array) -> float:
    return float(np.linalg.norm(vector))


def _allowance(vector: Array, rest: Array) -> float:
    return _SAME_REQUEST * _norm(vector - rest) + 4 * math.ulp(1.0) * _norm(vector)


def _encode(name: str, value: Any, vectors: dict[str, Array]) -> Any:
    """Return a setting as JSON. An array's entries go into ``vectors``."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    if is_sparse(value):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        vectors[name] = np.concatenate([*entries.coords, entries.data], dtype=float)
        return {"shape": entries.shape, "sparse": True}
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return f"<{type(value).__name__}>"
    vectors[name] = array.reshape(-1)
    return {"shape": array.shape, "sparse": False}


def _decode(name: str, code: Any, vectors: dict[str, Array]) -> Any:
    if not isinstance(code, dict):
        return code
    if not code["sparse"]:
        return vectors[name].reshape(code["shape"])
    import scipy.sparse

    *coords, data = vectors[name].reshape(len(code["shape"]) + 1, -1)
    where = tuple(axis.astype(np.int64) for axis in coords)
    return scipy.sparse.csr_array((data, where), shape=tuple(code["shape"]))


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, str | None) or isinstance(new, str | None):
        return type(old) is type(new) and old == new
    if isinstance(old, int) and isinstance(new, int):
        return old == new
    if np.shape(old) != np.shape(new):
        return False
    if not (is_sparse(old) and is_sparse(new)):
        old, new = dense(old).astype(float), dense(new).astype(float)
        # Entry by entry, as states may have very different units. A computed 0 is not exact.
        floor = 1e-13 * np.abs(old[np.isfinite(old)]).max(initial=0)
        return bool(np.allclose(old, new, _SAME_SETTING, floor))
    return bool(abs(old - new).max() <= _SAME_SETTING * abs(old).max())


def _difference(name: str, old: Any, new: Any) -> str:
    if not (np.ndim(old) or np.ndim(new)):
        return f"it has {name}={old}, and this run has {name}={new}"
    if np.shape(old) != np.shape(new):
        return f"its {name} has shape {np.shape(old)}, and this run's has shape {np.shape(new)}"
    return f"its {name} differs from this run's by up to {abs(old - new).max():.3g}"
