"""The example from which a new design method starts."""

import re
import textwrap
from functools import lru_cache

import pytest
import sympy as sp

import symloop as sl
from symloop.design.analysis.linearize import as_linear
from symloop.design.control import builder
from symloop.design.control.design import origin_of
from symloop.symbolic.roles import INTEGRAL


def example(change=("", "")):
    x, u = sp.symbols("x u")
    plant = sl.Model({x: u - x}, inputs={u: 1})
    system = as_linear(sl.equilibrium(plant))
    scope = vars(builder) | {"lru_cache": lru_cache, "INTEGRAL": INTEGRAL, "u": "u", "y": "x"}
    scope |= {"system": system, "origin": origin_of("integral", system)}
    code = re.search(r"::\n\n(.*?)\n\n\S", builder.__doc__, re.S)[1]
    exec(textwrap.dedent(code).replace(*change), scope)
    return plant, scope["controller"]


def test_the_builders_example_is_an_integral_controller():
    poles = sl.equilibrium(sl.join(*example())).poles
    assert poles**2 + poles + 2 == pytest.approx([0, 0], abs=1e-12)


def test_a_gain_without_a_value_is_not_left_at_zero():
    with pytest.raises(ValueError, match="no value for 'u_k'"):
        example(('Role("k", u)', '"k"'))
