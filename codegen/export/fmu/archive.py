"""The FMU's file: its description, its sources and this machine's binary, zipped."""

import io
import math
import uuid
import zipfile

from .... import __version__
from ....symbolic.bounds import UNBOUNDED
from ....symbolic.support.errors import warn
from ... import compiler
from ...toolchain.zig import Target, own_target
from .contents import Contents, c_string, c_text, render
from .variables import Access, Variables, one_line

_SYSTEMS = {"linux": "linux", "macos": "darwin", "windows": "windows"}
_FOLDERS_OF_FMI_2 = {"linux": "linux64", "macos": "darwin64", "windows": "win64"}
_SUFFIXES = {"linux": "so", "macos": "dylib", "windows": "dll"}
_UNIX, _FILE_MODE = 3, 0o100644 << 16  # how a zip's entry says who made it, and what it is


def archive(contents: Contents, fmi: int) -> bytes:
    """Return the FMU. It holds no date, so the same input gives the same bytes."""
    name = f"{contents.prefix}_fmu.c"
    # The token tells an importer that a description and a binary belong together.
    draft = [_source(contents, fmi, ""), _description(contents, fmi, "", name), contents.files]
    token = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, repr(draft))}}}"
    source = _source(contents, fmi, token)
    sources = {name: source, **contents.files}
    if fmi == 3:
        sources["buildDescription.xml"] = render("build.xml.j2", c=contents, source=name)
    files = {"modelDescription.xml": _description(contents, fmi, token, name).encode()}
    files |= {f"sources/{key}": text.encode() for key, text in sources.items()}
    files |= _binary(contents, fmi, source)

    zipped = io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as file:
        for path, data in files.items():
            entry = zipfile.ZipInfo(path)
            entry.create_system, entry.external_attr = _UNIX, _FILE_MODE
            file.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return zipped.getvalue()


def _source(contents: Contents, fmi: int, token: str) -> str:
    variables = contents.variables
    return render(
        "source.c.j2",
        c=contents,
        fmi=fmi,
        token=token,
        accesses=Access,
        names=[c_string(v.name) for v in variables],
        starts=[v.start or 0.0 for v in variables],
        limits=[v.bounds if v.causality == "parameter" else UNBOUNDED for v in variables],
        shared=map(c_text, ("instance.h", *contents.core, "instance.c", f"fmi{fmi}.c")),
    )


def _description(contents: Contents, fmi: int, token: str, source: str) -> str:
    return render(
        "description.xml.j2",
        c=contents,
        fmi=fmi,
        token=token,
        source=source,
        version=__version__,
        units=contents.variables.units(),
        structure=_structure(contents.variables, fmi),
        one_line=one_line,
        number=lambda value: repr(float(value)).replace("inf", "INF"),
        infinity=math.inf,
    )


def _structure(variables: Variables, fmi: int) -> dict[str, dict[int, list[int]]]:
    """Return what each of the standard's unknowns depends on, by the tags of FMI 3."""

    def known(i: int) -> list[int]:
        """While it runs, FMI 2 counts no parameter, and neither version a discrete state."""
        return [
            k
            for k in variables[i].depends_on
            if variables[k].variability == "continuous"
            or (fmi == 3 and variables[k].causality == "parameter")
        ]

    outputs = [i for i, v in enumerate(variables) if v.causality == "output"]
    derivatives = [i for i, v in enumerate(variables) if v.derivative_of]
    initial = [i for i in (*outputs, *derivatives) if variables[i].initial != "exact"]
    return {
        "Output": {i: known(i) for i in outputs},
        "ContinuousStateDerivative": {i: known(i) for i in derivatives},
        "InitialUnknown": {i: [*variables[i].depends_on] for i in initial},
        "EventIndicator": {i: known(i) for i, v in enumerate(variables) if v.is_indicator},
    }


def _binary(contents: Contents, fmi: int, source: str) -> dict[str, bytes]:
    """Return the binary by its path, or nothing if none can be built."""
    for name, text in contents.files.items():  # the compiler is given one text
        source = source.replace(f'#include "{name}"', text)
    target = own_target()
    try:
        if target is None:
            raise compiler.NoCompilerError("this kind of machine has no name in the standard.")
        binary = compiler.portable_binary(source + contents.checked, contents.check)
    except compiler.NoCompilerError as error:
        warn(f"{error} So {contents.prefix}.fmu has its sources alone, for an importer to build.")
        return {}
    return {f"binaries/{_folder(target, fmi)}/{contents.prefix}.{_SUFFIXES[target.system]}": binary}


def _folder(target: Target, fmi: int) -> str:
    if fmi == 2:
        return _FOLDERS_OF_FMI_2[target.system]
    return f"{target.architecture}-{_SYSTEMS[target.system]}"
