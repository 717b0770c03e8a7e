"""The figures that the C loop and the SciPy loop share. Each is also a macro in the runtime."""

# Times that differ by fewer units of rounding are one instant: a sample time and a breakpoint that
# are equal on paper come from different arithmetic.
ROUNDINGS_IN_AN_INSTANT = 64
SHORTEST_CUT = 1000.0  # instants; a step this short is not shortened for a switch or a pole

# The bisection for a switch that a step crosses and crosses back.
DEEPEST_BISECTION = 40  # halvings: a piece of 1e-12 of the step
MOST_MIDPOINTS = 400  # in one step; it is shortened if it needs more

# To see whether atol could move a guard, state i is moved by (1 - i % PERIOD * STEP) times its
# own. The weights are uneven, so that a difference of two states moves too.
NUDGE_PERIOD = 5
NUDGE_STEP = 0.45

TOWARDS_A_POLE = 0.9  # of the way, so that each step comes ten times nearer

# A run is given up if, at its present pace, one segment would need this many steps.
HOPELESS_STEPS = 4e8  # minutes of work
HOPELESS_STEPS_IN_CHATTER = 5e6  # if it spends them on switching to and fro
