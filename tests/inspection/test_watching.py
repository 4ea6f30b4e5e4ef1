import pytest
import torch

from malgpro.inspection.watching import outside_numbers
from tests.engines.test_parameters import Scaled
from tests.harness import Rig
from tests.problems import compose

TABLE = torch.arange(4.0).double()
COSTS = {
    "which term is used": lambda x, u, other: (x.sin(), x.cos())[other].sum(),
    "the order of operands": lambda x, u, other: (x - u if other else u - x).sum(),
    "a keyword": lambda x, u, other: x.clamp(**{"min" if other else "max": 0.3}).sum(),
    "where digits part": lambda x, u, other: x.clamp(*((1, 234) if other else (12, 34))).sum(),
    "a shape": lambda x, u, other: (x * (TABLE.view(2, 2) if other else TABLE.view(4, 1)))[0].sum(),
    "a derivative": lambda x, u, other: Scaled.apply(x, 1.0 + other).sum(),
}


@pytest.mark.parametrize("name", COSTS)
def test_a_change_that_no_attribute_shows_is_noticed(name):
    switch = [False]
    system = Rig(compose(x0=[0.5, 0.2], running_cost=lambda t, x, u: COSTS[name](x, u, switch[0]))).system
    before = outside_numbers(system, 0.0, system.model.start)
    assert outside_numbers(system, 0.5, 2 * system.model.start) == before
    switch[0] = True
    assert (before is None) if name == "a derivative" else outside_numbers(system, 0.0, system.model.start) != before
