"""What `fit` returns, what `load` gives, what `torch.export` writes and what `evaluate` applies are one control."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import malgpro
from malgpro.controls.fitted import fitted, fitting_of
from tests.fixtures import make_version2 as version2
from tests.problems import tensor

pytestmark = pytest.mark.filterwarnings("error:The control went beyond")

TIMES = tensor([0.0, 0.1, 0.3, 0.45, 0.7, 0.8])
STATES = tensor([[1.0, -1.0], [0.3, 2.0], [-4.0, 0.5], [2.5, -0.2], [0.0, 0.0], [9.0, -7.0]])


class Free(malgpro.Problem):
    """Two states, which the two controls would steer to 0 faster than any of the limits below allows."""

    def __init__(self, horizon=1.0, constraint=None):
        super().__init__(x0=[1.0, -1.0], horizon=horizon, control_dim=2, noise="diagonal", constraint=constraint)

    def drift(self, t, x, u):
        return u

    def diffusion(self, t, x, u):
        return torch.full_like(x, 0.2)

    def running_cost(self, t, x, u):
        return x @ x + 0.1 * u @ u


class Floor(malgpro.ConstraintSet):
    def project(self, u):
        return u.clamp(min=-0.2)


class Tensors(Free):
    def __init__(self, room=0.1):
        super().__init__(constraint=malgpro.Box(-0.3, 0.3))
        self.room = room

    def control_bounds(self, t, x):
        return -self.room - 0.1 * x**2, None


class Lists(Free):
    def control_bounds(self, t, x):
        return [-0.1 - 0.05 * x[0] ** 2, -1], [1.0, 0.1 + t / 4]


class Arrays(Free):
    def __init__(self):
        super().__init__()
        self.mixing, self.caps = np.array([[0.1, 0.02], [0.0, 0.1]]), np.array([0.1, 0.3, 0.2, 0.25])

    def control_bounds(self, t, x):
        return -0.1 - np.square(self.mixing @ x), np.ones(2) * self.caps[(4 * t).long()]


class Filled(Free):
    def control_bounds(self, t, x):
        high = torch.zeros(2)
        high[0], high[1] = 1.0, 0.2 + 0.1 * x[0].sin()
        return torch.tensor([-0.2 - t / 10, -1.0]), high


class Timed(Free):
    def __init__(self, last=0.1):
        super().__init__()
        self.cap = malgpro.TimeSeries([0.3, 0.2, last], times=[0.0, 0.5, 1.0])

    def control_bounds(self, t, x):
        return -self.cap(t), self.cap(t)


class Designed(Free):
    def __init__(self):
        super().__init__()
        self.size = malgpro.Design(0.1, low=0.01)

    def control_bounds(self, t, x):
        return -self.size, self.size

    def terminal_cost(self, x):
        return self.size**2


class DesignedInLists(Free):
    def __init__(self):
        super().__init__()
        self.sizes = [malgpro.Design([0.1, 0.2], low=0.01)]

    def control_bounds(self, t, x):
        return [-self.sizes[0][0] * (1 + np.tanh(x[0]) / 2), -1.0], [1.0, self.sizes[0][1]]

    def terminal_cost(self, x):
        return self.sizes[0] @ self.sizes[0]


class FreeHorizon(Free):
    def __init__(self):
        super().__init__(horizon=malgpro.Design(1.0, low=0.8, high=2))

    def control_bounds(self, t, x):
        return -0.1 - t / self.horizon / 4, None


class Layers(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(2, 2, dtype=torch.float64)
        nn.init.zeros_(self.linear.bias)
        nn.init.constant_(self.linear.weight, -0.05)

    def forward(self, t, x):
        return self.linear(x) * (1 + t)


PROBLEMS = {
    "free": Free,
    "ball": lambda: Free(constraint=malgpro.Ball(0.3)),
    "own_set": lambda: Free(constraint=Floor()),
    **{kind.__name__: kind for kind in (Tensors, Lists, Arrays, Filled, Timed, Designed, DesignedInLists, FreeHorizon)},
}
CONTROLS = {
    "line": lambda problem: {},
    "held": lambda problem: {"control_dt": 0.5, "scheme": "rk4"},
    "linear": lambda problem: {"control": malgpro.LinearFeedback(problem)},
    "neural": lambda problem: {"control": malgpro.NeuralFeedback(problem, hidden=[3])},
    "module": lambda problem: {"control": Layers()},
}
REFUSED = {("held", "FreeHorizon"), ("module", "FreeHorizon")}  # By the fit.
QUICK = {("held", "Lists"), ("linear", "DesignedInLists"), ("module", "own_set")}
CASES = [
    pytest.param(control, problem, marks=[] if (control, problem) in QUICK else [pytest.mark.slow])
    for control in CONTROLS
    for problem in PROBLEMS
    if (control, problem) not in REFUSED
]


def exported(control, *examples, **options):
    """Through a file, and from examples that are not the points at which it will be called."""
    file = io.BytesIO()
    program = torch.export.export(control, tuple(0 * example for example in examples), strict=False, **options)
    torch.export.save(program, file)
    file.seek(0)
    return torch.export.load(file).module()


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-12)


def pushing(problem, **record):
    """A schedule that lies beyond one bound of each component."""
    return fitted(malgpro.PiecewiseConstant([[-5.0, 5.0]], 1.0), problem, **record)


@pytest.mark.filterwarnings("ignore:The fit did not converge", "ignore:Halving the time step")
@pytest.mark.parametrize(("kind", "name"), CASES)
def test_a_control_is_the_same_after_fit_save_load_export_and_evaluate(kind, name, tmp_path):
    problem = PROBLEMS[name]()
    options = CONTROLS[kind](problem)
    result = malgpro.solve(problem, dt=0.25, tolerance=0.05, max_iterations=40, engine="torch", **options)
    control, expected = result.control, result.control(TIMES, STATES)
    result.save(tmp_path)
    own = {"control": Layers()} if kind == "module" else {}
    loaded = malgpro.load(tmp_path, problem=PROBLEMS[name](), **own).control

    for other in (control, loaded, copy.deepcopy(control), pickle.loads(pickle.dumps(loaded))):
        assert type(other) is type(control)
        assert_same(other(TIMES, STATES), expected)
        assert_same(other.design, result.design)
        assert (other.scheme, other.control_dt) == (result.scheme, options.get("control_dt"))
    assert_same(exported(loaded, TIMES, STATES)(TIMES, STATES), expected)
    assert_same(exported(control, TIMES[2], STATES[2])(TIMES[2], STATES[2]), expected[2])

    trainer = malgpro.Trainer(dt=result.dt, extrapolate=False)
    first, second = (trainer.evaluate(problem, each, 64) for each in (control, loaded))
    assert_same(second.controls, first.controls)
    if kind != "line":  # A line is read at the middle of each step.
        assert_same(first.controls, control(first.times[:-1].expand(64, -1), first.states[:, :-1]).detach())


@pytest.mark.parametrize(
    ("problem", "design", "expected"),
    [
        (Tensors, {}, [-0.3, 0.3]),
        (Lists, {}, [-0.3, 0.225]),
        (Arrays, {}, [-0.1 - 0.22**2, 0.2]),
        (Filled, {}, [-0.25, 0.2 + 0.1 * np.sin(2)]),
        (Timed, {}, [-0.2, 0.2]),
        (Designed, {"size": tensor(0.7)}, [-0.7, 0.7]),
        (DesignedInLists, {"sizes.0": tensor([0.4, 0.6])}, [-0.4 * (1 + np.tanh(2) / 2), 0.6]),
        (FreeHorizon, {"horizon": tensor(1.25)}, [-0.2, 5.0]),
    ],
)
def test_the_bounds_are_those_of_the_fitted_designs(problem, design, expected):
    u = pushing(problem(), design=design)(0.5, [2.0, 1.0])
    assert u.numpy() == pytest.approx(expected)


def test_a_schedule_needs_no_state_unless_its_bounds_do():
    class Indexed(Free):
        def control_bounds(self, t, x):
            return None, tensor([0.1, 0.2])[(x[0] > 0).long()]

    control = pushing(Timed())
    assert control(0.5).tolist() == [-0.2, 0.2]
    assert_same(exported(control, TIMES)(TIMES), control(TIMES))
    assert pushing(Lists())(0.5).tolist() == pushing(Indexed())(0.5).tolist() == [-5, 5]
    with pytest.raises(malgpro.InputError, match=r"x has shape \(3,\)"):
        control(0.5, [1.0, 2.0, 3.0])


def test_a_later_change_to_the_problem_does_not_reach_the_control():
    problem = Arrays()
    control = pushing(problem)
    before = control(TIMES, STATES)
    problem.caps *= 2
    assert_same(control(TIMES, STATES), before)


def test_nor_does_a_change_to_anything_else_that_the_bounds_read():
    outside = {"caps": [np.array([0.1, 0.3])], "floor": -0.2}
    bounds = {"control_bounds": lambda self, t, x: (outside["floor"], outside["caps"][0])}
    control = pushing(type("Outside", (Free,), bounds)())
    before = control(TIMES, STATES)
    outside["caps"][0] *= 2
    outside["floor"] = -1.0
    assert_same(control(TIMES, STATES), before)


def test_a_new_record_replaces_the_old_and_leaves_the_original_alone():
    first = pushing(Designed(), design={"size": tensor(0.7)}, scheme="rk4", control_dt=0.5)
    second = fitted(first, Free())
    assert second(0.0).tolist() == [-5, 5] and first(0.0).tolist() == [-0.7, 0.7]
    for control in (second, None, "control.csv", torch.zeros(3, 2), lambda t: t, Layers()):
        record = fitting_of(control)
        assert (record.bounds, record.design, record.scheme, record.control_dt) == (None, {}, "euler", None)


@pytest.fixture(scope="module")
def result():
    """Any result, in which to save another control."""
    return malgpro.load(version2.FOLDER / "results" / "rk4")


def saved(result, control, folder):
    result = copy.copy(result)
    result.control, result.problem = control, "Free"
    result.save(folder)
    return folder


def test_a_policy_keeps_its_decision_times(result, tmp_path):
    policy = fitted(malgpro.LinearFeedback(Free()), Free(), scheme="implicit", control_dt=0.125)
    loaded = malgpro.load(saved(result, policy, tmp_path)).control
    assert (loaded.scheme, loaded.control_dt) == ("implicit", 0.125)


def test_a_subclass_of_a_feedback_comes_back_with_its_record(result, tmp_path):
    class Pushed(malgpro.LinearFeedback):
        def propose(self, coefficients, t, x):
            return super().propose(coefficients, t, x) + 5

    policy = fitted(Pushed(Designed()), Designed(), design={"size": tensor(0.7)}, scheme="rk4")
    loaded = malgpro.load(saved(result, policy, tmp_path), problem=Designed(), control=Pushed(Designed())).control
    assert loaded(0.5, [1.0, 1.0]).tolist() == [0.7, 0.7]


def test_without_its_problem_a_control_gives_no_unclipped_value(result, tmp_path):
    control = pushing(Timed())
    bare = malgpro.load(saved(result, control, tmp_path / "first"))
    for arguments in ([0.5], [0.5, STATES[0]]):
        with pytest.raises(malgpro.InputError, match="problem=problem"):
            bare.control(*arguments)
    trainer = malgpro.Trainer(dt=0.25)
    assert_same(*(trainer.evaluate(Timed(), each, 64).controls for each in (bare.control, control)))

    bare.save(tmp_path / "copy")
    assert_same(malgpro.load(tmp_path / "copy", constraint=Timed()).control(TIMES), control(TIMES))
    with pytest.warns(malgpro.MalgproWarning, match="not clipped"):  # That file does not say if they read the state.
        malgpro.load(version2.FOLDER / "results" / "bounds_of_a_design").control(0.5)


@pytest.mark.parametrize(
    ("own", "other", "message"),
    [
        (Tensors, lambda: Tensors(room=0.1001), "give other values"),
        (Timed, lambda: Timed(last=0.11), "give other values"),
        (Lists, Filled, "give other values"),
        (Lists, Free, "has no control_bounds"),
        (Lists, version2.Limited, "has 1 states"),
        (Free, Lists, "the fit had none"),
        (Free, version2.Stock, "it is a Stock"),
        (Lists, lambda: Lists, "the class itself"),
    ],
)
def test_another_problem_is_refused(result, tmp_path, own, other, message):
    with pytest.raises(malgpro.InputError, match=message):
        malgpro.load(saved(result, pushing(own()), tmp_path), problem=other())


def test_an_evaluation_says_when_it_leaves_the_bounds_of_the_fit():
    trainer, control = malgpro.Trainer(dt=0.25, extrapolate=False), pushing(Timed())
    trainer.evaluate(Timed(last=0.05), control, 64)
    for wider in (Timed(last=0.3), Free()):
        with pytest.warns(malgpro.MalgproWarning, match="beyond the control_bounds of its fit"):
            trainer.evaluate(wider, control, 64)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.9", reason="An older torch.export cannot keep a vmap.")
def test_an_export_may_leave_the_size_of_the_batch_open():
    control, size = fitted(malgpro.LinearFeedback(Arrays()), Arrays()), {0: torch.export.Dim("paths")}
    control.offset.data += tensor([-5.0, 5.0])
    module = exported(control, TIMES[:3], STATES[:3], dynamic_shapes=(size, size))
    assert_same(module(TIMES, STATES), control(TIMES, STATES))
