import pytest
import torch
from scipy.stats import norm

import malgpro

MEAN, DEVIATION, COUNT = 3.0, 2.0, 200_000
# Each measure of N(μ, σ²), and its derivative in σ.
GAUSSIAN = [
    (malgpro.MeanVariance(0.7), MEAN + 0.7 * DEVIATION**2, 1.4 * DEVIATION),
    (malgpro.Entropic(0.4), MEAN + 0.2 * DEVIATION**2, 0.4 * DEVIATION),
    (malgpro.CVaR(0.9), MEAN + DEVIATION * norm.pdf(norm.ppf(0.9)) / 0.1, norm.pdf(norm.ppf(0.9)) / 0.1),
    (malgpro.CVaR(0), MEAN, 0),
]
RISKS = [risk for risk, *_ in GAUSSIAN]


@pytest.mark.parametrize(("risk", "value", "derivative"), GAUSSIAN, ids=map(repr, RISKS))
def test_gaussian_closed_forms(risk, value, derivative):
    """The sample is the normal distribution's own quantiles, so only its cut tails cause an error."""
    normals = torch.special.ndtri((torch.arange(COUNT, dtype=torch.float64) + 0.5) / COUNT)
    costs = MEAN + DEVIATION * normals
    slope = risk.linearise(costs).slope
    assert risk(costs) == pytest.approx(value, abs=1e-3)
    assert slope.mean() == pytest.approx(1)
    assert (slope * normals).mean() == pytest.approx(derivative, abs=1e-3)


@pytest.mark.parametrize("risk", RISKS, ids=repr)
def test_a_certain_cost_is_its_own_risk(risk):
    linear = risk.linearise(torch.full((7,), 1e6, dtype=torch.float64))
    assert linear.value.tolist() == pytest.approx([1e6] * 7)
    assert linear.slope.tolist() == pytest.approx([1] * 7)


def test_the_entropic_risk_neither_overflows_nor_loses_a_small_aversion():
    costs = torch.tensor([0.0, 1e4], dtype=torch.float64)
    assert malgpro.Entropic(1)(costs) == pytest.approx(1e4 - 0.693147)
    assert malgpro.Entropic(1e-18)(costs) == pytest.approx(5e3)


def test_cvar_splits_the_path_at_the_quantile():
    assert malgpro.CVaR(0.625)(torch.tensor([1.0, 4.0, 2.0, 3.0])) == pytest.approx((4 + 0.5 * 3) / 1.5)


@pytest.mark.parametrize(("kind", "value"), [(malgpro.MeanVariance, -1), (malgpro.Entropic, 0), (malgpro.CVaR, 95)])
def test_a_parameter_out_of_range_is_refused(kind, value):
    with pytest.raises(malgpro.InputError, match=f"{kind.__name__}'s .* got {value}"):
        kind(value)
