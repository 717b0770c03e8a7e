"""The layers, the absence of circles, and the package as pip installs it."""

import ast
import graphlib
import shutil
import subprocess
import sys
import tomllib

from helpers import ROOT

LAYERS = ["symbolic", "codegen", "design", "verify"]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
MODULES = {
    ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]): path
    for package, folder in SETUP["package-dir"].items()
    for path in (ROOT / folder).rglob("*.py")
}


def imports(module):
    """Return the modules that one imports anywhere: inside functions, and for types too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = ".".join([*module.split(".")[: -node.level], *filter(None, [node.module])])
            found |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    return found & MODULES.keys()


def rank(module):
    layer = module.split(".")[1]
    return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)


def test_each_layer_imports_only_those_above_it():
    upwards = [(a, b) for a in MODULES for b in imports(a) if rank(b) > rank(a)]
    assert upwards == []


def test_the_layers_import_by_relative_names():
    for module in (module for module in MODULES if rank(module) < len(LAYERS)):
        for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "symloop" not in ast.unparse(node), module


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_every_package_is_listed():
    packages = {name.removesuffix(".__init__") for name in MODULES if name.endswith(".__init__")}
    assert packages == set(SETUP["packages"])


def test_nothing_in_the_checkout_hides_an_installed_package(tmp_path):
    for package, folder in SETUP["package-dir"].items():
        shutil.copytree(ROOT / folder, tmp_path.joinpath(*package.split(".")))
    code = f"import sys; sys.path.insert(1, {str(tmp_path)!r}); import symloop as sl; "
    code += "print(sys.modules[sl.lqr.__module__].__file__)"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert found.startswith(str(tmp_path))
