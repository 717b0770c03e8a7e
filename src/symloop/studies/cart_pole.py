"""An inverted pendulum on a cart, derived by Lagrange's method and balanced by LQG."""

import sympy as sp
from sympy.physics import mechanics

import symloop as sl

# The cart's position, the pole's angle from upright, and the force on the cart.
x, theta, F = mechanics.dynamicsymbols("x theta F")
# The masses of the cart and the bob, the pole's length, gravity, and the cart's viscous friction.
M, m, l, g, b = sp.symbols("M m l g b")

ground = mechanics.ReferenceFrame("N")
origin = mechanics.Point("O")
origin.set_vel(ground, 0)
hinge = origin.locatenew("hinge", x * ground.x)
tip = hinge.locatenew("tip", l * (sp.sin(theta) * ground.x + sp.cos(theta) * ground.y))

cart = mechanics.Particle("cart", hinge, M)
bob = mechanics.Particle("bob", tip, m)
bob.potential_energy = m * g * l * sp.cos(theta)
forces = [(hinge, (F - b * x.diff()) * ground.x)]

lagrangian = mechanics.Lagrangian(ground, cart, bob)
method = mechanics.LagrangesMethod(lagrangian, [x, theta], forcelist=forces, frame=ground)
method.form_lagranges_equations()

variable_units = {x: "m", theta: "rad", "x_dot": "m/s", "theta_dot": "rad/s", F: "N"}
parameter_units = {M: "kg", m: "kg", l: "m", g: "m/s^2", b: "N*s/m"}
plant = sl.Model(
    name="cart_pole",
    states=dict(zip([x, theta, x.diff(), theta.diff()], method.rhs())),
    inputs={F: 0},
    parameters={M: 1.0, m: 0.2, l: 0.5, g: 9.81, b: 0.1},
    outputs=[x, theta],
    bounds={F: (-15, 15)},
    units={"t": "s"} | variable_units | parameter_units,
)


def design(plant: sl.Model) -> sl.Design:
    upright = sl.equilibrium(plant, fix={x: 0, theta: 0})
    feedback = sl.lqr(upright, Q={x: 10, theta: 50}, R={F: 0.1})
    estimator = sl.kalman(upright, Q={"x_dot": 10, "theta_dot": 100}, R={x: 1e-5, theta: 1e-5})
    return sl.output_feedback(feedback, estimator)


def metrics(run: sl.Run, point: sl.OperatingPoint) -> dict[str, float]:
    return {
        "settling_time": run.settling_time(theta, 0),
        "travel": abs(run[x]).max(),
        "time_in_saturation": run.time_in_saturation(F),
    }


study = sl.Study(
    plant,
    design,
    scenarios=[sl.Scenario("tilted by 0.2 rad", t=6, initial={theta: 0.2})],
    requirements=[
        sl.Requirement("settling_time", at_most=3),
        sl.Requirement("travel", at_most=0.6),
        sl.Requirement("phase_margin", at_least=25),
    ],
    metrics=metrics,
    metric_units={"*time*": "s", "travel": "m"},
    baselines={},  # without control, the pole just falls
    dt=0.002,
    name="cart-pole",
)
