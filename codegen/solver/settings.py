"""The figures that the C loop and the SciPy loop share. Each is also a macro in the runtime."""

import numpy as np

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

# Newton's method on algebraic unknowns.
NEWTON_STEP = 1e-10  # of an unknown; convergence is quadratic, so after such a step it is exact
RESIDUAL_ROUNDING = 1e-15  # of the size of a residual's terms
NEWTON_NUDGE = 1e-6  # of an unknown, to get off a point from which there is no step
SLOW_NEWTON = 60  # rounds; enough to halve a step until it is lost in rounding
SLOW_NEWTON_SHARE = 1e-3  # of the run's tolerance, for a step after that
MOST_NEWTON_ROUNDS = 200  # enough to cross the fourteen decades of a pH
WAY_BACK = 0.1  # of the unknowns' move in a step; another branch is far further off
MOST_BEND = 0.3  # of that move, from the chord; a jump has 0.5, and a parabola from rest 0.25
SMALL_BEND = 0.05  # of an unknown, so that a step may pass its turning point
DAMPING_RECOVERY = 4.0  # the damping factor grows by this after each success
GUESS_RATIO = 100.0  # from one further guess to the next
MOST_GUESSES = 30  # so they reach fourteen decades either way

# The history that delays read.
NODES = 7  # of a piece: two more than the steppers' dense output needs, to estimate the error by
PIECE_HEAD = 2  # the numbers before a piece's polynomials: its start and its length
NO_BREAK = 4  # a jump in this derivative or a higher one is left to error control
SOURCE_ROUNDING = 1e-14  # of the size of a source's terms
PEAK_SHARE = 1e-3  # a source is followed down to this share of its largest size, as a state is
UNSEEN_TOLERANCES = 100.0  # error control sees to less; this test is for what it cannot see
SETTLED_MISFIT = 0.1  # tolerances, between what a step read of itself and what it gave
MOST_RETAKES = 8  # of such a step; beyond that a shorter one is cheaper
UNSETTLED_ERROR = 30.0  # tolerances, for which the step is about halved
SHORTEST_PIECE = 1e-12  # of the run; it passes whatever its error, as that of t**9 at 0 must
NODE_PLACES = tuple(np.sin(np.linspace(-np.pi, np.pi, NODES) / 2).tolist())  # Chebyshev's extrema
FIT_MATRIX = tuple(np.linalg.inv(np.vander(NODE_PLACES, increasing=True)).ravel().tolist())

# Events.
LOCATED_WITHIN = 0.05  # instants: a few units of rounding
AT_ZERO_INSTANTS = 8.0  # a trigger is at zero if it got there within these
AT_ZERO_SHARE = 1e-4  # or is within this share of its guard's scale, which is 1e-13 of its terms
MOST_ROUNDS = 100  # of events that set each other off at one instant
CROWDED_INSTANTS = 1e5  # between two stops: a billionth of the time, which no run could keep up
MOST_CROWDED = 100  # such stops in a row
NOT_YET_SEEN = -1.0  # in place of the last truth of a condition, at the start of a run
