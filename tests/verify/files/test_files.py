"""Time series and parameter files, as people save them and as they go wrong."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from helpers import shared

import symloop as sl
from symloop.verify.files import text

PLANT = sl.plants.nitrogen()
DAYS = [0, 0.5, 1, 1.5]
FLOW = [18000.5, 15200, 24100.25, 900]
AMMONIUM = [31.25, 28.5, 36.75, 33]
STAMPS = [datetime.datetime(2024, 3, 12, 6) + datetime.timedelta(days=day) for day in DAYS]


def table(stamp=None, sep=",", number=str, header=("time", "Q_in", "S_NH_in")):
    """Return the data as text, with the time in days or as stamps of the given format."""
    times = [moment.strftime(stamp) for moment in STAMPS] if stamp else map(number, DAYS)
    rows = zip(times, map(number, FLOW), map(number, AMMONIUM))
    return "".join(sep.join(row) + "\n" for row in (header, *rows))


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def written(tmp_path, content, name="data.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def driven(signals):
    """Return the flows and then the ammonium that the plant sees under these signals."""
    run = sl.simulate(PLANT, t=DAYS, signals=signals)
    return [*run["Q_in"], *run["S_NH_in"]]


CLEAN = table()
LINES = CLEAN.splitlines(keepends=True)
PATCH_TOLERANCE = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "a code page and a title": f"Kläranlage Süd, März\r\n\r\n{CLEAN}".encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "declared separator": "sep=|\n" + table(sep="|"),
    "spaces and a comment": "# exported\n# " + table(sep="   "),
    "trailing tabs": table(sep="\t").replace("\n", "\t\n"),
    "decimal commas": table(sep=";", number=german),
    "quoted decimal commas": table(number=lambda v: f'"{german(v)}"'),
    "thousands": table(number=lambda v: f'"{v:,}"'),
    "letter case": table(header=("T", " q_in ", "S_NH_IN")),
    "unsorted, blank, repeated": "\n,,\n".join(LINES[i] for i in (0, 3, 1, 4, 2, 2)),
    "time last": "".join(",".join(line.strip().split(",")[::-1]) + "\n" for line in LINES),
    "a row of units": "".join([LINES[0], "d,m3/d,g/m3\n", *LINES[1:]]),
    "hours": "t [h],Q_in,S_NH_in\n"
    + "".join(f"{24 * d},{q},{s}\n" for d, q, s in zip(DAYS, FLOW, AMMONIUM)),
    "units": "t,Q_in (L/d),S_NH_in [g N/m³]\n"
    + "".join(f"{d},{1e3 * q},{s}\n" for d, q, s in zip(DAYS, FLOW, AMMONIUM)),
    "date and clock apart": table(
        "%d.%m.%Y;%H:%M", ";", header=("Datum", "Zeit", "Q_in", "S_NH_in")
    ),
    "stamps among spaces": table("%Y-%m-%d %H:%M", " "),
    "across summer time": "time,Q_in,S_NH_in\n"
    + "".join(
        f"2024-03-{stamp},{q},{s}\n"
        for stamp, q, s in zip(
            ("30T12:00+01:00", "31T00:00+01:00", "31T13:00+02:00", "31T23:00Z"), FLOW, AMMONIUM
        )
    ),
    **{
        stamp: table(stamp, ";")
        for stamp in (
            "%Y-%m-%dT%H:%M:%S.000Z",
            "%Y/%m/%d %H:%M",
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%m-%y %H:%M",
            "%y-%m-%d %H:%M",
            "%d-%b-%y %H:%M:%S",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%B %d, %Y %I:%M %p",
            "%d. März %Y %H:%M MEZ",
            "%Y%m%d%H%M",
        )
    },
}


@pytest.mark.parametrize("form", PATCH_TOLERANCE)
def test_a_file_as_people_save_it(tmp_path, form):
    signals = sl.read_signals(written(tmp_path, PATCH_TOLERANCE[form]))
    assert [signal.times.tolist() for signal in signals.values()] == [DAYS, DAYS]
    assert driven(signals) == pytest.approx(FLOW + AMMONIUM, rel=1e-14)


def test_a_workbook(tmp_path):
    frame = pd.DataFrame({"Time": STAMPS, "Q_in": FLOW, "S_NH_in": [*map(german, AMMONIUM)]})
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"About": ["nothing here"]}).to_excel(book, sheet_name="Cover")
        frame.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    assert driven(sl.read_signals(tmp_path / "data.xlsx")) == FLOW + AMMONIUM


@pytest.mark.parametrize(
    "name",
    [
        "quoted-stamps.csv",
        "day-first-bad-cells.txt",
        "unsorted-blank-lines.csv",
        "german-spreadsheet.csv",
    ],
)
def test_the_sample_files(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = driven(sl.read_signals(shared(f"user-files/{name}")))
    assert found == pytest.approx(
        driven(sl.read_signals(shared("user-files/clean.csv"))), rel=1e-10
    )
    if "bad" in name:
        (warning,) = caught
        assert "dropped 2 cells" in str(warning.message)
    else:
        assert caught == []
    with pytest.raises(sl.DataError, match="day first or month first"):
        sl.read_signals(shared("user-files/ambiguous-dates.csv"))


@pytest.mark.parametrize(
    ("content", "message", "option", "times", "values"),
    [
        (
            "date,q\n01/02/2024,1\n02/03/2024,2\n",
            "--date-order dmy or mdy",
            {"date_order": "mdy"},
            [0, 32],
            [1, 2],
        ),
        ("t;q\n0;18.446\n1;950\n", "--decimal", {"decimal": ","}, [0, 1], [18446, 950]),
        ("t\tq\n0\t1,234\n1\t2,500\n", "--decimal", {"decimal": ","}, [0, 1], [1.234, 2.5]),
        ("a,q\n5,1\n3,2\n", "--time", {"time": "a"}, [3, 5], [2, 1]),
        (
            "time,q\n2024-10-27 02:00,1\n2024-10-27 02:00,2\n2024-10-28 01:00,3\n",
            "--timezone",
            {"timezone": "Europe/Berlin"},
            [0, 1 / 24, 1],
            [1, 2, 3],
        ),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(
    tmp_path, content, message, option, times, values
):
    path = written(tmp_path, content)
    with pytest.raises(sl.DataError, match=message):
        sl.read_signals(path)
    signal = sl.read_signals(path, **option)["q"]
    assert (signal.times, signal.values) == (pytest.approx(times), pytest.approx(values))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,Q_in\n", "no table"),
        (b"\x89PNG\0\0\x01" * 50, "not a text file"),
        (b"PK\x03\x04 cut short", "damaged"),
        ("t,Q_in\n0,18000\n1,17000,5\n", "line 3, has more cells"),
        ("t;Q_in\n0;1,5\n1;2,5\n2;3.5\n", r"line 4: '3\.5'"),
        ("t,Q_in,Q_in\n0,1,2\n", "two columns"),
        ("time,Q_in\n13/01/2024,1\n01/14/2024,2\n", "order of day and month"),
        ("time,Q_in\n2024-02-28,1\n2024-02-30,2\n", "line 3.*not a valid date"),
        ("time,Q_in\n2024-02-27 01:00Z,1\n2024-02-28 01:00,2\n", "some have none"),
        ("t,Q_in [kg]\n0,1\n", "kg cannot be converted"),
        ("t,Q_inn\n0,1\n", "did you mean 'Q_in'"),
        ("t,Q_in\n0,__import__('os').getpid()\n", "no table"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(sl.DataError, match=message):
        driven(sl.read_signals(written(tmp_path, content)))


def test_what_is_dropped_bridged_or_ignored_is_reported(tmp_path):
    rows = "0,1,1,ok\n1,Bad,1,ok\n2,-9999,1,ok\n3,4,1,ok\n4,5,1,ok\n"
    rows += "5,6,1,ok\n6,7,1,ok\n90,8,1,ok\nTotal,9,1,\n"
    with pytest.warns(sl.SymloopWarning) as caught:
        signals = sl.read_signals(
            written(tmp_path, f"t,FT101,pH,quality\n{rows}"), columns={"ft101": "Q_in"}
        )
        driven(signals)
    notes = " ".join(str(warning.message) for warning in caught)
    for part in (
        "1 row without a time",
        "2 in Q_in",
        "'Bad'",
        "quality",
        "84 from t = 6",
        "1 column: 'pH'",
    ):
        assert part in notes
    assert signals["Q_in"].values.tolist() == [1, 4, 5, 6, 7, 8]


def test_a_gap_is_reported_in_the_unit_of_the_file(tmp_path):
    rows = "".join(f"{t},1\n" for t in (*range(10), 40))
    with pytest.warns(sl.SymloopWarning, match="31 s from t = 9 s"):
        sl.read_signals(written(tmp_path, f"time [s],y\n{rows}"))


def test_what_only_later_rows_show_still_counts(tmp_path, monkeypatch):
    monkeypatch.setattr("symloop.verify.files.table._CHUNK", 1000)
    times = pd.date_range("2024-01-01", periods=3000, freq="10min").strftime("%m/%d/%Y %H:%M")
    content = "time;q\n" + "".join(
        f"{t};{'2,5' if i == 2999 else 1}\n" for i, t in enumerate(times)
    )
    signal = sl.read_signals(written(tmp_path, content))["q"]
    assert (signal.times, signal.values[-1]) == (pytest.approx(np.arange(3000) / 144), 2.5)


def test_a_file_beyond_the_limit_is_refused_at_once(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text.MOST_BYTES + 1)
    with pytest.raises(sl.DataError, match="limit is 4,096 MB"):
        sl.read_signals(tmp_path / "huge.csv")


def test_stamps_follow_the_models_unit_of_time(tmp_path):
    x, q = sp.symbols("x q")
    model = sl.Model({x: q}, {q: 0}, units={"t": "h", q: "degC"})
    path = written(tmp_path, "time,q [°F]\n2024-01-01,32\n2024-01-02,212\n")
    assert sl.simulate(model, t=24, signals=sl.read_signals(path))[x][-1] == pytest.approx(1200)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.toml", "mu_A_max = 0.9\nQ_in = 18_000\n"),
        ("a.toml", '\ufeff[biology]\r\nMU_A_MAX = 0.9\r\n[flows]\r\nQ_in = "750 m³/h"\r\n'),
        ("a.json", '{"mu_A_max": "0,9", "Q_in": {"value": 750, "unit": "m3/h"}}'.encode("utf-16")),
        ("a.json", '[{"name": "mu_A_max", "value": 0.9}, {"name": "Q_in", "value": 18000}]'),
        ("a.csv", "mu_A_max,0.9\nQ_in,18000\n"),
        (
            "a.csv",
            "Plant 3\n\nNr;Name;Wert;Einheit\n1;mu_A_max;0,9;1/d\n2;q_in;750;m³/h\n".encode(
                "cp1252"
            ),
        ),
        ("a.csv", "mu_A_max\tQ_in [m3/h]\n0.9\t750\n"),
        ("a.txt", "# tuned\nmu_A_max 0.9\nQ_in 750 m3/h\n"),
    ],
)
def test_a_parameter_file_as_people_save_it(tmp_path, name, content):
    found = sl.read_parameters(written(tmp_path, content, name), PLANT)
    assert found == pytest.approx({"mu_A_max": 0.9, "Q_in": 18000})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.toml", "mu_Amax = 1", "Did you mean 'mu_A_max'"),
        ("a.toml", "b_A = true", "not a number"),
        ("a.toml", "b_A = = 1", "not valid TOML"),
        ("a.json", '{"b_A": 1, "b_A": 2}', "twice"),
        ("a.json", '{"b_A": "1+1"}', "not a number"),
        ("a.json", "[1, 2]", "names with values"),
        ("a.csv", "name,value\nb_A,0,25\n", "more cells"),
        ("a.csv", "name;value\nQ_in;18.446\n", "--decimal"),
        ("a.csv", "b_A,b_H\n1,2\n3,4\n", "several rows"),
    ],
)
def test_a_bad_parameter_file_is_refused(tmp_path, name, content, message):
    with pytest.raises(sl.DataError, match=message):
        sl.read_parameters(written(tmp_path, content, name), PLANT)


@pytest.mark.parametrize("suffix", ["toml", "json", "csv", "xlsx"])
def test_a_written_parameter_file_reads_back(cli, tmp_path, suffix):
    path = tmp_path / f"values.{suffix}"
    assert cli("show", "nitrogen", "--set", "b_A=0.123", "--write", path)[0] == 0
    assert sl.read_parameters(path, PLANT) == PLANT.parameters | PLANT.inputs | {"b_A": 0.123}
    assert cli("show", "nitrogen", "--write", path)[0] == 2
