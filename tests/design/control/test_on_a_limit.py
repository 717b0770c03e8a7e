"""A loop whose command rests on its bound is judged on the side where it is closed."""

import control
import numpy as np
import pytest
import sympy as sp

import symloop as sl

y, u = sp.symbols("y u")
LATE = sl.as_model(control.tf(0.9, [185, 1]), "u", "y", delay=53)
LAGS = sl.as_model(control.tf(1, [1, 3, 3, 1]), "u", "y")
DESIGNS = {
    "pid": lambda point: sl.pid(point, max_sensitivity=1.6),
    "pi": sl.pi,
    "lqi": lambda point: sl.output_feedback(
        sl.lqr(point, {y: 1}, 1, integral={y: 1e-3}), sl.kalman(point, Q={u: 1}, R=1)
    ),
    "mpc": lambda point: sl.output_feedback(
        sl.mpc(point, {y: 1}, 0.1, dt=0.5, setpoints=y), sl.kalman(point, Q={u: 1}, R=1, dt=0.5)
    ),
}


@pytest.mark.parametrize(
    ("design", "plant", "bounds"),
    [
        ("pid", LATE, (0, 100)),
        ("pi", LAGS, (None, 0)),
        ("pi", LAGS.with_rate_limits({u: 1}), (0, None)),
        ("lqi", LAGS, (0, 1)),
        ("mpc", LAGS, (0, 100)),
    ],
)
def test_the_margins_are_those_without_the_bound(design, plant, bounds):
    found = []
    for model in (plant, plant.with_bounds({u: bounds})):
        point = sl.equilibrium(model)
        margins = sl.margins(point, DESIGNS[design](point).controller)
        found.append([margins.gain, margins.sensitivity_peak])
    assert found[1] == pytest.approx(found[0], rel=1e-6)
    assert np.isfinite(found).all()


def test_gains_that_are_unstable_beside_the_bound_are_refused(tmp_path):
    point = sl.equilibrium(LAGS.with_bounds({u: (0, 100)}))
    with pytest.raises(sl.DesignError):
        sl.pi(point, gains=(9, 0.01))  # eight is the most that three equal lags bear
    too_strong = sl.pi(point, gains=(7, 0.01)).controller.with_parameters({"u_k_p": 9})
    with pytest.raises(sl.ExportError, match="unstable"):
        sl.export(too_strong, tmp_path, dt=0.01)


def test_a_law_of_ones_own_gets_a_warning():
    law = sl.Model({}, {y: 0}, outputs={u: sp.Max(-9 * y, 0)})
    with pytest.warns(sl.SymloopWarning, match="rests on a kink of its controller: Max"):
        sl.margins(LAGS, law)


@pytest.mark.parametrize("gain", [1, 6, 12])
def test_a_joined_loop_has_the_poles_of_its_closed_side(gain):
    plant = LAGS.with_bounds({u: (0, 5)})
    law = sl.pi(sl.equilibrium(plant), gains=(1, 0.4)).controller
    point = sl.equilibrium(
        sl.join(plant, law.with_parameters({"u_k_p": gain, "u_k_i": 0.4 * gain}))
    )
    poles = np.sort_complex(np.roots([1, 3, 3, 1 + gain, 0.4 * gain]))
    assert np.sort_complex(point.poles) == pytest.approx(poles)
    assert np.sort_complex(sl.linearize(point).poles()) == pytest.approx(poles)
    assert point.stable == (poles.real.max() < 0)


@pytest.mark.parametrize(
    "design",
    [
        lambda point: sl.lqr(point, 1, 1),
        lambda point: sl.place(point, [-1]),
        lambda point: sl.pi(point, gains=(3, 1)),
        lambda point: sl.mpc(point, 1, 1, dt=0.1),
    ],
)
def test_an_unstable_plant_on_its_bound_gets_a_warning(design):
    plant = sl.Model({y: y + u}, {u: 0}, outputs=[y])
    design(sl.equilibrium(plant.with_bounds({u: (-1, 5)})))
    point = sl.equilibrium(plant.with_bounds({u: (0, 5)}))
    sl.kalman(point, 1, 1)
    with pytest.warns(sl.SymloopWarning, match="one side only"):
        design(point)
