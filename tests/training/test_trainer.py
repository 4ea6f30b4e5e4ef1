import random

import numpy as np
import pytest
import torch

import malgpro
from malgpro import InputError, MalgproWarning, NumericalError, Trainer
from malgpro.problems import LQR, BlackScholes, ScalarNonlinear, VectorNonlinear, VectorTracking
from tests.problems import Portfolio, compose

SMALL = {"dt": 0.1, "max_batch_size": 256}


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize(
    ("problem", "objective", "error"),
    [(BlackScholes, 0.500148, 1e-7), (VectorTracking, 9.1879, 1e-6), (LQR, 0.510908, 1e-4)],
)
def test_the_defaults_reach_the_known_answers(problem, objective, error, engine):
    result = malgpro.solve(problem(), engine=engine)
    assert (result.converged, result.engine) == (True, engine)
    assert result.control_error <= error
    assert result.iterations == len(result.history) <= 150
    assert abs(result.objective - objective) <= 4 * result.objective_stderr + 2 * result.discretisation_error


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize(
    ("problem", "objective", "controls"),
    [
        (ScalarNonlinear, 0.129088, {0.25: [-0.1151], 0.5: [-0.1177], 0.75: [-0.0806]}),
        (VectorNonlinear, 4.643, {0.1: [0.265, 0.141], 0.5: [0.244, 0.115], 0.9: [0.091, 0.038]}),
    ],
)
@pytest.mark.slow
def test_the_nonlinear_problems(problem, objective, controls, engine):
    result = malgpro.solve(problem(), engine=engine, tolerance=5e-3, dt=0.01 if engine == "fused" else 0.04)
    assert result.converged
    assert abs(result.objective - objective) <= 4 * result.objective_stderr + 5e-4 * objective
    for t, expected in controls.items():
        assert result.control(t).tolist() == pytest.approx(expected, abs=1.5e-3)


def test_a_maximum_is_reported_with_its_own_sign():
    result = malgpro.solve(Portfolio())
    assert float(result.control(0.5)) == pytest.approx(0.5, abs=1e-3)
    assert result.objective == pytest.approx(0.02, abs=4 * result.objective_stderr + 1e-5)
    assert result.history[-1].objective > 0
    assert Trainer().gradient(Portfolio(), torch.zeros(100, 1)).mean() == pytest.approx(0.08)


def test_the_discretisation_error_is_the_distance_to_the_limit():
    result = malgpro.solve(BlackScholes(), dt=0.01, extrapolate=False)
    assert result.discretisation_error == pytest.approx(result.objective - 0.500148, rel=0.05)


def test_a_grid_that_misses_the_control_is_reported():
    with pytest.warns(MalgproWarning, match="move the control by about 1[0-9]%") as caught:
        result = malgpro.solve(LQR(dim=3, R=0.002), dt=0.03)
    finer = malgpro.solve(LQR(dim=3, R=0.002), dt=0.002)
    assert str(caught[0].message) in result.message and "coarse" not in finer.message
    assert result.control_error > 0.05**2 * finer.control.values.square().sum(1).mean() > 100 * finer.control_error


def test_unstable_dynamics_on_a_coarse_grid_are_reported():
    problem = compose(horizon=7.0, drift=lambda t, x, u: x + u, diffusion=lambda t, x, u: 0 * x)
    with pytest.warns(MalgproWarning, match="too coarse"):
        malgpro.solve(problem, dt=0.07, scheme="euler")


def test_the_projected_gradient_vanishes_on_an_active_bound_but_not_short_of_the_optimum():
    problem = compose(x0=[5.0], constraint=malgpro.Box(-0.1, 0.1))
    assert malgpro.solve(problem, **SMALL).projected_gradient == 0
    with pytest.warns(MalgproWarning, match="did not converge"):
        early = malgpro.solve(problem, lr=1e-4, max_iterations=2, **SMALL)
    assert early.projected_gradient > 100 * early.projected_gradient_stderr
    assert (early.converged, early.status, early.iterations) == (False, "max_iterations", 2)


def test_a_biased_solver_does_not_pass_for_converged():
    with pytest.warns(MalgproWarning):
        result = malgpro.solve(Portfolio(), solver=malgpro.MalGPro("published"), **SMALL)
    assert float(result.control(0.5)) == pytest.approx(0.25, abs=0.01)
    assert (result.converged, result.status) == (False, "biased")


def test_a_jump_beside_the_control_does_not_pass_for_converged():
    problem = compose(running_cost=lambda t, x, u: x @ x + 0.1 * u @ u + 0.05 * (u[0] < -0.5).to(u))
    with pytest.warns(MalgproWarning, match="discontinuity") as caught:
        assert not malgpro.solve(problem, **SMALL).converged
    assert {warning.filename for warning in caught} == {__file__}


def test_a_state_that_leaves_its_domain_is_an_error():
    problem = compose(x0=[0.04], drift=lambda t, x, u: 0.04 - x + u, diffusion=lambda t, x, u: 2 * x.sqrt())
    with pytest.raises(NumericalError, match=r"Composed.diffusion gave NaN .*% of .* first at t=.*clamp"):
        malgpro.solve(problem)


def test_the_seed_alone_decides_the_result():
    results = []
    for other in (1, 2):
        torch.manual_seed(other), np.random.seed(other), random.seed(other)
        before = torch.get_rng_state(), np.random.get_state()[1].copy()
        with torch.no_grad() if other == 2 else torch.enable_grad():
            results.append(malgpro.solve(ScalarNonlinear(), tolerance=0.5, **SMALL))
        assert torch.get_rng_state().equal(before[0]) and (np.random.get_state()[1] == before[1]).all()
    assert results[0].control.values.equal(results[1].control.values)
    assert results[0].objective == results[1].objective
    assert malgpro.solve(ScalarNonlinear(), tolerance=0.5, seed=1, **SMALL).objective != results[0].objective
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_inference_mode_changes_nothing(engine, tmp_path):
    def figures():
        problem, values = Portfolio(), torch.full((10, 1), 0.3, dtype=torch.float64)
        trainer = Trainer(sampling="iid", extrapolate=False, engine=engine, tolerance=0.5, **SMALL)
        malgpro.plot(problem, trainer.fit(problem), tmp_path / "summary.png")
        evaluation = trainer.evaluate(problem, values, 64)
        gradients = [trainer.gradient(problem, values) for _ in range(2)]
        return gradients, evaluation.costs, malgpro.malliavin_derivative(problem, evaluation.paths)

    with torch.inference_mode():
        found = figures()
    torch.testing.assert_close(found, figures(), rtol=0, atol=0)


def test_float32_reaches_the_end_of_an_awkward_horizon():
    problem, reference = compose(horizon=14.614643), {"dt": 0.5, "max_batch_size": 128}
    single, double = (malgpro.solve(problem, dtype=dtype, **reference) for dtype in (torch.float32, torch.float64))
    assert single.converged and single.engine == "torch"
    end = torch.tensor(14.614643, dtype=torch.float32)
    assert single.control(end).isfinite().all()
    assert torch.allclose(single.control.values, double.control.values, atol=1e-4)


def test_the_step_in_use_is_stated(caplog):
    result = malgpro.solve(compose(), dt=0.3)
    assert (result.dt, result.steps) == (0.25, 4)
    assert "dt=0.25" in caplog.text


def test_a_start_is_copied_and_decides_the_kind_of_schedule():
    start = malgpro.PiecewiseConstant(torch.ones(10, 1), 1.0)
    result = malgpro.solve(compose(), control=start, **SMALL)
    assert isinstance(result.control, malgpro.PiecewiseConstant) and (start.values == 1).all()
    assert result.history[0].objective > 2
    assert isinstance(malgpro.solve(compose(), control=start.values, **SMALL).control, malgpro.PiecewiseLinear)


def test_callbacks_see_every_iteration_and_can_stop_the_fit():
    events = []

    class Watch(malgpro.Callback):
        def on_start(self, run):
            events.append("start")

        def on_iteration(self, run):
            events.append(run.history[-1].iteration)

        def on_end(self, run, result):
            events.append(result.status)

    result = malgpro.solve(
        compose(), callbacks=[Watch(), lambda run: len(run.history) == 3 and run.stop()], **SMALL | {"tolerance": 0}
    )
    assert events == ["start", 1, 2, 3, "stopped"]
    assert not result.converged


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"dt": 0}, "dt must be positive"),
        ({"dt": 1e-12}, "the limit is 1,000,000 steps"),
        ({"dt": 2.0}, "longer than the horizon"),
        ({"lr": -0.1}, "lr must be positive"),
        ({"lr": "fast"}, 'lr must be "auto" or'),
        ({"batch_size": 0.5}, "batch_size must be a whole number"),
        ({"max_batch_size": 8}, "max_batch_size must be a whole number of at least 128"),
        ({"tolerance": 2}, "tolerance is relative"),
        ({"sampling": "halton"}, "sampling must be one of"),
        ({"extrapolate": "no"}, "extrapolate must be True or False"),
        ({"dtype": torch.float16}, "dtype must be one of"),
        ({"device": "abacus"}, "cannot be used"),
        ({"solver": malgpro.MalGPro}, "solver must be an object"),
        ({"callbacks": [3]}, "A callback must be"),
        ({"batchsize": 8}, "Did you mean batch_size"),
        ({"control": torch.zeros(100, 3)}, r"expected \(steps, 1\)"),
        ({"control": lambda t, x: -x}, "no parameters to train"),
    ],
)
def test_a_setting_that_makes_no_sense_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        malgpro.solve(compose(), **keywords)


def test_a_trainer_cannot_be_changed_in_vain():
    with pytest.raises(InputError, match="Make a new one"):
        Trainer().dt = 0.5


def test_each_gradient_uses_fresh_paths_and_checks_its_shape():
    trainer, problem = Trainer(dt=0.1, sampling="iid"), compose()
    assert not trainer.gradient(problem, torch.zeros(10, 1)).equal(trainer.gradient(problem, torch.zeros(10, 1)))
    with pytest.raises(InputError, match=r"expected \(10, 1\)"):
        trainer.gradient(problem, torch.zeros(11, 1))
