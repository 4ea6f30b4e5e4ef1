"""`Trainer.gradient` in one call to C, against the way through Python."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import malgpro
from malgpro.engines.fused import direct
from malgpro.problems import LQR, VectorNonlinear
from tests.problems import Everything, Portfolio, compose


def trainer(paths):
    return malgpro.Trainer(batch_size=paths, sampling="iid", extrapolate=False, seed=2**40 + 3)


def control(problem, steps=12):
    return 0.3 + 0.1 * torch.arange(steps * problem.control_dim).double().sin().reshape(steps, -1)


def two_gradients(problem, paths, values=None):
    each = trainer(paths)
    return torch.stack([each.gradient(problem, control(problem) if values is None else values) for _ in range(2)]), each


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("problem", [Everything(), Portfolio(), LQR(dim=3)], ids=type)
@pytest.mark.parametrize("paths", [1, 100, 1029])
def test_it_gives_what_the_way_through_python_gives(problem, paths, monkeypatch):
    ours, each = two_gradients(problem, paths)
    assert each._gradient.direct is not None
    assert not ours[0].equal(ours[1])
    monkeypatch.setattr(direct.Direct, "serves", lambda *_: False)
    torch.testing.assert_close(ours, two_gradients(problem, paths)[0], rtol=1e-11, atol=1e-13)


def test_a_long_gradient_is_split_into_calls(monkeypatch):
    whole, _ = two_gradients(Everything(), 1029)
    monkeypatch.setattr(direct, "_CALL_NANOSECONDS", 1)
    split, each = two_gradients(Everything(), 1029)
    assert len(each._gradient.direct.later) == 2
    torch.testing.assert_close(split, whole, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    "form",
    [
        lambda values: values.T.contiguous().T,
        lambda values: torch.cat([values, values], 1)[:, values.shape[1] :],
        lambda values: torch.cat([-values, values])[len(values) :],
        lambda values: torch.complex(values, -values).conj().imag,
        lambda values: (-values)._neg_view(),
        lambda values: values.clone().requires_grad_(),
        torch.nn.Parameter,
        torch.Tensor.float,
        torch.Tensor.long,
        torch.Tensor.numpy,
        torch.Tensor.tolist,
    ],
)
def test_values_may_come_in_any_form(form):
    problem, values = LQR(dim=2), (30 * control(LQR(dim=2))).round()
    gradients, _ = two_gradients(problem, 20, form(values))
    assert not gradients.requires_grad
    assert gradients.equal(two_gradients(problem, 20, values)[0])


def test_values_of_another_shape_on_a_later_call():
    problem = LQR(dim=2)
    _, each = two_gradients(problem, 20)
    assert each.gradient(problem, control(problem, 5)).shape == (5, 2)
    with pytest.raises(malgpro.InputError, match="shape"):
        each.gradient(problem, control(problem, 5).T.contiguous())


def test_what_happens_while_the_helpers_work(threads):
    """The question may be refused, may raise, or may take a gradient of its own."""
    threads(2)
    problem = VectorNonlinear()
    call, values = two_gradients(problem, 3000)[1]._gradient.direct.gradient, control(problem)
    expected = call(values, 1)
    assert call(values, 1, lambda: False) is None
    with pytest.raises(ZeroDivisionError):
        call(values, 1, lambda: 1 / 0)
    assert call(values, 1, lambda: call(-values, 2) is not None).equal(expected)


def test_threads_do_not_change_a_bit(threads):
    results = []
    for count in (1, 2, 5):
        threads(count)
        results.append(two_gradients(VectorNonlinear(), 3000)[0])
    assert results[0].equal(results[1]) and results[0].equal(results[2])


def test_callers_on_several_threads(threads):
    threads(2)
    problem, trainers = VectorNonlinear(), [trainer(500) for _ in range(4)]
    for each in trainers:
        each.gradient(problem, control(problem))

    def many(each):
        return torch.stack([each.gradient(problem, control(problem)) for _ in range(100)])

    alone = many(trainers.pop())
    with ThreadPoolExecutor(3) as pool:
        assert all(result.equal(alone) for result in pool.map(many, trainers))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_hires_its_own_threads(threads):
    threads(2)
    problem, context = VectorNonlinear(), multiprocessing.get_context("fork")
    (_, each), values, (receiver, sender) = two_gradients(problem, 3000), control(problem), context.Pipe(False)
    child = context.Process(target=lambda: sender.send(each.gradient(problem, values).tolist()), daemon=True)
    child.start()
    assert receiver.poll(60)
    assert receiver.recv() == each.gradient(problem, values).tolist()
    child.join()


def test_values_that_are_not_finite_are_named_on_a_later_call():
    problem = Everything()
    _, each = two_gradients(problem, 20)
    with pytest.raises(malgpro.InputError, match="values"):
        each.gradient(problem, control(problem).index_fill(0, torch.tensor(3), torch.nan))


@pytest.mark.parametrize(
    ("method", "cost"),
    [
        ("terminal_cost", lambda x: x[0].log()),
        ("running_cost", lambda t, x, u: x @ x + t * x[0].log()),
        ("running_cost", lambda t, x, u: x @ x + (u[0] + 1).log()),
    ],
)
def test_a_cost_that_is_not_finite_is_an_error_even_if_its_slope_is(method, cost):
    """The state and the control are negative for a while, and a running cost is finite again by the last step."""
    problem, values = compose(x0=[3.0], **{method: cost}), torch.full((12, 1), -20.0).double()
    values[6:] = 30 if method == "running_cost" else 0
    _, each = two_gradients(problem, 20)
    with pytest.raises(malgpro.NumericalError, match=method):
        each.gradient(problem, values)


def test_a_cost_that_overflows_is_an_error():
    problem = compose(running_cost=lambda t, x, u: x @ x)
    _, each = two_gradients(problem, 20)
    with pytest.raises(malgpro.NumericalError):
        each.gradient(problem, 1e160 * control(problem))
