"""The built-in problems: the paper's five, and applied ones."""

from malgpro.problems.builtin.black_scholes import BlackScholes
from malgpro.problems.builtin.cart_pole import CartPole
from malgpro.problems.builtin.crash import Crash
from malgpro.problems.builtin.execution import Execution
from malgpro.problems.builtin.generator import Generator
from malgpro.problems.builtin.goal import Goal
from malgpro.problems.builtin.hjb import HJB
from malgpro.problems.builtin.lost_sales import LostSales
from malgpro.problems.builtin.lqr import LQR
from malgpro.problems.builtin.merton import Merton
from malgpro.problems.builtin.options import MaxCall, Put
from malgpro.problems.builtin.pricing import Pricing
from malgpro.problems.builtin.reservoir import Reservoir
from malgpro.problems.builtin.ruin import Ruin
from malgpro.problems.builtin.scalar_nonlinear import ScalarNonlinear
from malgpro.problems.builtin.storage import Storage
from malgpro.problems.builtin.van_der_pol import VanDerPol
from malgpro.problems.builtin.vector_nonlinear import VectorNonlinear
from malgpro.problems.builtin.vector_tracking import VectorTracking

__all__ = [
    "HJB",
    "LQR",
    "BlackScholes",
    "CartPole",
    "Crash",
    "Execution",
    "Generator",
    "Goal",
    "LostSales",
    "MaxCall",
    "Merton",
    "Pricing",
    "Put",
    "Reservoir",
    "Ruin",
    "ScalarNonlinear",
    "Storage",
    "VanDerPol",
    "VectorNonlinear",
    "VectorTracking",
]
