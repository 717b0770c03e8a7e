"""The templates of generated code."""

import contextlib
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from ..symbolic.support.cache import cache_folder

if TYPE_CHECKING:
    import jinja2


@cache
def templates_of(package: str) -> "jinja2.Environment":
    """Return those in a package's folder ``templates``."""
    import jinja2

    class Kept(jinja2.FileSystemBytecodeCache):
        """Compiling the templates is a tenth of a study's run, so they are kept."""

        def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
            with contextlib.suppress(Exception):  # a damaged file may raise anything
                super().load_bytecode(bucket)

        def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
            with contextlib.suppress(OSError):
                Path(self.directory).mkdir(parents=True, exist_ok=True)
                super().dump_bytecode(bucket)

    return jinja2.Environment(
        bytecode_cache=Kept(str(cache_folder() / "templates" / jinja2.__version__)),
        loader=jinja2.PackageLoader(package),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
