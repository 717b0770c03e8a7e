"""The files for a PLC: the block and its self-test as text, and both as PLCopen XML."""

from .... import __version__
from ..precision import require_fit
from ..vectors import Vectors
from .block import Block
from .functions import all_functions, functions_for
from .interface import MANUAL_NAMES, OWN_NAMES
from .manual import Manual
from .names import Names
from .selftest import TEST_NAMES, selftest
from .unit import WIDTH, Dialect, broken, remark, render
from .variables import Variables


def plc_files(manual: Manual, single: bool, vectors: Vectors, is_siemens: bool) -> dict[str, str]:
    """Return each file's text by its name."""
    d = manual.d
    require_fit(d, single)
    st = Dialect(_block_name(d.prefix), single, is_siemens)
    test_name = f"{st.prefix}_selftest"
    # No variable may have the name of a function or a block.
    taken = [st.prefix, test_name, *(function.name for function in all_functions(st))]
    block = Block(manual, Variables(st, taken), vectors)
    unit, test = block.unit(), selftest(block, test_name, Variables(st, taken))
    units = [*functions_for(st, [unit, test]), unit]

    head = [*d.facts, f"Precision: {st.real}"]
    for verb, names in (("follow", manual.following), ("stand still", manual.standing)):
        head += [f"Integrators that {verb} in manual control: {', '.join(names)}"] * bool(names)
    if renamed := [(d.prefix, st.prefix)] * (d.prefix != st.prefix) + block.interface.renamed:
        head += ["", "These names had to change:", *(f"{old} is {new}" for old, new in renamed)]
    head = [remark(line) for line in head]
    test_head = [f"The self-test of {st.prefix}, with vectors from the NumPy code.", head[1]]

    def text(**context: object) -> str:
        whole = broken(render("units.st.j2", st=st, width=WIDTH, **context).splitlines())
        # Without the mark, Siemens reads a unit such as °C in the system's own encoding.
        return "\N{BYTE ORDER MARK}" * (is_siemens and not whole.isascii()) + whole

    suffix = "scl" if is_siemens else "st"
    files = {
        f"{d.prefix}.{suffix}": text(head=head, units=units),
        f"{d.prefix}_selftest.{suffix}": text(head=test_head, units=[test]),
    }
    if not is_siemens:  # whose tools do not import it
        context = {"st": st, "head": head, "units": [*units, test], "version": __version__}
        files[f"{d.prefix}.xml"] = render("plcopen.xml.j2", **context)
    return files


def _block_name(prefix: str) -> str:
    """Return one that is no keyword, no function's variable, and starts no barred name."""
    sections = (each.sections.values() for each in all_functions(Dialect("any", False, False)))
    taken = [v.name for each in sections for declarations in each for v in declarations]
    name = Names([*taken, *OWN_NAMES, *MANUAL_NAMES, *TEST_NAMES]).claim(prefix)
    return name if Names().claim(f"{name}_min") == f"{name}_min" else f"v_{name}"
