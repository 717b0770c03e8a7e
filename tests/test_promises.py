"""What releases have promised: the public names, the stored formats, and the layers."""

import argparse
import dataclasses
import inspect
import json
import re
import shutil
from pathlib import Path

import fmpy
import pytest
from helpers import MADE_BY_USERS
from plc import Translation

import symloop as sl
from symloop.cli.arguments import _parser

STORED = Path(__file__).with_name("stored")


def signature(name, function):
    """Yield a line for each argument, so that a later release can add to them."""
    yield f"{name}()"
    for i, (key, p) in enumerate(inspect.signature(function).parameters.items()):
        place = "keyword" if p.kind is p.KEYWORD_ONLY else i
        default = "" if p.default is p.empty else f" = {p.default!r}"
        if key != "self":
            yield f"{name}({place}: {key}{default})"


def members(kind):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for key in sorted({*fields, *dir(kind)} - set(dir(tuple))):
        member = getattr(kind, key, None)
        if not key.startswith("_") and key != "internal":
            name = f"{kind.__name__}.{key}"
            yield from signature(name, member) if inspect.isfunction(member) else [name]


def surface():
    kinds = set()
    for name in sl.__all__:
        value = getattr(sl, name)
        if name == "plants":
            yield from (f"plants.{plant}()" for plant in value.__all__)
        elif inspect.isfunction(value):
            yield from signature(name, value)
        elif issubclass(value, Exception):
            yield f"{name}: {value.__base__.__name__}"
        else:
            kinds.add(value)
            yield from signature(name, value) if name in MADE_BY_USERS else [name]
    for kind in sorted(kinds, key=lambda kind: kind.__name__):
        yield from members(kind)
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            yield f"symloop {command} {(action.option_strings or [action.metavar])[-1]}"


def test_the_public_surface_is_the_pinned_one():
    pinned, now = (
        set(Path(__file__).with_name("public.txt").read_text().splitlines()),
        set(surface()),
    )
    without_defaults = {re.sub(r" = .*\)$", ")", line) for line in now}  # gaining one is no break
    assert pinned - now - without_defaults == set(), "released names must keep working"
    new = "\n".join(sorted(now - pinned))
    assert not new, f"add these to public.txt, once they are worth keeping:\n{new}"


@pytest.mark.parametrize("folder", sorted(STORED.glob("[0-9]*")), ids=lambda path: path.name)
def test_what_a_release_stored_still_opens(folder, tmp_path, monkeypatch, cli):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    study, results = sl.Study.load("study.py"), sl.read_results("results.json")
    assert results.items() >= json.loads(Path("results.json").read_text()).items()
    for name in ("results.json", *Path().glob("values.*")):
        assert sl.read_parameters(name, study.plant) == study.plant.parameters | study.plant.inputs
    again = study.run(against="results.json")
    assert again.comparison.gains == ()
    assert again.metrics["old controller/IAE_S"] == pytest.approx(results["metrics"]["IAE_S"], 1e-4)
    # The code itself is not kept here, so that is all that the manifest may miss.
    _, *changes = cli("check", "study.py", ".")[1].splitlines()
    assert {line.split(maxsplit=1)[1] for line in changes} == {"is missing"}
    assert sl.sweep(study, "worst.csv", progress=False).save(".", overwrite=False)


def test_a_file_from_a_later_release_is_refused_as_such(tmp_path):
    data = json.loads((STORED / "1" / "results.json").read_text()) | {"format_version": 99}
    (tmp_path / "results.json").write_text(json.dumps(data))
    with pytest.raises(sl.DataError, match="format version 99"):
        sl.read_results(tmp_path)


def interfaces(folder):
    """Yield what a PLC's program or an importer's diagram is wired to."""
    study = sl.Study.load(STORED / "1" / "study.py")
    design = study.regenerate()
    *texts, _, _ = sl.export(design.controller, folder, "st", study.dt)
    *_, block, test = Translation("".join(file.read_text() for file in texts)).units.items()
    for unit, (_, variables) in (block, test):
        for name, (section, kind, _) in variables.items():
            if section in ("var_input", "var_output"):
                yield f"{unit} {section} {name} {kind.name} {kind.shape}"
    for model in (design.controller, design.point.model):
        for fmi in (3, 2):
            file, _ = sl.export(model, folder / f"fmi{fmi}", "fmu", study.dt, fmi=fmi)
            for v in fmpy.read_model_description(file).modelVariables:
                yield f"{file.name} {v.type} {v.name} {v.causality} {v.variability} {v.unit}"


def test_blocks_and_fmus_keep_their_interfaces(tmp_path, monkeypatch, quiet):
    monkeypatch.setenv("CC", "none")
    pinned = (STORED / "exports" / "interfaces.txt").read_text().splitlines()
    assert set(pinned) - set(interfaces(tmp_path)) == set()


def test_the_manifests_of_blocks_and_fmus_still_check(cli):
    arguments = ("check", STORED / "1" / "study.py", STORED / "exports")
    _, *changes = cli(*arguments)[1].splitlines()
    assert changes and all(line.endswith(" is missing") for line in changes)
    assert "the plant's parameter Y changed" in cli(*arguments, "--set", "Y=0.4")[1]
