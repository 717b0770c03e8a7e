"""The examples in the README and the manual run, and print what they are shown to print."""

import re
import shlex
import subprocess
import tomllib

import nbformat
import pytest
from helpers import ROOT, STRICT
from nbclient import NotebookClient
from plc import Translation

import symloop as sl

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if FENCE.search(p.read_text())], ids=lambda p: p.stem
)
def test_the_examples(page, tmp_path, monkeypatch, capsys, cli, quiet):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for language, code in FENCE.findall(page.read_text()):
        if language == "python":
            exec(code, scope)
        elif language == "text":
            assert capsys.readouterr().out == code
        elif language == "sh":
            for line in re.findall(r"^symloop (.*)", code, re.M):
                assert cli(*shlex.split(line))[0] == 0, line
        elif language == "toml":
            (tmp_path / "example.toml").write_text(code)
            assert len(sl.read_parameters("example.toml", sl.plants.nitrogen())) > len(
                tomllib.loads(code)
            )
        elif language == "iecst":
            assert Translation((tmp_path / "plc" / "feed.st").read_text() + code).units
        elif language == "c":
            command = ["gcc", *STRICT.split(), "-Ifirmware", "-fsyntax-only", "-xc", "-"]
            subprocess.run(command, input=code, text=True, check=True)


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in sl.__all__ if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.long
def test_the_notebook(path, tmp_path, monkeypatch):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("MPLBACKEND", "inline")
    notebook = nbformat.read(path, 4)
    stored, widgets = pictures(notebook), path.read_text().count("ipywidgets.interact(")
    client = NotebookClient(notebook, timeout=None, resources={"metadata": {"path": tmp_path}})
    client.comm_open_handlers.clear()  # nbclient sometimes stalls while it stands in for a widget
    client.execute()
    assert pictures(notebook) == stored + widgets > 0
