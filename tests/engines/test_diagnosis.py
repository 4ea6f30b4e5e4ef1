import pytest
import torch

from malgpro.engines.diagnosis import explain
from tests.harness import Rig
from tests.problems import compose

CASES = {
    r"Composed\.diffusion gave NaN or infinity on \d+\.\d% of 64 paths, first at t=0\.\d+ .*clamp": compose(
        x0=[0.04], drift=lambda t, x, u: 0.04 - x + u, diffusion=lambda t, x, u: 2 * x.sqrt()
    ),
    r"Composed\.terminal_cost gave NaN .* first at t=1 ": compose(terminal_cost=lambda x: (x[0] - 0.7).log()),
    r"The derivative of Composed\.running_cost gave NaN": compose(
        running_cost=lambda t, x, u: torch.where(x > 0.6, (x - 0.6).sqrt(), 0).sum()
    ),
    r"blew up\. Use a smaller dt": compose(x0=[10.0], drift=lambda t, x, u: 100 * x**3 + u),
    r'is stiff.*scheme="implicit"': compose(x0=[0.0], drift=lambda t, x, u: -1e4 * x**3),
}


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize("message", CASES, ids=["square root", "logarithm", "derivative", "overflow", "stiff"])
def test_the_error_names_the_function_the_time_and_a_remedy(message, engine):
    rig = Rig(CASES[message], steps=20)
    with pytest.raises(FloatingPointError, match=message):
        raise explain(rig.engine(engine), rig.sample(64), [rig.job()])
