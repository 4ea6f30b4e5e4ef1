import pytest
import torch

import malgpro
from malgpro.problems.validation import check_class
from tests.harness import Rig
from tests.problems import Portfolio, compose


class Forgetful(Portfolio):
    def __init__(self):
        self.horizon, self.premium, self.volatility = 1.0, 0.08, 0.4


class ForgetfulWithLayer(Portfolio):
    def __init__(self):
        self.layer = torch.nn.Linear(1, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (Forgetful, r"Forgetful.__init__ must first call super\(\).__init__"),
        (lambda: compose(drift=None), r"Composed.drift is missing. Define drift\(self, t, x, u\)"),
        (lambda: compose(running_cost=None), "has no cost"),
        (lambda: compose(terminal_costs=lambda x: x[0]), "terminal_costs would be ignored. Name it terminal_cost"),
        (lambda: compose(terminal_constraint=lambda x: x), "Name it terminal_constraints"),
        (lambda: compose(x0=[[1.0], [2.0]]), r"x0 has shape \(2, 1\); expected a vector"),
        (lambda: compose(x0=[]), "length of x0"),
        (lambda: compose(x0=[float("inf")]), "x0 holds a value that is not finite"),
        (lambda: compose(horizon=0), "horizon must be positive"),
        (lambda: compose(control_dim=1.5), "control_dim must be a whole number"),
        (lambda: compose(control_dim=10**9), "the limit is 10,000"),
        (lambda: compose(noise="scalar"), "'general', 'diagonal'"),
        (lambda: compose(sense="maximise"), "'min', 'max'"),
        (lambda: compose(risk=0.5), "risk must be MeanVariance"),
        (lambda: compose(correlation=0.5), r"expected a \(d, d\) matrix"),
        (lambda: compose(correlation=[[1, 0.5], [0.4, 1]]), "not symmetric"),
        (lambda: compose(correlation=[[1, 1.5], [1.5, 1]]), r"not positive semi-definite.*-0\.5.*shrink"),
        (lambda: compose(correlation=[[1, 0], [0, 1]]), "Composed.diffusion has 1 noises"),
    ],
)
def test_a_faulty_definition_is_explained(build, message):
    with pytest.raises(malgpro.InputError, match=message):
        Rig(build())


def test_pytorch_explains_a_forgotten_init_before_a_layer():
    with pytest.raises(AttributeError, match=r"before Module.__init__"):
        ForgetfulWithLayer()


def test_the_class_in_place_of_an_object():
    with pytest.raises(malgpro.InputError, match=r"Pass Portfolio\(\) instead"):
        check_class(Portfolio)
