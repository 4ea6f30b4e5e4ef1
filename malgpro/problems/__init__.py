"""The built-in problems: the paper's five, and applied ones."""

from malgpro.problems.black_scholes import BlackScholes
from malgpro.problems.cart_pole import CartPole
from malgpro.problems.crash import Crash
from malgpro.problems.execution import Execution
from malgpro.problems.goal import Goal
from malgpro.problems.hjb import HJB
from malgpro.problems.lqr import LQR
from malgpro.problems.merton import Merton
from malgpro.problems.pricing import Pricing
from malgpro.problems.ruin import Ruin
from malgpro.problems.scalar_nonlinear import ScalarNonlinear
from malgpro.problems.van_der_pol import VanDerPol
from malgpro.problems.vector_nonlinear import VectorNonlinear
from malgpro.problems.vector_tracking import VectorTracking

__all__ = [
    "HJB",
    "LQR",
    "BlackScholes",
    "CartPole",
    "Crash",
    "Execution",
    "Goal",
    "Merton",
    "Pricing",
    "Ruin",
    "ScalarNonlinear",
    "VanDerPol",
    "VectorNonlinear",
    "VectorTracking",
]
