"""``help()`` is the contract: it names every argument, and its example runs."""

import dataclasses
import doctest
import inspect
import re

import pytest
from helpers import MADE_BY_USERS

import symloop as sl

PUBLIC = {name: getattr(sl, name) for name in sl.__all__ if name != "plants"}
PUBLIC |= {f"plants.{name}": getattr(sl.plants, name) for name in sl.plants.__all__}
SECTION = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.M)


def sections(thing):
    _, *parts = SECTION.split(inspect.cleandoc(thing.__doc__ or ""))
    return dict(zip(parts[::2], parts[1::2]))


def described(text):
    """Return the names at the margin of a section, each of which has a description under it."""
    heads = re.findall(r"^([^\s:][^:\n]*)(?::.*)?\n +\S", text, re.M)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"}


def own_members(kind):
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        owner = next(base for base in kind.__mro__ if name in vars(base))
        if owner.__module__.startswith("symloop") and not re.match("_|internal$", name):
            yield name, member


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    thing = PUBLIC[name]
    parts = sections(thing)
    assert ">>>" in parts.get("Examples", "")
    if inspect.isfunction(thing) or name in MADE_BY_USERS:
        assert described(parts.get("Parameters", "")) == arguments(thing)
    if inspect.isfunction(thing):
        assert "Returns" in parts
        assert "Raises" in parts or not arguments(thing) or name.startswith("plants.")
    elif dataclasses.is_dataclass(thing) and name not in MADE_BY_USERS:
        fields = {f.name for f in dataclasses.fields(thing) if not re.match("_|internal$", f.name)}
        assert fields <= described(parts.get("Attributes", ""))


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_each_method_names_its_arguments(name):
    for key, member in own_members(PUBLIC[name]):
        function = getattr(member, "__func__", member)
        if inspect.isfunction(function):
            assert function.__doc__, key
            assert described(sections(function).get("Parameters", "")) == arguments(function), key
        elif hasattr(member, "__get__"):
            assert inspect.getdoc(getattr(PUBLIC[name], key)), key


@pytest.mark.parametrize("name", PUBLIC)
def test_no_argument_is_typed_any(name):
    if inspect.isfunction(PUBLIC[name]) or name in MADE_BY_USERS:
        assert not re.search(r": '?(typing\.)?Any\b", str(inspect.signature(PUBLIC[name])))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(example)
    assert runner.tries and not runner.failures
