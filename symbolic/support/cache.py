"""The folder in which symloop keeps what it can work out again."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import platformdirs

_DIGEST_LENGTH = 32  # hexadecimal digits: 128 bits, too many for a collision by chance


def cache_folder() -> Path:
    """Return the folder named by ``SYMLOOP_CACHE``, or else the user's usual one for caches."""
    return Path(os.environ.get("SYMLOOP_CACHE") or platformdirs.user_cache_dir("symloop"))


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]


def kept(key: str) -> bytes | None:
    """Return what ``keep`` was given for this key, unless it is gone or damaged."""
    with contextlib.suppress(OSError):
        checksum, _, data = _file_of(key).read_bytes().partition(b"\n")
        if checksum == digest_of(data).encode():
            return data
    return None


def keep(key: str, data: bytes) -> None:
    """Store data with their checksum. The key must hold all that they depend on."""
    file = _file_of(key)
    with contextlib.suppress(OSError):  # a cache that cannot be written costs time, nothing else
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as new:
            new.write(digest_of(data).encode() + b"\n" + data)
        Path(new.name).replace(file)


def remembered(key: str, work: Callable[[], Any]) -> Any:
    """Return the JSON data that ``work`` gave for this key, or else call it and keep that."""
    data = kept(key)
    if data is None:
        data = json.dumps(work()).encode()
        keep(key, data)
    return json.loads(data)


def _file_of(key: str) -> Path:
    return cache_folder() / "notes" / digest_of(key.encode(errors="backslashreplace"))
