import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import malgpro
from tests.problems import Everything, tensor

KINDS = [malgpro.LinearFeedback, malgpro.NeuralFeedback]


def scrambled(policy):
    generator = torch.Generator().manual_seed(0)
    for parameter in policy.parameters():
        parameter.data.normal_(generator=generator)
    return policy


def test_linear_feedback_interpolates_its_gain_and_offset():
    policy, x = scrambled(malgpro.LinearFeedback(Everything(), knots=3)), tensor([1.0, -2.0, 0.5])
    torch.testing.assert_close(policy(0.75, x), policy.gain[1:].mean(0) @ x + policy.offset[1:].mean(0))


@pytest.mark.parametrize("kind", KINDS)
def test_batches_agree_with_single_states_and_respect_the_constraint(kind):
    policy = scrambled(kind(Everything(constraint=malgpro.Ball(0.5))))
    times, states = tensor([0.0, 0.123, 1.0]), torch.linspace(-2, 2, 18).reshape(2, 3, 3)
    expected = torch.stack([torch.stack([policy(t, x) for t, x in zip(times, path, strict=True)]) for path in states])
    torch.testing.assert_close(policy(times, states), expected)
    torch.testing.assert_close(policy(0.123, states[:, 1]), expected[:, 1])
    assert expected.norm(dim=-1).max() <= 0.5 + 1e-15


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_policy_is_the_feasible_control_nearest_to_zero(kind):
    assert kind(Everything(constraint=malgpro.Box([1, -1], 2)))(0.5, [3, 2, 1]).tolist() == [1, 0]


@pytest.mark.parametrize("kind", KINDS)
def test_matching_the_steps_keeps_the_control_at_the_steps(kind):
    policy, times, states = scrambled(kind(Everything())), torch.arange(7).double() / 7, torch.ones(7, 3)
    before = policy(times, states)
    policy.match_steps(7)
    assert len(policy.gain) == 7
    torch.testing.assert_close(policy(times, states), before)


def test_the_network_depends_on_its_seed_alone():
    before = torch.get_rng_state()
    first, again, other = (malgpro.NeuralFeedback(Everything(), seed=seed).features[0].weight for seed in (0, 0, 1))
    assert first.equal(again)
    assert not first.equal(other)
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: malgpro.LinearFeedback(Everything(constraint=malgpro.Budget(1))), "Use a schedule"),
        (lambda: malgpro.NeuralFeedback(Everything(), hidden=16), "width of each hidden layer"),
        (lambda: malgpro.LinearFeedback(malgpro.problems.HJB(dim=10_000)), "fewer knots"),
        (lambda: malgpro.LinearFeedback(Everything), r"Pass Everything\(\) instead"),
        (lambda: malgpro.LinearFeedback(Everything())(0.5), r"control\(t, x\)"),
    ],
)
def test_a_policy_that_cannot_work_is_refused(build, message):
    with pytest.raises(malgpro.InputError, match=message):
        build()


def test_networks_built_on_several_threads_are_the_same():
    with ThreadPoolExecutor(4) as pool:
        policies = list(pool.map(lambda _: malgpro.NeuralFeedback(Everything(), hidden=[300] * 4), range(4)))
    assert all(policy.features[6].weight.equal(policies[0].features[6].weight) for policy in policies)


def test_an_exported_policy_runs_without_malgpro(tmp_path):
    policy, x = (
        scrambled(malgpro.NeuralFeedback(Everything(constraint=malgpro.Box(-2, 3)))).requires_grad_(False),
        tensor([0.1, -0.2, 0.3]),
    )
    torch.export.save(torch.export.export(policy, (tensor(0.0), x * 0), strict=False), tmp_path / "policy.pt2")
    script = (
        "import sys, torch; sys.modules['malgpro'] = None; policy = torch.export.load(sys.argv[1]).module();"
        "print(*policy(torch.tensor(0.93).double(), torch.tensor([0.1, -0.2, 0.3]).double()).tolist())"
    )
    printed = subprocess.run([sys.executable, "-c", script, tmp_path / "policy.pt2"], capture_output=True, check=True)
    assert list(map(float, printed.stdout.split())) == pytest.approx(policy(0.93, x).tolist(), abs=1e-5)
