"""What the tests of dynamic programming share."""

import malgpro
from malgpro import DynamicProgramming
from tests.stages import staged


def solve(problem, **keywords):
    return malgpro.solve(problem, solver=DynamicProgramming(), **keywords)


def certain(**parts):
    return staged(**{"x0": [0.0], "disturbance": None, "transition": lambda t, x, u, w: x} | parts)


def lot_sizing(constraint):
    """322.5: one order of 100 covers all 50 stages."""

    def cost(t, x, u, w):
        left = x[0] + u[0] - 2
        return 200 * (u[0] > 0) + 0.05 * left.relu() + 20 * (-left).relu()

    return certain(horizon=50, constraint=constraint, transition=lambda t, x, u, w: (x + u - 2).relu(), stage_cost=cost)
