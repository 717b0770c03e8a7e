"""Logs as historians, loggers and instruments write them. Every value is made up."""

import datetime

import numpy as np
import openpyxl
import pytest
import scipy.io
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import symloop as sl

x, p = sp.symbols("x p")
pytestmark = pytest.mark.filterwarnings("ignore::symloop.SymloopWarning")
A, B = [1.5, 2.5, 0.5, 4.5], [7, 5, 9, 6]


def rows(pattern, times=range(4)):
    return "".join(pattern.format(t=t, a=a, b=b) + "\n" for t, a, b in zip(times, A, B))


@pytest.fixture
def read(tmp_path):
    def read(text, name="log.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return sl.read_signals(tmp_path / name, **options)

    return read


def values(signals):
    return {name: signal.values.tolist() for name, signal in signals.items()}


def seconds(signal):
    return pytest.approx((signal.times * 86400).tolist())


PLAIN = rows("{t},{a},{b}")
STAMP = "2024-05-14 06:0{t}:00"
SETTINGS = "".join(f"setting {i},{i},{2 * i}\n" for i in range(300))
FORMS = {
    "a long preamble of numbers": f"{SETTINGS}t,a,b\n{PLAIN}",
    "comments with other separators": "# x;1;2;3\n# y;4;5;6\n" * 5 + f"t,a,b\n{PLAIN}",
    "a comment below the header": f"t,a,b\n# valve open, pump on, by hand\n{PLAIN}",
    "a note within": "t,a,b\n" + PLAIN.replace("2,0.5", "probe cleaned,by hand,ok\n2,0.5"),
    "a repeated header": "t,a,b\n" + PLAIN.replace("2,0.5", "t,a,b\n2,0.5"),
    "a summary below": f"t,a,b\n{PLAIN}\nMean,2,6\nMax,4.5,9\n",
    "a shorter table below": f"t,a,b\n{PLAIN}\nf,gain,phase\n1,2,3\n2,3,4\n",
    "a shorter table above": f"no,low,high\n1,2,3\n2,3,4\n\nt,a,b\n{PLAIN}",
    "descriptions and units": f"Time,a,b\n,Inflow,Temperature\nh,m3/h,degC\n{PLAIN}",
    "labelled header rows": "Tag,a,b\nDescription,In,Out\nUnits,bar,bar\n"
    + rows(STAMP + ",{a},{b}"),
    "units in words": f"x,a,b\nseconds,Volts,Volts\n{PLAIN}",
    "a panel on the left": "Operator,Kim,,t,a,b\nRig,3,,"
    + PLAIN.replace("\n", "\n,,,").removesuffix(",,,"),
    "a panel on the right": "t,a,b,,Gain,2\n" + PLAIN.replace(",7\n", ",7,,Offset,0.5\n"),
    "widths below the names": "site\twhen\ta\tb\n5s\t20d\t14n\t14n\n"
    + rows("North weir\t" + STAMP + "\t{a}\t{b}"),
    "the date in parts": "Year,Month,Day,a,b\n"
    + rows("2024,{t},{a},{b}", ["1,30", "1,31", "2,1", "2,2"]),
    "long": "DateTime,TagName,Value\n" + rows(f"{STAMP},a,{{a}}\n{STAMP},b,{{b}}"),
    "long by tag": "Tag;Zeit;Wert\n" + rows(f"a;{STAMP};{{a}}") + rows(f"b;{STAMP};{{b}}"),
    "long without a header": rows(f"a,{STAMP},{{a}},Good\nb,{STAMP}.5,{{b}},Good"),
    "long with other titles": "time,what,y\n" + rows("{t},a,{a}\n{t}.5,b,{b}"),
    "long with OPC codes": "time,tag,value,quality\n"
    + rows("{t},a,{a},192\n{t},b,{b},216")
    + "5,a,0,0\n5,b,0,64\n",
    "wide with qualities": "t,a,a_quality,b,b_quality\n"
    + rows("{t},{a},Good,{b},Good")
    + "5,0,Bad,0,Uncertain\n",
    "names with spaces": "Time (s)   a (m3 / h)   b (deg C)\n" + rows("{t}   {a}   {b}"),
    "units after a slash": f"t/s,a/V,b/mA\n{PLAIN}",
    "long with truths": "Name,Timestamp,Value,Good,Questionable\n"
    + rows("a,{t},{a},True,False\nb,{t},{b},True,False")
    + "a,5,0,False,False\nb,5,0,True,True\n",
    "names above the stamps": "a,,b,\n" + rows(f"{STAMP},{{a}},{STAMP},{{b}}"),
    "a label for each row": "t,id,a,b\n" + rows("{t},S{t},{a},{b}"),
    "labels in stretches": "t,name,a,b\n" + rows("{t},one,{a},{b}").replace("one", "two", 2),
    "long with a plain name": "t,name,y\n" + rows("{t},a,{a}") + rows("{t}.5,b,{b}"),
    "settings that rise": "".join(f"p{i},{i},{i}\n" for i in range(-9, 0)) + f"t,a,b\n{PLAIN}",
    "a longer table without a time": "low,high\n"
    + "".join(f"{i},1\n" for i in range(20))
    + f"t,a,b\n{PLAIN}",
    "a mode is no tag": "t,mode,a,b\n" + rows("{t},Auto,{a},{b}").replace("3,Auto", "3,Hand"),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_table_is_found(read, form):
    assert values(read(FORMS[form])) == {"a": A, "b": B}


def test_a_long_form_has_a_time_and_a_unit_for_each_tag(read):
    text = "Time,Tag,Value,Unit,Quality\n" + rows(
        f"{STAMP},FT1,{{a}},m3/h,Good\n2024-05-14 06:0{{t}}:30,TT2,{{b}},°C,Good"
    )
    with pytest.warns(sl.SymloopWarning, match="1 value of bad quality: 1 in q"):
        found = read(text + "2024-05-14 06:09:00,FT1,0,m3/h,Bad\n", columns={"FT1": "q"})
    assert [(name, signal.unit) for name, signal in found.items()] == [("q", "m3/h"), ("TT2", "°C")]
    assert seconds(found["TT2"]) == [30, 90, 150, 210]
    assert found["q"].start == datetime.datetime(2024, 5, 14, 6)


def test_each_trend_may_have_its_own_time(read):
    text = "a Time;a;b Time;b\n" + rows(STAMP + ";{a};2024-05-14 05:0{t}:00;{b}")
    found = read(text)
    assert (seconds(found["a"]), seconds(found["b"])) == (
        [3600, 3660, 3720, 3780],
        [0, 60, 120, 180],
    )


def test_repeated_names_take_the_heading_above(read):
    assert values(
        read(f",Tank 1,Tank 2\nt,level,level\n{PLAIN}", header=2, columns={"column_3": "b"})
    ) == {
        "level": A,
        "b": B,
    }
    assert list(read(",Tank 1,,Tank 2,\nt,h,q,h,q\n0,1,2,3,4\n1,1,2,3,4\n"))[1:3] == [
        "Tank 1 q",
        "Tank 2 h",
    ]


@pytest.mark.parametrize(
    ("title", "times", "right"),
    [
        ("Time", ["0 ms", "500 ms", "1 s", "2 min"], [0, 0.5, 1, 120]),
        ("Time", ["23:00:00", "24:00:00", "25:00:00", "100:00:00"], [82800, 86400, 90000, 360000]),
        ("Time", ["00:01.5", "00:59.0", "01:00.5", "61:00.0"], [1.5, 59, 60.5, 3660]),
        ("Time (mm:ss)", ["00:00", "00:30", "01:00", "01:30"], [0, 30, 60, 90]),
        (
            "Time",
            ["0 days 01:00:00", "1 days 00:00:00", "1.01:00:00", "2d 00:00"],
            [3600, 86400, 90000, 172800],
        ),
        ("Time", ["PT0S", "PT30S", "1m 30s", "PT1H"], [0, 30, 90, 3600]),
        ("Time", ["23:58", "23:59", "00:00", "00:01"], [0, 60, 120, 180]),
        ("Time", ["11:59 PM", "12:00 AM", "1:00 PM", "12:30 AM"], [0, 60, 46860, 88260]),
        ("Time", ["08:00", "16:00", "00:00", "08:00"], [0, 28800, 57600, 86400]),
        ("Time", ["59:58.5", "59:59.5", "00:00.5", "00:01.5"], [3598.5, 3599.5, 3600.5, 3601.5]),
        ("Time [min]", ["0:00", "0:30", "1:00", "1:30"], [0, 30, 60, 90]),
        ("Time (hhmmss)", ["235800", "235900", "0", "000100"], [0, 60, 120, 180]),
        ("Time", ["10:00:00:000", "10:00:00:500", "10:00:01:000", "10:00:02:000"], [0, 0.5, 1, 2]),
        ("millis", [1000, 1500, 2000, 2500], [1, 1.5, 2, 2.5]),
        (
            "Year,DOY,Hour",
            ["2024,72,22", "2024,72,23", "2024,73,0", "2024,73,1"],
            [0, 3600, 7200, 10800],
        ),
        ("Day,Time", ["1,08:00", "1,09:00", "2,09:00", "3,09:00"], [0, 3600, 90000, 176400]),
        (
            "Date,Hour",
            ["2024-03-12,22", "2024-03-12,23", "2024-03-13,0", "2024-03-13,1"],
            [0, 3600, 7200, 10800],
        ),
        (
            "Date,Time",
            ["2024-03-12,22:00", ",23:00", "2024-03-13,00:00", ",01:00"],
            [0, 3600, 7200, 10800],
        ),
        (
            "Time,Millitm",
            [f"2024-03-12 10:00:0{i // 2},{i % 2 * 500}" for i in range(4)],
            [0, 0.5, 1, 1.5],
        ),
        (
            "Date (MM/DD/YYYY)",
            [f"0{i}/01/2024" for i in (1, 2, 3, 4)],
            [0, 2678400, 5184000, 7862400],
        ),
        (
            "when,tz",
            [f"2024-03-10 {t}" for t in ("01:30,EST", "01:45,EST", "03:00,EDT", "03:15,EDT")],
            [0, 900, 1800, 2700],
        ),
        ("Date,mm", [f"2024-03-1{i},{i}" for i in range(4)], [0, 86400, 172800, 259200]),
        ("Elapsed", ["00:10:00", "00:20:00", "00:30:00", "00:40:00"], [600, 1200, 1800, 2400]),
    ],
)
def test_elapsed_times_and_times_of_day(read, title, times, right):
    signal = read(f"{title},a\n" + rows("{t},{a}", times))["a"]
    assert (seconds(signal), signal.values.tolist()) == (right, A)


def test_the_newest_row_may_come_first_through_midnight(read):
    signal = read("Time,a\n" + rows("{t},{a}", ["00:01", "00:00", "23:59", "23:58"]))["a"]
    assert (seconds(signal), signal.values.tolist()) == ([0, 60, 120, 180], A[::-1])


def test_a_model_without_a_unit_of_time_takes_them_as_written(read):
    signals = read("t [min],p\n0,0\n0.7,0\n0.7,5\n9,5\n")
    with pytest.warns(sl.SymloopWarning, match="taken in min"):
        run = sl.simulate(sl.Model({x: p}, parameters={p: 0}), t=[0.7, 1.7], signals=signals)
    assert run["x"] == pytest.approx([0, 5], abs=1e-12)


@pytest.mark.parametrize(("given", "times"), [(2, [0, 2, 6]), ("6 h", [0, 0.25, 0.75])])
def test_a_sample_time_stands_in_for_a_time(read, given, times):
    signal = read("a\n1.5\n2.5\nNaN\n# cleaned\n4.5\n", sample_time=given)["a"]
    assert (signal.times.tolist(), signal.values.tolist()) == (times, [1.5, 2.5, 4.5])


@pytest.mark.parametrize(
    ("text", "cause", "option"),
    [
        (rows("{a},{b}"), "clearly the time", {"sample_time": 1, "columns": ["a", "b"]}),
        ("when,a,b\n" + rows("Q{t}/98,{a},{b}"), "--sample-time", {"sample_time": 1}),
        (f"t,a,b\n{PLAIN}" + rows("{t}.5,1,1"), "starts again at line 6", {"lines": (1, 5)}),
        (
            "t,k,y\n" + rows("{t},1,{a}\n{t},2,{b}\n{t},3,1"),
            "--tag",
            {"tag": "k", "columns": {"1": "a", "2": "b", "3": None}},
        ),
        ("t~a~b\n" + PLAIN.replace(",", "~"), "--separator", {"separator": "~"}),
        (f"Rig,North\n{PLAIN}", "--header", {"header": 0, "columns": ["t", "a", "b"]}),
    ],
)
def test_a_refusal_names_the_cause_and_an_option_reaches_the_table(read, text, cause, option):
    with pytest.raises(sl.DataError, match=cause) as refusal:
        read(text)
    assert "clocks" not in str(refusal.value)
    assert values(read(text, **option)) == {"a": A, "b": B}


def test_only_a_night_when_clocks_change_is_blamed_on_them(read):
    with pytest.raises(sl.DataError, match=r"on lines 2 and 3\. Remove one,"):
        read("time,a\n2024-05-14 12:00,1\n2024-05-14 12:00,2\n")
    with pytest.raises(sl.DataError, match="AM and PM"):
        read("time,a\n" + rows("{t},{a}", ["12:58", "12:59", "01:00", "01:01"]))


def test_another_table_is_reported_and_can_be_chosen(read):
    text = f"t,a,b\n{PLAIN}t,c,d\n" + "".join(f"{t},1,2\n" for t in range(9))
    with pytest.warns(sl.SymloopWarning, match="from line 2"):
        assert list(read(text)) == ["c", "d"]
    assert values(read(text, header=1)) == {"a": A, "b": B}
    far = "t,a,b\n" + "".join(f"{t},1,2\n" for t in range(3000)) + "t,b,a\n3000,2,1\n"
    with pytest.raises(sl.DataError, match="line 3002, heads another table"):
        read(far)


def workbook(path, cells, formats):
    book = openpyxl.Workbook()
    for row in cells:
        book.active.append(row)
    for place, number_format in formats.items():
        book.active[place].number_format = number_format
    book.save(path)
    return path


def test_percentages_and_durations_in_a_workbook(tmp_path):
    hours = [datetime.timedelta(hours=h) for h in (12, 36)]
    cells = [["time", "p [%]", "q"], [hours[0], 0.35, 0.35], [hours[1], 0.5, 0.5]]
    formats = dict.fromkeys(("B2", "B3", "C2", "C3"), "0%") | {"A2": "h:mm", "A3": "h:mm"}
    found = sl.read_signals(workbook(tmp_path / "log.xlsx", cells, formats))
    assert values(found) == {"p": [35, 50], "q": [0.35, 0.5]}
    assert found["p"].times.tolist() == [0.5, 1.5]

    model = sl.Model({x: -x}, {}, {"a": 1, "b": 1, "c": 1}, units={"a": "%", "b": "min", "c": "%"})
    cells = [["a", 0.35], ["b", datetime.time(1, 30)], ["c", 35]]
    path = workbook(tmp_path / "values.xlsx", cells, {"B1": "0.0%", "B3": '0"%"'})
    assert sl.read_parameters(path, model) == pytest.approx({"a": 35, "b": 90, "c": 35})


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"t": range(4), "a": A, "b": B, "gain": 2, "note": "x"}, {}),
        ({"log": {"time": range(4), "a": A, "b": B}}, {}),
        ({"tout": range(4), "y": np.c_[A, B]}, {"columns": {"y_1": "a", "y_2": "b"}}),
        ({"ans": [range(4), A, B]}, {"columns": {"ans_2": "a", "ans_3": "b"}}),
        (
            {
                "out": {
                    "time": range(4),
                    "signals": [{"values": A, "label": "a"}, {"values": B, "label": "b"}],
                }
            },
            {},
        ),
        (
            {"one": {"t": range(4), "a": A, "b": B}, "two": {"t": range(9), "a": range(9)}},
            {"sheet": "one"},
        ),
        ({"a": A, "b": B}, {"sample_time": 1}),
    ],
)
def test_a_matlab_file(tmp_path, variables, options):
    scipy.io.savemat(tmp_path / "log.mat", variables)
    found = sl.read_signals(tmp_path / "log.mat", **options)
    assert (values(found), found["a"].times.tolist()) == ({"a": A, "b": B}, [0, 1, 2, 3])


def test_show_prints_what_was_understood(cli, tmp_path):
    path = tmp_path / "log.txt"
    path.write_text("Rig 3\nTime (s);a [bar];b\n" + rows("{t}0;{a};{b}").replace("9", "Bad"))
    status, text = cli("show", path)
    assert status == 0
    for part in ("lines 3 to 6", "elapsed times, from 'Time'", "to [s]", "1 in b. Seen: 'Bad'"):
        assert part in text
    assert "a bar 4 0.5 4.5 0 30 10" in " ".join(text.split())
    assert cli("show", path, "--lines", "x")[0] == cli("show", tmp_path / "none.csv")[0] == 2


WORDS = st.sampled_from(["Serial", "Operator", "Rate", "Site name", "Range", "Date"])
SETTING = st.lists(st.sampled_from(["12", "0.5", "on", "2024-01-05", ""]), max_size=3)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(WORDS, SETTING), max_size=12), st.sampled_from(",;\t|"), st.booleans())
def test_no_preamble_changes_the_table(tmp_path_factory, preamble, separator, is_stamped):
    lines = "".join(",".join([word, *cells]) + "\n" for word, cells in preamble)
    text = lines + "time,a,b\n" + rows((STAMP if is_stamped else "{t}") + ",{a},{b}")
    path = tmp_path_factory.mktemp("log") / "log.txt"
    path.write_text(text.replace(",", separator))
    assert values(sl.read_signals(path)) == {"a": A, "b": B}


def test_two_columns_may_name_a_signal_together(read):
    text = "t,Site,Parameter,Value\n" + rows("{t},In,COD,{a}\n{t},Out,COD,{b}\n{t},In,pH,7")
    assert values(read(text)) == {"In COD": A, "Out COD": B, "In pH": [7] * 4}
    assert read(text, sample_time=2, columns={"t": None})["Out COD"].times.tolist() == [0, 2, 4, 6]
    with pytest.warns(sl.SymloopWarning, match="if 'Tank' says what each row is of"):
        read("t,Tank,y\n" + rows("{t},1,{a}\n{t}.5,2,{b}"))


@pytest.mark.parametrize(
    "text",
    [
        "Name,Value,Eng. Units\nQ_in,750,m3/h",
        "Name,Value,\nQ_in,750,m3/h",
        "Q_in,b_A\nm3/h,1/d\n750,1",
    ],
)
def test_a_parameter_keeps_its_unit(tmp_path, text):
    (tmp_path / "p.csv").write_text(text)
    assert sl.read_parameters(tmp_path / "p.csv", sl.plants.nitrogen())["Q_in"] == pytest.approx(
        18000
    )


def test_ordinary_columns_are_taken_for_neither_tags_nor_time(read):
    switched = "t,pump,a\n0,on,1.5\n1,off,2.5\n2,on,0.5\n3,off,4.5\n"
    assert values(read(switched)) == values(read(switched.replace("o", "x"), tag="")) == {"a": A}
    assert read("T,time,a\n" + rows("2{t},{t},{a}"))["a"].times.tolist() == [0, 1, 2, 3]
    for text in ("T,a\n" + rows("{b},{a}"), "u,a\n" + rows("{t},{a}", [0, 0, 1, 1])):
        with pytest.raises(sl.DataError, match="clearly the time"):
            read(text)


def test_a_percentage_in_a_long_workbook(tmp_path):
    cells = [["t", "tag", "value", "unit"], [0, "a", 0.35, "%"], [0, "b", 0.5, "bar"]]
    path = workbook(tmp_path / "log.xlsx", cells, {"C2": "0%"})
    assert values(sl.read_signals(path)) == {"a": [35], "b": [0.5]}


def test_a_second_date_or_a_numbered_tag_is_no_part_of_the_time(read):
    text = "Date sampled,a,Date analysed,b\n" + rows("2024-03-1{t},{a},2024-04-2{t},{b}")
    assert read(text)["b"].times.tolist() == [0, 1, 2, 3]
    assert values(read("Time,Tag,Value\n" + rows("10:0{t},1,{a}\n10:0{t},2,{b}"))) == {
        "1": A,
        "2": B,
    }
