"""Run mypy on the assembled package: it cannot see through setuptools' mapping of the folders."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ("symbolic", "codegen", "design", "verify")

with tempfile.TemporaryDirectory() as folder:
    package = Path(folder, "symloop")
    shutil.copytree(ROOT / "src" / "symloop", package)
    for layer in LAYERS:
        shutil.copytree(ROOT / layer, package / layer)
    options = [
        "--config-file",
        str(ROOT / "pyproject.toml"),
        "--cache-dir",
        str(ROOT / ".mypy_cache"),
    ]
    command = [sys.executable, "-m", "mypy", *options, "symloop"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)

print(done.stdout, done.stderr, sep="", end="")
files = sum(1 for top in ("src/symloop", *LAYERS) for _ in (ROOT / top).rglob("*.py"))
seen = re.search(r"(\d+) source files", done.stdout)
if not seen or int(seen[1]) < files:
    sys.exit(f"mypy did not see all {files} source files")
sys.exit(done.returncode)
