"""The templates of generated code."""

from functools import cache
from typing import TYPE_CHECKING

from ..symbolic.support.cache import keep, kept

if TYPE_CHECKING:
    import jinja2


@cache
def templates_of(package: str) -> "jinja2.Environment":
    """Return those in a package's folder ``templates``."""
    import jinja2

    def key_of(bucket: jinja2.bccache.Bucket) -> str:
        return f"template {jinja2.__version__} {bucket.key}"

    class Kept(jinja2.BytecodeCache):
        """Compiling the templates is a tenth of a study's run, so they are kept."""

        def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
            if data := kept(key_of(bucket)):
                bucket.bytecode_from_string(data)  # which drops it if the template has changed

        def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
            keep(key_of(bucket), bucket.bytecode_to_string())

    return jinja2.Environment(
        bytecode_cache=Kept(),
        loader=jinja2.PackageLoader(package),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
