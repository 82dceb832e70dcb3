"""Plants from the matrices in a file."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ctrlsim._checks import Array, Matrix, as_matrix, as_number, dense
from ctrlsim.errors import FileError, InputError
from ctrlsim.io import limits
from ctrlsim.io.atomic import PathLike, as_path
from ctrlsim.io.named_arrays import describe, find, is_numeric, numbers, read_variables
from ctrlsim.io.opening import Unreadable, Variables
from ctrlsim.numerics.lu import LU, SingularError
from ctrlsim.plant import DescriptorPlant, Jacobian, Plant


def load_model(
    path: PathLike,
    dt: float | None = None,
    *,
    A: str | None = None,
    B: str | None = None,
    E: str | None = None,
    C: str | None = None,
    D: str | None = None,
    discrete: bool | None = None,
) -> Plant:
    """Read the plant ``E x' = A x + B u``, ``y = C x + D u`` from a file.

    Parameters
    ----------
    path : path
        A ``.mat`` file of any version, an ``.npz`` file, or a folder of Matrix Market files.
    dt : float, optional
        Sample the model by IMEX Euler with this step. By default it stays continuous.
    A, B, E, C, D : str, optional
        The variable that holds each matrix, such as ``"sys.mass"``. By default each is found by
        its letter, in either case, also inside a struct. ``"none"`` leaves E, C or D out.
    discrete : bool, optional
        True if the matrices are sampled already: ``E x⁺ = A x + B u``. The sampling time is then
        ``dt``, or the file's ``Ts`` or ``dt``. A file that has one of those needs True or False.

    Returns
    -------
    Plant
        With the steady state 0. Sparse matrices stay sparse.

    Examples
    --------
    >>> import numpy as np
    >>> import ctrlsim as cs
    >>> np.savez("model.npz", A=[[0.5, 1], [0, -2]], B=[[0], [1]])
    >>> cs.load_model("model.npz")([1, 1], [0]).tolist()
    [1.5, -2.0]
    """
    variables = read_variables(path)
    model = _ModelFile(as_path(path), variables)
    keys = model.choose({"A": A, "B": B, "E": E, "C": C, "D": D})
    matrices = model.matrices(keys)
    dt = model.sampling_time(keys["A"], dt, discrete)
    name = model.path.resolve().name
    try:
        if discrete:
            return _SampledModel(dt=dt, name=name, **matrices)
        return DescriptorPlant(dt=dt, name=name, **matrices)
    except InputError as error:
        raise FileError(f"{path}: {error}") from error


class _ModelFile:
    """Decide which variable is which, and refuse where that would be a guess."""

    def __init__(self, path: Path, variables: Variables) -> None:
        self.path, self.variables = path, variables

    def choose(self, named: dict[str, str | None]) -> dict[str, str]:
        keys = {
            role: find(self.variables, name, self.path)
            for role, name in named.items()
            if name is not None and (str(name).lower() != "none" or role in "AB")
        }
        if "A" not in keys:
            keys["A"] = self.state_matrix(keys.get("B"))
        home = _struct_of(keys["A"])
        n = self.square(keys["A"])
        for role in "BECD":
            key = self.near(home, role) if named[role] is None else None
            if key is None or key in keys.values():
                continue
            # Beside A and B, a small e or c of another size is some other quantity.
            stray = key[-1].islower() and keys["A"][-1].isupper() and role != "B"
            if not (stray and self.is_stray(role, key, n, keys)):
                keys[role] = key
        if "B" not in keys:
            raise FileError(self.missing("B"))
        mass = self.near(home, "M") if "E" not in keys and named["E"] is None else None
        if mass and mass not in keys.values() and self.shape(mass) == (n, n):
            raise FileError(
                f"{self.path} has no E, but {mass} may be a mass matrix. If it is, say so with "
                f"--E {mass} (E={mass!r} in Python); if not, use --E none."
            )
        return keys

    def state_matrix(self, B: str | None) -> str:
        homes = dict.fromkeys(_struct_of(key) for key in self.variables if _is(key, "A"))
        found = [key for home in homes if (key := self.near(home, "A"))]
        if B is not None:
            found = [key for key in found if _struct_of(key) == _struct_of(B)] or found
        else:
            found = [key for key in found if self.near(_struct_of(key), "B")] or found
        if not found:
            raise FileError(self.missing("A"))
        if len(found) > 1:
            raise FileError(
                f"{self.path} holds several models: {', '.join(found[:10])}. "
                f"Choose one with --A {found[0]} (A={found[0]!r} in Python)."
            )
        return found[0]

    def near(self, home: str, name: str) -> str | None:
        """Find a name beside A, or else in a struct below it that is not a model of its own."""
        alike = [key for key in self.variables if key.startswith(home) and _is(key, name)]
        beside = [key for key in alike if _struct_of(key) == home]
        if beside:
            return home + name if home + name in beside else beside[0]
        models = {_struct_of(key) for key in self.variables if _is(key, "A")}
        below = [key for key in alike if _struct_of(key) not in models]
        if len(below) > 1 and name in ("B", "E"):
            raise FileError(
                f"In {self.path}, {name} could be {' or '.join(below[:10])}. "
                f"Choose with --{name} NAME ({name}='NAME' in Python)."
            )
        return below[0] if len(below) == 1 else None

    def is_stray(self, role: str, key: str, n: int, keys: dict[str, str]) -> bool:
        shape = self.shape(key)
        if role == "D":
            return "C" not in keys or self.shape(keys["C"])[:1] != shape[:1] or shape == (1, 1)
        return shape != (n, n) if role == "E" else shape[-1:] != (n,)

    def shape(self, key: str) -> tuple[int, ...]:
        value = self.variables[key]
        return (value.shape or (1, 1)) if is_numeric(value) else ()

    def square(self, key: str) -> int:
        shape = numbers(self.variables, key, self.path).shape
        shape = (1, 1) if shape in ((), (1,)) else shape
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise FileError(
                f"{key} in {self.path} has shape {shape}, but the state matrix must be square. "
                "Name the right variable with --A (A= in Python)."
            )
        return shape[0]

    def missing(self, role: str) -> str:
        objects = [item for item in self.variables.items() if isinstance(item[1], Unreadable)]
        hint = f" {objects[0][0]} cannot be read: {objects[0][1].reason}" if objects else ""
        return (
            f"{self.path} has no matrix {role}. It holds {describe(self.variables)}. "
            f"Say which is {role} with --{role} NAME ({role}='NAME' in Python).{hint}"
        )

    def matrices(self, keys: dict[str, str]) -> dict[str, Matrix]:
        n = self.square(keys["A"])
        found: dict[str, Matrix] = {
            "A": self.matrix(keys, "A", n, n),
            "B": self.matrix(keys, "B", n, None),
        }
        if found["B"] is None:
            raise FileError(f"{keys['B']} in {self.path} is empty: the model has no input.")
        p = found["B"].shape[1]
        limits.check_limit(n * p, limits.MAX_ENTRIES, "entries", f"{keys['B']} in {self.path}")
        found["E"], found["C"] = self.matrix(keys, "E", n, n), self.matrix(keys, "C", None, n)
        if "D" in keys and abs(numbers(self.variables, keys["D"], self.path)).sum() != 0:
            if found["C"] is None:
                found["C"] = scipy.sparse.eye_array(n, format="csr")
            found["D"] = dense(self.matrix(keys, "D", found["C"].shape[0], p))
        return found

    def matrix(
        self, keys: dict[str, str], role: str, rows: int | None, columns: int | None
    ) -> Matrix | None:
        if role not in keys:
            return None
        value = numbers(self.variables, keys[role], self.path)
        if 0 in value.shape:
            return None  # MATLAB's [] stands for a matrix that is left out.
        if role == "B" and value.shape == (1, rows):
            value = value.T  # SciPy saves a 1-D array as a row.
        try:
            return as_matrix(value, f"{keys[role]} in {self.path}", rows, columns)
        except InputError as error:
            hint = f" Name the right variable with --{role}" if "shape" in str(error) else ""
            leave = ", or leave it out with the name none." if role in "ECD" else "."
            raise FileError(f"{error}{hint and hint + leave}") from None

    def sampling_time(self, A: str, dt: float | None, discrete: bool | None) -> float:
        keys = [self.near(_struct_of(A), name) for name in ("Ts", "dt")]
        scalars = [key for key in keys if key and set(self.shape(key)) == {1}]
        stored = {key: dense(numbers(self.variables, key, self.path)).item() for key in scalars}
        key = next((key for key, value in stored.items() if value), None)
        if key and discrete is None:
            raise FileError(
                f"{self.path} has {key} = {stored[key]:g}, so its matrices may be sampled already. "
                "Use --discrete if they mean x⁺ = A x + B u, and --continuous if they mean "
                "x' = A x + B u (discrete=True or False in Python)."
            )
        if not discrete:
            return as_number(0.0 if dt is None else dt, "dt", at_least=0)
        if key and stored[key] > 0:
            if dt is not None and not np.isclose(as_number(dt, "dt"), stored[key], 1e-6, 0):
                raise FileError(
                    f"{self.path} was sampled with {key} = {stored[key]:g}, not {dt:g}. "
                    "Leave dt out."
                )
            return stored[key]
        if dt is None:
            raise FileError(f"{self.path} does not give its sampling time. Give it with --dt.")
        return as_number(dt, "dt", above=0)


def _struct_of(key: str) -> str:
    return key[: key.rfind(".") + 1]


def _is(key: str, name: str) -> bool:
    return key.rpartition(".")[2].lower() == name.lower()


class _SampledModel(Plant):
    """The plant ``E x⁺ = A x + B u``, ``y = C x + D u``."""

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        E: Matrix | None,
        C: Matrix | None,
        dt: float,
        name: str,
        D: Array | None = None,
    ) -> None:
        self._model = Jacobian(A, dense(B), E)
        super().__init__(
            self._step,
            np.zeros(A.shape[0]),
            np.zeros(B.shape[1]),
            dt,
            output=C,
            adjoint=self._transposed,
            name=name,
        )
        self.D = D

    def jacobian(self, x: ArrayLike | None = None, u: ArrayLike | None = None) -> Jacobian:
        return self._model

    @cached_property
    def _lu(self) -> LU:
        try:
            return LU(self._model.E)
        except SingularError:
            raise FileError(
                f"E in {self.name} is singular, so E x⁺ = A x + B u does not give the next state."
            ) from None

    def _step(self, x: Array, u: Array) -> Array:
        A, B, E = self._model
        return A @ x + B @ u if E is None else self._lu.solve(A @ x + B @ u)

    def _transposed(self, w: Array) -> tuple[Array, Array]:
        A, B, E = self._model
        z = w if E is None else self._lu.solve(w, transposed=True)
        return A.T @ z, B.T @ z

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lu"}
