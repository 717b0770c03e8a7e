"""The record of what an export was made from, and what has changed since."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...symbolic.model import Model
from ...symbolic.names import listing
from ...symbolic.support import storage
from ...symbolic.support.display import figure
from ...symbolic.support.errors import DataError
from .folder import checksum, recover
from .staging import Files

KIND, VERSION = "symloop manifest", 1
PATTERN = "*.manifest.json"
_REQUIRED = {"prefix": str, "language": str, "model": dict, "design": dict, "files": dict}

# Another machine's rounding moves a designed gain by less than this, so it is no change.
_RELATIVE_TOLERANCE = 1e-8
_ZERO_TOLERANCE = 1e-12  # of a matrix's largest entry, for an entry that is zero on paper
_MOST_LISTED = 6  # changes of one kind that each get a line
_LONGEST_VALUES = 80  # characters in the old and new values together, if they are to be shown
_DIGITS = 10  # enough to show a change of _RELATIVE_TOLERANCE


def record(model: Model) -> dict[str, Any]:
    """Return a model's values, and hashes of its equations."""
    eq = model.internal.equations
    return {
        "name": model.name,
        "fingerprint": eq.fingerprint,
        "equations": eq.digests,
        "parameters": model.parameters,
        "inputs": model.inputs,
        "initial": model.initial,
        "bounds": model.bounds,
        "units": model.units,
    }


def sources(model: Model, plant: Model | None, dt: float | None) -> dict[str, Any]:
    """Return all that an export depends on, as plain data."""
    origin = model.internal.origin
    design = {"method": origin.method, **origin.settings} if origin else {}
    parts = {"dt": dt, "model": record(model), "plant": plant and record(plant), "design": design}
    return storage.plain_data(parts)


def manifest_text(head: Mapping[str, Any], files: Files) -> str:
    """Return the JSON of a manifest: ``head``, and a checksum of each file."""
    sums = {name: checksum(text) for name, text in files.items()}
    return storage.dump(KIND, VERSION, {"symloop": __version__, **head, "files": sums})


def read(path: Path) -> dict[str, Any]:
    """Return the contents of a manifest, or raise DataError."""
    return storage.load(path, KIND, VERSION, _REQUIRED)


def manifests_in(folder: Path) -> list[Path]:
    """Return the folder's manifests, once any save that was killed there has been undone."""
    recover(folder)
    return sorted(folder.glob(PATTERN))


def owned(folder: Path) -> set[tuple[str, str]]:
    """Return the name and checksum of each file that an export wrote into the folder."""
    found = set()
    for path in manifests_in(folder):
        with contextlib.suppress(DataError):
            found |= {(name, str(digest)) for name, digest in read(path)["files"].items()}
            found.add((path.name, checksum(path.read_bytes())))
    return found


def edits(path: Path) -> Iterator[str]:
    """Yield a line for each of the manifest's files that is no longer as it was written."""
    ours = owned(path.parent)
    for name in read(path)["files"]:
        file = path.parent / name
        if not file.is_file():
            yield f"{file} is missing"
        elif (name, checksum(file.read_bytes())) not in ours:
            yield f"{file} was edited"


def is_of_a_plant(record: Mapping[str, Any]) -> bool:
    """Whether it says so. One that does not is compared with a study's controller."""
    return record.get("role") == "plant"


def changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """Yield a line for each difference between a manifest and the ``sources`` of today."""
    yield from _differences("the sample time", {"dt": old.get("dt")}, {"dt": new["dt"]})
    yield from _differences("the design setting", old["design"], new["design"])
    own = "the plant's" if is_of_a_plant(old) else "the controller's"
    for key, who in (("plant", "the plant's"), ("model", own)):
        before, after = old.get(key), new[key]
        if not isinstance(before, dict) or not after:
            continue
        if before.get("fingerprint") != after["fingerprint"]:
            names = _changed(before.get("equations", {}), after["equations"])
            yield f"{who} equations changed: {listing(names) if names else 'their variables'}"
        groups = {"parameters": "parameter", "inputs": "input", "bounds": "bounds of"}
        groups["units"] = "unit of"
        if key == "model":  # the plant's states are those of the equilibrium, and follow the rest
            groups["initial"] = "initial"
        for group, what in groups.items():
            yield from _differences(f"{who} {what}", before.get(group, {}), after[group])


def _changed(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Return the keys that differ by more than another machine's rounding would explain."""
    largest: dict[str, float] = {}  # entry of each matrix
    for key, value in new.items():
        if "[" in key and isinstance(value, float):
            matrix = _without_index(key)
            largest[matrix] = max(largest.get(matrix, 0), abs(value))

    def same(key: str) -> bool:
        if key not in old or key not in new:
            return False
        return old[key] == new[key] or _close(old[key], new[key], largest.get(_without_index(key)))

    return [key for key in {**old, **new} if not same(key)]


def _close(old: object, new: object, size: float | None) -> bool:
    """Compare numbers or arrays. ``size`` is the largest entry of their matrix, if any."""
    try:
        a, b = np.array(old, dtype=float), np.array(new, dtype=float)
    except (TypeError, ValueError):
        return False
    if size is None:
        size = b.ndim * np.abs(np.nan_to_num(b)).max(initial=0)  # zero for a single number
    return a.shape == b.shape and np.allclose(
        a, b, rtol=_RELATIVE_TOLERANCE, atol=_ZERO_TOLERANCE * size, equal_nan=True
    )


def _without_index(name: str) -> str:
    """Return ``K`` for ``K[0, 1]``."""
    return name.partition("[")[0]


def _differences(what: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """Yield a line for each value that has changed, or one line for many."""
    names = _changed(old, new)
    if len(names) > _MOST_LISTED:
        grouped = dict.fromkeys(map(_without_index, names))
        yield f"{what} values changed: {listing(grouped)}"
        return
    for name in names:
        before = figure(old.get(name, "absent"), _DIGITS)
        after = figure(new.get(name, "absent"), _DIGITS)
        if len(before) + len(after) < _LONGEST_VALUES:
            yield f"{what} {name} changed from {before} to {after}"
        else:
            yield f"{what} {name} changed"
