"""An MPC's first input against the same problem, written out plainly and given to other solvers."""

import control
import numpy as np
import pytest
import scipy.linalg
from helpers import by_clarabel, by_daqp, routine_in_c

import symloop as sl
from symloop.codegen.routines.algorithms import predictive

N, M, HORIZON, DT = 4, 2, 10, 0.5
INPUTS, STATES = ["a", "b"], ["x0", "x1", "x2", "x3"]


class Problem:
    """A random plant, which may be unstable, with all kinds of limit."""

    def __init__(self, seed, blocks, is_degenerate=False):
        random = self.random = np.random.default_rng(seed)
        self.A = random.normal(size=(N, N))
        self.A *= random.uniform(0.5, 1.15) / np.abs(np.linalg.eigvals(self.A)).max()
        self.B, self.C = random.normal(size=(N, M)), random.normal(size=(1, N))
        self.D = random.normal(size=(1, M)) * (seed % 2)
        self.Q, self.R = (
            np.diag(10 ** random.uniform(-1, 2, N)),
            np.diag(10 ** random.uniform(-2, 1, M)),
        )
        self.bound, self.move = random.uniform(0.5, 2, M), random.uniform(0.2, 1, M)
        if is_degenerate:  # whole moves lead exactly onto a bound
            self.move = self.bound / 2
        self.soft, self.blocks = random.uniform(0.5, 3, 2), blocks
        plant = control.ss(
            self.A, self.B, self.C, self.D, DT, states=STATES, inputs=INPUTS, outputs="y"
        )
        self.design = sl.mpc(
            plant,
            self.Q,
            self.R,
            horizon=HORIZON,
            blocks=blocks,
            rate_limits=dict(zip(INPUTS, self.move / DT)),
            limits={k: (-b, b) for k, b in zip([*INPUTS, "x1", "y"], [*self.bound, *self.soft])},
        )

    def first_input(self, x, previous, solver):
        A, B, moves = self.A, self.B, M * len(self.blocks)
        P = scipy.linalg.solve_discrete_are(A, B, self.Q, self.R)
        K = np.linalg.solve(self.R + B.T @ P @ B, B.T @ P @ A)
        # Each variable is a row of weights on the inputs, the slacks and a constant one.
        z = np.eye(moves + 2 * HORIZON + 1)
        state, last = np.outer(x, z[-1]), np.outer(previous, z[-1])
        slacks = (
            z[moves:-1] * np.tile(self.design.internal.matrices["softness"][0], HORIZON)[:, None]
        )
        cost, rows, bounds = z[moves:-1].T @ z[moves:-1], [], []
        for step, block in enumerate(np.repeat(range(len(self.blocks)), self.blocks)):
            u = z[M * block :][:M]
            cost += state.T @ self.Q @ state + u.T @ self.R @ u
            following = A @ state + B @ u
            y = self.C @ state + self.D @ u if self.D.any() else self.C @ following
            rows += [np.r_[following[1:2], y] - slacks[2 * step :][:2]]
            bounds += [self.soft]
            if (u != last).any():
                rows, bounds = [*rows, u, u - last], [*bounds, self.bound, self.move]
            state, last = following, u
        cost += state.T @ P @ state
        H, f, rows, bounds = cost[:-1, :-1], cost[:-1, -1], np.vstack(rows), np.concatenate(bounds)
        # The term that makes the LQR's input the best, where blocks would give another.
        inverse = np.linalg.inv(H)
        f[:M] -= np.linalg.solve(inverse[:M, :M], inverse[:M] @ f - K @ x)
        scale = 1 / np.sqrt(H.diagonal())
        found = solver(
            H * np.outer(scale, scale),
            f * scale,
            rows[:, :-1] * scale,
            -bounds - rows[:, -1],
            bounds - rows[:, -1],
        )
        return (scale * found)[:M]

    def starts(self, count):
        for _ in range(count):
            x = self.random.normal(size=N) * 10 ** self.random.uniform(-1, 0.7)
            yield x, self.bound * self.random.choice([-1, -0.5, 0, 0.3, 1], M)


BLOCKS = pytest.mark.parametrize("blocks", [(1,) * HORIZON, (1, 1, 3, 5), (2, 6, 1, 1)], ids=str)


@BLOCKS
@pytest.mark.parametrize("solver", [by_daqp, by_clarabel])
def test_the_controller_gives_the_best_input(blocks, solver):
    iterations = []
    for seed in range(10):
        problem = Problem(seed, blocks, is_degenerate=seed % 3 == 0)
        controller = problem.design.controller
        outputs = sl.numeric(controller).outputs
        for x, previous in problem.starts(5):
            found = dict(zip(controller.outputs, outputs(previous, x)))
            right = problem.first_input(x, previous, solver)
            assert [found[k] for k in INPUTS] == pytest.approx(right, abs=2e-6)
            assert found["mpc_status"] == 0
            iterations.append(found["mpc_iterations"])
    assert 0 in iterations and max(iterations) > 15


@BLOCKS
def test_single_precision_agrees(blocks, tmp_path):
    solve = None
    for seed in range(40):
        problem = Problem(seed, blocks, is_degenerate=seed % 3 == 0)
        record = problem.design.internal
        routine, highest = record.shape.routine(), np.r_[problem.bound, problem.soft, problem.move]
        for x, previous in problem.starts(5):
            given = record.matrices | {
                "x": x,
                "previous": previous,
                "lowest": -highest,
                "highest": highest,
            }
            arrays = [
                np.reshape(given.get(k, []), shape).copy() for k, shape in routine.groups.items()
            ]
            arrays.append(out := np.zeros(routine.results))
            solve = solve or routine_in_c(
                tmp_path, predictive.mpc, arrays, "float", **routine.sizes
            )
            solve(*arrays)
            right = problem.first_input(x, previous, by_daqp)
            assert out[M + 1] == 0
            assert out[:M] - problem.design.K @ x == pytest.approx(right, abs=1e-3)
