"""Kills, Ctrl-C, full disks and rivals: nothing is lost or mixed, and nothing is left running."""

import contextlib
import os
import select
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from helpers import contents

import symloop as sl
from symloop.cli import main
from symloop.codegen.cancellation import raise_if_cancelled
from symloop.codegen.export import folder as folders
from symloop.codegen.export.folder import checksum, locked, recover, write_files
from symloop.sweeps.batches import CHUNK
from symloop.symbolic.support.deadline import within

resource = pytest.importorskip("resource", reason="these tests need POSIX signals and limits")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

HANG = 120  # seconds after which a broken test fails rather than waits; none takes this long
x, u, a = sp.symbols("x u a")
STUDY = sl.Study(
    sl.Model({x: a * x + u}, {u: 0}, {a: -1}),
    lambda plant: sl.place(sl.equilibrium(plant), [-3]),
    sl.Scenario("release", t=np.linspace(0, 1, 21), initial={x: 1}),
    metrics=lambda run, point: {"end": run[x][-1]},
)
GRID = {a: np.linspace(-2, 0, 3 * CHUNK)}


def killed(step, action):
    """Run ``action`` in a fork that dies at its ``step``-th change of a file. Did it get there?"""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        return status != 0
    steps = count(1)

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & os.O_CREAT
        changes = writes or event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir")
        if changes and next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        sys.addaudithook(hook)
        action()
        os._exit(0)
    finally:
        os._exit(1)


def killed_after(name, action):
    """Kill ``action`` just after it has put the file ``name`` in place."""

    def dying():
        move = Path.replace

        def replace(source, target):
            move(source, target)
            if Path(target).name == name:
                os.kill(os.getpid(), signal.SIGKILL)

        Path.replace = replace
        action()

    assert killed(0, dying)


def texts(folder):
    return {p.relative_to(folder).as_posix(): data.decode() for p, data in contents(folder).items()}


def hidden(folder):
    return list(folder.rglob(".symloop*"))


@contextlib.contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


OLD = {"same": "0", "changed": "1", "gone/file": "2"}
USERS = {"notes": "mine", "edited": "mine too"}
NEW = {"same": "0", "changed": "3", "edited": "4", "more/file": "5"}


def prepared(folder):
    shutil.rmtree(folder, ignore_errors=True)
    write_files(folder, OLD | USERS, (), overwrite=False)
    ours = {(name, checksum(text)) for name, text in OLD.items()}
    return lambda: write_files(folder, NEW, ours, overwrite=True, outdated=OLD)


def test_a_kill_at_any_step_of_a_save_or_its_recovery_leaves_the_old_or_the_new(tmp_path):
    folder, outcomes = tmp_path / "out", []
    for step in count(1):
        if not killed(step, prepared(folder)):
            break
        for later in count(3 + step % 3, 4):  # the first two steps only take the lock
            if not killed(later, lambda: recover(folder)):
                break
        with locked(folder):
            assert not (folder / ".symloop-stage").exists()
        outcomes.append([OLD | USERS, USERS | NEW].index(texts(folder)))
        assert (folder / "more").exists() == (outcomes[-1] == 1)
    assert outcomes == sorted(outcomes)
    assert set(outcomes) == {0, 1}


def test_what_the_user_writes_after_a_kill_is_kept(tmp_path):
    folder = tmp_path / "out"
    killed_after("edited", prepared(folder))
    later = {"changed": "by hand", "edited": "by hand too"}
    for name, text in later.items():
        (folder / name).write_text(text)
    with pytest.warns(sl.SymloopWarning, match="edited.recovered-1"):
        recover(folder)
    assert texts(folder) == OLD | USERS | later | {"edited.recovered-1": USERS["edited"]}


@pytest.mark.parametrize("damage", [lambda s: s[:40], lambda s: s.replace("same", "../same")])
def test_a_damaged_journal_is_refused_and_nothing_is_removed(tmp_path, damage):
    folder = tmp_path / "out"
    killed_after("edited", prepared(folder))
    journal = folder / ".symloop-stage" / "journal.json"
    journal.write_text(damage(journal.read_text()))
    with pytest.raises(sl.ExportError, match="cannot be undone"):
        recover(folder)
    assert set(USERS.values()) <= set(texts(folder).values())


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """The template study's file, its results, and those for another growth rate."""
    file = tmp_path_factory.mktemp("template") / "study.py"
    main(["new", str(file)])
    study = sl.Study.load(file)
    return file, study.run(duration=2), study.run({"mu_max": 1}, duration=2)


@pytest.fixture
def mixed(template, tmp_path, monkeypatch):
    """A run's folder in which a second save was killed halfway."""
    monkeypatch.setattr("symloop.study.report.report", lambda results: repr(results))  # for speed
    _, first, second = template
    first.save(tmp_path)
    killed_after("reactor_lqr.c", lambda: second.save(tmp_path))
    return tmp_path


def test_the_next_run_recovers_a_killed_one(template, mixed):
    template[1].save(mixed)
    assert (sl.read_results(mixed)["parameters"]["mu_max"], hidden(mixed)) == (1.064, [])


@pytest.mark.parametrize("inner", [".", "c"])
def test_check_recovers_a_killed_run(template, mixed, cli, inner):
    assert (cli("check", template[0], mixed / inner)[0], hidden(mixed)) == (0, [])


def test_reading_the_results_recovers_a_killed_run(mixed):
    assert (sl.read_results(mixed)["parameters"]["mu_max"], hidden(mixed)) == (1.064, [])


def test_a_run_and_an_export_into_its_c_folder_recover_each_other(template, mixed):
    def export(results):
        return sl.export(results.controller, mixed / "c", dt=1 / 1440)

    export(template[1])
    assert hidden(mixed) == []
    killed_after("reactor_lqr.c", lambda: export(template[2]))
    template[1].save(mixed)
    assert hidden(mixed) == []


def test_the_next_sweep_recovers_a_killed_one(tmp_path, monkeypatch):
    monkeypatch.setattr("symloop.study.report.page", lambda *parts: parts[1])  # for speed
    first, second = (sl.sweep(STUDY, {a: values}, progress=False) for values in ([-1], [-1, -2]))
    first.save(tmp_path)
    before = contents(tmp_path)
    killed_after("sweep.csv", lambda: second.save(tmp_path))
    first.save(tmp_path)
    assert contents(tmp_path) == before


def test_saves_at_once_take_turns(tmp_path):
    def export(value, folder):
        sl.export(STUDY.plant.with_parameters({a: value}), folder, "numpy", dt=0.1)
        return folder

    values = [-1, -2, -3, -4]
    alone = [texts(export(value, tmp_path / str(value))) for value in values]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(export, values * 4, [tmp_path / "all"] * 16))
    assert texts(tmp_path / "all") in alone


def test_a_save_does_not_wait_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_WAIT_SECONDS", 0)
    with locked(tmp_path), ThreadPoolExecutor(1) as pool:
        error = pool.submit(write_files, tmp_path, NEW, (), False).exception()
    assert isinstance(error, sl.ExportError)
    assert ("another process" in str(error), contents(tmp_path)) == (True, {})


def test_a_full_disk_leaves_the_folder_as_it_was(tmp_path, cli):
    sl.export(STUDY.plant, tmp_path, dt=0.1)
    before = contents(tmp_path)
    for folder in (tmp_path, tmp_path / "new" / "deeper"):
        with pytest.raises(sl.ExportError, match="cannot write to"), files_limited_to(100):
            sl.export(STUDY.plant, folder, dt=0.2)
    with files_limited_to(100):
        status, output = cli("new", tmp_path / "study.py")
    assert (status, "cannot write" in output) == (2, True)
    assert (contents(tmp_path), hidden(tmp_path)) == (before, [])
    assert not (tmp_path / "new").exists()


def test_sigterm_stops_the_command_as_ctrl_c_does(template, mixed, cli, monkeypatch):
    recover(mixed)
    before, move, moves = contents(mixed), Path.replace, count()

    def terminated(source, target):
        if mixed in Path(target).parents and next(moves) == 6:
            assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
            signal.raise_signal(signal.SIGTERM)
        return move(source, target)

    monkeypatch.setattr(Path, "replace", terminated)
    monkeypatch.setattr(sl.Study, "run", lambda *_, **__: template[2])
    assert cli("run", template[0], "--out", mixed) == (143, "terminated\n")
    assert contents(mixed) == before
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


class Watched:
    """A study whose metrics count their calls, and do something else at one of them."""

    def __init__(self):
        self.calls, self.at, self.action = 0, None, None

        def metrics(run, point):
            self.calls += 1
            if self.calls == self.at:
                self.action()
            return STUDY.metrics(run, point)

        self.study = replace(STUDY, metrics=metrics)

    def sweep(self, checkpoint, at=None, action=None, samples=GRID):
        self.calls, self.at, self.action = 0, at, action
        return sl.sweep(self.study, samples, checkpoint=checkpoint, workers=1, progress=False)


def assert_right(result):
    assert result.table["end"].values == pytest.approx(np.exp(GRID[a] - 2), rel=1e-5)
    assert result.envelopes["x"][:, -1] == pytest.approx(np.exp([-4, -2]), rel=1e-5)


def test_ctrl_c_stops_within_a_chunk_and_keeps_the_finished_ones(tmp_path):
    def press_ctrl_c():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        for _ in range(100 * HANG):  # stands for a long run, which polls like this
            raise_if_cancelled()
            threading.Event().wait(0.01)

    watched, at = Watched(), 1 + CHUNK + 5  # the nominal run comes first
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            watched.sweep(tmp_path / "kept", at, press_ctrl_c)
    finally:
        signal.signal(signal.SIGINT, before)
    assert watched.calls == at
    assert_right(watched.sweep(tmp_path / "kept"))
    assert watched.calls == 1 + 2 * CHUNK
    assert os.listdir(tmp_path) == ["kept"]


def test_a_second_sweep_on_one_checkpoint_is_refused(tmp_path):
    errors = []

    def rival():
        try:
            Watched().sweep(tmp_path / "kept")
        except sl.DataError as error:
            errors.append(str(error))

    assert_right(Watched().sweep(tmp_path / "kept", 40, rival))
    assert ["in use by another sweep" in error for error in errors] == [True]


@pytest.mark.parametrize("size", [0, 5000, 16384])
def test_a_full_disk_under_a_checkpoint(tmp_path, size):
    many, watched = {a: np.linspace(-2, 0, 8 * CHUNK)}, Watched()
    whole = watched.sweep(None, samples=many)
    with pytest.raises(sl.DataError, match="disk is full"), files_limited_to(size):
        watched.sweep(tmp_path / "kept", samples=many)
    assert watched.sweep(tmp_path / "kept", samples=many).table.equals(whole.table)


def sql(script):
    def change(path):
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.executescript(script)

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda path: os.truncate(path, 1), "damaged"),
        (lambda path: os.truncate(path, 5000), "damaged"),
        (lambda path: os.truncate(path, path.stat().st_size - 10), "damaged"),
        (lambda path: path.write_text("my notes"), "not a sweep's checkpoint"),
        (sql("UPDATE chunk SET figures = zeroblob(length(figures))"), "damaged"),
        (sql("UPDATE chunk SET first = first + 1000"), "damaged"),
        (sql("UPDATE sweep SET envelope = NULL"), "damaged"),
        (sql("DELETE FROM sweep"), "damaged"),
        (sql("DROP TABLE chunk"), "damaged"),
        (sql("UPDATE sweep SET key = '2:abc'"), "another plant, controller.*other samples"),
        (sql("UPDATE sweep SET key = '1:abc'"), "earlier release.*controller cannot be told"),
        (sql("UPDATE sweep SET key = '3:abc'"), "format version 3"),
    ],
)
def test_a_checkpoint_that_is_refused_is_left_untouched(tmp_path, change, message):
    watched = Watched()
    watched.sweep(tmp_path / "kept")
    change(tmp_path / "kept")
    before = contents(tmp_path)
    with pytest.raises(sl.DataError, match=message):
        watched.sweep(tmp_path / "kept")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.parametrize("work", ["while True: pass", "sum(range(10**11))"])
def test_the_child_of_a_deadline_ends_with_its_parent(tmp_path, how, work):
    if "sum" in work and sys.platform != "linux":
        pytest.skip("elsewhere, one long operation ends only at the deadline")
    os.mkfifo(pipe := tmp_path / "pipe")  # which reads as ended once the child is gone
    child = f"import os; os.write(os.open({str(pipe)!r}, os.O_WRONLY), b'!')\n{work}"
    parent = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
        f"from {within.__module__} import within; within({2 * HANG}, exec, sys.argv[1], {{}})"
    )
    call = [sys.executable, "-c", parent, child]
    with subprocess.Popen(call, stderr=subprocess.DEVNULL) as process, pipe.open("rb", 0) as signs:
        assert signs.read(1) == b"!"
        process.send_signal(how)
        assert select.select([signs], [], [], HANG)[0]
        assert signs.read(1) == b""


def test_a_deadline_gives_the_answer_or_none():
    assert within(1e300, bytes.upper, b"a" * 10**6) == b"A" * 10**6
    assert within(HANG, divmod, 1, 0) is None
    assert within(0.1, exec, "while True: pass", {}) is None


def test_a_deadline_counts_processor_time():
    left, _ = within(HANG, signal.getitimer, signal.ITIMER_PROF)
    assert left == pytest.approx(HANG, rel=0.1)
