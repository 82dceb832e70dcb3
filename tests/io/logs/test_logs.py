import numpy as np
import pytest
import scipy.io
from support.command import trajectory
from support.matlab import save_v73

import ctrlsim as cs
from ctrlsim.io import limits

T, X, U = trajectory()
HEADER = "t,x1,x2,x3,u1,u2"
ROWS = [",".join(map(repr, row)) for row in np.vstack([T, X, U]).T.tolist()]


def text(header=HEADER, rows=ROWS):
    return "\n".join([header, *rows]) + "\n"


def with_cell(row, column, cell):
    rows = [line.split(",") for line in ROWS]
    rows[row][column] = cell
    return text(rows=map(",".join, rows))


def with_times(times, name="t"):
    rows = [f"{t},{row.partition(',')[2]}" for t, row in zip(times, ROWS, strict=True)]
    return text(name + HEADER[1:], rows)


@pytest.fixture
def load(tmp_path):
    def load(contents, inputs="u1,u2", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return cs.load_log(path, inputs, **options)

    return load


def assert_is_the_run(log, dt=0.1):
    np.testing.assert_array_equal(log.X, X[:, :-1])
    np.testing.assert_array_equal(log.U, U[:, :-1])
    np.testing.assert_array_equal(log.Y, X[:, 1:])
    assert log.dt == dt


GERMAN = text().replace(",", ";").replace(".", ",")
AS_PEOPLE_SAVE_IT = {
    "clean": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16 with tabs": text().replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-be"),
    "code page": text("t,x1 (°C),x2,x3,u1 [µV],u2").encode("cp1252"),
    "old Mac": text().replace("\n", "\r"),
    "semicolons and decimal commas": GERMAN,
    "declared delimiter": "sep=;\n" + GERMAN,
    "spaces and decimal commas": GERMAN.replace(";", "  "),
    "quoted decimal commas": "\n".join('"' + r.replace(";", '","') + '"' for r in GERMAN.split()),
    "titles": 'Rig 4, the 12" pipe\nRate,10\nDate,2024-03-04\n\n' + text(),
    "title as wide as the table": "a,b,c,d,e,f\n" + text(),
    "units": text(HEADER + "\ns,m,m/s,-,V,V"),
    "1 as a unit": text(HEADER + "\ns,m,1,1,V,V"),
    "units in the names": text('Time [s],"x1\n(m)",x2,x3,u1 (V),u2 (V)'),
    "blank lines": "\n\n" + text().replace("\n", "\n\n,,,,,\n"),
    "upper case": text().upper(),
    "padding": text().replace(",", " ,  "),
    "trailing delimiter": text().replace("\n", ",\n"),
    "numpy": "# " + text().replace(",", " "),
    "pandas": text("," + HEADER, [f"{i},{row}" for i, row in enumerate(ROWS)]),
    "numbers as names": text("t,0,1,2,u1,u2"),
    "remarks": text(HEADER + ",note", [f'{row},"all well, so far"' for row in ROWS]),
    "comments and a footer": text(rows=[*ROWS[:4], "# valve opened", *ROWS[4:], "End of data"]),
    "no last input": with_cell(-1, 4, ""),
    "typographic minus": text().replace("-", "−"),
    "Fortran": text(rows=[row.replace(",", "D+00,", 2) for row in ROWS]),
}


@pytest.mark.parametrize("form", AS_PEOPLE_SAVE_IT)
def test_a_file_as_people_save_it_reads_as_the_clean_one(load, form):
    assert_is_the_run(load(AS_PEOPLE_SAVE_IT[form]))


FAULTS = {
    "line 5: x2 is 'NaN'": with_cell(3, 2, "nan"),
    "line 2: x1 is empty": with_cell(0, 1, ""),
    "line 7: u1 is '#DIV/0!'": with_cell(5, 4, "#DIV/0!"),
    "line 7: t is '#N/A'": with_cell(5, 0, "#N/A"),
    "line 4: x1 is '1_000'": with_cell(2, 1, "1_000"),
    "line 4: x1 is '1e999'": with_cell(2, 1, "1e999"),
    "line 4: x1 is '1,234'.*--decimal": with_cell(2, 1, '"1,234"'),
    "line 6: t goes from 0.3 to 0.5, a gap": text(rows=ROWS[:4] + ROWS[5:]),
    "line 5: t goes from 0.2 to 0.31, so the sampling is uneven": with_cell(3, 0, "0.31"),
    "line 6: t goes from 0.3 to 0.3, but time must increase": text(
        rows=[*ROWS[:4], "0.3,9,9,9,9,9", *ROWS[4:]]
    ),
    "line 6: the index goes from 3 to 5": with_times([0, 1, 2, 3, *range(5, 13)], ""),
    "line 13: x3 is empty": text(rows=[*ROWS[:-1], "1.1,2.0,3."]),
    "line 5 has words among the numbers": text(rows=[*ROWS[:3], "E,E,E,E,E,E", *ROWS[3:]]),
    "line 14 repeats the header": text() + text(),
    "line 2 has 12 cells, but the header on line 1 has 6": text().replace(".", ","),
    "line 2: p is '1.5 bar'": text(HEADER + ",p", [f"{row},1.5 bar" for row in ROWS]),
    "line 2: '1,234' may be a decimal number": "t;x;u1;u2\n0;1,234;1;2\n1;2,345;3;4\n",
    "several columns called 'x1'": text("t,x1,x1,x3,u1,u2"),
    "'Uhr' rises in equal steps": text("Uhr,x1,x2,x3,u1,u2"),
    "no column 'u2'. Did you mean": text("t,x1,x2,x3,u1,u_2"),
    "at least two samples": text(rows=ROWS[:1]),
    "no rows of numbers": HEADER,
    "is empty": "",
    "not a text file": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01\x02",
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_with_its_line(load, message):
    with pytest.raises(cs.FileError, match=message):
        load(FAULTS[message])


def test_s34_title_lines_and_a_quoted_name(load):
    rows = 't (s),"V, probe"\n-1.0E-03,0.5\n0.0E+00,1.5\n1.0E-03,2.5\n'
    log = load("Scope 1\nChannel, A\nRecord length,3\n\n" + rows, None)
    assert log.states == ("V, probe",)
    assert log.t.tolist() == [-0.001, 0, 0.001]
    assert log["V, probe"].tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_s37_a_struct_is_reached_by_its_field_path(tmp_path, save):
    values = np.array([[1.0, 4], [2, 5], [3, 6]])
    save(tmp_path / "a.mat", {"run": {"time": np.c_[0:3], "signals": {"values": values}}})
    log = cs.load_log(tmp_path / "a.mat")
    assert log.t.tolist() == [0, 1, 2]
    assert log["run.signals.values"].tolist() == [[1, 2, 3], [4, 5, 6]]


def test_options_settle_what_is_ambiguous(load):
    doubtful = "t;x;u1;u2\n0;1,234;1;2\n1;2,345;3;4\n"
    assert load(doubtful, decimal=",")["x"].tolist() == [1.234, 2.345]
    assert load(doubtful, decimal=".")["x"].tolist() == [1234, 2345]
    assert load("t;x;u1;u2\n0;1.234,5;1;2\n1;2.345;3;4\n")["x"].tolist() == [1234.5, 2345]
    assert_is_the_run(load(text("Uhr,x1,x2,x3,u1,u2"), time="uhr"))
    assert_is_the_run(load(with_cell(3, 0, "0.31"), time="none", dt=0.1))
    assert_is_the_run(load("\n".join(ROWS), "5,6", time="1"))
    assert_is_the_run(load("1,2,3,4,5,6\n" + text().replace(",", ":"), delimiter=":", header=2))
    assert load(text("t,ток,x2,x3,u1,u2").encode("cp1251"), encoding="cp1251").states[0] == "ток"
    with pytest.raises(cs.FileError, match=r"sampled every 0.1, but dt is 0.2"):
        load(text(), dt=0.2)


def test_states_are_taken_in_the_order_named(load):
    log = load(with_cell(3, 2, "broken"), "U*", states="x3,x1")
    np.testing.assert_array_equal(log.X, X[[2, 0], :-1])
    assert (log.inputs, log.ignored) == (("u1", "u2"), ("x2",))


def test_a_capital_t_beside_the_time_is_a_temperature(load):
    assert_is_the_run(load(text("t,T,x2,x3,u1,u2")))
    without_time = text("T,x2,x3,u1,u2", [row.partition(",")[2] for row in ROWS])
    assert_is_the_run(load(without_time), dt=None)


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        ([f"{k / 30:.3f}" for k in range(12)], pytest.approx(1 / 30, rel=2e-3)),
        ([1.7e9 + k / 10 for k in range(12)], 0.1),
        ([f"2024-03-04T10:00:{k / 10:06.3f}Z" for k in range(12)], 0.1),
        ([f"{(18 + k) % 24}:00:00" for k in range(12)], 3600),
        ([f"0{3 + (18 + k) // 24}/02/2024 {(18 + k) % 24}:00" for k in range(12)], 3600),
        ([f"04-Mar-2024 10:{k:02}:00" for k in range(12)], 60),
    ],
)
def test_time_as_loggers_write_it(load, times, dt):
    assert_is_the_run(load(with_times(times)), dt)


def test_no_step_joins_two_trajectories(tmp_path, load):
    backwards = [",".join(row.split(",")[::-1]) for row in [HEADER.upper(), *ROWS]]
    (tmp_path / "a.csv").write_text(text())
    (tmp_path / "b.csv").write_text("\n".join(backwards))
    labelled = [f"{name},{row.partition(',')[2]}" for name in "ab" for row in ROWS]
    for log in (
        cs.load_log([tmp_path / "a.csv", tmp_path / "b.csv"], "u1,u2"),
        load(text(rows=ROWS + ROWS)),
        load(text("Run" + HEADER[1:], labelled)),
        load(text("day" + HEADER[1:], labelled), trajectory="day"),
    ):
        assert log.starts == (0, 12)
        np.testing.assert_array_equal(log.X, np.tile(X[:, :-1], 2))
        np.testing.assert_array_equal(log.Y, np.tile(X[:, 1:], 2))
    (tmp_path / "b.csv").write_text(with_times(range(12)))
    with pytest.raises(cs.FileError, match="same sampling time"):
        cs.load_log([tmp_path / "a.csv", tmp_path / "b.csv"], "u1,u2")


def save_npz(path, variables):
    with open(path, "wb") as file:
        np.savez(file, **variables)


@pytest.mark.parametrize("save", [save_npz, scipy.io.savemat, save_v73])
@pytest.mark.parametrize(
    ("variables", "inputs"),
    [
        ({"t": T, "x": X, "u": U}, "u"),
        ({"tout": T[:, None], "x": X.T, "U": U.T, "gain": np.eye(2), "mass": 3.0}, "u"),
        ({"x": X, "u": U[:, :-1], "dt": 0.1}, "u"),
        ({"t": T, "x1": X[0], "x2": X[1], "x3": X[2], "u1": U[0], "u2": U[1]}, "u1,u2"),
    ],
)
def test_binary_logs(tmp_path, save, variables, inputs):
    save(tmp_path / "log.mat", variables)
    assert_is_the_run(cs.load_log(tmp_path / "log.mat", inputs))


def test_runs_in_an_array_of_structs_or_in_cells(tmp_path):
    runs = np.array([(T, X, U)] * 2, dtype=[("t", object), ("x", object), ("u", object)])
    scipy.io.savemat(tmp_path / "a.mat", {"runs": runs})
    save_v73(tmp_path / "b.mat", {"t": T, "x": [X, X], "u": [U, U]})
    for name in ("a.mat", "b.mat"):
        log = cs.load_log(tmp_path / name, "u")
        assert log.starts == (0, 12)
        np.testing.assert_array_equal(log.Y, np.tile(X[:, 1:], 2))


def test_one_matrix_with_all_the_columns(tmp_path):
    save_npz(tmp_path / "a.npz", {"data": np.vstack([T, X, U]).T})
    assert_is_the_run(cs.load_log(tmp_path / "a.npz", "data[4],data[5]", time="data[0]"))


def test_a_binary_log_is_not_guessed_at(tmp_path):
    path = tmp_path / "a.npz"
    save_npz(path, {"X": X[:, :-1], "U": U[:, :-1], "Y": X[:, 1:], "dt": 0.1})
    with pytest.raises(cs.FileError, match=r"X and Y could each be the states.*--next-states"):
        cs.load_log(path, "U")
    assert_is_the_run(cs.load_log(path, "U", next_states="Y"))
    save_npz(path, {"t": T[:3], "x": X[:, :3], "u": U[0, :3]})
    with pytest.raises(cs.FileError, match="rows or its columns"):
        cs.load_log(path, "u")
    np.testing.assert_array_equal(cs.load_log(path, "u", samples="columns")["x"], X[:, :3])
    np.testing.assert_array_equal(cs.load_log(path, "u", samples="rows")["x"], X[:, :3].T)
    save_npz(path, {"t": T, "x": X[0], "v": X[1, :-1], "u": U})
    with pytest.raises(cs.FileError, match=r"v in .* has shape \(11,\)"):
        cs.load_log(path, "u")
    save_npz(path, {"t": T, "x": np.where(T == 0.4, np.nan, X), "u": U})
    with pytest.raises(cs.FileError, match=r"sample 5: x\[0\] is 'NaN'"):
        cs.load_log(path, "u")


def test_a_wide_log_and_a_long_one(load):
    rng = np.random.default_rng(0)
    for rows, states in ((20, 4489), (60_000, 2)):
        data = np.c_[np.arange(rows), rng.integers(-99, 99, (rows, states + 2)) / 8]
        names = ",".join(["t", "u1", "u2", *(f"x{i}" for i in range(states))])
        log = load(text(names, (",".join(map(str, row)) for row in data.tolist())))
        np.testing.assert_array_equal(log.Y, data[1:, 3:].T)


def test_a_text_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(limits.MAX_TEXT_BYTES + 1)
    with pytest.raises(cs.FileError, match="too large"):
        cs.load_log(tmp_path / "big.csv")
