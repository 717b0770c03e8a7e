"""The function block that replays the test vectors on the PLC."""

import numpy as np

from ....symbolic.roles import LOST
from ..vectors import LOST_SAMPLE
from .block import Block
from .unit import INPUTS, LOCALS, OUTPUTS, Declaration, Unit, broken, render
from .variables import Variables

TEST_NAMES = ("with_nan", "done", "failures")


def selftest(block: Block, name: str, variables: Variables) -> Unit:
    """Return it. It takes one sample in a call, so that it fits in the controller's cycle."""
    d, st, vectors = block.d, block.dialect, block.vectors

    def declare(section: str, name: str, kind: type, value: object, note: str) -> str:
        return variables.declare(section, variables.names.claim(name), kind, value, note).name

    def table(name: str, values: np.ndarray, kind: type = float) -> str:
        return variables.local(name, kind, *values.shape, value=values).name

    note = "TRUE also gives the block a NaN, which tests how this PLC deals with one"
    own = {
        "with_nan": declare(INPUTS, "with_nan", bool, False, note),
        "done": declare(OUTPUTS, "done", bool, False, "TRUE once all vectors are replayed"),
        "failures": declare(OUTPUTS, "failures", int, 0, "the number of checks that have failed"),
        "block": variables.names.claim("tested"),
        "sample": variables.local("sample", int).name,
        "is_lost": variables.local("is_lost", bool).name,
        "first": variables.local("first_input").name,
        "skip": variables.local("skip").name,
        "inputs": table("inputs", np.nan_to_num(vectors.inputs)),
        "outputs": table("outputs", vectors.outputs),
        "statuses": table("statuses", vectors.status.astype(int), int),
    }
    # A filter goes on without a reading, which one of its parameters tells it to skip.
    skip = d.inputs and block.manual.own(LOST, d.inputs[0].name)
    tolerances = vectors.tolerances(d, st.single)
    text = render(
        "selftest.st.j2",
        v=own,
        st=st,
        f=st.call,
        samples=len(vectors.status),
        lost_sample=LOST_SAMPLE,
        skip=skip and block.fields["p", skip].name,
        inputs=[block.fields["in", f.name].name for f in d.inputs],
        outputs=[
            (j, block.fields["out", f.name].name, tolerances[j])
            for j, f in enumerate(d.outputs)
            if d.is_compared(f)
        ],
    )
    body = broken(text.splitlines())
    sections = variables.sections(body)
    sections[LOCALS].insert(0, Declaration(own["block"], st.prefix))
    about = ["Call it until it is done. It has passed if there are then no failures."]
    return Unit(name, about, None, sections, body)
